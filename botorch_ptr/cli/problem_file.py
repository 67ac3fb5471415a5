"""The problem file: a question in TOML, with how to search and how to simulate."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError, about
from botorch_ptr.problem.description import OPTIONAL_SECTIONS, SECTIONS, parse, require_keys
from botorch_ptr.problem.question import Question
from botorch_ptr.sheets.sheet import read_bytes
from botorch_ptr.sheets.table import Table
from botorch_ptr.sheets.text import decode
from botorch_ptr.study.settings import Settings

MAX_VARIABLES = 200
_OWN_SECTIONS = ("settings", "simulator", "runs")
_DEFAULT_TIMEOUT = 24 * 3600.0


@dataclass(frozen=True)
class ProblemFile:
    """`sheet` and `decimal` settle what a runs file leaves open."""

    path: Path
    question: Question
    settings: Settings
    device: str | None
    command: list[str] | None
    timeout: float
    sheet: str | None
    decimal: str | None


def read_problem(path: Path) -> ProblemFile:
    if not path.exists():
        raise InputError(
            f"There is no problem file at {path}. Write one with: botorch-ptr init {path}"
        )
    content = read_bytes(path)
    with about(str(path)):
        try:
            document = tomllib.loads(decode(content)[0].replace("\r\n", "\n").replace("\r", "\n"))
        except (tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f"It is not valid TOML: {error}. Text needs quotes, and decimals a point."
            ) from None
        require_keys(document, SECTIONS, [*OPTIONAL_SECTIONS, *_OWN_SECTIONS])
        settings, simulator, runs = (document.pop(section, {}) for section in _OWN_SECTIONS)
        sections = [part for part in document.values() if isinstance(part, Mapping)]
        if sum(map(len, sections)) > MAX_VARIABLES:
            raise InputError(f"It is over the limit of {MAX_VARIABLES} variables and specs.")
        with about("settings"):
            options = dict(require_keys(settings, (), ["seed", "initial", "strategy", "device"]))
            device, checked = options.pop("device", None), Settings.parse(options)
        with about("runs"):
            if require_keys(runs, (), ["sheet", "decimal"]).get("decimal", ".") not in (".", ","):
                raise InputError('decimal must be "." or ",".')
        with about("simulator"):
            command, timeout = _read_simulator(simulator)
        if isinstance(environment := document.get("environment"), dict):
            for name, entry in environment.items():
                if isinstance(entry, Mapping) and "file" in entry:
                    with about(f"environment.{name}"):
                        environment[name] = {"table": _read_observations(entry, path.parent)}
        question = parse(document)
    return ProblemFile(
        path, question, checked, device, command, timeout, runs.get("sheet"), runs.get("decimal")
    )


def _read_simulator(section: Any) -> tuple[list[str] | None, float]:
    command = require_keys(section, (), ["command", "timeout"]).get("command")
    usable = (
        isinstance(command, list)
        and command
        and all(isinstance(word, str) and "\0" not in word for word in command)
    )
    if command is not None and not usable:
        raise InputError(
            'command must be a list of words, such as ["python", "beam.py"]. No shell is used.'
        )
    return command, min(
        as_number("timeout", section.get("timeout", _DEFAULT_TIMEOUT), minimum=1e-3), 2e6
    )


def _read_observations(entry: Mapping[str, Any], folder: Path) -> dict[str, list[Any]]:
    require_keys(entry, ["file"], ["columns", "categories", "sheet", "decimal"])
    numeric, labels = entry.get("columns", []), entry.get("categories", [])
    if not isinstance(numeric, list) or not isinstance(labels, list) or not numeric + labels:
        raise InputError(
            "List the file's numeric columns as columns, and any others as categories."
        )
    names, path = list(map(str, numeric + labels)), folder / str(entry["file"])
    table = Table(path, read_bytes(path), names, sheet=entry.get("sheet"))
    style = table.number_style(numeric, entry.get("decimal"))
    columns: dict[str, list[Any]] = {name: [] for name in names}
    for position, cells in table.records():
        for name, values in columns.items():
            with table.about_cell(position, name):
                if name not in cells:
                    raise InputError("It is empty. Fill it, or remove the row.")
                values.append(
                    table.text(cells[name]).strip()
                    if name in labels
                    else table.number(cells[name], style)
                )
    return columns
