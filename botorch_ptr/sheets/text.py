"""CSV, TSV and space-separated files. Rows that are not edited keep their bytes."""

import csv
import io
import re
from collections.abc import Mapping, Sequence
from functools import partial

from botorch_ptr.errors import InputError
from botorch_ptr.sheets.encodings import decode
from botorch_ptr.sheets.numbers import write_number
from botorch_ptr.sheets.schema import FORMULA, Schema
from botorch_ptr.sheets.sheet import (
    HEADER_WITHIN,
    MAX_ROWS,
    Cell,
    Place,
    RowEdit,
    Sheet,
    check_size,
)

_SEPARATORS = ",;\t|"
_CHANGING_ROWS = 128
_QUOTED = r'"((?:[^"]|"")*)"(?=\s|$)'
# Any spaces part cells, though not from a unit in brackets, or else only runs of them do.
_SPACED = {
    " ": re.compile(rf"{_QUOTED}|((?:^\s*[#%] +)?\S+(?: [(\[][^()\[\]]*[)\]](?=\s|$))?)"),
    "  ": re.compile(rf"{_QUOTED}|(\S+(?: \S+)*)"),
}


class TextSheet(Sheet):
    """Args:
        separator: The one to use if the file has no header yet.
        earlier: An earlier state of the file. Rows that have not changed are the same objects.

    Attributes:
        raw: Each row's text.
        unchanged: The number of rows at the top that are known to be as in `earlier`.
    """

    def __init__(
        self,
        content: bytes,
        schema: Schema,
        separator: str,
        encoding: str | None = None,
        earlier: "TextSheet | None" = None,
    ) -> None:
        text, self.encoding, self._mark, self.encoding_is_guess = decode(
            content, encoding, schema.spellings
        )
        # Runs are added and finished at the end, so the rest need not even be split again.
        kept, start = earlier._unchanged_start(text) if earlier else (0, 0)
        self._text, lines = text, _lines(text[start:])
        self.separator: str = (
            earlier.separator
            if earlier and kept
            else _find_separator(lines[:HEADER_WITHIN], schema, separator)
        )
        self.is_spaced = self.separator in _SPACED
        self.usual_decimal = "," if self.separator == ";" else "."
        self.decimal_is_safe = self.separator == "," or self.is_spaced
        self._newline = found[0] if (found := re.search(r"\r\n|\r|\n", text)) else "\n"
        self.rows, self.raw, known, position = [], list[str](), {}, 0
        if earlier is not None and earlier.separator == self.separator:
            self.rows, self.raw = earlier.rows[:kept], earlier.raw[:kept]
            known = dict(zip(earlier.raw[kept:], earlier.rows[kept:], strict=True))
        self.unchanged = kept
        while position < len(lines) and len(self.rows) <= MAX_ROWS:
            raw, count = lines[position], 1
            # A quote may join the lines below to this one.
            if (row := known.get(raw) if '"' not in raw else None) is None:
                row, count = self._parse(lines, position)
                row = known.get(raw := "".join(lines[position : position + count]), row)
            self.rows.append(row)
            self.raw.append(raw)
            position += count
        check_size(len(self.rows), max(map(len, self.rows), default=0))

    def _unchanged_start(self, text: str) -> tuple[int, int]:
        """The number of rows, and of characters, with which another text is known to start too."""
        kept = len(self.raw) - _CHANGING_ROWS
        length = len(self._text) - sum(map(len, self.raw[kept:]))
        is_same = kept > HEADER_WITHIN and text.startswith(self._text[: length + 1])
        return (kept, length) if is_same else (0, 0)

    def _parse(self, lines: Sequence[str], start: int) -> tuple[list[Cell], int]:
        """The row that starts at a line, and how many lines it takes."""
        if self.is_spaced or '"' not in lines[start]:
            return _split(lines[start], self.separator), 1
        options = {"delimiter": self.separator, "skipinitialspace": True}
        reader = csv.reader(map(lines.__getitem__, range(start, len(lines))), **options)  # type: ignore[arg-type]
        try:
            row = next(reader)
            if any(self.separator in cell and re.search(r"[\r\n]", cell) for cell in row):
                # An open quote would swallow the rows below it.
                next(csv.reader(lines[start : start + reader.line_num], strict=True, **options))  # type: ignore[arg-type]
        except csv.Error as error:
            raise InputError(
                f"Row {len(self.rows) + 1} has a quote that is not closed ({error}). Close it, or "
                "write out what a ditto mark stands for."
            ) from None
        return list(row), reader.line_num

    def lines_of(self, row: int) -> list[list[Cell]]:
        """A row's lines, each split as if quotes meant nothing."""
        return [_split(line.replace('"', ""), self.separator) for line in _lines(self.raw[row])]

    def stands_under(self, row: int, header: int) -> bool:
        """Whether each cell of a space-separated row starts or ends where its title does."""
        cells, titles = (
            _SPACED[self.separator].finditer(self.raw[at].expandtabs()) for at in (row, header)
        )
        pairs = zip(cells, titles, strict=False)
        return all(a.start() == b.start() or a.end() == b.end() for a, b in pairs)

    def edited(
        self, changed: Mapping[int, RowEdit], added: Sequence[RowEdit], place: Place, decimal: str
    ) -> bytes:
        raw = self.raw + [self._newline] * (place.header + 1 - len(self.raw))
        if not raw[-1].endswith(("\r", "\n")):
            raw[-1] += self._newline
        # A new column makes every row from the header down longer.
        for row in range(place.header, len(self.rows)) if place.header in changed else ():
            if (cells := self.rows[row]) and (row < place.end or not self.is_spaced):
                body, blank = raw[row].rstrip("\r\n"), self.separator + '""' * self.is_spaced
                raw[row] = body + blank * (place.width - len(cells)) + raw[row][len(body) :]
        for row, edit in changed.items():
            raw[row] = self._line(
                self.rows[row] if row < len(self.rows) else [], edit, place, decimal
            )
        raw[place.end : place.end] = [self._line([], edit, place, decimal) for edit in added]
        text = "".join(raw)
        try:
            return self._mark + text.encode(self.encoding)
        except UnicodeEncodeError as error:
            raise InputError(
                f"Its encoding, {self.encoding}, cannot hold {text[error.start]!r}. "
                "Save it as UTF-8."
            ) from None

    def _line(self, old: Sequence[Cell], edit: RowEdit, place: Place, decimal: str) -> str:
        cells = [str(cell) for cell in old] + [""] * (place.width - len(old))
        for column, value in edit.items():
            cells[column] = _write(value, decimal)
        if self.is_spaced:
            return self.separator.join(map(_quoted_if_needed, cells)) + self._newline
        # With both line ends as the terminator, either one is quoted inside a cell.
        writer = csv.writer(line := io.StringIO(), delimiter=self.separator, lineterminator="\r\n")
        writer.writerow(cells)
        return line.getvalue()[:-2] + self._newline

    def can_hold(self, text: str) -> str:
        return text.encode(self.encoding, "backslashreplace").decode(self.encoding)


