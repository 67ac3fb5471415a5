"""A row of the runs file as a trial, and back."""

import json
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, get_args

from botorch_ptr.errors import InputError, StudyWarning, nearest_hint
from botorch_ptr.problem.outcomes import VERDICT_WORDS
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import (
    BROKEN,
    Outcome,
    Purpose,
    Status,
    Trial,
    is_missing,
    label,
    read_label,
    read_verdict,
    warn_of_other_units,
)
from botorch_ptr.sheets import encodings
from botorch_ptr.sheets.schema import Schema, fold
from botorch_ptr.sheets.sheet import Cell
from botorch_ptr.sheets.table import Table
from botorch_ptr.storage.curves import is_attached, read_curve
from botorch_ptr.variables import Value, Variable

# Plain "error" and "runner" could well be columns of the user's own.
ERROR, RUNNER = "run_error", "run_marker"
OPTIONAL_COLUMNS = ("status", "purpose", ERROR, RUNNER, "verifies")
_PENDING_WORDS = {
    *("pending", "planned", "running", "queued", "scheduled", "submitted", "waiting"),
    *("in progress", "not yet", "not run", "to do", "todo", "tbd", "tba", "?"),
}
_STATUSES: dict[str, Status] = {
    **dict.fromkeys(_PENDING_WORDS, "pending"),
    **dict.fromkeys(["completed", "complete", "done", "finished", "ok"], "completed"),
    **dict.fromkeys(["failed", "crashed"], "failed"),
}
_PURPOSES: dict[str, Purpose] = {purpose: purpose for purpose in get_args(Purpose)}
_OUTCOME_WORDS: dict[str, Outcome] = {
    "broken": BROKEN,
    **dict.fromkeys(["na", "n/a", "nan", "null", "missing", "not measured", "crashed"], math.nan),
    **dict.fromkeys(["inf", "+inf", "infinity"], math.inf),
    **dict.fromkeys(["-inf", "-infinity"], -math.inf),
}


def schema_of(question: Question) -> Schema:
    """The columns of a question's runs file."""
    variables = question.variables
    labels = {name: list(map(str, v.categories)) for name, v in variables.items() if v.categories}
    words = {*_OUTCOME_WORDS, *_PENDING_WORDS, *VERDICT_WORDS, "failed", "error"}
    return Schema(
        list(variables), labels, question.reported, words, OPTIONAL_COLUMNS, ["status", RUNNER]
    )


