"""The paper's problems. Each outcome is signed so that larger values pass."""

import json
import math
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from scipy import stats

from benchmarks.models import fitted_matern, known_gp
from benchmarks.problems.base import Problem
from benchmarks.runner import RESULTS
from botorch_ptr import Above, test_functions
from botorch_ptr.test_functions.grid import GridProblem
from botorch_ptr.variables import Columns

_NEWSVENDOR_TRUTH = RESULTS / "newsvendor_truth.json"


class OnGrid(Problem):
    """50 designs by 50 conditions, with the paper's fixed GP and one initial run."""

    def __init__(self, source: GridProblem, seed: int) -> None:
        super().__init__(seed)
        lower, upper = source.spec.limits
        sign, threshold = (1, lower) if math.isfinite(lower) else (-1, -upper)
        self._grid, self._noise, self.alpha = source.choices[:, 0], source.noise_std, source.alpha
        cells = torch.cartesian_prod(self._grid, self._grid)
        self._values = sign * source.evaluate_true(cells).view(len(self._grid), -1).numpy()
        weights = source.environment.weights.numpy()
        self._truth = (self._values > threshold) @ weights
        self.best = self._truth.max()
        # The study scales [−1, 1] to [0, 1], but w only by its central 98%.
        self.arguments = {
            "design": {"x": self._grid.tolist()},
            "environment": {"w": dict(zip(self._grid.tolist(), weights, strict=True))},
            "specs": {"f": Above(threshold)},
            "noise": source.noise_std,
            "initial": 1,
        }
        axes = self.study().search_state().fit.encoding.axes.values()
        lengths = np.array([source.lengthscale / (axis.high - axis.low) for axis in axes])
        self.arguments["model"] = partial(known_gp, lengths, source.prior_std, source.noise_std)

    def simulate(self, parameters: dict[str, Any]) -> dict[str, float]:
        value = self._values[self._position(parameters["x"]), self._position(parameters["w"])]
        return {"f": value + self._noise * self.rng.standard_normal()}

    def probability(self, designs: Columns) -> np.ndarray:
        return self._truth[self._position(designs["x"])]

    def _position(self, values: Any) -> np.ndarray:
        return np.rint((np.asarray(values, float) + 1) / 2 * (len(self._grid) - 1)).astype(int)


class Newsvendor(Problem):
    """Two stocks and two appeals, with a fitted Matérn-5/2 GP."""

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self._source, self._truth = _newsvendor()
        self.best = self._truth.max()
        self.arguments = {
            "design": {"stock a": (0, 50), "stock b": (0, 50)},
            "environment": dict.fromkeys(["appeal a", "appeal b"], _Appeal()),
            "specs": {"f": self._source.spec},
            "model": fitted_matern,
        }

    def simulate(self, parameters: dict[str, Any]) -> dict[str, float]:
        return {"f": float(self._source.evaluate_true(list(parameters.values())))}

    def probability(self, designs: Columns) -> np.ndarray:
        return self._truth[tuple(np.rint(v.astype(float)).astype(int) for v in designs.values())]


class _Appeal:
    """The central 99.9% of a gamma distribution."""

    @staticmethod
    def ppf(levels: np.ndarray) -> np.ndarray:
        return stats.gamma.ppf(0.0005 + 0.999 * levels, 50)


@cache
def _newsvendor() -> tuple[test_functions.Newsvendor, np.ndarray]:
    source = test_functions.Newsvendor()
    if not _NEWSVENDOR_TRUTH.exists():  # It takes a few minutes.
        stocks = torch.cartesian_prod(*[torch.arange(51.0, dtype=torch.float64)] * 2)
        truth = source.true_probability(stocks).view(51, 51).numpy().round(4)
        _NEWSVENDOR_TRUTH.write_text(json.dumps(truth.tolist(), separators=(",", ":")))
    return source, np.array(json.loads(_NEWSVENDOR_TRUTH.read_text()))


PAPER_PROBLEMS = {
    "GP draw": lambda seed: OnGrid(test_functions.GPDraw(seed), seed),
    "Rosenbrock": lambda seed: OnGrid(test_functions.Rosenbrock(), seed),
    "McCormick": lambda seed: OnGrid(test_functions.McCormick(), seed),
    "Himmelblau": lambda seed: OnGrid(test_functions.Himmelblau(), seed),
    "Goldstein-Price": lambda seed: OnGrid(test_functions.GoldsteinPrice(), seed),
    "Infection": lambda seed: OnGrid(test_functions.InfectionControl(), seed),
    "Newsvendor": Newsvendor,
}
