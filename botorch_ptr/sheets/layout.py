"""Tell a table's records from its units, comments, notes and summary rows."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from botorch_ptr.errors import InputError
from botorch_ptr.sheets.formulas import is_aggregate
from botorch_ptr.sheets.lines import Line
from botorch_ptr.sheets.numbers import glance
from botorch_ptr.sheets.schema import Schema
from botorch_ptr.sheets.sheet import Sheet
from botorch_ptr.sheets.summaries import CENTRAL, agreement, shows, statistics_named

_SENTENCE = re.compile(r".*[:=].*|\S+\s+\S+\s+\S.*|\*.*", re.DOTALL)
_LEAST_SUMMED = 3


class Remark(NamedTuple):
    """Something to tell the user about a row. A `summary` must stay below the rows that it sums."""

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
        self, sheet: Sheet, lines: Mapping[int, Line], schema: Schema, columns: Mapping[str, int]
    ) -> None:
        self._sheet, self._lines, self._schema, self._columns = sheet, lines, schema, columns
        self._numeric = [columns[name] for name in schema.required if name not in schema.labels]
        self._last = max((at for at, line in lines.items() if line.valued), default=-1)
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
            return _SUMMARY
        if used and all(self._sheet.formula(at, column) for column in used):
            is_whole = line.cells.keys() >= set(self._schema.inputs)
            return None if is_whole else Remark("formulas that wait for values")
        return None

    def _comment(self, at: int, line: Line) -> Remark | None:
        column, text = line.first, line.texts[line.first]
        if column in self._numeric or not line.valued.issuperset(self._schema.inputs):
            is_record = column not in self._numeric and self._is_headed_like_others(line)
            return None if is_record and line.valued else _COMMENT
        if self._schema.labels.get(self._name_of(column) or "", None) is not None:
            return _COMMENT
        # Among plain numbers, "#3" may be a run that is struck out.
        if glance(text.lstrip("#%/ "), ".")[0] is not None and self._is_numeric_elsewhere(column):
            raise self._refusal(at, column, "a comment", "Remove the row or the sign.")
        return None

    def _is_headed_like_others(self, line: Line) -> bool:
        others = [other for other in self._lines.values() if other.valued and other is not line]
        return bool(others) and all(other.is_comment for other in others)

    def _text_only(self, at: int, line: Line) -> Remark | None:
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
        return _NOTE if is_alone or line.label is not None or self._is_foot(at) else None

    def _labelled(self, at: int, line: Line, column: int) -> Remark | None:
        named, numbers = statistics_named(line.texts[column]), self._numbers(line)
        share = max(agreement(numbers, rows, named) for rows in self._blocks_above(at))
        if share == 1 and (named & CENTRAL or len(numbers) > 1 or self._follows_a_summary(at)):
            return _SUMMARY
        is_leading, is_central = column == line.first, bool(named & CENTRAL)
        name = self._name_of(column)
        misplaced = (
            name in self._schema.required and self._schema.labels.get(name or "", ()) is not None
        )
        if line.valued.isdisjoint(self._schema.inputs) or (
            is_leading and misplaced and (is_central or self._follows_a_summary(at))
        ):
            return _UNCHECKED_SUMMARY
        is_larger = (
            "sum" in named
            and self.records
            and all(
                abs(value) > abs(other.numbers.get(i, 0))
                for i, value in numbers.items()
                for other in self.records.values()
            )
        )
        is_odd = is_leading and self._is_numeric_elsewhere(column)
        if (is_larger and numbers) or self._follows_a_summary(at) or (is_odd and is_central):
            raise self._refusal(at, column, "a summary", "Remove the row, or rename it.")
        is_single = sum(other.label == column for other in self._lines.values()) == 1
        text = f"{line.texts[column]!r} does not fit the rows above, so the row is read as data"
        return Remark(text, left_out=False) if is_central and is_leading and is_single else None

    def _headed_by_text(self, at: int, line: Line) -> Remark | None:
        column, text = line.first, line.texts[line.first]
        is_whole = line.valued.issuperset(set(self._schema.inputs) - set(self._schema.labels))
        is_declared = self._name_of(column) in self._schema.required
        if _SENTENCE.fullmatch(text) and not is_whole and (is_declared or self._is_foot(at, 1)):
            is_caption = text.endswith(":") or "=" in text or ": " in text
            return _NOTE if is_caption and (at >= self._last or self._is_foot(at, 1)) else None
        if at < self._last and not self._follows_a_summary(at):
            return None
        if column in self._numeric or self._is_numeric_elsewhere(column):
            numbers = self._numbers(line)
            if len(numbers) > 1 and agreement(numbers, self._blocks_above(at)[0], ["sum"]) == 1:
                return _SUMMARY
            if self._follows_a_summary(at) or text.endswith(":") or "=" in text:
                if column in self._numeric:
                    return _UNCHECKED_SUMMARY if self._follows_a_summary(at) else None
                raise self._refusal(at, column, "a note", "Remove the row, or rename it.")
        return self._unlabelled(at, line)

    def _unlabelled(self, at: int, line: Line) -> Remark | None:
        numbers, above = self._numbers(line), self.records.values()
        if at < self._last or len(above) < _LEAST_SUMMED or sum(map(bool, numbers.values())) < 2:
            return None
        for i, value in numbers.items():
            if not shows(value, sum(other.numbers.get(i, 0) for other in above)):
                return None
        # Small numbers that are rounded to whole ones agree by chance.
        if all(abs(v) > max(abs(o.numbers.get(i, 0)) for o in above) for i, v in numbers.items()):
            raise self._refusal(at, line.first, "a total", "Label it Total, or move it up.")
        return None

    def _numbers(self, line: Line) -> dict[int, float]:
        return {i: line.numbers[i] for i in self._numeric if i in line.numbers}

    def _blocks_above(self, at: int) -> list[list[Mapping[int, float]]]:
        """All records so far, and those since each of the last few rows that were left out."""
        starts = [-1, *(other for other in self.remarks if other + 1 in self.records)][-3:]
        return [
            [r.numbers for i, r in self.records.items() if i > s]
            for s in dict.fromkeys([-1, *starts])
        ]

    def _follows_a_summary(self, at: int) -> bool:
        return self.remarks.get(at - 1) in (_SUMMARY, _UNCHECKED_SUMMARY)

    def _is_foot(self, at: int, valued: int = 0) -> bool:
        """Whether a gap parts it from the records, and no more of those follow."""
        last = next(reversed(self.records), at)
        has_gap = any(not self._lines[between].filled for between in range(last + 1, at))
        later = (line for other, line in self._lines.items() if other > at)
        return has_gap and not any(line.is_plain if valued else line.valued for line in later)

    def _is_numeric_elsewhere(self, column: int) -> bool:
        others = [line for line in self._lines.values() if line.is_plain]
        return (
            bool(others)
            and all(column in line.numbers for line in others)
            and all(column in line.numbers for line in self.records.values())
        )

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
