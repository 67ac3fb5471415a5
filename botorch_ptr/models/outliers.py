"""Values so far from the rest that they are codes or blow-ups, and not measurements."""

import numpy as np

# The gap that sets them apart, in units of the range of all the other values.
_GAP = 30.0
_FIRST_RUNS, _LEAST_OTHERS = 6, 3
# Variances are squares, which must not overflow.
_HUGE = 1e120


def gross_outliers(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Mark finite values that a wide gap parts from the spec's limits and the values near them."""
    outliers = np.abs(values) > _HUGE
    finite = values[np.isfinite(values) & ~outliers]
    if len(finite) >= _FIRST_RUNS:
        anchors = [limit for limit in limits if np.isfinite(limit)] or [np.median(finite)]
        # Later runs crowd around the limits, so the first ones must have a say in what is near.
        early, third = finite[:_FIRST_RUNS], max(len(finite) // 3, _LEAST_OTHERS)
        core = np.r_[
            anchors, _nearest(early, anchors, _LEAST_OTHERS), _nearest(finite, anchors, third)
        ]
        low, high = _grown(core.min(), core.max(), finite)
        outliers |= (values < low) | (values > high)
    return outliers & np.isfinite(values)


def pull_in_outliers(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Move gross outliers to just beyond the other values, on the same side of every limit."""
    kept = np.r_[values[~gross_outliers(values, limits)], [h for h in limits if np.isfinite(h)]]
    return values.clip(kept.min() - np.ptp(kept) / 4, kept.max() + np.ptp(kept) / 4)


def _nearest(values: np.ndarray, anchors: list[float], count: int) -> np.ndarray:
    return values[np.abs(values[:, None] - anchors).min(axis=1).argsort()[:count]]


def _grown(low: float, high: float, values: np.ndarray) -> tuple[float, float]:
    """Widen a range for as long as there is another value near enough."""
    while high > low:
        reach = _GAP * (high - low)
        near = values[(values >= low - reach) & (values <= high + reach)]
        if low <= near.min() and near.max() <= high:
            return low, high
        low, high = min(low, near.min()), max(high, near.max())
    return -np.inf, np.inf
