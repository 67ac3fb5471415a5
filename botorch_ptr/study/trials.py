"""The rules for a trial's life: asked, and then told or failed, once."""

import copy
import numbers
import reprlib
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import pandas as pd

from botorch_ptr.errors import InputError, about
from botorch_ptr.problem.decoding import with_derived
from botorch_ptr.problem.nearness import agree
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import (
    BROKEN,
    REFUSAL,
    Broken,
    Trial,
    read_outcomes,
    read_values,
    says_nothing,
    warn_of_other_units,
)
from botorch_ptr.problem.values import plain_data
from botorch_ptr.storage.base import Storage
from botorch_ptr.storage.inbox import Result
from botorch_ptr.storage.merging import as_if_merged, merge

__all__ = ["BROKEN", "Broken", "Recorder", "Trial", "to_dataframe"]

_WEIGHT = "importance_weight"


class Recorder:
    """Checks what users report against the question, and stores it."""

    def __init__(self, question: Question, storage: Storage) -> None:
        self.question, self.storage = question, storage

    def trials(self, store: bool = True) -> list[Trial]:
        """The current trials, with those of other processes. Callers must not change them.

        Args:
            store: Whether to store any results that wait in the inbox. They count either way.
        """
        with self.storage.transaction():
            with suppress(OSError, InputError):
                if store:
                    self.merge()
            return as_if_merged(self.storage, self.question)

    def merge(self, new: Sequence[Trial] = ()) -> list[Trial]:
        """Store the results that wait in the inbox, and then any `new` trials."""
        with self.storage.transaction():
            return merge(self.storage, self.question, new)

    def tell(self, which: Trial | int, result: Any, parameters: Any = None) -> Trial:
        with self.storage.transaction():
            trial = self._find(which)
            if trial.status == "completed":
                raise InputError(
                    f"Trial {trial.id} was already told, with {trial.outcomes}. If you ran it "
                    "again, record the replicate with study.add(parameters, outcomes)."
                )
            with about(f"Trial {trial.id}"):
                return self._record(
                    self._finished(trial, result, {} if parameters is None else parameters)
                )

    def fail(self, which: Trial | int, error: str | None) -> Trial:
        with self.storage.transaction():
            trial = self._find(which)
            if trial.status != "pending":
                raise InputError(
                    f"Trial {trial.id} is already {trial.status}. Only a pending trial can fail."
                )
            return self._record(replace(trial, status="failed", error=error, runner=None))

    def add(self, parameters: Any, result: Any) -> Trial:
        with self.storage.transaction(), about("The added run"):
            blank = Trial(len(self.storage.trials), {})
            return self._record(self._finished(blank, result, parameters))

    def keep_result(self, trial: Trial, result: Any) -> Trial:
        """Put a run's result in the inbox. One that is refused fails the trial, and is kept too."""
        try:
            return self._keep(trial, self._finished(trial, result, {}))
        except Exception as refusal:
            error = f"{refusal} {REFUSAL} {reprlib.repr(result)}"
            data = plain_data("result", result)
            returned: dict[str, Any] = {
                "refused result": data if isinstance(data, list | dict) else str(data)
            }
            return self._keep(
                trial, replace(trial, status="failed", outcomes=returned, error=error)
            )

    def keep_crash(self, trial: Trial, error: str) -> Trial:
        """Put a run's crash in the inbox."""
        return self._keep(trial, replace(trial, status="failed", error=error))

    def _keep(self, started: Trial, finished: Trial) -> Trial:
        self.storage.inbox.put(Result(started, replace(finished, runner=started.run_id)))
        return finished

    def _find(self, which: Trial | int) -> Trial:
        number, trials = which.id if isinstance(which, Trial) else which, self.storage.trials
        if not isinstance(number, numbers.Integral) or not 0 <= number < len(trials):
            known = f"have the ids 0 to {len(trials) - 1}" if trials else "come from ask()"
            raise InputError(f"There is no trial {number!r}. This study's trials {known}.")
        trial = trials[number]
        if isinstance(which, Trial) and trial.status == "pending":
            asked = {name: which.parameters.get(name) for name in trial.parameters}
            if asked != trial.parameters:
                raise InputError(
                    f"Trial {number} was asked with {trial.parameters}, so this one was changed or "
                    "is from another study. To report other settings, pass its id and parameters=."
                )
        return trial

    def _finished(self, trial: Trial, result: Any, parameters: Any) -> Trial:
        question = self.question
        outcomes, reported = read_outcomes(result, question)
        given = read_values(reported, question.variables, measured=True)
        given |= read_values(parameters, question.variables, measured=True)
        values = {name: (trial.parameters | given).get(name) for name in question.variables}
        if missing := [name for name, value in values.items() if value is None]:
            raise InputError(
                f"There is no value for {', '.join(map(repr, missing))}. Give the value that the "
                "run had, among its parameters."
            )
        warn_of_other_units(question, given)
        known = {name: value for name, value in values.items() if value is not None}
        mark = trial.verifies
        if mark and not agree(question, trial.parameters, given, question.conditions.observed):
            mark = mark | {"moved": True}
        done = Trial(trial.id, known, "completed", outcomes, trial.purpose, verifies=mark)
        if says_nothing(outcomes, question):
            error = "It has no value for any outcome with a spec."
            return replace(done, status="failed", error=error)
        return done

    def _record(self, trial: Trial) -> Trial:
        self.storage.record([trial])
        return copy.deepcopy(trial)


def to_dataframe(question: Question, trials: Sequence[Trial]) -> pd.DataFrame:
    """A row for each trial."""
    trials = [with_derived(trial, question) for trial in trials]
    outcomes = dict.fromkeys([*question.reported, *(n for trial in trials for n in trial.outcomes)])
    if any(trial.purpose == "importance" for trial in trials) and _WEIGHT not in question.variables:
        outcomes[_WEIGHT] = None
    errors = ["error"] if any(trial.error for trial in trials) else []
    rows = [
        {"id": trial.id, "status": trial.status, "purpose": trial.purpose, "error": trial.error}
        | {_WEIGHT: (trial.verifies or {}).get("weight")}
        | trial.parameters
        | trial.outcomes
        for trial in trials
    ]
    return pd.DataFrame(
        rows, columns=["id", "status", "purpose", *question.variables, *outcomes, *errors]
    )
