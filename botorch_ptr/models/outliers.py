"""Values so far from the rest that they are codes or blow-ups, and not measurements."""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_ptr.kinds import CONTINUOUS, Kind
from botorch_ptr.specs import Spec
from botorch_ptr.tuning import FITTING

_FIRST_RUNS, _LEAST_OTHERS = 6, 3
# Variances are squares, which must not overflow.
_HUGE = 1e120
_LEAST_IN_A_REGION = 3


class Sorted(NamedTuple):
    """One entry for each run. `values` is NaN where there is no number to model."""

    values: np.ndarray
    broken: np.ndarray
    left_out: np.ndarray


def sort_outcomes(
    values: np.ndarray, broken: np.ndarray, spec: Spec, rows: np.ndarray, screen: Kind | None
) -> Sorted:
    """Infinity on the failing side is a broken part. So is a gross outlier, given a kind."""
    extreme = np.isinf(values)
    if screen is not None:
        # Formulas blow up far from the limits, and the warp can follow that. As a broken part, one
        # such run would put a floor under every design's failure probability.
        physical = ~spec.passes(values) & ~_look_like_codes(values)
        far = gross_outliers(values, spec.limits, screen, FITTING.blow_up_gap)
        extreme |= np.where(physical, far, gross_outliers(values, spec.limits, screen))
    passing = extreme & spec.passes(values)
    numbers = np.where(extreme, np.nan, values)
    # Passing extremes that lie together, like the run-outs of a fatigue test, are a fact about
    # their region. A stray one is more likely a glitch, and would tear a hole in the model.
    if _lie_together(passing, rows) and np.isfinite(spec.limits).any():
        known = np.r_[numbers, spec.limits]
        low, high = known[np.isfinite(known)].min(), known[np.isfinite(known)].max()
        beyond = (high - low) or max(abs(high), 1.0)
        numbers[passing] = values[passing].clip(low - beyond, high + beyond)
    return Sorted(numbers, broken | (extreme & ~passing), passing & np.isnan(numbers))


def gross_outliers(
    values: np.ndarray,
    limits: tuple[float, float],
    kind: Kind = CONTINUOUS,
    gap: float = FITTING.outlier_gap,
) -> np.ndarray:
    """Mark finite values that a wide gap parts from the spec's limits and the values near them."""
    # Ties say nothing about the scale of the other values.
    values = np.where(np.equal(*kind.intervals(values).T), values, np.nan)
    outliers = np.abs(values) > _HUGE
    finite = values[np.isfinite(values) & ~outliers]
    if len(finite) >= _FIRST_RUNS:
        anchors = [limit for limit in limits if np.isfinite(limit)] or [np.median(finite)]
        # Later runs crowd around the limits, so the first ones must have a say in what is near.
        early, third = finite[:_FIRST_RUNS], max(len(finite) // 3, _LEAST_OTHERS)
        core = np.r_[
            anchors, _nearest(early, anchors, _LEAST_OTHERS), _nearest(finite, anchors, third)
        ]
        low, high = _grown(core.min(), core.max(), finite, gap)
        outliers |= (values < low) | (values > high)
    return outliers & np.isfinite(values)


def pull_in_outliers(values: np.ndarray, limits: tuple[float, float], kind: Kind) -> np.ndarray:
    """Move gross outliers to just beyond the other values, on the same side of every limit."""
    kept = np.r_[
        values[~gross_outliers(values, limits, kind)], [h for h in limits if np.isfinite(h)]
    ]
    return values.clip(kept.min() - np.ptp(kept) / 4, kept.max() + np.ptp(kept) / 4)


def _look_like_codes(values: np.ndarray) -> np.ndarray:
    """Mark values that are whole, or repeated."""
    _, groups, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (values == values.round()) | (counts[groups] > 1)


def _nearest(values: np.ndarray, anchors: list[float], count: int) -> np.ndarray:
    return values[np.abs(values[:, None] - anchors).min(axis=1).argsort()[:count]]


def _grown(low: float, high: float, values: np.ndarray, gap: float) -> tuple[float, float]:
    """Widen a range for as long as there is another value near enough."""
    while high > low:
        reach = gap * (high - low)
        near = values[(values >= low - reach) & (values <= high + reach)]
        if low <= near.min() and near.max() <= high:
            return low, high
        low, high = min(low, near.min()), max(high, near.max())
    return -np.inf, np.inf


def _lie_together(marked: np.ndarray, rows: np.ndarray) -> bool:
    if marked.sum() < _LEAST_IN_A_REGION:
        return False
    neighbours = cdist(rows[marked], rows).argsort(axis=1)[:, 1:3]
    return bool(marked[neighbours].mean() >= min(0.5, 0.25 + marked.mean()))
