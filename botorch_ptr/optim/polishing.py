"""Follow the border of the reliable designs, along which random steps make little progress."""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize
from torch import Tensor

from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.tuning import EVOLUTION
from botorch_ptr.variables import Range

# Stands for the constraints' values where the space has no design.
_INFEASIBLE = -1e3


def polish(values: Callable[[Tensor], Tensor], space: DesignSpace, start: Tensor) -> Tensor:
    """Improve the continuous variables of a `1 x d_x` design by COBYLA (Powell, 1994).

    Args:
        values: Maps `1 x d_x` designs to `1 + k` numbers: one to lower, and `k` to keep above zero.
    """
    variables = space.variables.values()
    free = [i for i, item in enumerate(variables) if isinstance(item, Range) and not item.integer]
    if space.choices is not None or not free:
        return start
    levels, first = space.levels(start), values(start).cpu().numpy()
    if not np.isfinite(first).all():
        return start

    def design_at(own: tuple[float, ...]) -> Tensor:
        levels[0, free] = own
        return space.near(levels)

    @cache
    def at(own: tuple[float, ...]) -> np.ndarray:
        if not len(design := design_at(own)):
            return np.r_[first[0] + abs(first[0]), np.full(len(first) - 1, _INFEASIBLE)]
        return values(design).cpu().numpy()

    radius, last_radius = EVOLUTION.trust_radii
    result = minimize(
        lambda own: at(tuple(own))[0] / (abs(first[0]) or 1.0),
        levels[0, free].clip(0, 1),
        method="COBYLA",
        bounds=[(0, 1)] * len(free),
        constraints=[{"type": "ineq", "fun": lambda own: at(tuple(own))[1:]}] * (len(first) > 1),
        tol=last_radius,
        options={"rhobeg": radius, "maxiter": EVOLUTION.polishing_steps * (len(free) + 1)},
    )
    return design if len(design := design_at(tuple(result.x))) else start
