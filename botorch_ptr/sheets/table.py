"""A sheet with its header found, and its columns matched to names."""

import re
import unicodedata
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

from botorch_ptr.errors import InputError, StudyWarning, about, nearest_hint
from botorch_ptr.sheets.numbers import NumberStyle
from botorch_ptr.sheets.sheet import Cell, Sheet, Unreadable, is_blank
from botorch_ptr.sheets.text import TextSheet, unescape
from botorch_ptr.sheets.workbook import Workbook

_UNITS = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])\s*$")
_HEADER_WITHIN = 200


def fold(text: str) -> str:
    """Text without differences of case, spacing or Unicode form."""
    visible = "".join(
        c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf"
    )
    return " ".join(visible.casefold().replace("_", " ").split())


class Table:
    """Args:
        content: The file's bytes. With none, it is a new table.
        required: The columns that it must have, unless it is new.
        optional: Those that it may have. Any others are kept, and not read.

    Attributes:
        columns: The position of each name that the header has.
    """

    def __init__(
        self,
        path: Path,
        content: bytes,
        required: Sequence[str],
        optional: Sequence[str] = (),
        sheet: str | None = None,
    ) -> None:
        self.path, self._names = path, [*required, *optional]
        self._folded: dict[str, list[str]] = {}
        for name in self._names:
            self._folded.setdefault(fold(name), []).append(name)
        with about(str(path)):
            self.sheet = self._open(content, sheet)
            rows = self.sheet.rows
            found = [set(map(self.name_of, row)) & set(required) for row in rows[:_HEADER_WITHIN]]
            self.header = found.index(max(found, key=len)) if found else 0
            self.is_new = all(is_blank(cell) for row in rows for cell in row)
            self.columns = {} if self.is_new else self._match(rows[self.header], required)

    def records(self) -> Iterator[tuple[int, dict[str, Cell]]]:
        """The position and the known cells of each row below the header that has any."""
        rows = self.sheet.rows
        for position, row in enumerate(rows[self.header + 1 :], start=self.header + 1):
            cells = {
                name: row[i]
                for name, i in self.columns.items()
                if i < len(row) and not is_blank(row[i])
            }
            if all(self.name_of(cell) == name for name, cell in cells.items()):
                continue  # It is empty, or the header again.
            overflow = [cell for cell in row[len(rows[self.header]) :] if not is_blank(cell)]
            if overflow and isinstance(self.sheet, TextSheet):
                raise InputError(
                    f"{self.path}, row {position + 1}: it has more cells than the header, so its "
                    "values may have shifted. Quote any cell that holds the separator."
                )
            yield position, cells

    def warn_of_shifted_rows(self) -> None:
        """An unquoted decimal comma makes one cell two, which an empty last column would hide."""
        rows = self.sheet.rows
        if self.is_new or getattr(self.sheet, "separator", None) != ",":
            return
        last = len(rows[self.header]) - 1
        ends = {at: str(rows[at][last]) for at, _ in self.records() if len(rows[at]) > last}
        digits = [at + 1 for at, text in ends.items() if text.replace(".", "", 1).isdigit()]
        if last not in self.columns.values() and 0 < len(digits) < len(rows[self.header :]) / 4:
            warnings.warn(
                f"{self.path}: the rows {digits[:8]} have a bare number under "
                f"{rows[self.header][last]!r}. "
                "If they have a decimal comma, their values have shifted: use a point.",
                StudyWarning,
                stacklevel=1,
            )

    def number_style(self, names: Collection[str], decimal: str | None) -> NumberStyle:
        """How the numbers in these columns are written."""
        if decimal is not None:
            return NumberStyle(decimal, grouped=True)
        cells = (cell for _, row in self.records() for name, cell in row.items() if name in names)
        return NumberStyle.infer(
            (c for c in cells if isinstance(c, str)), self.sheet.decimal_is_safe
        )

    def about_cell(self, position: int, name: str) -> AbstractContextManager[None]:
        return about(f"{self.path}, row {position + 1}, column {name!r}")

    def text(self, cell: Cell) -> str:
        """A cell as the text that was meant."""
        if isinstance(cell, Unreadable):
            raise InputError(f"The cell {cell}.")
        return (
            unescape(cell)
            if isinstance(cell, str) and isinstance(self.sheet, TextSheet)
            else str(cell)
        )

    def number(self, cell: Cell, style: NumberStyle) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        return style.read(self.text(cell))

    def edited(self, rows: Sequence[tuple[int | None, Mapping[str, Cell]]], decimal: str) -> bytes:
        """The file with cells set by name. A position of None adds a row, a new name a column."""
        old, columns, edits = self.sheet.rows, dict(self.columns), dict[tuple[int, int], Cell]()
        used = [i for i, row in enumerate(old) if not all(map(is_blank, row))]
        end = max(used, default=self.header) + 1
        width = max((len(old[i]) for i in used if i >= self.header), default=0)
        titles = (
            {}
            if self.is_new
            else {self.text(c): i for i, c in enumerate(old[self.header]) if isinstance(c, str)}
        )
        for position, cells in rows:
            if position is None:
                position, end = end, end + 1
            for name, value in cells.items():
                if name not in columns and name in titles:
                    columns[name] = titles[name]
                elif name not in columns:
                    columns[name], edits[self.header, width], width = width, name, width + 1
                edits[position, columns[name]] = value
        with about(str(self.path)):
            return self.sheet.edited(edits, decimal, width)

    def _open(self, content: bytes, name: str | None) -> Sheet:
        suffix = self.path.suffix.lower()
        if content.startswith(b"\xd0\xcf\x11\xe0") or suffix in (".ods", ".numbers"):
            raise InputError(
                "This kind of workbook cannot be read. Save it as .xlsx or CSV, without a password."
            )
        if content.startswith(b"PK\x03\x04") or (suffix == ".xlsx" and not content):
            return Workbook(content, self._likeness, name)
        return TextSheet(content, self._likeness, "\t" if suffix in (".tsv", ".tab") else ",")

    def name_of(self, cell: Cell) -> str | None:
        """The known name that a header cell stands for."""
        if not isinstance(cell, str):
            return None
        title = unescape(cell)
        for form in (title, title.strip(), _UNITS.sub("", title).strip(), title.lstrip("# ")):
            if form in self._names:
                return form
            if len(matches := self._folded.get(fold(form), [])) == 1:
                return matches[0]
        return None

    def _likeness(self, row: Sequence[Cell]) -> int:
        return len({self.name_of(cell) for cell in row} - {None})

    def _match(self, header: Sequence[Cell], required: Sequence[str]) -> dict[str, int]:
        columns: dict[str, int] = {}
        for position, cell in enumerate(header):
            if (name := self.name_of(cell)) is None:
                continue
            if name in columns:
                raise InputError(
                    f"In row {self.header + 1}, the columns {columns[name] + 1} and {position + 1} "
                    f"both stand for {name!r}. Rename or remove one."
                )
            columns[name] = position
        for name in (name for name in required if name not in columns):
            others = [
                c for i, c in enumerate(header) if not is_blank(c) and i not in columns.values()
            ]
            hint = (
                f" {nearest_hint(name, others).replace('Use one of', 'Its other columns are')}"
                if others
                else ""
            )
            raise InputError(
                f"The header in row {self.header + 1} has no column {name!r}. Add it.{hint}"
            )
        return columns
