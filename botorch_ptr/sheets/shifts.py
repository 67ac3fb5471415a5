"""In a text file, a stray separator or quote moves values into other cells without a trace."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise

from botorch_ptr.errors import InputError
from botorch_ptr.sheets.lines import Line
from botorch_ptr.sheets.schema import Schema
from botorch_ptr.sheets.sheet import Cell
from botorch_ptr.sheets.text import TextSheet

_WHOLE = re.compile(r"[-+]?\d+")
_COMMA = "If it has a decimal comma, its values have shifted: use a point."


def require_no_swallowed_rows(
    sheet: TextSheet, is_record: Callable[[Sequence[Cell]], bool]
) -> None:
    """Two ditto marks read as one quoted cell, which holds the rows between them."""
    for at, raw in enumerate(sheet.raw[sheet.unchanged :], sheet.unchanged):
        if '"' in raw and len(lines := sheet.lines_of(at)) > 1 and sum(map(is_record, lines)) > 1:
            raise InputError(
                f'row {at + 1}: a quote (") joins it to the rows below, which would be lost. If it '
                "is a ditto mark, write out what it stands for."
            )


def require_aligned(
    sheet: TextSheet,
    header: int,
    records: Mapping[int, Line],
    schema: Schema,
    columns: Mapping[str, int],
) -> None:
    """Refuse a record whose cells may not stand under their titles."""
    width = len(sheet.rows[header])
    uneven = {at: line for at, line in records.items() if len(line.row) != width}
    last = max(columns[name] for name in schema.required)
    # A title of two words makes every row short.
    is_width_sure = len(uneven) < len(records) or last < len(schema.required)
    for at, line in uneven.items():
        if max(line.filled) >= width:
            raise InputError(
                f"row {at + 1}: it has more cells than the header, so its values may have "
                "shifted. Quote any cell that holds the separator."
            )
        is_stray = len(line.row) > width and 2 * len(uneven) <= len(records)
        if sheet.separator == "," and is_stray and _may_be_split(line, last):
            raise InputError(f"row {at + 1}: it has one cell more than the others. {_COMMA}")
        if not sheet.is_spaced or sheet.stands_under(at, header):
            continue
        # Between spaces an empty cell may leave no trace. Only results and notes are taken as such.
        is_pending = schema.results and line.cells.keys().isdisjoint(schema.results)
        lacks_a_note = len(line.row) > last and not _has_numeric_tail(records, len(line.row))
        has_a_gap = re.search(r"^\s|\s\s", sheet.raw[at].rstrip())
        if not is_width_sure or not (lacks_a_note or (is_pending and not has_a_gap)):
            raise InputError(
                f"row {at + 1}: it has fewer cells than the header, and spaces do not show which "
                'is empty. Write NA or "" in it, and put any title of two words in quotes.'
            )


def suspect_decimal_commas(
    sheet: TextSheet, records: Mapping[int, Line], schema: Schema, columns: Mapping[str, int]
) -> str | None:
    """An unquoted decimal comma makes one cell two, which an empty last column would hide."""
    last = max(columns[name] for name in schema.required)
    if sheet.separator != "," or last + 1 in columns.values():
        return None
    numbered = [at for at, line in records.items() if last + 1 in line.numbers]
    if not numbered or len(numbered) == len(records):
        return None
    usual = Counter(len(line.row) for line in records.values()).most_common(1)[0][0]
    for at in numbered:
        is_odd = len(records[at].row) > usual or len(numbered) <= (len(records) + 1) / 4
        if is_odd and _may_be_split(records[at], last):
            return f"row {at + 1}: it has a bare number in column {last + 2}, unlike most. {_COMMA}"
    return None


def _may_be_split(line: Line, last: int) -> bool:
    """Whether two neighbors up to a column may be the halves of one number."""
    pairs = pairwise(map(str, line.row[: last + 2]))
    return any(_WHOLE.fullmatch(left) and right.isdigit() for left, right in pairs)


def _has_numeric_tail(records: Mapping[int, Line], column: int) -> bool:
    return any(column in line.numbers for line in records.values())
