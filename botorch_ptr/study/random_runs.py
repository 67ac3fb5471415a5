"""Draw the runs of a verification, and tell which trials belong to it."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.measure.frozen import draw_frozen
from botorch_ptr.problem.decoding import decoded
from botorch_ptr.problem.description import describe
from botorch_ptr.problem.goals import cost_not_given
from botorch_ptr.problem.nearness import agree
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Purpose, Trial, digest, label
from botorch_ptr.seeds import derive_seed
from botorch_ptr.variables import Columns, Value, count, row_of, to_columns

METHODS: dict[str, Purpose] = {"random": "verify", "importance": "importance"}
_VERIFY, _PRICED_DESIGNS = 4, 64
# Random runs serve any specs. Weighted ones aim at the failures that one model saw under one set.
_SHARED = {
    "verify": ("design", "environment"),
    "importance": ("design", "environment", "specs", "searched"),
}


@dataclass(frozen=True)
class Series:
    """The runs that verify one design under one p(w), by one method."""

    purpose: Purpose
    mark: Mapping[str, Any]

    @classmethod
    def start(
        cls,
        question: Question,
        design: Mapping[str, Value],
        method: str,
        trials: Sequence[Trial],
        alpha: float | None = None,
    ) -> Self:
        mark = label(question, design) | ({} if alpha is None else {"alpha": alpha})
        if method == "importance":
            mark |= {"specs": digest(question, "specs", "derived"), "searched": _searched(trials)}
        return cls(METHODS[method], mark)

    def of_an_answer(self, question: Question, lowest: float, trials: Sequence[Trial]) -> Self:
        """The same, marked as a check of the recommended design and its interval's lower end."""
        asked = _stated(question) + _prices(question, self.design)
        basis = {"searched": _searched(trials), "asked": asked}
        return replace(self, mark={**self.mark, **basis, "claimed": lowest})

    @property
    def design(self) -> dict[str, Value]:
        return dict(self.mark["design"])

    def holds(self, trial: Trial) -> bool:
        return trial.purpose == self.purpose and all(
            (trial.verifies or {}).get(key) == self.mark[key] for key in _SHARED[self.purpose]
        )

    def draws(self, question: Question, trials: Sequence[Trial]) -> list[list[Trial]]:
        """Its trials by draw. One has several if rows were copied, or copies of a file joined."""
        named, observed = dict[Any, list[list[Trial]]](), question.conditions.observed
        for trial in filter(self.holds, trials):
            name = (trial.verifies or {}).get("draw", trial.run_id or (trial.id,))
            for copies in (alike := named.setdefault(name, [])):
                if agree(question, copies[0].parameters, trial.parameters, observed):
                    copies.append(trial)
                    break
            else:
                alike.append([trial])
        return [copies for alike in named.values() for copies in alike]

    def to_retry(self, question: Question, trials: Sequence[Trial]) -> list[Trial]:
        """Its runs within the limits that have no result, and that nobody is making."""

        def lacks_a_result(trial: Trial) -> bool:
            status = decoded(trial, question).status
            return status == "failed" or (status == "pending" and not trial.runner)

        draws = (own[0] for own in self.draws(question, trials) if all(map(lacks_a_result, own)))
        runs = ((t, to_columns([t.parameters], list(t.parameters))) for t in draws)
        return [trial for trial, run in runs if _is_runnable(question, run)]

    def stated_alpha(self, trials: Sequence[Trial]) -> float | None:
        """The latest claim that was given in place of the goal's."""
        marks = (trial.verifies or {} for trial in reversed(trials) if self.holds(trial))
        return next((mark["alpha"] for mark in marks if "alpha" in mark), None)

    def proposal(self, trials: Sequence[Trial]) -> Any:
        """The stored one, if there is any."""
        marks = (trial.verifies or {} for trial in filter(self.holds, trials))
        return next((mark["proposal"] for mark in marks if "proposal" in mark), None)

    def next_trial(
        self,
        question: Question,
        trials: Sequence[Trial],
        seed: int,
        runner: str,
        propose: Callable[[], Any],
    ) -> Trial:
        """A run under drawn conditions. It has failed already if they cannot be set."""
        conditions, number = question.conditions, len(trials)
        # Rows may have been deleted, so their count alone could name a stream that was used.
        ahead = [t for t in trials if t.verifies and t.verifies.get("draw", number) >= number]
        used = [(trial.verifies or {}).get("draw") for trial in filter(self.holds, ahead)]
        draw = max([number, *(own + 1 for own in used if own is not None)])
        # Runs that have no number may have used any of the usual streams.
        stream = derive_seed(seed, _VERIFY, draw, *[used.count(None)] * (None in used))
        mark = {**self.mark, "draw": draw}
        if self.purpose == "verify":
            levels = np.random.default_rng(stream).random((1, conditions.dimension))
        else:
            proposal = (stored := self.proposal(trials)) or propose()
            levels, (weight,) = draw_frozen(proposal, conditions.dimension, [stream])
            mark |= {"weight": float(weight)} | ({} if stored else {"proposal": proposal})
        design = to_columns([self.design], list(self.design))
        values = row_of(run := conditions.runs(design, conditions.quantile(levels)), 0)
        parameters = {n: value for n, value in values.items() if n not in conditions.observed}
        if _is_runnable(question, run):
            return Trial(number, parameters, purpose=self.purpose, runner=runner, verifies=mark)
        error = "These conditions are beyond the limits, so they were not run."
        return Trial(number, parameters, "failed", purpose=self.purpose, error=error, verifies=mark)


