"""Edits that go straight into a workbook's XML.

Saving through a spreadsheet library would drop charts and the stored results of formulas, which
are often the outcomes.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Callable, Collection
from typing import Any
from xml.dom import minidom

from openpyxl.utils import coordinate_to_tuple, get_column_letter

from botorch_ptr.errors import InputError
from botorch_ptr.sheets.sheet import Cell

NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_CALCULATION_CHAIN = re.compile(rb"<[^<>]*calcChain\.xml[^<>]*/>")


def label_of(row: int, column: int) -> str:
    """A cell's name, such as B3, from positions that count from 0."""
    return f"{get_column_letter(column + 1)}{row + 1}"


def children(node: Any, name: str) -> list[Any]:
    """The elements of a name below a node, in any namespace."""
    return list(node.getElementsByTagNameNS("*", name))


def new_element(beside: Any, name: str, /, **attributes: str) -> Any:
    """An element in the namespace of another."""
    qualified = f"{beside.prefix}:{name}" if beside.prefix else name
    made = beside.ownerDocument.createElementNS(beside.namespaceURI, qualified)
    for key, value in attributes.items():
        made.setAttribute(key, value)
    return made


class Package:
    """A workbook with one sheet opened for editing.

    Args:
        dropped_styles: Those that a cell loses when it is set.
    """

    def __init__(self, content: bytes, member: str, dropped_styles: Collection[str]) -> None:
        self._archive, self._member = zipfile.ZipFile(io.BytesIO(content)), member
        self._documents: dict[str, Any] = {}
        self._dropped_styles, self.sheet = dropped_styles, self.document(member)
        (self._data,) = children(self.sheet, "sheetData")
        self._rows = _numbered(
            self._data, "row", lambda label: int(label) - 1, lambda i: str(i + 1)
        )
        self._cells: dict[int, dict[int, Any]] = {}
        for size in children(self.sheet, "dimension"):
            size.parentNode.removeChild(size)  # It is optional, and will be out of date.

    def document(self, member: str) -> Any:
        if member not in self._documents:
            self._documents[member] = minidom.parseString(self._archive.read(member))
        return self._documents[member]

    def related(self, kind: str) -> list[str]:
        """The members of one kind that belong to the sheet."""
        folder, name = posixpath.split(self._member)
        if (listing := f"{folder}/_rels/{name}.rels") not in self._archive.namelist():
            return []
        links = children(minidom.parseString(self._archive.read(listing)), "Relationship")
        targets = (i.getAttribute("Target") for i in links if i.getAttribute("Type").endswith(kind))
        return [posixpath.normpath(posixpath.join(folder, item)).lstrip("/") for item in targets]

    def set(self, row: int, column: int, value: Cell) -> None:
        if self.defines_others(row, column):
            raise InputError(
                f"The cell {label_of(row, column)} has a formula that others share. Clear it."
            )
        style = self._cell(row, column).getAttribute("s")
        new = self._replace(row, column, new_element(self._data, "c"))
        if style and style not in self._dropped_styles:
            new.setAttribute("s", style)
        if isinstance(value, str):
            new.setAttribute("t", "inlineStr")
            self._append(self._append(new, "is"), "t", value).setAttribute("xml:space", "preserve")
        elif value is not None:
            new.setAttribute("t", "b" if isinstance(value, bool) else "n")
            self._append(new, "v", repr(value + 0))

    def fill(self, row: int, column: int, formula: str) -> None:
        """Give an empty cell a formula."""
        if not (cell := self._cell(row, column)).hasChildNodes():
            self._append(cell, "f", formula)
            self.forget_results(row, [column])

    def move(self, row: int, column: int, new_row: int) -> None:
        cell = self._cell(row, column)
        self._replace(row, column, new_element(self._data, "c"))
        self._replace(new_row, column, cell)

    def forget_results(self, row: int, columns: Collection[int]) -> None:
        """Make the stored results of formulas empty text, until a spreadsheet works them out."""
        for cell in (self._cell(row, column) for column in columns):
            if children(cell, "f"):
                for stale in children(cell, "v"):
                    cell.removeChild(stale)
                cell.setAttribute("t", "str")

    def defines_others(self, row: int, column: int) -> bool:
        """Whether a cell holds the one copy of a shared formula or an array formula."""
        cell = self._cells_of(row).get(column) if row in self._rows else None
        return cell is not None and any(f.hasAttribute("ref") for f in children(cell, "f"))

    def content(self) -> bytes:
        result = io.BytesIO()
        with zipfile.ZipFile(result, "w") as new:
            # Excel rebuilds its list of formulas, but calls a workbook with a wrong one damaged.
            for member in (m for m in self._archive.infolist() if m.filename != "xl/calcChain.xml"):
                content = self._archive.read(member)
                if member.filename in self._documents:
                    content = self._documents[member.filename].toxml("UTF-8", standalone=True)
                elif member.filename in ("[Content_Types].xml", "xl/_rels/workbook.xml.rels"):
                    content = _CALCULATION_CHAIN.sub(b"", content)
                elif member.filename == "xl/workbook.xml" and b"fullCalcOnLoad" not in content:
                    # Formulas that use the new cells hold stale results until the next opening.
                    content = re.sub(rb"(<(?:\w+:)?calcPr)\b", rb'\1 fullCalcOnLoad="1"', content)
                new.writestr(member, content)
        return result.getvalue()

    def _cells_of(self, row: int) -> dict[int, Any]:
        if row not in self._cells:
            line = self._child(self._data, self._rows, row, "row", str(row + 1))
            if line.hasAttribute("spans"):
                line.removeAttribute("spans")
            self._cells[row] = _numbered(
                line,
                "c",
                lambda label: coordinate_to_tuple(label)[1] - 1,
                lambda i: label_of(row, i),
            )
        return self._cells[row]

    def _cell(self, row: int, column: int) -> Any:
        cells = self._cells_of(row)
        return self._child(self._rows[row], cells, column, "c", label_of(row, column))

    def _replace(self, row: int, column: int, new: Any) -> Any:
        old = self._cell(row, column)
        new.setAttribute("r", label_of(row, column))
        self._rows[row].replaceChild(new, old)
        self._cells[row][column] = new
        return new

    def _child(self, parent: Any, known: dict[int, Any], place: int, name: str, label: str) -> Any:
        if place not in known:
            following = min((other for other in known if other > place), default=None)
            known[place] = parent.insertBefore(
                new_element(self._data, name, r=label),
                None if following is None else known[following],
            )
        return known[place]

    def _append(self, parent: Any, name: str, text: str | None = None) -> Any:
        made = parent.appendChild(new_element(self._data, name))
        if text is not None:
            made.appendChild(self.sheet.createTextNode(NOT_IN_XML.sub("?", text)))
        return made


def _numbered(
    parent: Any, name: str, place_of: Callable[[str], int], label: Callable[[int], str]
) -> dict[int, Any]:
    """A node's rows or cells by their position. Those that lack a label get one."""
    found, place = {}, -1
    for node in parent.childNodes:
        if node.nodeType == node.ELEMENT_NODE and node.localName == name:
            place = place_of(node.getAttribute("r")) if node.hasAttribute("r") else place + 1
            node.setAttribute("r", label(place))
            found[place] = node
    return found