class RowReader:
    """Reads the rows of one table."""

    def __init__(self, table: Table, question: Question) -> None:
        self._table, self._question = table, question

    def trial(self, number: int, position: int, cells: Mapping[str, Cell]) -> Trial:
        question, table = self._question, self._table
        read: dict[str, Any] = {}
        try:
            for name, cell in cells.items():
                if (value := self._cell(name, cell, RUNNER in cells)) is not None:
                    read[name] = value
            name, purpose = "verifies", read.get("purpose", "search")
            verifies = _label(read[name], purpose) if name in read else None
            name, outcomes = "status", {n: read[n] for n in question.reported if n in read}
            status = _status(read.get(name), {n: read[n] for n in question.results if n in read})
            may_be_open = () if status == "completed" else question.conditions.observed
            for name in question.variables:
                if name not in read and name not in may_be_open:
                    raise InputError(
                        "It is empty. Give the value that the run had, or remove the row."
                    )
        except InputError as error:
            raise table.cell_error(position, name, str(error)) from None
        parameters = {name: read[name] for name in question.variables if name in read}
        warn_of_other_units(question, parameters, f"{table.path}, row {position + 1}: ")
        if purpose == "verify" and verifies is None and not question.conditions.tolerances:
            design = {name: read[name] for name in question.designs.variables}
            verifies = label(question, design) | {"typed": True}
        notes = read.get(ERROR), read.get(RUNNER), verifies
        return Trial(number, parameters, status, outcomes, purpose, *notes)

    def _cell(self, name: str, cell: Cell, is_simulated: bool) -> Any:
        question, table = self._question, self._table
        if name in question.variables:
            return self.value(name, question.variables[name], cell)
        text = table.text(cell)
        if name in question.reported:
            if fold(text) in _PENDING_WORDS:
                return None
            word = _OUTCOME_WORDS.get(fold(text))
            word = read_verdict(name, text, question) if word is None else word
            try:
                curve = None if name in question.named else read_curve(text, table.path)
                if curve is not None:
                    return curve
                value = table.number(name, cell) if word is None else word
            except InputError:
                if name in question.named or not is_simulated or is_attached(text):
                    raise
                return text  # The simulator's own, which a formula then takes as not measured.
            question.declared.check(name, value)
            return value
        words: Mapping[str, str] | None = {"status": _STATUSES, "purpose": _PURPOSES}.get(name)  # type: ignore[assignment]
        if words is not None and fold(text) not in words:
            hint = nearest_hint(text, dict.fromkeys(words.values()))
            raise InputError(f"{text!r} is not a {name}. {hint} If the column is yours, rename it.")
        return text if words is None else words[fold(text)]

    def value(self, name: str, variable: Variable, cell: Cell) -> Value:
        if not variable.categories:
            return variable.read_measured(name, self._table.number(name, cell))
        text = self._table.text(cell)
        for same in (str.__str__, str.strip, fold):
            if len(matches := [c for c in variable.categories if same(str(c)) == same(text)]) == 1:
                return matches[0]
        # A spreadsheet turns the label 001 into the number 1.
        if len(matches := [c for c in variable.categories if self._same_number(str(c), cell)]) == 1:
            if isinstance(matches[0], str):
                warnings.warn(
                    f"{text!r} was read as the {name} {matches[0]!r}.", StudyWarning, stacklevel=1
                )
            return matches[0]
        if not text.isascii() and getattr(self._table.sheet, "encoding_is_guess", False):
            raise InputError(f"{text!r} is not a choice, and may be garbled. {encodings.ADVICE}")
        return variable.read(name, text)

    def _same_number(self, text: str, cell: Cell) -> bool:
        try:
            return float(text) == self._table.number("", cell)
        except ValueError:
            return False


def _label(text: str, purpose: Purpose) -> dict[str, Any] | None:
    if purpose == "search":
        return None
    with suppress(ValueError, RecursionError):
        return read_label(json.loads(text), purpose)
    if '"weight": ' in text.rpartition('"question"')[2] and purpose == "verify":
        raise InputError('This run was importance sampled. Set its purpose to "importance" again.')
    raise InputError("It was changed. Clear it, or remove the row.")


def _status(stated: Status | None, outcomes: Mapping[str, Outcome]) -> Status:
    if all(is_missing(own) and not isinstance(own, list | dict) for own in outcomes.values()):
        return "failed" if outcomes or stated in ("failed", "completed") else "pending"
    if stated == "failed":
        raise InputError(
            "It says failed, which means that the job crashed, but the row has outcomes. Clear the "
            "status if they are real, even if they miss the spec. Otherwise clear them."
        )
    return "completed"


def cells_of(trial: Trial, question: Question) -> dict[str, Cell]:
    """A trial's cells, apart from any outcomes that the question does not ask for."""
    told = [name for name in question.reported if name in trial.outcomes]
    outcomes = {name: outcome_cell(trial.outcomes[name]) for name in told}
    return {
        **dict.fromkeys([*question.variables, *question.reported]),
        **trial.parameters,
        **outcomes,
        "status": trial.status,
        "purpose": trial.purpose,
        ERROR: trial.error,
        RUNNER: trial.runner,
        "verifies": (trial.verifies and json.dumps(trial.verifies)) or None,
    }


def outcome_cell(value: Outcome) -> Cell:
    """Nested data become JSON."""
    if isinstance(value, float):
        return value if math.isfinite(value) else None if math.isnan(value) else str(value)
    if isinstance(value, list | dict):
        return json.dumps(value, ensure_ascii=False)
    return value if isinstance(value, str) else "broken"
