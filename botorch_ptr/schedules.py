r"""The values of β and η under which the paper's guarantees hold.

They are far more cautious than the constants that the acquisition functions use by default.

| Argument | Meaning |
|---|---|
| `t` | The round, counted from 1 |
| `n_designs` | The number of designs N; for a continuous space, the `size` of its `Grid` |
| `delta` | The probability δ that the guarantee fails |
| `epsilon` | The accuracy ε, as a difference of probabilities |
| `prior_std` | The smallest prior standard deviation σ₀ of f, in the outcome's units |

The theorems state 2η; these functions return η, in the outcome's units. The theorems also take
the prior variance to be at most 1. Rescaling f rescales σ₀ and η alike, so any σ₀ may be passed.
"""

import math
import sys
from typing import Any

import torch
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_probability, as_tensor, require_finite
from botorch_ptr.errors import InputError

__all__ = [
    "Grid",
    "continuous_lse_beta",
    "continuous_lse_eta",
    "continuous_ts_eta",
    "continuous_ucb_beta",
    "continuous_ucb_eta",
    "coverage_beta",
    "lse_beta",
    "lse_eta",
    "ts_eta",
    "ts_zeta",
    "ucb_beta",
    "ucb_eta",
    "zeta",
]


def coverage_beta(t: int, *, n_designs: int, delta: float) -> float:
    """Return Nπ²t²/(6δ). With η = 0, all intervals of all rounds hold with probability 1 − δ."""
    return _beta(t, _size("n_designs", n_designs) / 6, delta)


def ucb_beta(t: int, *, n_designs: int, delta: float) -> float:
    """Return Nπ²t²/(3δ), for the regret bound of UCB on finitely many designs."""
    return _beta(t, _size("n_designs", n_designs) / 3, delta)


def lse_beta(t: int, *, n_designs: int, delta: float) -> float:
    """Return Nπ²t²/(3δ), for an ε-accurate level set of finitely many designs."""
    return ucb_beta(t, n_designs=n_designs, delta=delta)


def continuous_ucb_beta(t: int, *, n_designs: int, delta: float) -> float:
    """Return 2(1 + N)π²t²/(3δ), for the regret bound of UCB on a continuous space."""
    return _beta(t, (1 + _size("n_designs", n_designs)) / 3 * 2, delta)


def continuous_lse_beta(t: int, *, n_designs: int, delta: float) -> float:
    """Return 2(1 + N)π²t²/(3δ), for an ε-accurate level set of a continuous space."""
    return continuous_ucb_beta(t, n_designs=n_designs, delta=delta)


def ucb_eta(*, n_designs: int, epsilon: float, delta: float, prior_std: float) -> float:
    """Return η for UCB on finitely many designs: 2η = σ₀ min(ε/2, ε²δ/(8N))."""
    return _eta(1 / 2, n_designs, epsilon, delta, prior_std)


def ts_eta(*, n_designs: int, epsilon: float, prior_std: float) -> float:
    """Return η for Thompson sampling on finitely many designs: 2η = σ₀ min(ε/4, ε³/(32N))."""
    return _eta(1 / 4, n_designs, epsilon, epsilon, prior_std)


def lse_eta(*, n_designs: int, epsilon: float, delta: float, prior_std: float) -> float:
    """Return η for a level set of finitely many designs: 2η = σ₀ min(ε/4, ε²δ/(32N))."""
    return _eta(1 / 4, n_designs, epsilon, delta, prior_std)


def continuous_ucb_eta(*, n_designs: int, epsilon: float, delta: float, prior_std: float) -> float:
    """Return η for UCB on a continuous space: 2η = σ₀ min(3ε/8, 9ε²δ/(128N))."""
    return _eta(3 / 8, n_designs, epsilon, delta, prior_std)


def continuous_ts_eta(*, n_designs: int, epsilon: float, prior_std: float) -> float:
    """Return η for Thompson sampling on a continuous space: 2η = σ₀ min(ε/8, ε³/(256N))."""
    # This theorem has 256 where the others' pattern gives 128, which is that pattern at δ = ε/2.
    return _eta(1 / 8, n_designs, epsilon, as_probability("epsilon", epsilon) / 2, prior_std)


def continuous_lse_eta(*, n_designs: int, epsilon: float, delta: float, prior_std: float) -> float:
    """Return η for a level set of a continuous space: 2η = σ₀ min(ε/8, ε²δ/(128N))."""
    return _eta(1 / 8, n_designs, epsilon, delta, prior_std)


