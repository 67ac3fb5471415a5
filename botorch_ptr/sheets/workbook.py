"""Excel workbooks: their cells, and the rows that are free for new records."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import openpyxl
from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE, is_date_format
from openpyxl.worksheet.cell_range import CellRange

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.sheets.excel_tables import table_at
from botorch_ptr.sheets.formulas import is_aggregate
from botorch_ptr.sheets.package import NOT_IN_XML, Package, label_of
from botorch_ptr.sheets.sheet import (
    HEADER_WITHIN,
    MAX_UNPACKED_BYTES,
    Cell,
    Percentage,
    Place,
    RowEdit,
    Sheet,
    Unreadable,
    check_size,
    is_blank,
)


class Workbook(Sheet):
    """The sheet that has the expected columns, or the one that is named."""

    def __init__(
        self, content: bytes, likeness: Callable[[Sequence[Cell]], int], name: str | None
    ) -> None:
        self._content = content or _empty_workbook()
        try:
            with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
                if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
                    raise InputError(
                        f"Unpacked, it is over the limit of {MAX_UNPACKED_BYTES // 10**6} MB. Copy "
                        "the runs to a workbook of their own."
                    )
            with warnings.catch_warnings(action="ignore"):
                values, formulas = (
                    openpyxl.load_workbook(
                        io.BytesIO(self._content), read_only=True, data_only=flag
                    )
                    for flag in (True, False)
                )
                sheet = _choose(values.worksheets, likeness, name)
                self.rows, self._formulas = _read(sheet, formulas[sheet.title])
                self._member, self.has_formulas = sheet._worksheet_path, bool(self._formulas)
                self._misleading_styles = _misleading_styles(values)
                areas = re.findall(
                    rb'mergeCell\s+ref="([^"]+)"', values._archive.read(self._member)
                )
                self._merged = [CellRange(area.decode()) for area in areas]
        except InputError:
            raise
        except Exception as error:  # A damaged archive can raise almost anything.
            raise InputError(
                f"It is not a readable .xlsx workbook ({error}). Save it again."
            ) from None

    def formula(self, row: int, column: int) -> str | None:
        return self._formulas.get((row, column))

    def first_free_column(self, header: int) -> int:
        merged = (area.max_col for area in self._merged if area.max_row > header)
        return max([super().first_free_column(header), *merged])

    def edited(
        self, changed: Mapping[int, RowEdit], added: Sequence[RowEdit], place: Place, decimal: str
    ) -> bytes:
        package = Package(self._content, self._member, self._misleading_styles)
        table = table_at(package, place.header, min(place.inputs))
        vacated = table.make_room(len(added), place.end, self._is_empty) if table else None
        rows, at = dict(changed), place.end
        for edit in added:
            while at != vacated and not self._is_free(at, edit, place, package):
                at += 1
            rows[at], at = edit, at + 1
        for at, edit in rows.items():
            for column, value in edit.items():
                self._require_unmerged(at, column)
                package.set(at, column, value)
            package.forget_results(at, place.results)
        if table is not None:
            table.extend(rows, changed.get(place.header, {}), self._is_merged)
        return package.content()

    def _is_free(self, row: int, edit: RowEdit, place: Place, package: Package) -> bool:
        """Whether a row can take a record. It may have a number and formulas of its own."""
        for column in range(place.width):
            cell, formula = self._cell(row, column), self.formula(row, column)
            if self._is_merged(row, column) or is_aggregate(self, row, column):
                return False
            if formula is not None:
                is_shared = column in edit and package.defines_others(row, column)
                if column in place.inputs or is_shared:
                    return False
            elif not is_blank(cell) and (
                isinstance(cell, str) or column in place.inputs or column in place.results
            ):
                return False
        return True

    def _is_empty(self, row: int, column: int) -> bool:
        is_used = self.formula(row, column) or self._is_merged(row, column)
        return is_blank(self._cell(row, column)) and not is_used

    def _cell(self, row: int, column: int) -> Cell:
        return (
            self.rows[row][column]
            if row < len(self.rows) and column < len(self.rows[row])
            else None
        )

    def _is_merged(self, row: int, column: int) -> bool:
        return any(
            area.min_row <= row + 1 <= area.max_row and area.min_col <= column + 1 <= area.max_col
            for area in self._merged
        )

    def _require_unmerged(self, row: int, column: int) -> None:
        if self._is_merged(row, column):
            raise InputError(
                f"The cell {label_of(row, column)} is merged with others, which would hide its "
                "value. Unmerge it."
            )

    def can_hold(self, text: str) -> str:
        return NOT_IN_XML.sub("?", text)


def _empty_workbook() -> bytes:
    openpyxl.Workbook().save(file := io.BytesIO())
    return file.getvalue()


def _choose(
    sheets: Sequence[Any], likeness: Callable[[Sequence[Cell]], int], name: str | None
) -> Any:
    by_title = {sheet.title: sheet for sheet in sheets}
    for sheet in sheets:
        sheet.reset_dimensions()  # Some programs store a wrong size.
    if name is not None:
        if name not in by_title:
            raise InputError(f"It has no sheet named {name!r}. {nearest_hint(name, by_title)}")
        return by_title[name]
    scores = {
        title: max(
            map(likeness, sheet.iter_rows(max_row=HEADER_WITHIN, values_only=True)), default=0
        )
        for title, sheet in by_title.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"The sheets {best} all have the columns. "
            "Name one as sheet for this file in the problem file."
        )
    return by_title[best[0]]


def _read(values: Any, formulas: Any) -> tuple[list[list[Cell]], dict[tuple[int, int], str]]:
    formulas.reset_dimensions()
    rows, texts = list[list[Cell]](), dict[tuple[int, int], str]()
    for number, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True)):
        cells = list(map(_value, *pair))
        for column, written in enumerate(pair[1]):
            if written.data_type == "f":
                texts[number, column] = str(getattr(written.value, "text", written.value))
        while cells and is_blank(cells[-1]):
            cells.pop()
        if cells:  # Formatting alone can make a sheet a million rows long.
            check_size(number + 1, len(cells))
            rows += [[] for _ in range(number - len(rows))] + [cells]
    return rows, texts


def _value(cell: Any, written: Any) -> Cell:
    value = cell.value
    if value is None and written.data_type == "f" and cell.data_type != "str":
        return Unreadable("is a formula with no stored result. Open the workbook and save it again")
    if isinstance(value, int | float) and "%" in re.sub(
        r'"[^"]*"|\\.', "", cell.number_format or ""
    ):
        return Percentage(value)
    if value is None or isinstance(value, str | int | float):
        return value
    return Unreadable(
        f"is the date or time {value}. Format it as a number or as text, and type it again"
    )


def _misleading_styles(book: Any) -> set[str]:
    """The styles that would show a number as a percentage or a date."""

    def pattern(number: int) -> str:
        own = number - BUILTIN_FORMATS_MAX_SIZE
        return BUILTIN_FORMATS.get(number, "") if own < 0 else book._number_formats[own]

    patterns = [pattern(style.numFmtId) for style in book._cell_styles]
    return {str(i) for i, text in enumerate(patterns) if "%" in text or is_date_format(text)}
