"""A failure probability from real runs with importance weights. No model enters it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from botorch_ptr.measure.binomial import lower_limit
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.tuning import INTEGRATION, VERIFYING

CAVEAT = (
    "This checks the failure modes that the model knows. It will almost never meet a rare one "
    "that the model does not know."
)
BORROWED = (
    "spec was missed too seldom to show what its failures would weigh, so its bound assumes that "
    "they weigh no more than those of the other specs"
)
# The share of p(w) in a proposal bounds every weight.
_LARGEST_WEIGHT = 1 / (VERIFYING.defensive * INTEGRATION.scale_shares[0])


@dataclass(frozen=True)
class WeightedFailures:
    """An estimate of a failure probability, and its confidence interval.

    Attributes:
        mean: It is unbiased if every run has a result. The others count as failures.
        known: The part of it that comes from runs with a result.
        error: The standard error of that part.
        effective_failures: The number of failures of equal weight that would say as much.
        degenerate: Whether those are too few to confirm anything. The interval's upper end then
            allows for the largest weight that a run can have.
        is_borrowed: Whether this spec failed too seldom, so that other specs' failures stood in.
    """

    mean: float
    interval: Interval[float]
    error: float
    effective_failures: float
    degenerate: bool
    known: float
    is_borrowed: bool = False

    def chance_of_at_most(self, failure: float) -> float:
        """The p-value of the claim that the failure probability is at most this."""
        return float(_gamma(self.known, self.error).cdf(failure)) if self.known > 0 else 1.0

    def __str__(self) -> str:
        text = "The failure probability is {:.3g} ({:.3g} to {:.3g}).".format(
            self.mean, *self.interval
        )
        return f"{text}{' The weights are degenerate.' * self.degenerate} {CAVEAT}"


def weigh_failures(
    weights: np.ndarray,
    failed: np.ndarray,
    unknown: np.ndarray,
    level: float,
    others: np.ndarray | None = None,
    rows: float = math.inf,
) -> WeightedFailures:
    """Sum `n` runs, with the gamma interval of Fay and Feuer (1997) for weighted counts.

    Args:
        unknown: The runs without a verdict. They count as failures, except in the lower end.
        others: The runs that failed any spec, if `failed` is about one of several. Where that one
            hardly ever fails, those show what its failures would weigh.
        rows: The size of the sample that stands for p(w), whose error the interval includes.
    """
    if not (n := len(weights)):
        return WeightedFailures(math.nan, Interval(0.0, 1.0), math.nan, 0.0, True, math.nan)
    terms, tail = weights / n, (1 - level) / 2
    witnesses = terms[failed]
    if others is not None and _effective(witnesses) < VERIFYING.least_effective_failures:
        witnesses = terms[others]
    degenerate = _effective(witnesses) < VERIFYING.least_effective_failures
    unseen = max(_LARGEST_WEIGHT, weights.max()) / n if degenerate else witnesses.max()
    mean, error = _moments(terms[failed], n)
    highest, their_error = _moments(terms[failed | unknown], n)
    lower = _gamma(mean, math.hypot(error, _error_of(rows, mean))).ppf(tail) if mean > 0 else 0.0
    unseen += 1 / rows
    spread = math.hypot(their_error, _error_of(rows, highest), unseen)
    upper = _gamma(highest + unseen, spread).ppf(1 - tail)
    interval = Interval(min(float(lower), 1.0), min(float(upper), 1.0))
    effective = _effective(terms[failed])
    is_borrowed = not degenerate and effective < VERIFYING.least_effective_failures
    return WeightedFailures(
        min(highest, 1.0), interval, error, effective, degenerate, mean, is_borrowed
    )


def weighted_runs_needed(
    found: WeightedFailures, runs: int, allowed: float, level: float, rows: float
) -> int | None:
    """An interval narrows as the root of the runs, down to what a table of `rows` leaves."""
    if found.degenerate:
        return None
    least = found.mean
    if rows < math.inf:
        least = 1 - lower_limit(rows * (1 - found.mean), rows, level)
    if least >= allowed:
        return None
    now, wanted, floor = ((end - found.mean) ** 2 for end in (found.interval.upper, allowed, least))
    return math.ceil(runs * max((now - floor) / (wanted - floor), 1))


def _error_of(rows: float, failure: float) -> float:
    return math.sqrt(failure * max(1 - failure, 0) / rows)


def _effective(terms: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float((terms.sum() / math.hypot(*terms)) ** 2) if terms.any() else 0.0


def _moments(terms: np.ndarray, n: int) -> tuple[float, float]:
    """The sum of `n` terms, of which the others are zero, and its standard error."""
    # Four more runs keep the error above zero if all of them fail alike.
    return float(terms.sum()), math.hypot(*terms) * math.sqrt(1 - _effective(terms) / (n + 4))


def _gamma(mean: float, deviation: float) -> Any:
    return stats.gamma((mean / deviation) ** 2, scale=deviation * (deviation / mean))
