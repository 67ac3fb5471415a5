"""Tell a table's records from its units, comments, notes and summary rows."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from botorch_ptr.errors import InputError
from botorch_ptr.sheets.formulas import is_aggregate
from botorch_ptr.sheets.lines import Line
from botorch_ptr.sheets.numbers import glance
from botorch_ptr.sheets.schema import Schema
from botorch_ptr.sheets.sheet import Sheet
from botorch_ptr.sheets.summaries import (
    CENTRAL,
    SECONDARY,
    agreement,
    statistics_hinted,
    statistics_named,
)

_SENTENCE = re.compile(r".*[:=].*|\S+\s+\S+\s+\S.*|\*.*", re.DOTALL)
_LEAST_SUMMED = 3
# A typed summary is still known after this many rows were put in above it.
_MOST_INSERTED = 16


class Remark(NamedTuple):
    """Something to tell the user about a row.

    Attributes:
        summary: Whether it is known as one by its numbers, which new rows above it would spoil.
    """

    text: str
    left_out: bool = True
    summary: bool = False


_COMMENT, _NOTE = Remark("a comment"), Remark("a note")
_SUMMARY, _UNCHECKED_SUMMARY = Remark("a summary", summary=True), Remark("a summary")


class Layout:
    """A row that may be a record is never left out: it is read, or refused by its cell.

    Attributes:
        records: The rows to read, by position.
        remarks: What to say about rows, by position.
    """

    def __init__(
        self, sheet: Sheet, lines: dict[int, Line], schema: Schema, columns: Mapping[str, int]
    ) -> None:
        self._sheet, self._lines, self._schema, self._columns = sheet, lines, schema, columns
        self._numeric = [columns[name] for name in schema.required if name not in schema.labels]
        self._last = next((at for at in reversed(lines) if lines[at].valued), -1)
        self.records: dict[int, Line] = {}
        self.remarks: dict[int, Remark] = {}
        self._subheaders: list[Mapping[int, object]] = []
        for at, line in lines.items():
            remark = self._filled_by_formulas(at, line) if sheet.has_formulas else None
            if remark is None and (not line.is_plain or at == self._last):
                if not self._has_content(line):
                    continue
                remark = self._judge(at, line)
            if remark is None and line.idle:
                remark = Remark(
                    f"{line.idle[0]!r} is a formula of empty cells, read as empty", False
                )
            if remark is not None:
                self.remarks[at] = remark
            if remark is None or not remark.left_out:
                self.records[at] = line

    def _has_content(self, line: Line) -> bool:
        """Whether it has anything in the required columns, other than their titles again."""
        names, name_of = self._schema.required, self._schema.name_of
        return any(name_of(line.cells[name]) != name for name in names if name in line.cells)

    def _judge(self, at: int, line: Line) -> Remark | None:
        if line.is_vouched_for:
            return None
        if line.is_comment:
            return self._comment(at, line)
        if not line.valued:
            return self._text_only(at, line)
        if line.label is not None:
            return self._labelled(at, line, line.label)
        if line.first in line.texts and line.first not in map(self._columns.get, line.valued):
            return self._headed_by_text(at, line)
        return self._unlabelled(at, line)

    def _filled_by_formulas(self, at: int, line: Line) -> Remark | None:
        used = [self._columns[name] for name in self._schema.required if name in line.cells]
        numeric = [column for column in used if column in line.numbers or column != line.label]
        if numeric and all(is_aggregate(self._sheet, at, column) for column in numeric):
            return _UNCHECKED_SUMMARY
        if used and all(self._sheet.formula(at, column) for column in used):
            is_whole = line.cells.keys() >= set(self._schema.inputs)
            return None if is_whole else Remark("formulas that wait for values")
        return None

    def _comment(self, at: int, line: Line) -> Remark | None:
        column, name = line.first, self._name_of(line.first)
        needed = set(self._schema.inputs) - set(self._schema.labels)
        is_struck_out = name in self._schema.required and self._is_closed(name)
        is_named = line.valued and re.fullmatch(r"#\d+", line.texts[column])
        if is_struck_out or not (is_named or line.valued >= needed):
            return _COMMENT
        # The rest of it is a whole record. Among plain numbers, "#3" may be one that is struck out.
        is_number = glance(line.texts[column].lstrip("#%/ "), ".")[0] is not None
        if (is_number and self._is_numeric_elsewhere(column)) or not re.match(
            r"#\S", line.texts[column]
        ):
            raise self._refusal(at, column, "a comment", "Remove the row or the sign.")
        return None

    def _text_only(self, at: int, line: Line) -> Remark | None:
        is_legend = self._schema.name_of(line.filled[line.first]) in self._schema.required
        if not is_legend and self._may_head_a_table(at, line):
            name = next(name for name in self._schema.required if name in line.cells)
            raise InputError(
                f"row {at + 1}, column {name!r}: {line.cells[name]!r} is no value, and may head a "
                "second table. Move that table to another file, or start this row with #."
            )
        if _SENTENCE.fullmatch(line.texts.get(line.first, "")):
            return _NOTE
        if line.filled in self._subheaders:
            return Remark("units or a second header")
        if any(map(line.seems_a_value, line.filled)) and not self._is_foot(at):
            return None
        titles = {self._schema.name_of(cell) for cell in line.filled.values()}
        if titles.issuperset(self._schema.required) and at < self._last:
            raise InputError(
                f"row {at + 1}: the header stands again, with its columns in another order. Put "
                "the rows below it in the order of the first."
            )
        if not self.records:
            self._subheaders.append(line.filled)
            return Remark("units or a second header")
        is_alone = len(line.filled) == 1 < len(next(iter(self.records.values())).filled)
        # New rows may fill the gap above a legend.
        is_legend = is_legend and sum(title is not None for title in titles) == 1
        is_note = is_alone or is_legend or line.label is not None
        return _NOTE if is_note or self._is_foot(at) else None

    def _may_head_a_table(self, at: int, line: Line) -> bool:
        if not self.records or at > self._last or line.filled in self._subheaders:
            return False
        below = next(other for i, other in self._lines.items() if i > at and other.valued)
        if below.is_vouched_for or len(below.numbers) < 2:
            return False
        count = sum(name in line.cells for name in self._schema.required)
        return count > 1 and (count == len(self._schema.required) or self._follows_a_gap(at))

    def _labelled(self, at: int, line: Line, column: int) -> Remark | None:
        named, numbers = statistics_named(line.texts[column]), self._numbers(line)
        is_leading, is_central = column == line.first, bool(named & CENTRAL)
        if line.valued.isdisjoint(self._schema.inputs):
            return _UNCHECKED_SUMMARY
        repeats = self._labels[line.texts[column]]
        if repeats > 2 and not (is_leading and is_central and 3 * repeats <= len(self._lines)):
            return None  # It is a category, where subtotals would each follow some records.
        is_in_a_block = self._follows_a_summary(at)
        heads = named.isdisjoint(SECONDARY) and (is_leading or column < min(numbers, default=0))
        if not (heads or is_central or is_in_a_block):
            return None
        name = self._name_of(column)
        if self._fits(numbers, named) and (len(numbers) > 1 or is_leading or is_in_a_block):
            is_listed = is_in_a_block or getattr(self._lines.get(at + 1), "label", None) == column
            is_a_label = name in self._schema.labels and not self._is_closed(name)
            is_unnamed = column in self._numeric or self._is_numeric_elsewhere(column)
            is_plain = is_central or (len(numbers) > 1 and named.isdisjoint({"least", "most"}))
            if is_listed or is_unnamed or "sum" in named or (is_plain and not is_a_label):
                return _SUMMARY
            if is_central or len(numbers) > 1:
                raise self._refusal(at, column, "a summary", "Remove the row, or rename it.")
        if not is_leading or not (is_central or is_in_a_block):
            return None
        if name in self._schema.required and self._is_closed(name):
            return _UNCHECKED_SUMMARY
        if self._is_outdated(numbers, named):
            return _SUMMARY
        below = [other.numbers for i, other in self._lines.items() if i > at and other.valued]
        is_likely = "sum" in named or (len(numbers) > 1 and agreement(numbers, below, named) == 1)
        if is_likely or is_in_a_block or self._is_numeric_elsewhere(column):
            raise self._refusal(at, column, "a summary", "Remove the row, or rename it.")
        text = f"{line.texts[column]!r} does not fit the rows above, so the row is read as data"
        return Remark(text, left_out=False) if repeats == 1 else None

    def _fits(self, numbers: Mapping[int, float], statistics: Collection[str]) -> bool:
        return any(agreement(numbers, rows, statistics) == 1 for rows in self._blocks_above())

    def _is_outdated(self, numbers: Mapping[int, float], statistics: Collection[str]) -> bool:
        """Whether it was right before some rows were put in above it, or results filled in."""
        if len(numbers) < 2:
            return False
        rows, inputs = self._blocks_above()[0], set(map(self._columns.get, self._schema.inputs))
        if any(line.is_vouched_for for line in self.records.values()):
            numbers = {i: value for i, value in numbers.items() if i in inputs}
        earlier = range(len(rows), max(len(rows) - _MOST_INSERTED, 1), -1)
        return any(agreement(numbers, rows[:count], statistics) == 1 for count in earlier)

    def _headed_by_text(self, at: int, line: Line) -> Remark | None:
        column, text = line.first, line.texts[line.first]
        is_caption = text.endswith(":") or "=" in text or ": " in text
        is_whole = line.valued.issuperset(set(self._schema.inputs) - set(self._schema.labels))
        if is_caption and not is_whole and self._is_foot(at, plain=True):
            return _NOTE
        numbers, hinted = self._numbers(line), statistics_hinted(text)
        if hinted and self._fits(numbers, hinted):
            return _SUMMARY
        if column in self._numeric or self._is_numeric_elsewhere(column):
            if self._is_total(line, least=2):
                return _SUMMARY
            if column in self._numeric:
                return _UNCHECKED_SUMMARY if self._follows_a_summary(at) else None
            if self._follows_a_summary(at) or (is_caption and at >= self._last):
                raise self._refusal(at, column, "a note", "Remove the row, or rename it.")
        return self._unlabelled(at, line)

    def _unlabelled(self, at: int, line: Line) -> Remark | None:
        has_a_label = not line.valued.isdisjoint(self._schema.labels)
        if at == self._last and not has_a_label and self._is_total(line, _LEAST_SUMMED):
            raise self._refusal(at, line.first, "a total", "Label it Total, or move it up.")
        is_apart = at == self._last and not has_a_label and self._follows_a_gap(at)
        is_whole = len(numbers := self._numbers(line)) == len(self._numeric) > 1
        is_named = line.first not in self._numeric
        if is_apart and is_whole and not is_named and self._fits(numbers, ["mean"]):
            raise self._refusal(at, line.first, "a mean", "Label it Mean, or move it up.")
        return None

    def _is_total(self, line: Line, least: int) -> bool:
        numbers, above = self._numbers(line), self._blocks_above
        is_possible = len(self.records) >= least and len(numbers) > 1 and self._exceeds_all(numbers)
        return is_possible and agreement(numbers, above()[0], ["sum"]) == 1

    def _exceeds_all(self, numbers: Mapping[int, float]) -> bool:
        return bool(numbers and self.records) and all(
            abs(value) > abs(other.numbers.get(i, 0))
            for other in reversed(self.records.values())
            for i, value in numbers.items()
        )

    def _is_closed(self, name: str | None) -> bool:
        """Whether a column takes only numbers or declared labels."""
        return self._schema.labels.get(name or "", ()) is not None

    def _numbers(self, line: Line) -> dict[int, float]:
        return {i: line.numbers[i] for i in self._numeric if i in line.numbers}

    def _blocks_above(self) -> list[list[Mapping[int, float]]]:
        """All records so far, and those since each of the last few rows that were left out."""
        starts = [-1, *(other for other in self.remarks if other + 1 in self.records)][-3:]
        return [
            [r.numbers for i, r in self.records.items() if i > s]
            for s in dict.fromkeys([-1, *starts])
        ]

    def _follows_a_summary(self, at: int) -> bool:
        return self.remarks.get(at - 1) in (_SUMMARY, _UNCHECKED_SUMMARY)

    def _follows_a_gap(self, at: int) -> bool:
        between = range(next(reversed(self.records), at) + 1, at)
        return not all(self._lines[other].filled for other in between)

    def _is_foot(self, at: int, plain: bool = False) -> bool:
        """Whether a gap parts it from the records, and no more values or `plain` records follow."""
        if not self._follows_a_gap(at):
            return False
        later = (line for other, line in self._lines.items() if other > at)
        return not any(line.is_plain if plain else line.valued for line in later)

    def _is_numeric_elsewhere(self, column: int) -> bool:
        others = self.records.values() or [line for line in self._lines.values() if line.is_plain]
        return bool(others) and all(column in line.numbers for line in reversed(others))

    @cached_property
    def _labels(self) -> Counter[str]:
        lines = self._lines.values()
        return Counter(line.texts[line.label] for line in lines if line.label is not None)

    def _name_of(self, column: int) -> str | None:
        return next((name for name, i in self._columns.items() if i == column), None)

    def _refusal(self, at: int, column: int, other_reading: str, fix: str) -> InputError:
        return InputError(
            f"row {at + 1}, column {column + 1}: the row with {self._lines[at].row[column]!r} may "
            f"be data, or {other_reading}. {fix}"
        )


def describe(remarks: Mapping[int, Remark], above: Sequence[int]) -> list[str]:
    """Sentences on the rows that were left out, and on those that were read in some special way."""
    groups: dict[Remark, list[int]] = {Remark("numbers above the header"): list(above)}
    for at, remark in remarks.items():
        groups.setdefault(remark._replace(summary=False), []).append(at)
    left_out = [f"{_rows(at)} ({r.text})" for r, at in groups.items() if at and r.left_out]
    others = [f"In {_rows(at)}, {r.text}." for r, at in groups.items() if not r.left_out]
    return ([f"Left out {', '.join(left_out)}."] if left_out else []) + others


def _rows(positions: Sequence[int]) -> str:
    first, last = positions[0] + 1, positions[-1] + 1
    if len(positions) == 1:
        return f"row {first}"
    if last - first + 1 == len(positions):
        return f"rows {first} to {last}"
    return "rows " + ", ".join(str(at + 1) for at in positions[:8]) + ", ..." * (len(positions) > 8)
