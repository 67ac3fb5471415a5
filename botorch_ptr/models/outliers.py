"""Values so far from the rest that they are codes or blow-ups, and not measurements."""

import numpy as np

# The gap that sets them apart, in units of the range of all the other values.
_GAP = 30.0
_LEAST_OTHERS = 5
# Variances are squares, which must not overflow.
_HUGE = 1e120


def gross_outliers(values: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
    """Mark finite values that lie beyond a wide gap, far from the spec's limits too.

    A gap between the limits and the rest says nothing of this kind, so the limits count as values.
    """
    outliers = np.abs(values) > _HUGE
    finite = np.sort(values[np.isfinite(values) & ~outliers])
    if len(finite) <= _LEAST_OTHERS:
        return outliers & np.isfinite(values)
    core = finite[[len(finite) // 4, -1 - len(finite) // 4]].tolist()
    core += [limit for limit in limits if np.isfinite(limit)]
    low, high = min(core), max(core)
    # Grow the range outward from the core, for as long as the next value is near enough.
    while high > low:
        reach = _GAP * (high - low)
        near = finite[(finite >= low - reach) & (finite <= high + reach)]
        if near[0] >= low and near[-1] <= high:
            outliers |= (values < low) | (values > high)
            break
        low, high = min(low, near[0]), max(high, near[-1])
    return outliers & np.isfinite(values)
