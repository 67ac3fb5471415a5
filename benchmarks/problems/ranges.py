"""Problems whose p(x) has a closed form, so that their largest reliable box is known."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, stats

from botorch_ptr import Above, Below, Between


class BoxProblem(ABC):
    """Boxes are `2 x d_x` arrays of ends. `runs` is the budget."""

    design: ClassVar[dict[str, tuple[float, float]]]
    environment: ClassVar[dict[str, Any]]
    specs: ClassVar[dict[str, Any]]
    alpha: float
    runs: int

    @abstractmethod
    def simulate(self, p: Mapping[str, float]) -> dict[str, float]: ...

    @abstractmethod
    def probability(self, X: np.ndarray) -> np.ndarray:
        """The true p(x) of `n x d_x` designs."""

    def weakest(self, box: np.ndarray) -> float:
        """The least p(x) in a box."""
        return float(self.probability(self._points(box)).min())

    @cached_property
    def largest_volume(self) -> float:
        """The best end of SLSQP, from small boxes around several reliable designs."""
        (lower, upper), d = np.array(list(self.design.values())).T, len(self.design)
        designs = lower + (upper - lower) * stats.qmc.Sobol(d, rng=0).random(1024)

        def margins(ends: np.ndarray) -> np.ndarray:
            chances = self.probability(self._points(ends.reshape(2, d))).clip(1e-12, 1 - 1e-12)
            return np.r_[stats.norm.ppf(chances) - stats.norm.ppf(self.alpha), ends[d:] - ends[:d]]

        volumes = []
        for start in designs[self.probability(designs) > self.alpha][:8]:
            result = optimize.minimize(
                lambda ends: -np.log((ends[d:] - ends[:d]).clip(1e-9)).sum(),
                np.r_[start - 0.01 * (upper - lower), start + 0.01 * (upper - lower)],
                bounds=[*self.design.values()] * 2,
                constraints={"type": "ineq", "fun": margins},
                method="SLSQP",
            )
            volumes += [np.exp(-result.fun)] * bool(margins(result.x).min() > -1e-5)
        return float(max(volumes))

    def _points(self, box: np.ndarray) -> np.ndarray:
        """The corners, which decide it if the reliable designs form a convex set."""
        return np.array(list(itertools.product(*box.T)))


class Band(BoxProblem):
    """A curved band between two limits, which is not convex."""

    design: ClassVar = dict.fromkeys(["a", "b"], (-1.0, 1.0))
    environment: ClassVar = {"theta": stats.norm(1, 0.3**0.5)}
    specs: ClassVar = {"y": Between(0.2, 0.75)}
    alpha, runs = 0.9, 40

    def simulate(self, p: Mapping[str, float]) -> dict[str, float]:
        return {"y": p["theta"] * p["a"] ** 2 + p["b"]}

    def probability(self, X: np.ndarray) -> np.ndarray:
        y = stats.norm(X[:, 0] ** 2 + X[:, 1], 0.3**0.5 * X[:, 0] ** 2 + 1e-9)
        return y.cdf(0.75) - y.cdf(0.2)

    @cached_property
    def largest_volume(self) -> float:
        """On a fine grid. At each a, the reliable values of b form an interval."""
        grid = np.linspace(-1, 1, 2001)
        designs = np.stack(np.meshgrid(grid, grid, indexing="ij"), axis=-1).reshape(-1, 2)
        is_reliable = self.probability(designs).reshape(len(grid), -1) >= self.alpha
        lows, highs = np.where(is_reliable, grid, 1).min(1), np.where(is_reliable, grid, -1).max(1)
        return max(
            (
                (grid[i:] - a)
                * (np.minimum.accumulate(highs[i:]) - np.maximum.accumulate(lows[i:]))
            ).max()
            for i, a in enumerate(grid)
        )

    def _points(self, box: np.ndarray) -> np.ndarray:
        return np.array(list(itertools.product(np.linspace(*box[:, 0], 101), box[:, 1])))


class Reactor(BoxProblem):
    """Heat, time and catalyst raise both the conversion and an impurity. Both are lognormal."""

    design: ClassVar = {
        "kelvin": (320.0, 380.0),
        "hours": (1.0, 6.0),
        "catalyst": (0.5, 2.0),
        "dilution": (4.0, 12.0),
    }
    environment: ClassVar = {"activity": stats.lognorm(0.12), "water": stats.lognorm(0.25)}
    specs: ClassVar = {"conversion": Above(0.9), "impurity": Below(1.0)}
    alpha, runs = 0.99, 60

    def simulate(self, p: Mapping[str, float]) -> dict[str, float]:
        extent, impurity = self._typical(np.array([p[name] for name in self.design]))
        return {"conversion": -np.expm1(-extent * p["activity"]), "impurity": impurity * p["water"]}

    def probability(self, X: np.ndarray) -> np.ndarray:
        extent, impurity = self._typical(X.T)
        activity, water = self.environment.values()
        return activity.sf(np.log(10) / extent) * water.cdf(1 / impurity)

    def _typical(self, x: np.ndarray) -> tuple[Any, Any]:
        kelvin, hours, catalyst, dilution = x
        heat = 1 / 350 - 1 / kelvin
        extent = 1.5 * np.exp(3000 * heat) * hours * catalyst * (8 / dilution) ** 0.3
        return extent, 0.12 * np.exp(6000 * heat) * hours**0.7 * catalyst**0.3 * 8 / dilution


class Mould(BoxProblem):
    """A part warps away from the best of six settings, which interact."""

    design: ClassVar = {f"x{i}": (0.0, 1.0) for i in range(6)}
    environment: ClassVar = {"damp": stats.norm(), "batch": stats.norm()}
    specs: ClassVar = {"warp": Below(1.5)}
    alpha, runs = 0.95, 100
    _BEST = np.array([0.4, 0.6, 0.5, 0.3, 0.7, 0.9])
    _CURVATURE = np.diag([6.0, 4.0, 3.0, 2.0, 1.5, 1.0]) + 0.5 * (np.eye(6, k=1) + np.eye(6, k=-1))

    def simulate(self, p: Mapping[str, float]) -> dict[str, float]:
        x = np.array([p[name] for name in self.design])
        mean, damp, batch = self._parts(x[None])
        return {"warp": float((mean + damp * p["damp"] + batch * p["batch"])[0])}

    def probability(self, X: np.ndarray) -> np.ndarray:
        mean, damp, batch = self._parts(X)
        return stats.norm.cdf(1.5 - mean, scale=np.hypot(damp, batch))

    def _parts(self, X: np.ndarray) -> tuple[np.ndarray, ...]:
        offsets = X - self._BEST
        quadratic = ((offsets @ self._CURVATURE) * offsets).sum(axis=1)
        return np.sqrt(0.3 + quadratic), 0.1 + 0.1 * X[:, 0], 0.15 - 0.1 * X[:, 3]


BOX_PROBLEMS = {"Band 2+1": Band(), "Reactor 4+2": Reactor(), "Mould 6+2": Mould()}
