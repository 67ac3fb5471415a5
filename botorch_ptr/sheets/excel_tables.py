"""Grow an Excel table with its records, so that sorting it keeps each row together."""

from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from openpyxl.formula.translate import Translator
from openpyxl.worksheet.cell_range import CellRange

from botorch_ptr.sheets.package import Package, children, label_of, new_element
from botorch_ptr.sheets.sheet import RowEdit

CellTest: TypeAlias = Callable[[int, int], bool]


class ExcelTable:
    """Its area counts from 1 and includes its ends, as Excel's do. Arguments count from 0."""

    def __init__(self, package: Package, root: Any) -> None:
        self._package, self._root = package, root
        self.area = CellRange(root.getAttribute("ref"))
        self._totals = int(root.getAttribute("totalsRowCount") or 0)
        self._old_end = self.area.max_row - self._totals

    def make_room(self, count: int, end: int, is_empty: CellTest) -> int | None:
        """Move any totals row below `count` rows from `end` on. Returns the row that it leaves."""
        old, new = self.area.max_row - 1, end + count
        rows = range(old + 1, new + 1)
        if not (self._totals and end <= old < new):
            return None
        if not all(is_empty(row, column) for row in rows for column in self._columns):
            return None
        for column in self._columns:
            self._package.move(old, column, new)
        self.area.expand(down=new - old)
        return old

    def extend(self, rows: Mapping[int, RowEdit], titles: RowEdit, is_merged: CellTest) -> None:
        """Take in the written rows and the new columns that adjoin it."""
        (listing,) = children(self._root, "tableColumns")
        columns = children(listing, "tableColumn")
        number = max(int(column.getAttribute("id")) for column in columns)
        while (title := titles.get(self.area.max_col)) is not None:
            number += 1
            listing.appendChild(
                new_element(listing, "tableColumn", id=str(number), name=str(title))
            )
            self.area.expand(right=1)
        listing.setAttribute("count", str(len(self._columns)))
        while not self._totals and (row := self.area.max_row) in rows:
            if any(is_merged(row, column) for column in self._columns):
                break
            self.area.expand(down=1)
        end = self.area.max_row - self._totals
        for column, node in zip(self._columns, columns, strict=False):
            for formula in children(node, "calculatedColumnFormula"):
                self._fill_down(
                    formula,
                    column,
                    [r for r in range(self._old_end, end) if column not in rows.get(r, ())],
                )
        self._root.setAttribute("ref", self.area.coord)
        filtered = CellRange(self.area.coord)
        filtered.shrink(bottom=self._totals)
        for node in children(self._root, "autoFilter"):
            node.setAttribute("ref", filtered.coord)

    @property
    def _columns(self) -> range:
        return range(self.area.min_col - 1, self.area.max_col)

    def _fill_down(self, formula: Any, column: int, rows: list[int]) -> None:
        if formula.firstChild is None:
            return
        # Its references are those of the table's first row of data.
        first = Translator(f"={formula.firstChild.data}", label_of(self.area.min_row, column))
        for row in rows:
            self._package.fill(row, column, first.translate_formula(label_of(row, column))[1:])


def table_at(package: Package, header: int, column: int) -> ExcelTable | None:
    """The table whose header holds a cell."""
    for member in package.related("/table"):
        table = ExcelTable(package, package.document(member).documentElement)
        if (
            table.area.min_row == header + 1
            and table.area.min_col <= column + 1 <= table.area.max_col
        ):
            return table
    return None
