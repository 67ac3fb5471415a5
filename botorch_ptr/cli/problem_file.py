"""The problem file: a question in TOML, with how to search and how to simulate."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError, about, warn
from botorch_ptr.problem.description import OPTIONAL_SECTIONS, SECTIONS, parse, require_keys
from botorch_ptr.problem.question import Question
from botorch_ptr.sheets.encodings import decode
from botorch_ptr.sheets.observations import read_observations
from botorch_ptr.sheets.sheet import Options, read_bytes
from botorch_ptr.study.settings import Settings

MAX_VARIABLES = 200
_OWN_SECTIONS = ("settings", "simulator", "runs")
_OPTIONS = [field.name for field in fields(Options)]
_DEFAULT_TIMEOUT = 24 * 3600.0


@dataclass(frozen=True)
class ProblemFile:
    """`runs` settles what a runs file leaves open."""

    path: Path
    question: Question
    settings: Settings
    device: str | None
    command: list[str] | None
    timeout: float
    runs: Options


def read_problem(path: Path) -> ProblemFile:
    if not path.exists():
        raise InputError(
            f"There is no problem file at {path}. Write one with: botorch-ptr init {path}"
        )
    content = read_bytes(path)
    with about(str(path)):
        text, _, _, is_guess = decode(content)
        if is_guess:
            warn(f"{path} is not UTF-8, and was read as Windows-1252. Save it as UTF-8.")
        try:
            document = tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n"))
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
            runs = _read_options(require_keys(runs, (), _OPTIONS))
        with about("simulator"):
            command, timeout = _read_simulator(simulator)
        if isinstance(environment := document.get("environment"), dict):
            for name, entry in environment.items():
                if isinstance(entry, Mapping) and "file" in entry:
                    with about(f"environment.{name}"):
                        environment[name] = {"table": _read_observations(entry, path.parent)}
        question = parse(document)
    return ProblemFile(path, question, checked, device, command, timeout, runs)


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


def _read_options(entry: Mapping[str, Any]) -> Options:
    options = Options(**{key: entry[key] for key in _OPTIONS if key in entry})
    if options.decimal not in (None, ".", ","):
        raise InputError('decimal must be "." or ",".')
    scales = options.percent.values() if isinstance(options.percent, Mapping) else [options.percent]
    if any(isinstance(scale, bool) or scale not in (None, 1, 100) for scale in scales):
        raise InputError(
            "percent must be 1 if 44% means 0.44, or 100 if it means 44, or a table of those by "
            "column."
        )
    try:
        "".encode(options.encoding or "utf-8")
    except (LookupError, TypeError):
        raise InputError(
            f'{options.encoding!r} is not an encoding. Give one such as "cp1251" or "shift_jis".'
        ) from None
    return options


def _read_observations(entry: Mapping[str, Any], folder: Path) -> dict[str, list[Any]]:
    require_keys(entry, ["file"], ["columns", "categories", *_OPTIONS])
    numeric, labels = entry.get("columns", []), entry.get("categories", [])
    if isinstance(labels, list):
        labels = dict.fromkeys(map(str, labels))
    usable = isinstance(numeric, list) and isinstance(labels, dict) and (numeric or labels)
    if not usable or not all(isinstance(own, list | None) for own in labels.values()):
        raise InputError(
            "List the file's numeric columns as columns, and any others as categories. That may "
            "also be a table with a list of labels for each."
        )
    declared = {name: list(map(str, own)) if own else None for name, own in labels.items()}
    path = folder / str(entry["file"])
    return read_observations(path, list(map(str, numeric)), declared, _read_options(entry))
