"""Follow the border of the reliable designs, along which random steps make little progress."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import TypeAlias

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from botorch_ptr.optim.gradients import NoGradient, linearize, needs_gradients
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.tuning import EVOLUTION
from botorch_ptr.variables import Choices, Range

Values: TypeAlias = Callable[[Tensor], Tensor]

# Stands for the constraints' values where the space has no design.
_INFEASIBLE = -1e3
# As a share of a range: the step of a finite difference, and the least that SLSQP goes on for.
_DIFFERENCE = 1e-3


class _Slice:
    """The designs that differ from a `1 x d_x` one in their finely spaced ranges only."""

    def __init__(self, space: DesignSpace, start: Tensor) -> None:
        spacings = np.array([_spacing(item) for item in space.variables.values()])
        is_free = (spacings < EVOLUTION.trust_radii[0]) & (space.choices is None)
        self.free, self.differences = np.flatnonzero(is_free).tolist(), spacings[is_free]
        self.bounds, self._space, self._start = [(0, 1)] * len(self.free), space, start

    def origin(self) -> np.ndarray:
        return self._space.levels(self._start)[0, self.free].clip(0, 1)

    def designs(self, own: np.ndarray) -> Tensor:
        """A feasible design near each row of those variables' levels, where there is one."""
        levels = self._space.levels(self._start).repeat(len(own), axis=0)
        levels[:, self.free] = own
        return self._space.near(levels)


def _spacing(variable: Range | Choices) -> float:
    """The least change of level that a finite difference needs."""
    if not isinstance(variable, Range):
        return 1.0
    return max(variable.spacing / (variable.upper - variable.lower), _DIFFERENCE)


def polish(values: Values, space: DesignSpace, start: Tensor) -> Tensor:
    """Improve the ranges of a `1 x d_x` design by COBYLA (Powell, 1994).

    Args:
        values: Maps `1 x d_x` designs to `1 + k` numbers: one to lower, and `k` to keep above zero.
    """
    part = _Slice(space, start)
    if not part.free or not np.isfinite(first := values(start).cpu().numpy()).all():
        return start

    @cache
    def at(own: tuple[float, ...]) -> np.ndarray:
        if not len(design := part.designs(np.array([own]))):
            return np.r_[first[0] + abs(first[0]), np.full(len(first) - 1, _INFEASIBLE)]
        return values(design).cpu().numpy()

    radius, last_radius = EVOLUTION.trust_radii
    result = minimize(
        lambda own: at(tuple(own))[0] / (abs(first[0]) or 1.0),
        part.origin(),
        method="COBYLA",
        bounds=part.bounds,
        constraints=[{"type": "ineq", "fun": lambda own: at(tuple(own))[1:]}] * (len(first) > 1),
        tol=last_radius,
        options={"rhobeg": radius, "maxiter": EVOLUTION.polishing_steps * (len(part.free) + 1)},
    )
    return design if len(design := part.designs(result.x[None])) else start


@torch.inference_mode(False)
@torch.no_grad()
def descend(
    costs: Values, margins: Values, blurred: Values, space: DesignSpace, start: Tensor
) -> Tensor:
    """Cheaper designs near a `1 x d_x` one, by SLSQP (Kraft, 1988).

    There are none if the space needs no gradients, or the model has none.

    Args:
        costs: Maps `n x d_x` designs to `n` numbers. It needs no gradients.
        margins: Maps `1 x d_x` designs to `k` numbers to keep above zero.
        blurred: A smooth form of `margins`. The gap between the two is corrected at each end.
    """
    if not needs_gradients(space):
        return start[:0]
    ends, gap = [start], np.zeros(1)
    with suppress(NoGradient):
        for _ in range(1 + EVOLUTION.blur_corrections):
            ends.append(end := _solve(costs, blurred, gap, _Slice(space, ends[-1])))
            before, gap = gap, (margins(end) - blurred(end)).cpu().numpy()
            if np.abs(gap - before).max() < EVOLUTION.index_tolerance:
                break
    return torch.cat(ends)[1:]


def _solve(costs: Values, margins: Values, gap: np.ndarray, part: _Slice) -> Tensor:
    def designs(own: np.ndarray) -> Tensor:
        if not part.free or len(found := part.designs(own)) < len(own):
            raise NoGradient
        return found

    @cache
    def slopes(own: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray]:
        """Of the cost and of the margins. Differences carry them through the space's projection."""
        steps = np.where(np.array(own) > 0.5, -1, 1) * part.differences
        X = designs(np.array(own) + np.vstack([0 * steps, np.diag(steps)]))
        changes = linearize(margins, X[:1])[1] @ (X[1:] - X[0]).T
        prices = costs(X).cpu().numpy()
        return (prices[1:] - prices[0]) / steps, changes.cpu().numpy() / steps

    # So that the first step spans about one range. A variable that rests on a bound takes no part.
    prices = slopes(tuple(origin := part.origin()))[0]
    scale = np.linalg.norm(prices[np.abs(origin - (prices < 0)) > _DIFFERENCE]) or 1.0
    limits = {
        "type": "ineq",
        "fun": lambda own: margins(designs(own[None])).cpu().numpy() + gap,
        "jac": lambda own: slopes(tuple(own))[1],
    }
    result = minimize(
        lambda own: float(costs(designs(own[None]))) / scale,
        origin,
        jac=lambda own: slopes(tuple(own))[0] / scale,
        method="SLSQP",
        bounds=part.bounds,
        constraints=limits,
        tol=_DIFFERENCE,
        options={"maxiter": EVOLUTION.descent_steps},
    )
    return designs(result.x[None])
