"""Varied problems with a formula. Designs are in the unit cube, and larger outcomes pass.

Each threshold puts the best probability near 0.9. `best` comes from differential evolution on
the true probability, and each α leaves at most about a fifth of the designs.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.problems.base import Problem
from botorch_ptr import Above, Environment
from botorch_ptr.variables import Columns

TRUTH_POINTS = 4096
_BELL = stats.norm(0.5, 0.15)


class Formula(Problem):
    """`thresholds` has one entry for each output of `f`."""

    d_x: int
    sources: Sequence[Any]
    thresholds: Sequence[float]
    noise_std = 0.0
    # For judging intervals. With more than two conditions, a sum needs far more.
    fine_points = TRUTH_POINTS

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        self.arguments = {
            "design": {f"x{i}": (0.0, 1.0) for i in range(self.d_x)},
            "environment": {f"w{i}": source for i, source in enumerate(self.sources)},
            "specs": {f"f{i}": Above(h) for i, h in enumerate(self.thresholds)},
        }

    @abstractmethod
    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        """Map `d_x x n_x x 1` designs and `d_w x 1 x n_w` conditions to `n_x x n_w` outcomes."""

    def simulate(self, parameters: dict[str, Any]) -> dict[str, float]:
        x, w = np.split(np.reshape(list(parameters.values()), (-1, 1, 1)), [self.d_x])
        values = [y.item() + self.noise_std * self.rng.standard_normal() for y in self.f(x, w)]
        return dict(zip(self.arguments["specs"], values, strict=True))

    def probability(self, designs: Columns, points: int = TRUTH_POINTS) -> np.ndarray:
        X, w = np.array(list(designs.values()), dtype=float), _truth_points(type(self), points)
        parts = np.array_split(X[..., None], math.ceil(X.shape[1] * points / 2**20), axis=1)
        passes = (np.greater(self.f(x, w), np.reshape(self.thresholds, (-1, 1, 1))) for x in parts)
        return np.concatenate([each.all(axis=0).mean(axis=-1) for each in passes])


@cache
def _truth_points(kind: type[Formula], n: int) -> np.ndarray:
    points = Environment.from_distributions(kind.sources, n, seed=2020).points
    return points.numpy().T[:, None, :]


def _draw(x: np.ndarray, w: np.ndarray, lengths: Sequence[float], nu: float, seed: int) -> Any:
    """A fixed sum of 512 random waves, which is close to a draw from a Matérn or RBF GP."""
    rng = np.random.default_rng(seed)
    frequencies = rng.standard_normal((512, len(lengths))) / lengths
    if math.isfinite(nu):
        frequencies /= np.sqrt(rng.gamma(nu, 1 / nu, (512, 1)))
    amplitudes = (rng.standard_normal(512) + 1j * rng.standard_normal(512)) / math.sqrt(512)
    in_x, in_w = x[..., 0].T @ frequencies.T[: len(x)], frequencies[:, len(x) :] @ w[:, 0]
    left = np.exp(1j * in_x) * amplitudes
    return left.real @ np.cos(in_w) - left.imag @ np.sin(in_w)


class Smooth4(Formula):
    """A smooth random function."""

    d_x, sources = 2, [_BELL] * 2
    thresholds, best, alpha = [0.725], 0.9014, 0.7

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        return [_draw(x, w, [0.3] * 4, math.inf, seed=1)]


class Kinks3(Formula):
    """The least of three margins, so that the limit has corners."""

    d_x, sources = 2, [stats.gumbel_r(0.4, 0.12)]
    thresholds, best, alpha = [0.263], 0.8982, 0.5

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        first = 0.6 - 2 * np.abs(x[0] - 0.25 - 0.7 * w[0]) + 0.3 * x[1]
        second = 1.3 - 1.2 * x[1] - w[0] ** 2 + 0.2 * np.sin(7 * x[0])
        return [np.minimum(np.minimum(first, second), 1.5 * x[1] + w[0] - 0.6)]


class Noisy5(Formula):
    """A random function that is measured with noise of a tenth of its spread."""

    d_x, sources, noise_std = 3, [_BELL, stats.uniform()], 0.1
    thresholds, best, alpha = [0.474], 0.8958, 0.3

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        return [_draw(x, w, [0.5, 0.6, 0.8, 0.5, 0.9], 2.5, seed=2)]


class Resonator6(Formula):
    """Minus the response of a driven oscillator, which has a heavy tail near resonance."""

    d_x = 3
    sources = (stats.lognorm(0.2), stats.lognorm(0.3), stats.norm(1, 0.08))
    thresholds, best, alpha = [-2.15], 0.9001, 0.5
    fine_points = 2**18

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        mass, stiffness, damping = (0.5 + 2 * x[0]) * w[2], 0.5 + 3 * x[1], 0.05 + 0.5 * x[2]
        response = w[1] / np.hypot(stiffness - mass * w[0] ** 2, damping * w[0])
        return [-response * (1 + 0.5 * mass + stiffness**2 / 4 + 6 * damping**2)]


class Valley2(Formula):
    """Rosenbrock's valley, whose values span five orders of magnitude."""

    d_x, sources = 1, [stats.beta(2, 4)]
    thresholds, best, alpha = [-502.0], 0.8979, 0.75

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        a, b = 8 * x[0] - 4, 8 * w[0] - 1
        return [-(100 * (b - a**2) ** 2 + 30 * (1 - a) ** 2)]


class Rough4(Formula):
    """A random function with only one derivative."""

    d_x, sources = 2, [stats.beta(3, 2), _BELL]
    thresholds, best, alpha = [0.456], 0.9041, 0.5
    length, nu = 0.5, 1.5

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        return [_draw(x, w, [self.length] * 4, self.nu, seed=3)]


class Beam6(Formula):
    """A cantilever with two specs: its safety factor, and its weight with a rough surface."""

    d_x = 2
    sources = (
        stats.norm(500, 100),
        stats.norm(1000, 100),
        stats.norm(4e4, 2e3),
        stats.norm(1, 0.04),
    )
    thresholds, best, alpha = [1.0, -8.9], 0.8247, 0.5
    fine_points = 2**18

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        width, depth = 1.8 + 1.4 * x[0], 2.8 + 1.8 * x[1]
        stress = 600 * (w[1] / depth + w[0] / width) / (width * depth)
        return [w[2] / stress, -width * depth * w[3]]


class Sparse10(Formula):
    """A skewed function of five of its ten inputs."""

    d_x, sources = 5, [_BELL] * 5
    thresholds, best, alpha = [3.98], 0.8938, 0.3
    fine_points = 2**15

    def f(self, x: np.ndarray, w: np.ndarray) -> Sequence[np.ndarray]:
        return [np.exp(_draw(x[[0, 2, 4]], w[[1, 3]], [0.5] * 5, math.inf, seed=4))]


TUNED_ON = {
    "Kinks 2+1": Kinks3,
    "Smooth 2+2": Smooth4,
    "Noisy 3+2": Noisy5,
    "Resonator 3+3": Resonator6,
}
HELD_OUT = {"Valley 1+1": Valley2, "Rough 2+2": Rough4, "Beam 2+4": Beam6, "Sparse 5+5": Sparse10}
SUITE = TUNED_ON | HELD_OUT