def repeats_alike(question: Question) -> bool:
    """Whether a repeat of a run is the same draw. If not, it would give a failure a second try."""
    return not (question.conditions.observed or question.declared.scatter)


def require_method(method: Any, question: Question) -> None:
    """Refuse an unknown method, or one that cannot work for a question."""
    if method not in list(METHODS):
        raise InputError(f"{method!r} is not a method. {nearest_hint(method, METHODS)}")
    if method == "importance" and (observed := question.conditions.observed):
        raise InputError(
            f"Importance sampling must set every condition, but {list(observed)} can only be "
            'observed. Use method="random".'
        )
    if method == "importance" and not question.conditions.dimension:
        raise InputError('There are no conditions to sample. Use method="random".')


def all_series(question: Question, trials: Sequence[Trial]) -> list[Series]:
    """Those that hold for this p(w), in the order of their last runs."""
    found = list[Series]()
    if not any(trial.verifies for trial in trials):
        return found
    now = {"environment": label(question, {})["environment"]}
    now["specs"] = digest(question, "specs", "derived")
    for trial in reversed(trials):
        mark = trial.verifies or {}
        is_current = mark and all(mark.get(key, own) == own for key, own in now.items())
        is_current = is_current and mark["design"].keys() == question.designs.variables.keys()
        if is_current and not any(series.holds(trial) for series in found):
            found.append(Series(trial.purpose, mark))
    return found[::-1]


def claims_since_the_search(question: Question, trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """The labels of runs that verify this question's answer to the present search runs."""
    marks = [t.verifies for t in trials if t.verifies and "claimed" in t.verifies]
    searched = _searched(trials)
    marks = [mark for mark in marks if mark.get("searched") == searched]
    distinct = {(repr(m["design"]), m.get("asked")): m for m in marks}
    current = {key for key, mark in distinct.items() if _is_still_asked(question, mark)}
    return [mark for mark in marks if (repr(mark["design"]), mark.get("asked")) in current]


def design_under_way(question: Question, trials: Sequence[Trial]) -> dict[str, Value] | None:
    """The design that is being verified, unless the search or the question has moved on."""
    last = trials[-1].verifies if trials else None
    if not last or not label(question, last["design"]).items() <= last.items():
        return None
    return last["design"] if "asked" not in last or _is_still_asked(question, last) else None


def _is_runnable(question: Question, run: Columns) -> bool:
    return row_of(question.conditions.runnable(run, {}), 0) == row_of(run, 0)


def _is_still_asked(question: Question, mark: Mapping[str, Any]) -> bool:
    """A cost function that was not passed again counts as unchanged."""
    asked, stated = str(mark.get("asked")), _stated(question)
    return asked.startswith(stated) and asked.startswith(stated + _prices(question, mark["design"]))


def _stated(question: Question) -> str:
    """A hash of all that decides the answer, but for a cost function."""
    return digest(question, *(name for name in describe(question) if name != "units"))


def _prices(question: Question, design: Mapping[str, Value]) -> str:
    """A hash of a cost function's values, at one design and at many others."""
    cost = getattr(question.goal, "cost", None)
    if not callable(cost) or cost is cost_not_given:
        return ""
    sample = question.designs.sample(_PRICED_DESIGNS, 0)
    designs = [dict(design), *(row_of(sample, i) for i in range(count(sample)))]
    costs = [f"{float(cost(own)):.9g}" for own in designs]
    return hashlib.sha256(repr(costs).encode()).hexdigest()[:8]


def _searched(trials: Sequence[Trial]) -> int:
    return sum(trial.purpose == "search" and trial.status == "completed" for trial in trials)
