"""The map from uniform numbers to w."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.environment.quadrature import count_levels, points_at

# Levels stay this far from 0 and 1, where quantiles may be infinite.
_EDGE = 1e-15


class Tolerances(NamedTuple):
    """In `k` of the model's columns, x is built as x (1 + stretch) + shift, each `n_w x k`.

    Built values are then clamped to any `2 x k` bounds.
    """

    columns: Sequence[int]
    shifts: Tensor
    stretches: Tensor
    bounds: Tensor | None = None


class QuantileMap(Protocol):
    """Turns uniform numbers, which we call levels, into draws of w."""

    @property
    def dimension(self) -> int:
        """The number of levels that one draw takes."""

    def __call__(self, levels: np.ndarray) -> tuple[Tensor, Tolerances | None]:
        """Map `n x dimension` levels to `n x d_w` points and their tolerances."""


@dataclass(frozen=True)
class WithConstants:
    """Another map, with further columns that never vary."""

    inner: QuantileMap
    constants: Sequence[float]

    @property
    def dimension(self) -> int:
        return self.inner.dimension

    def __call__(self, levels: np.ndarray) -> tuple[Tensor, Tolerances | None]:
        points, tolerances = self.inner(levels)
        return with_constants(points, self.constants), tolerances


def with_constants(points: Tensor, constants: Sequence[float]) -> Tensor:
    """`n x d` points in float64, followed by a column for each constant."""
    points = points.double()
    return torch.cat([points, points.new_tensor(constants).expand(len(points), -1)], dim=-1)


@dataclass(frozen=True)
class IndependentQuantiles:
    """The map of independent distributions, the last of which may be those of tolerances.

    Attributes:
        seed: Fixes the draws of distributions that have no quantile function.
        columns: The model's columns that have tolerances, and `relative` their kinds.
    """

    distributions: Sequence[Any]
    seed: int
    columns: Sequence[int] = ()
    relative: Sequence[bool] = ()

    @property
    def dimension(self) -> int:
        return count_levels(self.distributions)

    def __call__(self, levels: np.ndarray) -> tuple[Tensor, Tolerances | None]:
        return self.split(points_at(self.distributions, levels.clip(_EDGE, 1 - _EDGE), self.seed))

    def split(self, draws: Tensor) -> tuple[Tensor, Tolerances | None]:
        """Separate draws of all distributions into conditions and tolerances."""
        if not self.columns:
            return draws, None
        points, deltas = draws[:, : -len(self.columns)], draws[:, -len(self.columns) :]
        stretches = deltas * deltas.new_tensor(self.relative)
        return points, Tolerances(self.columns, deltas - stretches, stretches)
