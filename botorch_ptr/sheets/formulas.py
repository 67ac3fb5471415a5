"""What a workbook's formulas say about their rows."""

import re

from openpyxl.utils import get_column_letter, range_boundaries

from botorch_ptr.sheets.sheet import Sheet, is_blank

_REFERENCE = re.compile(r"(?<![\w!.])[A-Z]{1,3}\d+(?::[A-Z]{1,3}\d+)?(?![\w(!])")
_ON_ANOTHER_SHEET = re.compile(r"(?:'[^']*'|[\w.]+)![$\w:]+")
_CONSTANT = re.compile(r"\$[A-Z]+\$\d+(?!\d*:)")
_FUNCTION = re.compile(r"([A-Z][A-Z0-9.]*)\(")
_ARITHMETIC = {"SUM", "AVERAGE", "MIN", "MAX", "ABS", "SQRT", "ROUND", "EXP", "PI"}
_AGGREGATE = (
    r"=(?:ROUND\()?(?:_xlfn\.)?(?:SUM|AVERAGE|MEDIAN|MIN|MAX|COUNT|STDEV|VAR|SUBTOTAL)[\w.]*\("
)


def is_aggregate(sheet: Sheet, row: int, column: int) -> bool:
    """Whether a cell is a statistic of its own column."""
    if (formula := sheet.formula(row, column)) is None:
        return False
    letter = get_column_letter(column + 1)
    own = rf"(?:\d+,)?(?:{letter}\d+:{letter}\d+|\w*\[[^@#\[\]]+\])\)(?:,\s*\d+\))?"
    return bool(re.fullmatch(_AGGREGATE + own, formula.replace("$", "")))


def is_idle(sheet: Sheet, row: int, column: int, depth: int = 8) -> bool:
    """Whether a cell computes from cells of its row that are all still empty, and so shows 0."""
    formula = sheet.formula(row, column)
    if formula is None or not depth or not set(_FUNCTION.findall(formula)) <= _ARITHMETIC:
        return False
    local, cells = _ON_ANOTHER_SHEET.sub("", formula), sheet.rows[row]
    areas = [range_boundaries(area) for area in _REFERENCE.findall(local.replace("$", ""))]
    used = [i for a, top, b, bottom in areas if top == bottom == row + 1 for i in range(a - 1, b)]
    elsewhere = sum(not top == bottom == row + 1 for _, top, _, bottom in areas)
    shown = cells[column] if column < len(cells) else None
    if (local != formula or elsewhere > len(_CONSTANT.findall(local))) and shown != 0:
        # Its values may lie there, and then it shows a number.
        used = [] if isinstance(shown, int | float) else used
    return bool(used) and all(
        i >= len(cells) or is_blank(cells[i]) or is_idle(sheet, row, i, depth - 1) for i in used
    )
