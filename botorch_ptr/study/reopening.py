"""Match a study file with the question that is now asked of it."""

import json
from typing import Any

from botorch_ptr.errors import InputError, about
from botorch_ptr.problem.description import describe, parse, require_keys
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.variables import Choices
from botorch_ptr.study.ledger import Ledger
from botorch_ptr.study.settings import Settings
from botorch_ptr.study.trials import Trial


def stored_setup(ledger: Ledger) -> tuple[Question, Settings] | None:
    """The file's latest question and settings, once its trials are known to fit them."""
    if ledger.journal is None or ledger.setup is None:
        return None
    try:
        setup = require_keys(ledger.setup, ["question", "settings"])
        question, settings = parse(setup["question"]), Settings.parse(setup["settings"])
        for trial in ledger.trials:
            with about(f"trial {trial.id}"):
                _check_trial(trial, question)
    except InputError as error:
        raise ledger.journal.damaged(str(error).rstrip(".")) from None
    return question, settings


def setup_event(question: Question, settings: Settings) -> dict[str, Any]:
    """The stored form, as it will read back."""
    return json.loads(json.dumps({"question": describe(question), "settings": settings.describe()}))


def require_same_variables(old: Question, new: Question, source: Any) -> None:
    """Refuse a question that the runs made for `old` cannot answer."""
    before, now = describe(old)["design"], describe(new)["design"]
    for name in {**old.variables, **new.variables}:
        if name not in new.variables:
            cause = f"it has a variable {name!r}, which is missing now"
        elif name not in old.variables:
            cause = f"it has no variable {name!r}"
        elif before.get(name) != now.get(name):
            cause = f"{name!r} is {_role(before.get(name))} there, but {_role(now.get(name))} now"
        elif (
            name in old.conditions.tolerances
            and name not in new.conditions.tolerances
            and "values" in now[name]
        ):
            cause = f"{name!r} has a tolerance there, so its runs are not among its choices"
        elif bool(old.variables[name].categories) != bool(new.variables[name].categories):
            cause = f"{name!r} changed between numbers and categories"
        else:
            continue
        raise InputError(
            f"The variables do not match {source}: {cause}. Nothing was changed. Use the same "
            "variables, or start a study at another path and add these runs to it."
        )


def _role(description: Any) -> str:
    return "part of the environment" if description is None else str(description)


def _check_trial(trial: Trial, question: Question) -> None:
    may_be_open = question.conditions.variables if trial.status != "completed" else {}
    required = [name for name in question.variables if name not in may_be_open]
    require_keys(trial.parameters, required, may_be_open)
    for name, value in trial.parameters.items():
        variable = question.variables[name]
        if name in question.designs.variables and isinstance(variable, Choices):
            variable.read(name, value)
        elif isinstance(value, str) and not variable.categories:
            raise InputError(f"{name!r} is {value!r}, which is not a number.")