def zeta(*, d: int, r: float, a: float, b: float, epsilon: float, delta: float) -> int:
    """Return ζ = ⌈4dbr √log(4da/δ) / ε⌉, the grid points per axis for UCB and level sets.

    Args:
        d: The number of design variables.
        r: The longest side of the box of designs.
        a: With `b`, bounds the slopes of p(x): along each axis, the steepest one exceeds L with
            probability at most a·exp(−(L/b)²).
        b: The scale of those slopes.
        epsilon: The accuracy.
        delta: The probability that the guarantee fails.
    """
    dimension, side = _size("d", d), _positive("r", r)
    accuracy = as_probability("epsilon", epsilon)
    ratio = 4 * dimension * _positive("a", a) / as_probability("delta", delta)
    if ratio <= 1:
        raise InputError(
            f"a = {a:g} is too small for the logarithm in ζ to be positive. The bound on the "
            "slopes stays true for any larger a, so pass a = 1."
        )
    count = 4 * dimension * _positive("b", b) * side * math.sqrt(math.log(ratio)) / accuracy
    return math.ceil(_representable("ζ", count))


def ts_zeta(*, d: int, r: float, a: float, b: float, epsilon: float) -> int:
    """Return ζ for Thompson sampling, which is `zeta` with ε in the place of δ."""
    return zeta(d=d, r=r, a=a, b=b, epsilon=epsilon, delta=epsilon)


class Grid:
    """The centres of the ζ^d equal cells of a box, which are never all held in memory.

    On a continuous space, the guarantee for Thompson sampling needs it to run `snap(x)` in the
    place of x, and the one for level sets needs each x to be classified by the interval at
    `snap(x)`. The L1 distance from x to `snap(x)` is at most rd/(2ζ), half of what they allow.

    Args:
        bounds: The `2 x d` box of the designs.
        zeta: The number of points along each axis.

    Attributes:
        size: ζ^d, to pass as `n_designs`.
    """

    def __init__(self, bounds: Any, zeta: int) -> None:
        box = as_tensor("bounds", bounds).detach().to(torch.float64, copy=True)
        require_finite("bounds", box)
        if box.ndim != 2 or len(box) != 2 or box.numel() == 0 or (box[0] > box[1]).any():
            raise InputError(
                f"bounds must have shape 2 x d, with the lower limits in the first row and the "
                f"upper limits in the second, but it is {box.tolist()}."
            )
        self.bounds, self.zeta = box, as_count("zeta", zeta)
        self.size: int = self.zeta ** box.shape[-1]

    def snap(self, X: Any) -> Tensor:
        """Move `... x d` designs to their nearest grid points, keeping the dtype and device."""
        designs = as_tensor("X", X)
        if designs.shape[-1:] != self.bounds.shape[-1:]:
            raise InputError(
                f"The grid has {self.bounds.shape[-1]} column(s), but X has shape "
                f"{tuple(designs.shape)}. Pass the design columns only."
            )
        require_finite("X", designs)
        lower, upper = self.bounds.to(designs.device)
        count = _size("zeta", self.zeta)
        step = (upper - lower) / count
        cell = ((designs.double() - lower) / torch.where(step > 0, step, 1.0)).floor()
        return (lower + (cell.clamp(0, count - 1) + 0.5) * step).to(designs)


def _beta(t: int, factor: float, delta: float) -> float:
    angle = math.pi * _size("t", t)
    return _representable("β", factor * angle * angle / as_probability("delta", delta))


def _eta(share: float, n_designs: int, epsilon: float, delta: float, prior_std: float) -> float:
    """Every theorem has 2η = σ₀ min(s, s²δ/(2N)), where s is its own share of ε."""
    s = share * as_probability("epsilon", epsilon)
    # s, δ and 1/N are at most 1, so the second term is always the smaller.
    twice = s**2 * as_probability("delta", delta) / 2 / _size("n_designs", n_designs)
    return _representable("η", _positive("prior_std", prior_std) * twice / 2)


def _size(name: str, value: int) -> float:
    count = as_count(name, value)
    return _representable(name, float(count) if count <= sys.float_info.max else math.inf)


def _positive(name: str, value: float) -> float:
    number = as_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be greater than 0, but it is {number:g}.")
    return number


def _representable(name: str, value: float) -> float:
    if not 0 < value < math.inf:
        raise InputError(
            f"{name} is beyond the range of floating-point numbers. Ask for a weaker guarantee, "
            "with a larger epsilon or delta, or use fewer designs."
        )
    return value
