"""What a row below the header holds, on its own."""

import re
from collections.abc import Mapping, Sequence

from botorch_ptr.sheets.formulas import is_idle
from botorch_ptr.sheets.numbers import Evidence, glance
from botorch_ptr.sheets.schema import Schema, fold
from botorch_ptr.sheets.sheet import Cell, Sheet, Unreadable, is_blank
from botorch_ptr.sheets.summaries import statistics_named

# Meant as a value, even if it is no number: <0.1, 12 mm, ~3, #DIV/0!. A unit such as 1/s is not.
_VALUE_LIKE = re.compile(
    r"[<>≤≥~≈=]*\s*[-+−]?[.,]?\d[\d.,]*(?![\d.,]*/[^\W\d])\s?\S*|#[A-Z/0]+[!?A]"
)
_COMMENT = re.compile(r"(#(?![A-Z/0]+[!?A]$)|%\s|//)")


class Line:
    """Attributes:
    filled: Its cells that are not blank, by column.
    cells: The same for the known columns, by name.
    valued: The required names whose cells hold a value, or seem meant to.
    numbers: The likeliest reading of each number, by column.
    evidence: What the numbers in the required columns show of their style.
    label: The column of a word such as "Total", if it has one.
    idle: The results that are formulas of empty cells, and are taken as empty.
    is_plain: Whether it is a record, whatever the other rows are.
    """

    def __init__(
        self, row: Sequence[Cell], at: int, sheet: Sheet, schema: Schema, columns: Mapping[str, int]
    ) -> None:
        self.row = row
        self.filled = {i: cell for i, cell in enumerate(row) if not is_blank(cell)}
        self.numbers: dict[int, float] = {}
        self.evidence: set[Evidence] = set()
        self.idle = [name for name in schema.results if is_idle(sheet, at, columns[name])]
        self.cells = {
            name: row[i]
            for name, i in columns.items()
            if i in self.filled and name not in self.idle
        }
        numeric = {columns[name] for name in schema.required if name not in schema.labels}
        for i, cell in self.filled.items():
            number, shown = (
                glance(cell, sheet.usual_decimal) if isinstance(cell, str) else (cell, None)
            )
            if number is not None:
                self.numbers[i] = float(number)
            if shown is not None and i in numeric:
                self.evidence.add(shown)
        texts = {i: str(cell).strip() for i, cell in self.filled.items() if i not in self.numbers}
        declared = {i for n, i in columns.items() if i in texts and schema.declares(n, texts[i])}
        self.texts = {i: text for i, text in texts.items() if i not in declared}
        self.valued = {
            name
            for name in schema.required
            if name in self.cells and self._is_value(name, columns[name], schema)
        }
        self.first = min(self.filled, default=-1)
        self.is_comment = bool(_COMMENT.match(self.texts.get(self.first, "")))
        self.label = next((i for i, text in self.texts.items() if statistics_named(text)), None)
        self.is_vouched_for = (
            not self.is_comment
            and any(name in self.cells for name in schema.vouching)
            and bool(self.valued)
        )
        self.is_plain = self.valued.issuperset(schema.inputs) and (
            self.is_vouched_for or (self.label is None and self.first not in self.texts)
        )

    def seems_a_value(self, column: int) -> bool:
        cell = self.filled[column]
        return (
            column in self.numbers
            or isinstance(cell, Unreadable)
            or bool(_VALUE_LIKE.fullmatch(str(cell).strip()))
        )

    def _is_value(self, name: str, column: int, schema: Schema) -> bool:
        if column not in self.texts:
            return True
        if name in schema.labels:
            return schema.labels[name] is None and len(schema.labels) == len(schema.required)
        is_word = name in schema.results and fold(self.texts[column]) in schema.words
        return is_word or self.seems_a_value(column)