def as_csv(rows: Sequence[Mapping[str, Cell]]) -> str:
    """A header and rows, in the plainest form."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(
        [_write(cell, ".") for cell in row] for row in [rows[0], *(r.values() for r in rows)]
    )
    return text.getvalue()


def _lines(text: str) -> list[str]:
    # `str.splitlines` is quicker, but also splits at characters that a cell may hold.
    lines = text.splitlines(keepends=True)
    if all(line[-1] in "\r\n" for line in lines[:-1]):
        return lines
    return io.StringIO(text, newline="").readlines()


def _find_separator(lines: Sequence[str], schema: Schema, usual: str) -> str:
    """The one that reveals the header. Spaces come last, since a title has them too."""
    best, most = usual, 0
    for group in (dict.fromkeys(usual + _SEPARATORS), _SPACED):
        for at, line in enumerate(lines):
            found = {each: schema.likeness(_split(line, each)) for each in group}
            if whole := [each for each in group if found[each] == len(schema.required)]:
                # Under a title such as "Run no", only the rows show what parts the cells.
                rivals = whole if group is _SPACED else whole[:1]
                return max(rivals, key=partial(_count_as_wide, lines[at:]))
            if max(found.values()) > most:
                best, most = max(found.items(), key=lambda item: item[1])
    return best


def _count_as_wide(lines: Sequence[str], separator: str) -> int:
    widths = [len(_split(line, separator)) for line in lines]
    return widths.count(widths[0])


def _split(line: str, separator: str) -> list[Cell]:
    line = line.rstrip("\r\n")
    if separator in _SPACED:
        return [
            bare or quoted.replace('""', '"') for quoted, bare in _SPACED[separator].findall(line)
        ]
    try:
        return list(next(csv.reader([line], delimiter=separator, skipinitialspace=True), []))
    except csv.Error:
        return [cell.lstrip(" ") for cell in line.split(separator)]


def _quoted_if_needed(cell: str) -> str:
    return cell if re.fullmatch(r'[^\s"(\[]\S*', cell) else '"{}"'.format(cell.replace('"', '""'))


def _write(value: Cell, decimal: str) -> str:
    if isinstance(value, str):
        return "'" + value if FORMULA.match(value) else value
    if value is None or isinstance(value, bool):
        return {None: "", True: "TRUE", False: "FALSE"}[value]
    return write_number(value, decimal)
