"""A trial as the model sees it: with the meanings of its codes, and with its derived quantities."""

import difflib
import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.problem.derived import UnusableResult
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import (
    BROKEN,
    Outcome,
    Trial,
    is_broken,
    is_missing,
    read_outcomes,
    read_values,
    read_verdict,
    says_nothing,
)

# In the error of a decoded trial with a result that no formula could read.
UNUSABLE = "A result is not usable:"
_KEPT = "No run was lost: they count again once this is mended."


def carried_over(trial: Trial, old: Question, new: Question) -> Trial:
    """A trial for another question. A crash stays one when the outcome that coded it is dropped."""
    dropped = {
        n: codes
        for n, codes in old.declared.codes.items()
        if n not in {*new.outcomes, *new.reported, *new.declared.codes}
    }
    outcomes = with_derived(trial, old).outcomes if dropped else {}
    if any(_meaning(outcomes.get(name), codes) == "failed" for name, codes in dropped.items()):
        return replace(trial, status="failed", outcomes={})
    return trial


def decoded(trial: Trial, question: Question) -> Trial:
    """Codes and verdicts in words get their meanings, and derived quantities their values."""
    trial = _with_meanings(_accepted(trial, question), question)
    is_blank = not question.computed or says_nothing(trial.outcomes, question)
    if is_blank or not _has_every_parameter(trial, question):
        return trial
    # A code in a reduced curve must reach the formulas that read it.
    trial = _with_values(trial, question, [n for n in question.computed if n in question.outcomes])
    if not (trial := _with_meanings(trial, question)).outcomes:
        return trial
    # A run that was made for another question may simply lack these results.
    was_asked = not question.results or not trial.outcomes.keys().isdisjoint(question.results)
    if was_asked and all(is_missing(trial.outcomes.get(name)) for name in question.outcomes):
        return replace(trial, status="failed")
    return _with_values(
        trial, question, [n for n in question.computed if n not in question.outcomes]
    )


def _accepted(trial: Trial, question: Question) -> Trial:
    """A result that was refused, such as a curve with a spec of its own, may suit a formula."""
    if question.computed and (result := trial.outcomes.get("refused result")) is not None:
        with suppress(InputError):
            outcomes, settings = read_outcomes(result, question)
            parameters = trial.parameters | read_values(settings, question.variables, measured=True)
            if not outcomes.keys().isdisjoint(question.results):
                changes = {"parameters": parameters, "outcomes": outcomes, "error": None}
                return replace(trial, status="completed", **changes)  # type: ignore[arg-type]
    return trial


def _with_values(trial: Trial, question: Question, names: Sequence[str]) -> Trial:
    run, values, note = trial.parameters | trial.outcomes, dict[str, Outcome](), trial.error
    for name in names:
        operands = [run.get(own) for own in question.operands(name) if own != name]
        if BROKEN in operands or any(map(is_missing, operands)):
            values[name] = BROKEN if BROKEN in operands else math.nan
            continue
        try:
            values[name] = question.derived.number_in(name, run)
        except UnusableResult as fault:
            values[name], note = math.nan, f"{UNUSABLE} {fault}"
        except InputError as error:
            message = f"{name!r} has no value in trial {trial.id}. {error} {_KEPT}"
            raise InputError(message) from error.__cause__
        if is_missing(values[name]) and is_broken(trial, name) and question.operands(name):
            values[name] = BROKEN
    return replace(trial, outcomes=trial.outcomes | values, error=note)


def with_derived(trial: Trial, question: Question) -> Trial:
    """For a table: the stored outcomes, and each derived quantity that is a number in this run."""
    trial = _accepted(trial, question)
    given, meant = question.derived.given, _with_meanings(trial, question)
    outcomes = {f"reported {n}" if n in given else n: own for n, own in trial.outcomes.items()}
    for name in given if meant.outcomes else ():
        with suppress(InputError):
            outcomes[name] = question.derived.number_in(name, meant.parameters | meant.outcomes)
    # A reduction shows its code, as an outcome does. What reads it must not compute with the code.
    for coded, meanings in question.declared.codes.items():
        value = outcomes.get(coded) if coded in given else None
        if isinstance(value, float) and value in meanings:
            readers = (n for n in given if n != coded and coded in question.operands(n))
            outcomes |= dict.fromkeys(readers, BROKEN if meanings[value] == "broken" else math.nan)
    return replace(trial, outcomes=outcomes)


def require_known_names(
    question: Question, trials: Sequence[Trial], recent: Sequence[Trial], patience: int
) -> None:
    """Refuse a name in a formula that no trial reports, once enough `recent` ones have lacked it.

    One is enough if the name looks like a slip.
    """
    chances = sum(
        trial.status != "pending" and not trial.error and BROKEN not in trial.outcomes.values()
        for trial in recent
    )
    seen, derived = {name for trial in trials for name in trial.outcomes}, question.with_run_cost
    known = sorted({*seen, *question.variables, *question.derived.given} - {*question.reported})
    for name in question.reported if chances else ():
        if name in seen or name in question.named:
            continue
        if chances >= patience or difflib.get_close_matches(name, known, cutoff=0.75):
            user = next(own for own in derived.given if name in derived.reads(own))
            raise InputError(
                f"{user!r} uses {name!r}, which is no variable, and which no run has reported. "
                f"{nearest_hint(name, known)} {_KEPT}"
            )


def _has_every_parameter(trial: Trial, question: Question) -> bool:
    return "refused result" not in trial.outcomes and question.variables.keys() <= {
        *trial.parameters
    }


def _meaning(value: Outcome | None, codes: Mapping[float, str]) -> str | None:
    """That of a number, or of the first code anywhere in a curve."""
    value = value.get("data") if isinstance(value, dict) else value
    numbers = (
        n for n in (value if isinstance(value, list) else [value]) if isinstance(n, int | float)
    )
    return next((codes[number] for number in numbers if number in codes), None)


def _with_meanings(trial: Trial, question: Question) -> Trial:
    codes = question.declared.codes
    if not codes and str not in map(type, trial.outcomes.values()):
        return trial
    outcomes = dict(trial.outcomes)
    for name, value in trial.outcomes.items():
        meaning = _meaning(value, codes[name]) if name in codes else None
        if meaning == "failed":
            return replace(trial, status="failed", outcomes={})
        if meaning is not None:
            outcomes[name] = BROKEN if meaning == "broken" else math.nan
        elif isinstance(value, str) and (number := read_verdict(name, value, question)) is not None:
            outcomes[name] = number
    return trial if outcomes == trial.outcomes else replace(trial, outcomes=outcomes)
