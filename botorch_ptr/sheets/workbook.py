"""Excel workbooks.

Edits go straight into one sheet's XML. Saving through a spreadsheet library would drop charts
and the stored results of formulas, which are often the outcomes.
"""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Sequence
from typing import Any
from xml.dom import minidom

import openpyxl
from openpyxl.styles.numbers import BUILTIN_FORMATS, BUILTIN_FORMATS_MAX_SIZE, is_date_format
from openpyxl.utils import coordinate_to_tuple, get_column_letter

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.sheets.sheet import (
    MAX_UNPACKED_BYTES,
    Cell,
    Edits,
    Sheet,
    Unreadable,
    check_size,
    is_blank,
)

_HEADER_WITHIN = 200
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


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
                self._member, self.rows = sheet._worksheet_path, _read(sheet, formulas[sheet.title])
                self._misleading_styles = _misleading_styles(values)
        except InputError:
            raise
        except Exception as error:  # A damaged archive can raise almost anything.
            raise InputError(
                f"It is not a readable .xlsx workbook ({error}). Save it again."
            ) from None

    def edited(self, edits: Edits, decimal: str, width: int) -> bytes:
        result = io.BytesIO()
        with zipfile.ZipFile(io.BytesIO(self._content)) as old, zipfile.ZipFile(result, "w") as new:
            for member in old.infolist():
                content = old.read(member)
                if member.filename == self._member:
                    content = _edit(content, edits, self._misleading_styles)
                elif member.filename == "xl/workbook.xml":
                    content = _with_recalculation(content)
                new.writestr(member, content)
        return result.getvalue()

    def can_hold(self, text: str) -> str:
        return _NOT_IN_XML.sub("?", text)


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
            map(likeness, sheet.iter_rows(max_row=_HEADER_WITHIN, values_only=True)), default=0
        )
        for title, sheet in by_title.items()
    }
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"The sheets {best} all have the columns. "
            "Name one as sheet under [runs] in the problem file."
        )
    return by_title[best[0]]


def _read(values: Any, formulas: Any) -> list[list[Cell]]:
    formulas.reset_dimensions()
    rows: list[list[Cell]] = []
    for number, pair in enumerate(zip(values.iter_rows(), formulas.iter_rows(), strict=True)):
        cells = list(map(_value, *pair))
        while cells and is_blank(cells[-1]):
            cells.pop()
        if cells:  # Formatting alone can make a sheet a million rows long.
            check_size(number + 1, len(cells))
            rows += [[] for _ in range(number - len(rows))] + [cells]
    return rows


def _value(cell: Any, written: Any) -> Cell:
    value = cell.value
    if value is None and written.data_type == "f" and cell.data_type != "str":
        return Unreadable("is a formula with no stored result. Open the workbook and save it again")
    if isinstance(value, int | float) and "%" in re.sub(
        r'"[^"]*"|\\.', "", cell.number_format or ""
    ):
        return Unreadable(f"shows {value:.4%} but holds {value:g}. Format it as a plain number")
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


def _with_recalculation(content: bytes) -> bytes:
    """Formulas that use the new cells hold stale results until the next opening."""
    if b"fullCalcOnLoad" in content:
        return content
    return re.sub(rb"(<(?:\w+:)?calcPr)\b", rb'\1 fullCalcOnLoad="1"', content, count=1)


def _edit(content: bytes, edits: Edits, dropped_styles: set[str]) -> bytes:
    document = minidom.parseString(content)
    (data,) = document.getElementsByTagNameNS("*", "sheetData")

    def element(name: str, **attributes: str) -> Any:
        made = document.createElement(f"{data.prefix}:{name}" if data.prefix else name)
        for key, value in attributes.items():
            made.setAttribute(key, value)
        return made

    def child(parent: Any, known: dict[int, Any], place: int, name: str, label: str) -> Any:
        if place not in known:
            following = min((other for other in known if other > place), default=None)
            known[place] = parent.insertBefore(
                element(name, r=label), None if following is None else known[following]
            )
        return known[place]

    rows = _numbered(data, "row", int, str)
    for (row, column), value in edits.items():
        line = child(data, rows, row + 1, "row", str(row + 1))
        label = f"{get_column_letter(column + 1)}{row + 1}"
        cells = _numbered(
            line,
            "c",
            lambda r: coordinate_to_tuple(r)[1],
            lambda c, n=row + 1: f"{get_column_letter(c)}{n}",
        )
        old = child(line, cells, column + 1, "c", label)
        if old.getElementsByTagNameNS("*", "f"):
            raise InputError(
                f"The cell {label} has a formula, which a new value would replace. Clear it."
            )
        style = old.getAttribute("s")
        new = element(
            "c", r=label, **({"s": style} if style and style not in dropped_styles else {})
        )
        if isinstance(value, str):
            new.setAttribute("t", "inlineStr")
            text = new.appendChild(element("is")).appendChild(
                element("t", **{"xml:space": "preserve"})
            )
            text.appendChild(document.createTextNode(_NOT_IN_XML.sub("?", value)))
        elif value is not None:
            new.setAttribute("t", "b" if isinstance(value, bool) else "n")
            new.appendChild(element("v")).appendChild(document.createTextNode(repr(value + 0)))
        line.replaceChild(new, old)
        if line.hasAttribute("spans"):
            line.removeAttribute("spans")
    for size in document.getElementsByTagNameNS("*", "dimension"):
        if size.parentNode is not None:
            size.parentNode.removeChild(size)  # It is optional, and now out of date.
    return document.toxml("UTF-8", standalone=True)


def _numbered(
    parent: Any, name: str, place_of: Callable[[str], int], label_of: Callable[..., str]
) -> dict[int, Any]:
    """A node's rows or cells by their number. Those that lack a label get one."""
    found, place = {}, 0
    for node in parent.childNodes:
        if node.nodeType == node.ELEMENT_NODE and node.tagName.rpartition(":")[2] == name:
            place = place_of(node.getAttribute("r")) if node.hasAttribute("r") else place + 1
            node.setAttribute("r", label_of(place))
            found[place] = node
    return found
