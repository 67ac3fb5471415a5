"""What a text file and a workbook have in common."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, TypeAlias

from botorch_ptr.errors import InputError

MAX_BYTES, MAX_UNPACKED_BYTES = 50 * 10**6, 200 * 10**6
MAX_ROWS, MAX_COLUMNS = 100_000, 2_000
HEADER_WITHIN = 200

Cell: TypeAlias = str | float | int | bool | None
# New values by column. Rows and columns count from 0.
RowEdit: TypeAlias = Mapping[int, Cell]


class Unreadable(str):
    """A cell that shows something other than a plain value. The text says what, and the fix."""


class Percentage(float):
    """A fraction that a workbook shows as a percentage."""


@dataclass(frozen=True)
class Options:
    """What a problem file says about a table, where the file itself leaves it open.

    Attributes:
        percent: The value that 100% stands for, in all columns or by name.
    """

    sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    percent: float | Mapping[str, float] | None = None


class Place(NamedTuple):
    """Where a table lies in its sheet.

    Attributes:
        end: The row after its last record.
        width: The number of columns, from the sheet's first.
        inputs: The columns in which a new record needs empty cells.
        results: Those in which it may find formulas.
    """

    header: int
    end: int
    width: int
    inputs: Collection[int]
    results: Collection[int]


class Sheet(ABC):
    """Attributes:
    rows: The cells. Empty rows are kept, so that row numbers are the user's.
    usual_decimal: The decimal mark that files of this kind most often have.
    """

    rows: list[list[Cell]]
    usual_decimal = "."
    # Whether that mark may be assumed for a number such as 1.250, when no other number shows one.
    decimal_is_safe = True
    has_formulas = False
    unchanged = 0

    @abstractmethod
    def can_hold(self, text: str) -> str:
        """A message, with any characters that the file cannot hold spelled out."""

    @abstractmethod
    def edited(
        self, changed: Mapping[int, RowEdit], added: Sequence[RowEdit], place: Place, decimal: str
    ) -> bytes:
        """The file with some rows changed and some added to the table, and all else kept."""

    def formula(self, row: int, column: int) -> str | None:
        """The formula behind a cell."""
        return None

    def first_free_column(self, header: int) -> int:
        """The first that is unused from the header down."""
        return max(
            (len(row) for row in self.rows[header:] if not all(map(is_blank, row))), default=0
        )


def read_bytes(path: Path) -> bytes:
    """A file's content, if it is within the limit."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the path of a file.")
    with path.open("rb") as file:
        # A pipe has no size. Asking a file for the limit would allocate all of it.
        content = file.read(MAX_BYTES + 1 if not 0 < path.stat().st_size <= MAX_BYTES else -1)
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
