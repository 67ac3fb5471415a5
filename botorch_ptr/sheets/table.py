"""A sheet with its header found, its columns matched to names, and its records told apart."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path

from botorch_ptr.errors import InputError, about
from botorch_ptr.sheets import shifts
from botorch_ptr.sheets.layout import Layout, describe
from botorch_ptr.sheets.lines import Line
from botorch_ptr.sheets.numbers import NumberStyle
from botorch_ptr.sheets.schema import Schema, unescape
from botorch_ptr.sheets.sheet import (
    HEADER_WITHIN,
    Cell,
    Options,
    Percentage,
    Place,
    Sheet,
    Unreadable,
    is_blank,
)
from botorch_ptr.sheets.text import TextSheet
from botorch_ptr.sheets.workbook import Workbook

_OPEN_DOCUMENT = b"application/vnd.oasis.opendocument"


class Table:
    """Args:
        content: The file's bytes. With none, it is a new table.
        earlier: An earlier state of the same file, whose unchanged rows need no second look.

    Attributes:
        columns: The position of each name that the header has.
        records: The rows that hold data, by position.
        notices: Sentences on what was left out.
        doubt: A reason to think that a row's values have shifted.
    """

    def __init__(
        self,
        path: Path,
        content: bytes,
        schema: Schema,
        options: Options,
        earlier: "Table | None" = None,
    ) -> None:
        self.path, self.schema, self._options = path, schema, options
        with about(str(path)):
            self.sheet = self._open(content, earlier)
        self.is_new = all(is_blank(cell) for row in self.sheet.rows for cell in row)
        self.header, self.columns, self._lines = 0, dict[str, int](), dict[int, Line]()
        self.records: Mapping[int, Line] = {}
        self.notices, self.doubt, self._end = list[str](), None, 1
        try:
            if not self.is_new:
                self._find_header()
                self._find_records(earlier)
        except InputError as error:
            raise InputError(f"{path}, {error}") from None
        evidence = set().union(*(line.evidence for line in self.records.values()))
        self.style = NumberStyle.infer(evidence, self.sheet.decimal_is_safe)
        if options.decimal is not None:
            self.style = NumberStyle(options.decimal, grouped=True)

    def _open(self, content: bytes, earlier: "Table | None") -> Sheet:
        suffix, options = self.path.suffix.lower(), self._options
        is_old = content.startswith(b"\xd0\xcf\x11\xe0")
        if is_old or suffix in (".ods", ".numbers") or _OPEN_DOCUMENT in content[:100]:
            raise InputError(
                "This kind of workbook cannot be read or written. Use .xlsx or CSV, without a "
                f"password: choose Save As, or run soffice --convert-to xlsx {self.path.name}"
            )
        if content.startswith(b"PK\x03\x04") or (suffix == ".xlsx" and not content):
            return Workbook(content, self.schema.likeness, options.sheet)
        usual = "\t" if suffix in (".tsv", ".tab") else ","
        before = earlier.sheet if earlier and isinstance(earlier.sheet, TextSheet) else None
        return TextSheet(content, self.schema, usual, options.encoding, before)

    def _find_header(self) -> None:
        rows, schema, most = self.sheet.rows[:HEADER_WITHIN], self.schema, 0
        for at, row in enumerate(rows):
            if (found := schema.likeness(row)) > most:
                self.header, most = at, found
            if found == len(schema.required):
                break
        self.columns = self._match(self.header)
        # A title may name every column too. Then the real header follows before any values.
        for at in range(self.header + 1, len(rows)):
            line = self._line(rows[at], at)
            if schema.likeness(rows[at]) == most and any(
                schema.name_of(line.cells.get(name)) != name for name in schema.required
            ):
                self.header, self.columns = at, self._match(at)
            elif line.valued:
                break

    def _match(self, at: int) -> dict[str, int]:
        try:
            return self.schema.match(self.sheet.rows[at])
        except InputError as error:
            raise InputError(f"row {at + 1}: the header {error}") from None

    def _line(self, row: Sequence[Cell], at: int) -> Line:
        return Line(row, at, self.sheet, self.schema, self.columns)

    def _find_records(self, earlier: "Table | None") -> None:
        sheet, rows, inputs = self.sheet, self.sheet.rows, self.schema.inputs
        known, first = dict[int, Line](), self.header + 1
        if earlier is not None and (earlier.header, earlier.columns) == (self.header, self.columns):
            self._lines, first = dict(earlier._lines), max(first, sheet.unchanged)
            changed = [self._lines.pop(at) for at in range(first, len(earlier.sheet.rows))]
            known = {id(line.row): line for line in changed}
        for at in range(first, len(rows)):
            self._lines[at] = known.get(id(rows[at])) or self._line(rows[at], at)
        layout = Layout(sheet, self._lines, self.schema, self.columns)
        self.records = layout.records
        if isinstance(sheet, TextSheet):
            shifts.require_no_swallowed_rows(
                sheet, lambda row: self._line(row, 0).valued >= {*inputs}
            )
            table = self.records, self.schema, self.columns
            shifts.require_aligned(sheet, self.header, *table)
            self.doubt = shifts.suspect_decimal_commas(sheet, *table)  # type: ignore[assignment]
        above = [at for at in range(self.header) if self._line(rows[at], at).is_plain]
        self.notices = describe(layout.remarks, above)
        self._end = self._find_end(layout)

    def _find_end(self, layout: Layout) -> int:
        """New records go above any notes, but below summaries that were typed."""
        end = max(self.records, default=self.header) + 1
        for at, line in ((at, self._lines[at]) for at in range(end, len(self.sheet.rows))):
            remark = layout.remarks.get(at)
            is_subheader = not self.records and remark is not None and at == end
            is_own = line.filled and remark is None and isinstance(self.sheet, TextSheet)
            if is_subheader or is_own or (remark is not None and remark.summary):
                end = at + 1
        return end

    @contextmanager
    def about_cell(self, position: int, name: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise self.cell_error(position, name, str(error)) from None

    def cell_error(self, position: int, name: str, cause: str) -> InputError:
        return InputError(f"{self.path}, row {position + 1}, column {name!r}: {cause}")

    def text(self, cell: Cell) -> str:
        """A cell as the text that was meant."""
        if isinstance(cell, Unreadable):
            raise InputError(f"The cell {cell}.")
        if isinstance(cell, Percentage):
            return f"{100 * cell:g}%"
        return unescape(str(cell)) if isinstance(self.sheet, TextSheet) else str(cell)

    def number(self, name: str, cell: Cell) -> float:
        """A cell of a column as a number in the problem's units."""
        if isinstance(cell, Percentage):
            return self._scaled(
                name, Decimal(repr(float(cell))), f"shows {cell:.4%} but holds {cell:g}"
            )
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell)
        if (text := self.text(cell).strip()).endswith("%"):
            return self._scaled(name, Decimal(repr(self.style.read(text[:-1]))) / 100, f"is {text}")
        return self.style.read(text)

    def _scaled(self, name: str, fraction: Decimal, shown: str) -> float:
        stated = self._options.percent
        if (whole := stated.get(name) if isinstance(stated, Mapping) else stated) is None:
            raise InputError(
                f"The cell {shown}, which may mean {fraction:g} or {float(100 * fraction):g}. For "
                "this file in the problem file, set percent = 1 or percent = 100: what 100% is."
            )
        return float(fraction * Decimal(repr(whole)))

    def edited(self, rows: Sequence[tuple[int | None, Mapping[str, Cell]]]) -> bytes:
        """The file with cells set by name. A position of None adds a row, a new name a column."""
        header = [] if self.is_new else self.sheet.rows[self.header]
        columns = {
            unescape(c): i for i, c in enumerate(header) if isinstance(c, str)
        } | self.columns
        names = dict.fromkeys(name for _, cells in rows for name in cells)
        new, width = [name for name in names if name not in columns], len(header)
        changed: dict[int, dict[int, Cell]] = {}
        if new:
            first = self.sheet.first_free_column(self.header)
            changed[self.header], width = dict(enumerate(new, first)), first + len(new)
            columns |= {name: i for i, name in enumerate(new, first)}
        edits = [
            (at, {columns[name]: value for name, value in cells.items()}) for at, cells in rows
        ]
        changed |= {at: edit for at, edit in edits if at is not None}
        results = [columns[name] for name in self.schema.results]
        inputs = [columns[name] for name in {*names, *self.columns} if columns[name] not in results]
        place = Place(self.header, self._end, width, inputs, results)
        added = [edit for at, edit in edits if at is None]
        with about(str(self.path)):
            return self.sheet.edited(
                changed, added, place, self.style.decimal or self.sheet.usual_decimal
            )
