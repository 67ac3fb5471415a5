"""What fresh runs at one design prove without any model."""

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from decimal import ROUND_CEILING, ROUND_FLOOR, Context
from typing import Any, ClassVar

import numpy as np

from botorch_ptr.errors import InputError, warn
from botorch_ptr.goals import Requirement
from botorch_ptr.measure.binomial import lower_limit, runs_needed
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.measure.weighted import (
    BORROWED,
    CAVEAT,
    WeightedFailures,
    weigh_failures,
    weighted_runs_needed,
)
from botorch_ptr.problem.decoding import decoded
from botorch_ptr.problem.nearness import agree
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import BROKEN, Trial, is_missing
from botorch_ptr.study.answers import describe_design
from botorch_ptr.study.random_runs import Series, repeats_alike
from botorch_ptr.tuning import ANSWERING, VERIFYING
from botorch_ptr.variables import Value

_NO_PEEKING = " Choose the total once: adding runs until a claim is confirmed voids the interval."


@dataclass(frozen=True)
class Verification:
    """The count of passes at one design, with Clopper and Pearson's exact interval.

    Attributes:
        unknown: Runs that are pending, crashed, lack an outcome, or were made at other settings or
            below the top fidelity. The lower limit counts them as failures, and the upper limit as
            passes.
        alpha: The probability that is claimed.
        confirmed: Whether the interval lies above the claim.
        refuted: Whether it lies below the claim.
        runs_needed: About how many runs in all would confirm it, if failures keep their rate. None
            if they are too common for that, or a table of conditions too short.
        specs: The same for each spec that has a claim of its own.
        pending: Those of the unknown runs that have not ended.
        moved: Those of them that were made at other settings, conditions or fidelities.
        can_be_retried: Whether a repeat of a run would be the same draw.
        level: The interval's confidence.
        rho: The interval must lie half of this above the claim.
        stated: In a report, the same for any claim that `verify` got in place of the goal's.
        notes: What else the interval rests on, a sentence each.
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
    _: KW_ONLY
    pending: int = 0
    moved: int = 0
    can_be_retried: bool = True
    level: float = ANSWERING.level
    rho: float = 0.0
    stated: "Verification | None" = None
    notes: tuple[str, ...] = ()
    method: ClassVar[str] = "random"

    @property
    def probability(self) -> float:
        return self.passes / self.runs if self.runs else math.nan

    @property
    def failure_probability(self) -> float:
        return 1 - self.probability

    @property
    def failure_interval(self) -> Interval[float]:
        return Interval(1 - self.interval.upper, 1 - self.interval.lower)

    def __str__(self) -> str:
        place = describe_design(self.design) or "random conditions"
        unknown = f", and {self.without_result}" if self.unknown else ""
        count = f"At {place}, {self.passes} of {self.runs} random runs passed{unknown}."
        quantity, ends = describe_interval(self.interval)
        return f"{count} The {quantity} is {ends}{self._confidence}.{self._verdict_text}"

    @property
    def without_result(self) -> str:
        """The unknown runs, in words."""
        counts = {
            "gave no result": self.unknown - self.pending - self.moved,
            "did not end": self.pending,
            "had other settings": self.moved,
        }
        return " and ".join(f"{count} {words}" for words, count in counts.items() if count)

    @property
    def _confidence(self) -> str:
        return f", with {100 * self.level:.12g}% confidence" * (self.level != ANSWERING.level)

    @property
    def _verdict_text(self) -> str:
        text = "" if self.stated is None else self.stated._verdict_on("")
        text += "".join(own._verdict_on(f" for {name}") for name, own in self.specs.items())
        text += "" if self.alpha is None else self._verdict_on("")
        text += self._advice * (not (self.confirmed or self.refuted))
        return " ".join([text, *self.notes])

    @property
    def _advice(self) -> str:
        if not self.unknown:
            return _NO_PEEKING * bool(self.runs and self.runs_needed)
        text = " Runs without a result count as failures."
        if self.moved:
            text = " Runs at other settings count as failures. If a setting varies in use, give it "
            text += "a tolerance."
        can_be_mended = self.can_be_retried and self.unknown > self.moved
        return text + " Mend their cause, and verify again with retry." * can_be_mended

    def _verdict_on(self, subject: str) -> str:
        assert self.alpha is not None
        claim = f"claim of {self.alpha:.15g}{subject}"
        if self.rho:
            claim += f", which takes {self.alpha + self.rho / 2:.15g} with rho,"
        if self.confirmed or self.refuted:
            return f" The {claim} is {'confirmed' if self.confirmed else 'refuted'}."
        if self.runs_needed is not None:
            return f" Confirming the {claim} takes about {self.runs_needed:,} runs in all."
        return f" At this rate of failures the {claim} cannot be confirmed."


@dataclass(frozen=True)
class WeightedVerification(Verification):
    """The result of importance-sampled runs. They seek failures, so their count proves nothing.

    Attributes:
        failures: The weighted estimate, with its interval and the health of the weights.
    """

    failures: WeightedFailures
    method: ClassVar[str] = "importance"
    caveat: ClassVar[str] = CAVEAT

    @property
    def probability(self) -> float:
        return 1 - self.failures.mean

    @property
    def failure_probability(self) -> float:
        return self.failures.mean

    @property
    def failure_interval(self) -> Interval[float]:
        return self.failures.interval

    @property
    def degenerate(self) -> bool:
        """Whether too few failures carry the estimate. Then nothing is confirmed."""
        return self.failures.degenerate

    def __str__(self) -> str:
        place = f"At {describe_design(self.design)}, " if self.design else ""
        unknown = f", of which {self.without_result}," if self.unknown else ""
        estimate = "{:.3g} ({:.3g} to {:.3g})".format(self.failures.mean, *self.failure_interval)
        text = f"{place}{self.runs} importance-sampled runs{unknown} put the failure probability "
        text += f"at {estimate}{self._confidence}."
        if self.failures.known < self.failures.mean / 2 and not (self.confirmed or self.refuted):
            return (
                f"{text} Runs without a result count as failures, and make up most of that. Mend "
                "their cause, or widen any limits on the conditions."
                f"{' Then verify again with retry.' * self.can_be_retried} {CAVEAT}"
            )
        if self.degenerate and not self.refuted:
            return (
                f"{text} The weights are degenerate, so nothing is confirmed: the failures count "
                f"as {self.failures.effective_failures:.1f} runs of equal weight, and "
                f"{VERIFYING.least_effective_failures:g} are needed. Make more of these runs, or "
                "more search runs first, so that the model aims better. If the design may never "
                f"fail, only random runs can confirm a claim. {CAVEAT}"
            )
        return f"{text}{self._verdict_text} {CAVEAT}"

    def _verdict_on(self, subject: str) -> str:
        borrowed = f" That {BORROWED}." * (self.confirmed and self.failures.is_borrowed)
        return super()._verdict_on(subject) + borrowed


def describe_interval(interval: Interval[float]) -> tuple[str, str]:
    """The quantity that shows it best, and its ends. Rounding outward never claims too much."""
    quantity, (lower, upper), digits = "probability", interval, 4
    if lower > 0.99:
        quantity, lower, upper, digits = "failure probability", 1 - upper, 1 - lower, 3
    down, up = (Context(digits, rounding) for rounding in (ROUND_FLOOR, ROUND_CEILING))
    ends = float(down.create_decimal(repr(lower))), float(up.create_decimal(repr(upper)))
    return quantity, "between {:g} and {:g}".format(*ends)


def summarize(
    question: Question,
    series: Series,
    trials: Sequence[Trial],
    claims: Sequence[Requirement],
    level: float,
) -> Verification:
    """Count the runs of a series. Pending ones count too, since failing runs often hang."""
    own = [[decoded(t, question) for t in copies] for copies in series.draws(question, trials)]
    everything, slack = list(question.specs), question.conditions.rho / 2
    pending = sum(all(trial.status == "pending" for trial in copies) for copies in own)
    ended = [[trial for trial in copies if trial.status != "pending"] for copies in own]
    there = [[t for t in copies if _is_as_drawn(question, t, series.design)] for copies in ended]
    moved = sum(map(bool, ended)) - sum(map(bool, there))
    details: Any = {"pending": pending, "moved": moved, "level": level, "rho": 2 * slack}
    details |= {"can_be_retried": repeats_alike(question), "notes": tuple(_notes(question, own))}
    rows = question.conditions.resampled_rows

    def marked(names: list[str], verdict: bool | None) -> np.ndarray:
        """Copies of a draw that disagree give no verdict."""
        found = ({_verdict(question, t, names) for t in copies} - {None} for copies in there)
        return np.array(
            [(each.pop() if len(each) == 1 else None) is verdict for each in found], bool
        )

    def count(
        names: list[str], alpha: float | None, parts: Mapping[str, Verification]
    ) -> Verification:
        failed, unknown = marked(names, False), marked(names, None)
        runs, passes = len(own), int((~failed & ~unknown).sum())
        # The worst case within ρ is lower by ρ/2.
        target, weighed = None if alpha is None else alpha + slack, None
        if series.purpose == "verify":
            upper = 1 - lower_limit(failed.sum(), runs, level, rows)
            interval = Interval(lower_limit(passes, runs, level, rows), upper)
            needed = target and runs_needed(target, level, 1 - passes / runs if runs else 0, rows)
        else:
            weights = np.array([(first.verifies or {})["weight"] for first, *_ in own], dtype=float)
            others = marked(everything, False)
            weighed = weigh_failures(weights, failed, unknown, level, others, rows)
            interval = Interval(1 - weighed.interval.upper, 1 - weighed.interval.lower)
            needed = target and weighted_runs_needed(weighed, runs, 1 - target, level, rows)
        if target is None:
            needs = [part.runs_needed for part in parts.values()]
            needed = None if None in needs or not needs else max(filter(None, needs))
            confirmed = bool(parts) and all(part.confirmed for part in parts.values())
            refuted = any(part.refuted for part in parts.values())
        else:
            confirmed = interval.lower >= target and not (weighed and weighed.degenerate)
            refuted = interval.upper < target
        counts = series.design, runs, passes, int(unknown.sum()), interval, alpha
        fields: Any = *counts, confirmed, refuted, needed, parts
        if weighed is None:
            return Verification(*fields, **details)
        return WeightedVerification(*fields, failures=weighed, **details)  # type: ignore[misc]

    parts = {names[0]: count(names, alpha, {}) for names, alpha in claims if names != everything}
    return count(everything, next((a for names, a in claims if names == everything), None), parts)


def failed_runs(question: Question, series: Series, trials: Sequence[Trial]) -> list[Trial]:
    """The trials of a series that missed a spec."""
    own = filter(series.holds, trials)
    return [t for t in own if _verdict(question, decoded(t, question), question.specs) is False]


def _notes(question: Question, draws: Sequence[Sequence[Trial]]) -> Iterator[str]:
    if question.conditions.resampled_rows < math.inf:
        yield (
            "The runs draw from a table of conditions, so the interval includes the error of that "
            "sample. Only more rows can lessen that part."
        )
    if typed := sum("typed" in (first.verifies or {}) for first, *_ in draws):
        yield (
            f"There is no record of a draw for {typed} of these runs. The result holds only if "
            "their conditions were drawn at random, as they vary in use."
        )
    if noisy := [name for name, deviation in question.noise.items() if deviation]:
        yield f"Runs are judged as measured, so noise in {', '.join(noisy)} can fail a good part."


def default_runs(question: Question, claims: Sequence[Requirement], level: float) -> int:
    """As many runs as confirm the claims if none fails, unless a table makes that too dear."""
    if not claims:
        raise InputError("The goal makes no claim. Pass the number of runs n, or an alpha.")
    alpha = max(alpha for _, alpha in claims) + question.conditions.rho / 2
    if (least := runs_needed(alpha, level)) is None:
        raise InputError("No number of runs can confirm this alpha within rho. Pass n.")
    needed = runs_needed(alpha, level, rows=question.conditions.resampled_rows)
    if needed is not None and needed <= 2 * least:
        return needed
    warn(
        f"The table of conditions is too short for {least:,} runs to confirm this claim. They can "
        f"only refute it. Give a table of {2 * least:,} rows, a distribution, or a lower alpha."
    )
    return least


def _is_as_drawn(question: Question, trial: Trial, design: Mapping[str, Value]) -> bool:
    conditions = question.conditions
    return (
        "moved" not in (trial.verifies or {})
        and agree(question, design, trial.parameters, but=conditions.tolerances)
        and all(trial.parameters.get(n) == own.top for n, own in conditions.fidelity.items())
    )


def _verdict(question: Question, trial: Trial, names: Collection[str]) -> bool | None:
    outcomes = {name: trial.outcomes.get(name) for name in names}
    known = {name: value for name, value in outcomes.items() if not is_missing(value)}
    if any(
        value is BROKEN or not question.specs[name].passes(value) for name, value in known.items()
    ):
        return False
    return True if len(known) == len(names) else None
