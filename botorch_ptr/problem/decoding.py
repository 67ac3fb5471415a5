"""A trial as the model sees it: with the meanings of its codes, and with its derived quantities."""

import difflib
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import BROKEN, Outcome, Trial, is_broken, is_missing, read_verdict

_KEPT = "No run was lost: they count again once this is mended."


def carried_over(trial: Trial, old: Question, new: Question) -> Trial:
    """A trial for another question. A crash stays one when the outcome that coded it is dropped."""
    dropped = {n: codes for n, codes in old.declared.codes.items() if n not in new.outcomes}
    for name, codes in dropped.items():
        if isinstance(value := trial.outcomes.get(name), float) and codes.get(value) == "failed":
            return replace(trial, status="failed", outcomes={})
    return trial


def decoded(trial: Trial, question: Question) -> Trial:
    """Codes and verdicts in words get their meanings, and derived quantities their values."""
    trial = _with_meanings(trial, question)
    if not question.computed or not trial.outcomes or not _has_every_parameter(trial, question):
        return trial
    run, values = trial.parameters | trial.outcomes, dict[str, Outcome]()
    for name in question.computed:
        try:
            values[name] = question.derived.number_in(name, run)
        except InputError as error:
            raise InputError(f"{name!r} has no value in trial {trial.id}. {error} {_KEPT}") from (
                error.__cause__
            )
        if is_missing(values[name]) and is_broken(trial, name) and question.operands(name):
            values[name] = BROKEN
    return _with_meanings(replace(trial, outcomes=trial.outcomes | values), question)


def with_derived(trial: Trial, question: Question) -> Trial:
    """For a table: the stored outcomes, and each derived quantity that is a number in this run."""
    given, meant = question.derived.given, _with_meanings(trial, question)
    outcomes = {f"reported {n}" if n in given else n: own for n, own in trial.outcomes.items()}
    for name in given if meant.outcomes else ():
        with suppress(InputError):
            outcomes[name] = question.derived.number_in(name, meant.parameters | meant.outcomes)
    return replace(trial, outcomes=outcomes)


def require_known_names(question: Question, trials: Sequence[Trial], patience: int) -> None:
    """Refuse a name in a formula that no run reports: at once if it looks like a slip."""
    finished = [
        t for t in trials if t.status == "completed" or (t.status == "failed" and not t.error)
    ]
    finished = [trial for trial in finished if BROKEN not in trial.outcomes.values()]
    seen = {name for trial in finished for name in trial.outcomes}
    known = sorted({*seen, *question.variables, *question.derived.given} - {*question.reported})
    for name in question.reported if finished else ():
        if name in seen or name in question.named:
            continue
        if len(finished) >= patience or difflib.get_close_matches(name, known, cutoff=0.75):
            derived = question.with_run_cost
            user = next(own for own in derived.given if name in derived.reads(own))
            raise InputError(
                f"{user!r} uses {name!r}, which is no variable, and which no run has reported. "
                f"{nearest_hint(name, known)} {_KEPT}"
            )


def _has_every_parameter(trial: Trial, question: Question) -> bool:
    return "refused result" not in trial.outcomes and question.variables.keys() <= {
        *trial.parameters
    }


def _with_meanings(trial: Trial, question: Question) -> Trial:
    codes = question.declared.codes
    if not codes and str not in map(type, trial.outcomes.values()):
        return trial
    outcomes = dict(trial.outcomes)
    for name, value in trial.outcomes.items():
        meaning = codes[name].get(value) if name in codes and isinstance(value, float) else None
        if meaning == "failed":
            return replace(trial, status="failed", outcomes={})
        if meaning is not None:
            outcomes[name] = BROKEN if meaning == "broken" else math.nan
        elif isinstance(value, str) and (number := read_verdict(name, value, question)) is not None:
            outcomes[name] = number
    return trial if outcomes == trial.outcomes else replace(trial, outcomes=outcomes)
