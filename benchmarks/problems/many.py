"""Problems that come in any number of variables, half of them designs and half conditions."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize, stats

from benchmarks.problems.suite import Smooth4
from botorch_ptr import Below

ALPHA, _LOAD_STD, _AREAS = 0.95, 0.2, (1.0, 4.0)


class Rod:
    """A rod of segments, each with its own area and random load. Every variable matters.

    Its stretch is normal, so p(x) is exact.
    """

    def __init__(self, segments: int) -> None:
        self.design = {f"x{i}": _AREAS for i in range(segments)}
        self.environment = {f"w{i}": stats.norm(1, _LOAD_STD) for i in range(segments)}
        self.lengths = np.geomspace(1, 0.1, segments)
        self.limit = self.lengths.sum() / 2
        self.specs = {"stretch": Below(self.limit)}

    def simulate(self, p: Mapping[str, float]) -> float:
        areas, loads = np.split(np.array([p[name] for name in self.design | self.environment]), 2)
        return float(self.lengths @ (loads / areas))

    def probability(self, design: Mapping[str, Any]) -> float:
        return float(stats.norm.cdf(self._index(np.array([design[name] for name in self.design]))))

    @cached_property
    def least_area(self) -> float:
        """The least sum of the areas with p(x) ≥ α. The problem is convex."""
        reliable = optimize.NonlinearConstraint(self._index, stats.norm.ppf(ALPHA), np.inf)
        start, bounds = np.full(len(self.design), 3.0), list(self.design.values())
        return float(optimize.minimize(np.sum, start, bounds=bounds, constraints=reliable).fun)

    def _index(self, areas: np.ndarray) -> float:
        parts = self.lengths / areas
        return (self.limit - parts.sum()) / (_LOAD_STD * np.linalg.norm(parts))


class Waves(Smooth4):
    """A wavy function of four variables, among others that do nothing."""

    def __init__(self, seed: int, variables: int) -> None:
        self.d_x, self.sources = variables // 2, [Smooth4.sources[0]] * (variables // 2)
        super().__init__(seed)

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        return super().f(x[:2], w[:2])
