"""CSV and TSV files. Rows that are not edited keep their bytes."""

import codecs
import csv
import io
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress

from botorch_ptr.errors import InputError
from botorch_ptr.sheets.numbers import write_number
from botorch_ptr.sheets.sheet import MAX_ROWS, Cell, Edits, Sheet, check_size

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
_SEPARATORS = ",;\t|"
_HEADER_WITHIN = 200
# A spreadsheet would run such text as a formula. An apostrophe before it keeps it text.
_FORMULA = re.compile(r"'*[=+\-@\t\r]")


def decode(content: bytes) -> tuple[str, str, bytes]:
    """A file's text, its encoding, and its byte order mark."""
    mark, encodings = b"", ["utf-8", "cp1252"]
    for known, encoding in _MARKS:
        if content.startswith(known):
            mark, encodings = known, [encoding]
            break
    if not mark and b"\0" in (head := content[:400]):
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        with suppress(UnicodeDecodeError):
            if "\0" not in (text := content[len(mark) :].decode(encoding)):
                return text, encoding, mark
    raise InputError("It is not text in UTF-8, UTF-16 or Windows-1252. Save it as UTF-8.")


def unescape(text: str) -> str:
    """Take off the apostrophe that kept text from being run as a formula."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


class TextSheet(Sheet):
    """Args:
    likeness: Counts the expected column names in a row, which reveals the separator.
    separator: The one to use if the file has no header yet.
    """

    def __init__(
        self, content: bytes, likeness: Callable[[Sequence[Cell]], int], separator: str
    ) -> None:
        text, self._encoding, self._mark = decode(content)
        check_size(max(text.count("\n"), text.count("\r")) // 4, 0)
        lines = io.StringIO(text, newline="").readlines()

        def fit(candidate: str) -> int:
            rows = (line.rstrip("\r\n") for line in lines[:_HEADER_WITHIN])
            return max((likeness(_split(row, candidate)) for row in rows), default=0)

        self.separator = max(separator + _SEPARATORS, key=fit)
        self.usual_decimal = "," if self.separator == ";" else "."
        self.decimal_is_safe = self.separator == ","
        self._newline = found[0] if (found := re.search(r"\r\n|\r|\n", text)) else "\n"
        self.rows, self._raw, start = [], list[str](), 0
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        try:
            for row in reader:
                self.rows.append(list(row))
                self._raw.append("".join(lines[start : reader.line_num]))
                start = reader.line_num
                if any(self.separator in cell and re.search(r"[\r\n]", cell) for cell in row):
                    # An open quote would swallow the rows below it.
                    next(
                        csv.reader(
                            [self._raw[-1]],
                            delimiter=self.separator,
                            skipinitialspace=True,
                            strict=True,
                        )
                    )
        except csv.Error as error:
            raise InputError(
                f"Row {len(self.rows)} has a quote that is not closed ({error})."
            ) from None
        check_size(min(len(self.rows), MAX_ROWS + 1), max(map(len, self.rows), default=0))

    def edited(self, edits: Edits, decimal: str, width: int) -> bytes:
        height = max(len(self.rows), *(row + 1 for row, _ in edits))
        raw = self._raw + [self._newline] * (height - len(self._raw))
        changed = dict[int, list[str]]()
        # A new column makes every row from the header down longer.
        if any(row < len(self.rows) and column >= len(self.rows[row]) for row, column in edits):
            for row in range(min(row for row, _ in edits), len(self.rows)):
                if cells := self.rows[row]:
                    body = raw[row].rstrip("\r\n")
                    raw[row] = body + self.separator * (width - len(cells)) + raw[row][len(body) :]
        for (row, column), value in edits.items():
            if row not in changed:
                old = self.rows[row] if row < len(self.rows) else []
                changed[row] = [str(cell) for cell in old] + [""] * (width - len(old))
            changed[row][column] = _write(value, decimal)
        for row, fields in changed.items():
            # With both line ends as the terminator, either one is quoted inside a cell.
            csv.writer(
                line := io.StringIO(), delimiter=self.separator, lineterminator="\r\n"
            ).writerow(fields)
            raw[row] = line.getvalue()[:-2] + self._newline
        text = "".join(
            line if line.endswith(("\r", "\n")) else line + self._newline for line in raw
        )
        try:
            return self._mark + text.encode(self._encoding)
        except UnicodeEncodeError as error:
            raise InputError(
                f"Its encoding, {self._encoding}, cannot hold {text[error.start]!r}. "
                "Save it as UTF-8."
            ) from None

    def can_hold(self, text: str) -> str:
        return text.encode(self._encoding, "backslashreplace").decode(self._encoding)


def as_csv(rows: Sequence[Mapping[str, Cell]]) -> str:
    """A header and rows, in the plainest form."""
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows(
        [_write(cell, ".") for cell in row] for row in [rows[0], *(r.values() for r in rows)]
    )
    return text.getvalue()


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        return []


def _write(value: Cell, decimal: str) -> str:
    if isinstance(value, str):
        return "'" + value if _FORMULA.match(value) else value
    if value is None or isinstance(value, bool):
        return {None: "", True: "TRUE", False: "FALSE"}[value]
    return write_number(value, decimal)
