"""Outcomes without a spec, in a runs file. What does not suit a cell goes into a file beside it."""

import hashlib
import json
import re
from collections.abc import Mapping
from pathlib import Path

from botorch_ptr.files import replace_file
from botorch_ptr.problem.trials import Outcome
from botorch_ptr.sheets.sheet import Cell
from botorch_ptr.sheets.table import Table
from botorch_ptr.storage.rows import outcome_cell

_MAX_CELL, _MAX_NOTE, _MAX_COLUMNS = 1000, 4000, 200
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")


def one_line(text: str, table: Table) -> str:
    """A message as a cell can hold it."""
    return table.sheet.can_hold(" ".join(_UNPRINTABLE.sub("", text).split())[:_MAX_NOTE])


def extra_cells(extras: Mapping[str, Outcome], table: Table, path: Path) -> dict[str, Cell]:
    """The cells by their titles. A long or many-lined value is the name of its file."""
    # A simulator's extra `t` must not become a second column for the variable `T`.
    # Nor may the titles of an Excel table differ in case alone.
    header = [] if table.is_new else list(map(str, table.sheet.rows[table.header]))
    firsts = {name.casefold(): name for name in reversed([*header, *extras])}
    taken = {name for name in extras if name not in header and firsts[name.casefold()] != name}
    titles = {n: f"reported {n}" if n in taken or table.schema.name_of(n) else n for n in extras}
    is_tidy = all(title and one_line(title, table) == title for title in titles.values())
    if (
        not is_tidy
        or len(set(map(str.casefold, titles.values()))) < len(extras)
        or len(extras) > _MAX_COLUMNS
    ):
        plain = {
            n: v if isinstance(v, float | list | dict) else outcome_cell(v)
            for n, v in extras.items()
        }
        return {"other outcomes": attach(json.dumps(plain), ".json", table, path)}
    cells = {}
    for name, value in extras.items():
        cell = outcome_cell(value)
        if isinstance(cell, str) and (len(cell) > _MAX_CELL or one_line(cell, table) != cell):
            cell = attach(cell, ".txt" if isinstance(value, str) else ".json", table, path)
        cells[titles[name]] = cell
    return cells


def attach(text: str, suffix: str, table: Table, path: Path) -> str:
    """Write a file in the folder beside the runs file, and return its name for a cell."""
    content = text.encode(errors="backslashreplace")
    (folder := path.with_name(f"{path.name}.data")).mkdir(exist_ok=True)
    file = folder / f"{hashlib.sha256(content).hexdigest()[:16]}{suffix}"
    if not file.exists():
        replace_file(file, content)
    return table.sheet.can_hold(f"{folder.name}/{file.name}")
