"""Climb by gradients in any design space, where there are too many variables for random steps."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.tuning import EVOLUTION

# As shares of a range.
_NUDGE, _SHORTEST = 0.005, 1e-4


class NoGradient(Exception):
    """The model has none, or the space has no design at some levels."""


def needs_gradients(space: DesignSpace) -> bool:
    """Whether the space has too many variables for random starts and steps alone."""
    return len(space.variables) >= EVOLUTION.least_variables_to_climb and space.choices is None


def linearize(values: Callable[[Tensor], Tensor], design: Tensor) -> tuple[Tensor, Tensor]:
    """The `k` values of a `1 x d_x` design, and their `k x d_x` gradients."""
    try:
        with torch.enable_grad():
            each = values(leaf := design.clone().requires_grad_())
            rows = [torch.autograd.grad(value, leaf, retain_graph=True)[0] for value in each]
    except torch.OutOfMemoryError:
        raise
    except RuntimeError as error:  # A user's own model need not have gradients.
        raise NoGradient from error
    return each.detach(), torch.cat(rows).nan_to_num(0, 0, 0)


@torch.inference_mode(False)
@torch.no_grad()
def climb_from(
    objective: Callable[[Tensor], Tensor], space: DesignSpace, ranked: Tensor, steps: int
) -> Tensor:
    """The ends of projected ascents from the first few of `n x d_x` designs.

    Each step tries several lengths along the gradient, with and without momentum, and moves each
    trial to the nearest feasible design. So it keeps to constraints, integers and categories.
    There are none if the space needs no gradients, or the model has none.
    """
    if needs_gradients(space):
        with suppress(NoGradient):
            starts = ranked[: EVOLUTION.climbers].clone()
            return torch.stack([_climb(objective, space, x, steps) for x in starts]).unique(dim=0)
    return ranked[:0]


def _climb(
    objective: Callable[[Tensor], Tensor], space: DesignSpace, design: Tensor, steps: int
) -> Tensor:
    unit = space.scaled(torch.ones_like(design))
    length, last_move = EVOLUTION.first_climbing_length, torch.zeros_like(design)
    for _ in range(steps):
        value, slope = linearize(objective, design[None])
        # A short projected step gives the part of the gradient that limits leave free.
        nudged = _feasible(space, design + _NUDGE * _unit_vector(slope / unit) / unit)
        direction = _unit_vector((nudged - design).sum(dim=0) * unit) / unit
        lengths = length * np.array(EVOLUTION.climbing_lengths)
        along = design + design.new_tensor(lengths).unsqueeze(-1) * direction
        tried = _feasible(space, torch.cat([along, along + last_move]))
        if len(tried) and (best := objective(tried).max(dim=0)).values > value:
            last_move, design = tried[best.indices] - design, tried[best.indices]
            length = float((last_move * unit).norm())
        else:
            length, last_move = lengths.min() / 2, 0 * last_move
        if length < _SHORTEST:
            break
    return design


def _feasible(space: DesignSpace, X: Tensor) -> Tensor:
    return space.near(space.levels(X))


def _unit_vector(vector: Tensor) -> Tensor:
    return vector / vector.norm().clamp_min(1e-300)
