"""What a text file and a workbook have in common."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

from botorch_ptr.errors import InputError

MAX_BYTES, MAX_UNPACKED_BYTES = 50 * 10**6, 200 * 10**6
MAX_ROWS, MAX_COLUMNS = 100_000, 2_000

Cell: TypeAlias = str | float | int | bool | None
# New values by row and column, counted from 0.
Edits: TypeAlias = Mapping[tuple[int, int], Cell]


class Unreadable(str):
    """A cell that shows something other than a plain value. The text says what, and the fix."""


class Sheet(ABC):
    """Attributes:
    rows: The cells. Empty rows are kept, so that row numbers are the user's.
    usual_decimal: The decimal mark that files of this kind most often have.
    """

    rows: list[list[Cell]]
    usual_decimal = "."
    # Whether that mark may be assumed for a number such as 1.250, when no other number shows one.
    decimal_is_safe = True

    @abstractmethod
    def can_hold(self, text: str) -> str:
        """A message, with any characters that the file cannot hold spelled out."""

    @abstractmethod
    def edited(self, edits: Edits, decimal: str, width: int) -> bytes:
        """The file with these cells changed, in a table of `width` columns, and all else kept."""


def read_bytes(path: Path) -> bytes:
    """A file's content, if it is within the limit."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    if len(content) > MAX_BYTES:
        raise InputError(
            f"{path} is over the limit of {MAX_BYTES // 10**6} MB. Keep only the runs."
        )
    return content


def check_size(rows: int, columns: int) -> None:
    if rows > MAX_ROWS or columns > MAX_COLUMNS:
        raise InputError(
            f"It is over the limit of {MAX_ROWS:,} rows or {MAX_COLUMNS:,} columns. "
            "Keep only the runs."
        )


def is_blank(cell: Cell) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())
