"""One run, and the checks of what users say about it."""

import difflib
import hashlib
import json
import math
import numbers
import reprlib
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np

from botorch_ptr.checks import as_count, as_number, as_probability
from botorch_ptr.errors import InputError, about, nearest_hint, warn
from botorch_ptr.problem.derived import CURVE_ADVICE
from botorch_ptr.problem.description import describe, require_keys
from botorch_ptr.problem.outcomes import verdict_value
from botorch_ptr.problem.question import RESERVED, Question
from botorch_ptr.problem.values import BROKEN as BROKEN
from botorch_ptr.problem.values import Broken as Broken
from botorch_ptr.problem.values import plain_data
from botorch_ptr.variables import Columns, Value, Variable, to_columns

# Only an outcome that has no spec may be text or nested data.
Outcome: TypeAlias = float | Broken | str | list[Any] | dict[str, Any]
Status: TypeAlias = Literal["pending", "completed", "failed"]
Purpose: TypeAlias = Literal["search", "verify", "importance"]
# In the error of a trial whose result could not be read.
REFUSAL = "The run returned"


@dataclass(frozen=True)
class Trial:
    """One run.

    Attributes:
        parameters: The design and the conditions, by name. While the trial is pending, it lacks
            the observed conditions that were left open.
        error: Why a failed trial tells us nothing.
        runner: The identity of a run that `optimize` or `verify` started. While it is pending,
            that call's lease comes first, and then a dash.
        purpose: "search", "verify" for a random run, or "importance" for a weighted one.
        verifies: The nominal design and the p(w) that a verification run was drawn for. A weighted
            one also has its weight, and the first of those has the proposal. If the design was the
            recommended one, `claimed` is the lower end of its interval. `draw` numbers its random
            conditions, and `alpha` is any claim that was given for it. `moved` marks a run that
            reported other values than it was given, and `typed` one whose row had no label.
    """

    id: int
    parameters: dict[str, Value]
    status: Status = "pending"
    outcomes: dict[str, Outcome] = field(default_factory=dict)
    purpose: Purpose = "search"
    error: str | None = None
    runner: str | None = field(default=None, repr=False, compare=False)
    verifies: dict[str, Any] | None = field(default=None, repr=False)

    @property
    def run_id(self) -> str | None:
        """Its `runner` without any lease."""
        return self.runner and self.runner.rpartition("-")[2]


def read_values(
    given: Any,
    variables: Mapping[str, Variable],
    required: Collection[str] = (),
    measured: bool = False,
) -> dict[str, Value]:
    """Check values by name, and put them in the order of `variables`.

    Args:
        measured: Whether they are those of a run, which may lie between a variable's steps.
    """
    values = as_dict(given, "The values")
    for name in values:
        if name not in variables:
            raise InputError(f"{name!r} is not a variable here. {nearest_hint(name, variables)}")
    if missing := [name for name in required if name not in values]:
        raise InputError(f"There is no value for {', '.join(map(repr, missing))}. Give one.")
    return {
        name: (item.read_measured if measured else item.read)(name, values[name])
        for name, item in variables.items()
        if name in values
    }


def read_run(given: Any, question: Question, complete: bool = True) -> dict[str, Value]:
    """Check the parameters of a run. Unless it is `complete`, observed conditions may be open."""
    required = [n for n in question.variables if complete or n not in question.conditions.observed]
    return read_values(given, question.variables, required, measured=True)


def read_design_table(designs: Any, question: Question) -> Columns:
    """Check a DataFrame, a list of dicts or one dict of designs. Other columns are ignored."""
    variables, checked = question.designs.variables, []
    if hasattr(designs, "columns"):
        designs = designs.to_dict("records")
    for number, row in enumerate([designs] if hasattr(designs, "items") else designs):
        with about(f"Design {number}"):
            values = as_dict(row, "A design")
            own = (
                {name: values[name] for name in variables}
                if variables.keys() <= values.keys()
                else values
            )
            checked.append(read_values(own, variables, variables))
    return to_columns(checked, list(variables))


def read_outcomes(given: Any, question: Question) -> tuple[dict[str, Outcome], dict[str, Any]]:
    """Check a run's result. Return its outcomes, and any values of variables that it reports."""
    wanted, names = question.named, question.reported or question.outcomes
    if (
        given is BROKEN
        or given is None
        or (len(question.reported) == 1 and not hasattr(given, "items"))
    ):
        given = dict.fromkeys(names, given)
    reported = as_dict(given, "The outcomes")
    settings = {name: reported.pop(name) for name in list(reported) if name in question.variables}
    # A simulator's own status or id is a note, and must not be taken for ours.
    reported = {f"reported {n}" if n in RESERVED else n: value for n, value in reported.items()}
    missing = [name for name in wanted if name not in reported]
    for name in (name for name in reported if name not in names):
        if not isinstance(name, str):
            raise InputError(f"{name!r} cannot be the name of an outcome. Rename it.")
        # Other outcomes are kept for later questions, unless they look like a slip.
        similar = difflib.get_close_matches(name.casefold(), map(str.casefold, missing), cutoff=0.7)
        if similar or (len(missing) == len(wanted) and not question.computed):
            raise InputError(
                f"{name!r} is not an outcome with a spec. {nearest_hint(name, missing)}"
            )
    outcomes = {name: _read_outcome(name, value, question) for name, value in reported.items()}
    for name, value in outcomes.items():
        question.declared.check(name, value)
    return outcomes, settings


