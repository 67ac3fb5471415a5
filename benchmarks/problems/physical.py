"""Formulas from engineering, each as a design space to find and as a window to hit.

The borehole (Harper and Gupta, 1983), the push-pull circuit (Ben-Ari and Steinberg, 2007) and the
wing's weight (Forrester, Sóbester and Keane, 2008) have their usual ranges. Functions take numbers
or arrays. Nothing here imports the package, so that an earlier release can run them too.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, stats

ALPHA = 0.8
# A design space is scored at designs whose p(x) is this near to α.
_BAND, _SCORED_DESIGNS = 0.15, 24
_WINDOW = (0.35, 0.65)


@dataclass(frozen=True)
class Physical:
    """`f` takes each variable by its name."""

    f: Callable[..., Any]
    design: Mapping[str, tuple[float, float]]
    environment: Mapping[str, Any]

    @property
    def budget(self) -> int:
        return min(5 * (len(self.design) + len(self.environment)), 120)

    @cached_property
    def threshold(self) -> float:
        """Half of the designs exceed it with probability α."""
        return float(np.median(np.quantile(self._sample, 1 - ALPHA, axis=1)))

    @cached_property
    def window(self) -> tuple[float, float]:
        lower, upper = np.quantile(self._sample, _WINDOW)
        return float(lower), float(upper)

    @cached_property
    def near_the_border(self) -> tuple[np.ndarray, np.ndarray]:
        """Some designs, and their probabilities of exceeding the threshold."""
        near = np.abs((self._sample > self.threshold).mean(axis=1) - ALPHA) < _BAND
        designs = self._designs[near][:_SCORED_DESIGNS]
        return designs, self.probability(designs, (self.threshold, np.inf))

    @cached_property
    def best(self) -> float:
        """The highest probability of hitting the window."""
        result = optimize.differential_evolution(
            lambda x: -self.probability(x[None], self.window).item(),
            list(self.design.values()),
            maxiter=40,
            popsize=8,
            tol=0,
            rng=0,
            polish=False,
        )
        return -float(result.fun)

    def probability(self, designs: np.ndarray, limits: tuple[float, float]) -> np.ndarray:
        values = self._outcomes(designs, len(self._conditions))
        return ((limits[0] < values) & (values < limits[1])).mean(axis=1)

    def _outcomes(self, designs: np.ndarray, points: int) -> np.ndarray:
        x = dict(zip(self.design, designs.T[..., None], strict=True))
        return self.f(**x, **dict(zip(self.environment, self._conditions[:points].T, strict=True)))

    @cached_property
    def _sample(self) -> np.ndarray:
        return self._outcomes(self._designs, 2048)

    @cached_property
    def _designs(self) -> np.ndarray:
        levels = stats.qmc.Sobol(len(self.design), rng=1).random_base2(10)
        return stats.qmc.scale(levels, *np.transpose(list(self.design.values())))

    @cached_property
    def _conditions(self) -> np.ndarray:
        levels = stats.qmc.Sobol(len(self.environment), rng=2).random_base2(16).T
        laws = self.environment.values()
        return np.array([law.ppf(own) for law, own in zip(laws, levels, strict=True)]).T


def _uniform(**ranges: tuple[float, float]) -> dict[str, Any]:
    return {name: stats.uniform(low, high - low) for name, (low, high) in ranges.items()}


def _cantilever(b: Any, t: Any, modulus: Any, side: Any, top: Any, strength: Any) -> Any:
    """The margin of stress, which does not depend on the modulus."""
    return strength - 600 * (top / t + side / b) / (b * t)


def _borehole(rw: Any, length: Any, r: Any, tu: Any, hu: Any, tl: Any, hl: Any, k: Any) -> Any:
    spread = np.log(r / rw)
    return 2 * np.pi * tu * (hu - hl) / (spread * (1 + tu / tl) + 2 * length * tu / (rw**2 * k))


def _push_pull(rb1: Any, rb2: Any, rf: Any, rc1: Any, rc2: Any, gain: Any) -> Any:
    base, load = 12 * rb2 / (rb1 + rb2), gain * (rc2 + 9)
    return ((base + 0.74) * load + 11.35 * rf + 0.74 * rf * load / rc1) / (load + rf)


def _wing(area: Any, aspect: Any, thickness: Any, sweep: Any, paint: Any, **p: Any) -> Any:
    cosine = np.cos(np.radians(sweep))
    shape = area**0.758 * (aspect / cosine**2) ** 0.6 * (100 * thickness / cosine) ** -0.3
    minor = p["fuel"] ** 0.0035 * p["pressure"] ** 0.006 * p["taper"] ** 0.04
    return 0.036 * shape * minor * (p["load"] * p["gross"]) ** 0.49 + area * paint


def _springs(k0: Any, k1: Any, k2: Any, **errors: Any) -> Any:
    """The compliance of 27 springs in series, of three nominal stiffnesses and falling weights."""
    groups = [sum(0.85**i / errors[f"s{i}"] for i in range(first, 27, 3)) for first in range(3)]
    return groups[0] / k0 + groups[1] / k1 + groups[2] / k2


_STIFFNESS = stats.lognorm(np.log1p(0.15**2) ** 0.5, scale=1 / np.hypot(1, 0.15))

TUNED_ON = {
    "Cantilever 2+4": Physical(
        _cantilever,
        {"b": (1.5, 4.0), "t": (2.0, 5.0)},
        {
            "modulus": stats.norm(2.9e7, 1.45e6),
            "side": stats.norm(500, 100),
            "top": stats.norm(1000, 100),
            "strength": stats.norm(4e4, 2e3),
        },
    ),
    "Borehole 2+6": Physical(
        _borehole,
        {"rw": (0.05, 0.15), "length": (1120.0, 1680.0)},
        _uniform(r=(100, 5e4), tu=(63070, 115600), hu=(990, 1110), tl=(63.1, 116))
        | _uniform(hl=(700, 820), k=(9855, 12045)),
    ),
    "Springs 3+27": Physical(
        _springs,
        dict.fromkeys(["k0", "k1", "k2"], (1.0, 3.0)),
        {f"s{i}": _STIFFNESS for i in range(27)},
    ),
}
HELD_OUT = {
    "Push-pull 2+4": Physical(
        _push_pull,
        {"rb1": (50.0, 150.0), "rb2": (25.0, 70.0)},
        _uniform(rf=(0.5, 3), rc1=(1.2, 2.5), rc2=(0.25, 1.2), gain=(50, 300)),
    ),
    "Wing 3+7": Physical(
        _wing,
        {"area": (150.0, 200.0), "aspect": (6.0, 10.0), "thickness": (0.08, 0.18)},
        _uniform(fuel=(220, 300), sweep=(-10, 10), pressure=(16, 45), taper=(0.5, 1))
        | _uniform(load=(2.5, 6), gross=(1700, 2500), paint=(0.025, 0.08)),
    ),
}
FORMULAS = TUNED_ON | HELD_OUT
