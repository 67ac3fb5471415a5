"""The quantile functions of scipy's distributions, where scipy's own would stall."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special, stats

# Up to here each whole number has its own mass. Beyond, cells grow by a thousandth each.
_EXACT, _GROWTH, _LARGEST = 2**16, 1.001, 2.0**53
_SUM_ERROR = 1e-7
# scipy's checks of its arguments take longer than these, which adds up over many variables.
_STANDARD_QUANTILES: dict[type, Callable[..., Any]] = {
    type(stats.norm): special.ndtri,
    type(stats.lognorm): lambda levels, s: np.exp(s * special.ndtri(levels)),
    type(stats.uniform): lambda levels: levels,
}


def quantile_function(distribution: Any) -> Callable[[Any], Any]:
    """The inverse CDF of a frozen distribution, or of a random variable of scipy's newer kind."""
    family: Any = getattr(distribution, "dist", None)
    if (standard := _STANDARD_QUANTILES.get(type(family))) is not None:
        shapes, loc, scale = family._parse_args(*distribution.args, **distribution.kwds)
        if all(np.ndim(value) == 0 and value > 0 for value in (*shapes, scale)):
            return lambda levels: standard(np.asarray(levels), *shapes) * scale + loc
    if isinstance(family, stats.rv_discrete) and type(family)._ppf is stats.rv_discrete._ppf:
        low, high = distribution.support()
        if np.ndim(low) == 0 and np.isfinite(low) and high == np.inf:
            # scipy would sum the masses one by one, which takes forever in a heavy tail.
            return _summed_quantiles(distribution, float(low))
    return distribution.ppf if hasattr(distribution, "ppf") else distribution.icdf


def is_discrete(distribution: Any) -> bool:
    # Asking a transformed random variable for its `pmf` recurses forever.
    kinds = {kind.__name__ for kind in type(getattr(distribution, "dist", distribution)).__mro__}
    if kinds & {"rv_discrete", "DiscreteDistribution"}:
        return True
    if type(distribution).__module__.startswith("scipy") or not hasattr(distribution, "pmf"):
        return False
    return bool(distribution.pmf(quantile_function(distribution)(0.5)) > 0)


def _summed_quantiles(distribution: Any, low: float) -> Callable[[Any], Any]:
    cells = int(np.log(_LARGEST / _EXACT) / np.log(_GROWTH))
    edges = np.r_[np.arange(_EXACT), np.geomspace(_EXACT, _LARGEST, cells).round()]
    values = low + (edges[:-1] + edges[1:] - 1) // 2
    with np.errstate(all="ignore"):
        masses = np.nan_to_num(distribution.pmf(values), posinf=0) * np.diff(edges)
    # Summing from the far end keeps the digits of small tails. A very heavy one outlasts the cells.
    tails = masses[::-1].cumsum()[::-1]
    beyond = np.r_[tails[1:], 0] + (1 - tails[0] if tails[0] < 1 - _SUM_ERROR else 0)

    def quantile(levels: Any) -> Any:
        # A level of 1 would lie where the masses underflow.
        tail = np.maximum(np.subtract(1, levels), 1e-16)
        return values[np.searchsorted(-beyond, -tail).clip(max=len(values) - 1)]

    return quantile