def as_dict(given: Any, what: str) -> dict[str, Any]:
    """Copy a dict or a pandas row."""
    if not hasattr(given, "items"):
        raise InputError(f"{what} must be a dict by name, not {given!r}.")
    return dict(given.items())


def is_missing(outcome: Outcome | None) -> bool:
    """Whether an outcome says nothing."""
    return outcome is not BROKEN and (not isinstance(outcome, float) or math.isnan(outcome))


def says_nothing(outcomes: Mapping[str, Outcome], question: Question) -> bool:
    """Whether a run's result is empty. With formulas, anything in it may be what they need."""
    if question.computed:
        return all(isinstance(own, float) and math.isnan(own) for own in outcomes.values())
    return all(is_missing(outcomes.get(name)) for name in question.outcomes)


def is_broken(trial: Trial, name: str) -> bool:
    """Whether a trial failed the spec of this outcome without a number."""
    if not is_missing(outcome := trial.outcomes.get(name)):
        return outcome is BROKEN
    # A part that broke before anything was measured has failed every spec, also those of later
    # questions.
    return {value for value in trial.outcomes.values() if not is_missing(value)} == {BROKEN}


def read_verdict(name: str, text: str, question: Question) -> float | None:
    """The number that a word such as "pass" stands for, in an outcome that has a spec."""
    if name not in question.judged:
        return None
    return verdict_value(text, question.specs.get(name), question.declared.kinds.get(name))


def _read_outcome(name: str, value: Any, question: Question) -> Outcome:
    if isinstance(value, str) and (number := read_verdict(name, value, question)) is not None:
        return number
    if value is BROKEN or (isinstance(value, str) and value.strip().casefold() == "broken"):
        return BROKEN
    if value is None or type(value).__name__ == "NAType":
        return math.nan
    if not isinstance(value, str | bytes) and not (
        isinstance(value, numbers.Complex) and not isinstance(value, numbers.Real)
    ):
        with suppress(TypeError, ValueError, RuntimeError, OverflowError):
            single = value.item() if hasattr(value, "item") else value
            # A float would round a long serial number.
            if name in question.reported or not isinstance(single, int) or float(single) == single:
                return float(single)
    if name in question.named and _is_a_curve(value):
        raise InputError(
            f"The outcome {name!r} is a curve, {reprlib.repr(value)}. Give one number, or put the "
            f'spec on a derived quantity such as "max({name})". {CURVE_ADVICE}'
        )
    if name in question.named:
        raise InputError(
            f"The outcome {name!r} is {reprlib.repr(value)}. Give one number, BROKEN for a part "
            'that broke, or None if it was not measured. "pass" and "fail" need a spec that parts '
            '0 from 1. "passed" and "failed" also need the kind Binary to be stated.'
        )
    return data if isinstance(data := plain_data(name, value), list | dict) else str(data)


def _is_a_curve(value: Any) -> bool:
    with suppress(TypeError, ValueError, RuntimeError):
        return not isinstance(value, str | bytes) and np.array(value, dtype=float).size > 1
    return False


def warn_of_other_units(question: Question, values: Mapping[str, Value], place: str = "") -> None:
    """A run a little outside its range is useful. One far outside is probably in other units."""
    for name, (lower, upper) in question.extents.items():
        span = upper - lower or abs(upper)
        if name in values and not lower - span / 2 <= float(values[name]) <= upper + span / 2:
            warn(
                f"{place}{name!r} = {values[name]:.15g} is far outside its range, {lower:.15g} to "
                f"{upper:.15g}. It is used as it is. Check its units."
            )


def label(question: Question, design: Mapping[str, Value]) -> dict[str, Any]:
    """Marks the runs that verify this design under this p(w)."""
    return {
        "design": dict(design),
        "environment": digest(question, "environment", "tolerances"),
        "question": digest(question, "design", "specs", "goal", "rho", "derived"),
    }


def digest(question: Question, *names: str) -> str:
    """A short hash of those of some sections that a question has."""
    sections = describe(question)
    text = json.dumps([sections[name] for name in names if name in sections], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def read_label(stored: Any, purpose: str) -> dict[str, Any]:
    """Check a verification run's label, as a file holds it."""
    weighted = ["specs", "searched", "weight"] if purpose == "importance" else []
    optional = [
        "searched",
        "claimed",
        "asked",
        "draw",
        "alpha",
        "moved",
        "typed",
        *["proposal"] * bool(weighted),
    ]
    mark = require_keys(stored, ["design", "environment", "question", *weighted], optional)
    for key in mark.keys() & {"weight", "claimed"}:
        as_number(key, mark[key], minimum=0)
    if "draw" in mark:
        as_count("draw", mark["draw"], minimum=0)
    if "alpha" in mark:
        as_probability("alpha", mark["alpha"])
    return dict(mark)
