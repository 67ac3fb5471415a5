"""Fresh random runs at one design, and what they prove without any model."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from botorch_ptr.measure.estimate import Interval
from botorch_ptr.problem.decoding import decoded
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import BROKEN, Trial, is_missing, label
from botorch_ptr.seeds import derive_seed
from botorch_ptr.study.answers import describe_design
from botorch_ptr.variables import Value, row_of, to_columns

_VERIFY = 4
_MAX_RUNS = 10**10


@dataclass(frozen=True)
class Verification:
    """The count of passes at one design, with Clopper and Pearson's exact interval.

    Attributes:
        unknown: Runs that crashed or lack an outcome. The lower limit counts them as failures, and
            the upper limit as passes.
        alpha: The probability that is claimed.
        confirmed: Whether the interval lies above the claim.
        refuted: Whether it lies below the claim.
        runs_needed: About how many runs in all would confirm it, if failures keep their rate. None
            if they are too common for that.
        specs: The same for each spec that has a claim of its own.
    """

    design: dict[str, Value]
    runs: int
    passes: int
    unknown: int
    interval: Interval[float]
    alpha: float | None
    confirmed: bool
    refuted: bool
    runs_needed: int | None
    specs: Mapping[str, "Verification"]

    @property
    def probability(self) -> float:
        return self.passes / self.runs if self.runs else math.nan

    def __str__(self) -> str:
        place = describe_design(self.design) or "random conditions"
        unknown = f", and {self.unknown} gave no result" if self.unknown else ""
        count = f"At {place}, {self.passes} of {self.runs} random runs passed{unknown}."
        text = "{} The probability is between {:.4g} and {:.4g}.".format(count, *self.interval)
        if self.confirmed or self.refuted:
            return f"{text} The claim is {'confirmed' if self.confirmed else 'refuted'}."
        if self.runs_needed is not None:
            return f"{text} Confirming the claim takes about {self.runs_needed:,} runs in all."
        doubtful = " At this rate of failures the claim cannot be confirmed."
        return text + doubtful * (self.alpha is not None or bool(self.specs))


def counts_toward(trial: Trial, mark: Mapping[str, Any]) -> bool:
    """Whether a trial was drawn for the same design and p(w), whatever the specs were then."""
    own = trial.verifies or {}
    return all(own.get(key) == mark[key] for key in ("design", "environment"))


def design_under_way(question: Question, trials: Sequence[Trial]) -> dict[str, Value] | None:
    """The design that is being verified, unless the search or the question has moved on."""
    last = trials[-1].verifies if trials else None
    return last["design"] if last and last == label(question, last["design"]) else None


def latest_verification(question: Question, trials: Sequence[Trial]) -> Verification | None:
    """The result for the design that was last verified under this p(w), if there is one."""
    for trial in reversed(trials):
        if trial.verifies and counts_toward(trial, label(question, trial.verifies["design"])):
            return summarize(
                question, trial.verifies["design"], trials, question.requirements, 0.95
            )
    return None


def random_trial(
    question: Question, mark: dict[str, Any], number: int, seed: int, runner: str
) -> Trial:
    """A run under conditions drawn from p(w). It has failed already if they cannot be set."""
    conditions, design = question.conditions, mark["design"]
    levels = np.random.default_rng(derive_seed(seed, _VERIFY, number)).random(
        (1, conditions.dimension)
    )
    run = conditions.runs(to_columns([design], list(design)), conditions.quantile(levels))
    values = row_of(run, 0)
    parameters = {name: value for name, value in values.items() if name not in conditions.observed}
    if row_of(conditions.runnable(run, {}), 0) == values:
        return Trial(number, parameters, purpose="verify", runner=runner, verifies=mark)
    error = "These conditions are beyond the limits, so they were not run."
    return Trial(number, parameters, "failed", purpose="verify", error=error, verifies=mark)


def summarize(
    question: Question,
    design: Mapping[str, Value],
    trials: Sequence[Trial],
    claims: Sequence[tuple[list[str], float]],
    level: float,
) -> Verification:
    """Count the finished runs that were drawn for this design."""
    mark, everything = label(question, design), list(question.specs)
    own = [trial for trial in trials if counts_toward(trial, mark) and trial.status != "pending"]
    own = [decoded(trial, question) for trial in own]

    def count(
        names: list[str], alpha: float | None, parts: Mapping[str, Verification]
    ) -> Verification:
        verdicts = [_verdict(question, trial, names) for trial in own]
        runs, passes, unknown = len(own), verdicts.count(True), verdicts.count(None)
        upper = 1 - _lower_limit(runs - passes - unknown, runs, level)
        interval = Interval(_lower_limit(passes, runs, level), upper)
        refuted = any(part.refuted for part in parts.values())
        if alpha is None:
            needs = [part.runs_needed for part in parts.values()]
            needed = None if None in needs or not needs else max(filter(None, needs))
            confirmed = bool(parts) and all(part.confirmed for part in parts.values())
        else:  # The worst case within ρ is lower by ρ/2.
            target = alpha + question.conditions.rho / 2
            refuted = upper < target
            needed = runs_needed(target, level, 1 - passes / runs if runs else 0)
            confirmed = interval.lower >= target
        return Verification(
            dict(design), runs, passes, unknown, interval, alpha, confirmed, refuted, needed, parts
        )

    parts = {names[0]: count(names, alpha, {}) for names, alpha in claims if names != everything}
    return count(everything, next((a for names, a in claims if names == everything), None), parts)


def runs_needed(alpha: float, level: float = 0.95, failure_rate: float = 0.0) -> int | None:
    """The fewest runs whose interval lies above α, if that share of them fails."""
    low, high = 0, _MAX_RUNS
    if _lower_limit(high * (1 - failure_rate), high, level) < alpha:
        return None
    while high - low > 1:
        middle = (low + high) // 2
        enough = _lower_limit(middle * (1 - failure_rate), middle, level) >= alpha
        low, high = (low, middle) if enough else (middle, high)
    return high


def _lower_limit(passes: float, runs: int, level: float) -> float:
    return float(stats.beta.ppf((1 - level) / 2, passes, runs - passes + 1)) if passes else 0.0


def _verdict(question: Question, trial: Trial, names: Sequence[str]) -> bool | None:
    outcomes = {name: trial.outcomes.get(name) for name in names}
    known = {name: value for name, value in outcomes.items() if not is_missing(value)}
    if any(
        value is BROKEN or not question.specs[name].passes(value) for name, value in known.items()
    ):
        return False
    return True if len(known) == len(names) else None
