"""Limit states with known failure probabilities, and designs with known optima.

A run fails where its outcome is not above zero. The RP problems are those of the TNO reliability
challenge, and the bracket is from UQLab's examples. The probabilities come from quadrature or from
two million importance samples of the true function, and agree with the published ones to 2%.
Functions take numbers or arrays.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special, stats


@dataclass(frozen=True)
class LimitState:
    """`g` takes one argument for each of the independent `laws`."""

    g: Callable[..., Any]
    laws: Sequence[Any]
    truth: float
    budget: int


def _normals(d: int) -> list[Any]:
    return [stats.norm()] * d


def _lognormal(mean: float, variation: float) -> Any:
    return stats.lognorm(math.log1p(variation**2) ** 0.5, scale=mean / math.hypot(1, variation))


def _gumbel(mean: float, variation: float) -> Any:
    scale = mean * variation * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def _weibull(mean: float, variation: float) -> Any:
    shape = optimize.brentq(
        lambda c: stats.weibull_min(c).std() / special.gamma(1 + 1 / c) - variation, 1, 100
    )
    return stats.weibull_min(shape, scale=mean / special.gamma(1 + 1 / shape))


def _squares(values: Sequence[Any]) -> Any:
    return sum(value**2 for value in values)


def _rp110(u: Any, v: Any) -> Any:
    return np.minimum(np.minimum(0.85 - 0.1 * u, 4 - u), np.maximum(2.3 - v, 0.5 - 0.1 * v))


def _oscillator(force: float, truth: float) -> LimitState:
    def g(m: Any, c1: Any, c2: Any, r: Any, t: Any, f: Any) -> Any:
        return 3 * r - abs(2 * f * np.sin(np.sqrt((c1 + c2) / m) * t / 2) / (c1 + c2))

    moments = [(1, 0.05), (1, 0.1), (0.1, 0.01), (0.5, 0.05), (1, 0.2), (force, force / 6)]
    return LimitState(g, [stats.norm(*pair) for pair in moments], truth, 67)


def _damped(capacity: float, truth: float) -> LimitState:
    def g(mp: Any, ms: Any, kp: Any, ks: Any, zp: Any, zs: Any, s0: Any, fs: Any) -> Any:
        wp, ws = np.sqrt(kp / mp), np.sqrt(ks / ms)
        wa, za = (wp + ws) / 2, (zp + zs) / 2
        damping = zp * zs * (4 * za**2 + ((wp - ws) / wa) ** 2) + ms / mp * za**2
        response = np.pi * s0 * (zp * wp**3 + zs * ws**3) * wp / (16 * ws**3 * wa**4 * damping)
        return fs - 3 * ks * np.sqrt(response)

    means = [1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, capacity]
    variations = [0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1]
    return LimitState(g, list(map(_lognormal, means, variations)), truth, 200)


_NARROW = stats.chi2(4).expect(lambda c: stats.norm.sf(2.8 + 1.5 * c), ub=10, epsabs=0)

LIMIT_STATES = {
    "Narrow": LimitState(lambda u, *w: 2.8 - u + 1.5 * _squares(w), _normals(5), _NARROW, 50),
    "Linear": LimitState(lambda *w: 4.5 - sum(w) / 30**0.5, _normals(30), stats.norm.sf(4.5), 100),
    "RP8": LimitState(
        lambda *w: w[0] + 2 * w[1] + 2 * w[2] + w[3] - 5 * w[4] - 5 * w[5],
        [*[_lognormal(120, 0.1)] * 4, _lognormal(50, 0.2), _lognormal(40, 0.2)],
        7.896e-4,
        60,
    ),
    "RP22": LimitState(
        lambda u, v: 2.5 - (u + v) / 2**0.5 + 0.1 * (u - v) ** 2, _normals(2), 4.207e-3, 60
    ),
    "RP25": LimitState(
        lambda u, v: np.maximum(u**2 - 8 * v + 16, -16 * u + v + 32), _normals(2), 4.148e-5, 60
    ),
    "RP28": LimitState(
        lambda u, v: u * v - 146.14,
        [stats.norm(78064, 11710), stats.norm(0.0104, 0.00156)],
        1.4533e-7,
        60,
    ),
    "RP35": LimitState(
        lambda u, v: np.minimum(2 - v + np.exp(-0.1 * u**2) + (0.2 * u) ** 4, 4.5 - u * v),
        _normals(2),
        3.479e-3,
        60,
    ),
    "RP57": LimitState(
        lambda u, v: np.minimum(
            np.maximum(3 - u**2 + v**3, 2 - u - 8 * v), (u + 3) ** 2 + (v + 3) ** 2 - 4
        ),
        _normals(2),
        2.823e-2,
        60,
    ),
    "RP54": LimitState(lambda *w: sum(w) - 8.951, [stats.expon()] * 20, 9.906e-4, 100),
    "RP63": LimitState(lambda u, *w: 0.1 * _squares(w) - 4.5 - u, _normals(100), 3.769e-4, 260),
    "RP77": LimitState(
        lambda a, b, c: np.where(c <= 5, a - b - c, c - b),
        [stats.norm(10, 0.5), stats.norm(), stats.norm(4, 1)],
        2.691e-7,
        100,
    ),
    "RP107": LimitState(lambda *w: 5 * 10**0.5 - sum(w), _normals(10), stats.norm.sf(5), 40),
    "RP110": LimitState(_rp110, _normals(2), stats.norm.sf([4, 5]).sum(), 60),
    "Oscillator": _oscillator(0.6, 9.135e-6),
    "Rarer oscillator": _oscillator(0.45, 1.513e-8),
    "Damped": _damped(15, 4.777e-3),
    "Rarer damped": _damped(27.5, 3.78e-7),
}

BRACKET_LAWS = {
    "load": _gumbel(100, 0.15),
    "modulus": _gumbel(200, 0.08),
    "yield": _lognormal(225, 0.08),
    "density": _weibull(7860, 0.1),
    "length": stats.norm(5, 0.25),
}


def bracket(p: Mapping[str, Any]) -> dict[str, Any]:
    """The margins against bending and buckling. The sizes a, c and t are in centimetres."""
    (a, c, t), load, length = (p[name] / 100 for name in "act"), p["load"], p["length"]
    weight = 9.81e-3 * p["density"] * c * t * length
    strut = 2 * length / (3 * math.sin(math.pi / 3))
    return {
        "bending": p["yield"] - 6e-3 * (load * length / 3 + weight * length / 18) / (c * t**2),
        "buckling": 1e6 * np.pi**2 * p["modulus"] * t * a**3 / (12 * strut**2)
        - 2 * (1.5 * load + 0.75 * weight),
    }


def bowl(a: Any, b: Any) -> Any:
    return 0.09 - (a - 0.3) ** 2 - (b - 0.3) ** 2


def camel(a: Any, b: Any) -> Any:
    return 2 - (4 - 2.1 * a**2 + a**4 / 3) * a**2 - a * b - (4 * b**2 - 4) * b**2


def failure_on_a_grid(
    g: Callable[..., Any], design: Sequence[float], deviations: Sequence[float]
) -> float:
    """The failure probability of a design of two variables with normal tolerances."""
    scores = np.linspace(-9, 9, 1801)
    weights = special.softmax(-(scores**2) / 2)
    a, b = (x + deviation * scores for x, deviation in zip(design, deviations, strict=True))
    return float(weights @ (g(a[:, None], b) <= 0) @ weights)
