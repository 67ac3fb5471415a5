"""Climb by gradients in any design space, where there are too many variables for random steps."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.tuning import EVOLUTION

_NUDGE = 0.005


def needs_gradients(space: DesignSpace) -> bool:
    """Whether the space has too many variables for evolution alone, and is ours to search."""
    is_many = len(space.variables) >= EVOLUTION.least_variables_to_climb
    return is_many and space.choices is None and space.optimizer is None


@torch.inference_mode(False)
@torch.no_grad()
def climb_from(
    objective: Callable[[Tensor], Tensor], space: DesignSpace, ranked: Tensor, steps: int
) -> Tensor:
    """The ends of projected ascents from the first few of `n x d_x` designs.

    Each step tries several lengths along the gradient, with and without momentum, and moves each
    trial to the nearest feasible design. So it keeps to constraints, integers and categories.
    """
    starts = ranked[: EVOLUTION.climbers].clone()
    ends = [_climb(objective, space, start, steps) for start in starts]
    return torch.stack(ends).unique(dim=0)


def _climb(
    objective: Callable[[Tensor], Tensor], space: DesignSpace, design: Tensor, steps: int
) -> Tensor:
    unit = space.scaled(torch.ones_like(design))
    length, last_move = EVOLUTION.steps[0], torch.zeros_like(design)
    for _ in range(steps):
        try:
            with torch.enable_grad():
                value = objective((leaf := design.clone().requires_grad_())[None])[0]
                slope = torch.autograd.grad(value, leaf)[0].nan_to_num(0, 0, 0) / unit
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # A user's own model need not have gradients.
            break
        # A short projected step gives the part of the gradient that limits leave free.
        nudged = _feasible(space, (design + _NUDGE * _unit_vector(slope) / unit)[None])
        direction = _unit_vector((nudged - design).sum(dim=0) * unit) / unit
        lengths = length * np.array(EVOLUTION.climbing_lengths)
        along = design + design.new_tensor(lengths).unsqueeze(-1) * direction
        tried = _feasible(space, torch.cat([along, along + last_move]))
        if len(tried) and (best := objective(tried).max(dim=0)).values > value:
            last_move, design = tried[best.indices] - design, tried[best.indices]
            length = float((last_move * unit).norm())
        else:
            length, last_move = lengths.min() / 2, 0 * last_move
    return design


def _feasible(space: DesignSpace, X: Tensor) -> Tensor:
    return space.near(space.levels(X))


def _unit_vector(vector: Tensor) -> Tensor:
    return vector / vector.norm().clamp_min(1e-300)
