"""The map from standard normal scores to the points of an environment, and its inverse."""

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.environment.layout import Layout
from botorch_ptr.environment.points import Environment
from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.environment.sampling import RepeatedDraws, SobolDraws

# Beyond this a level rounds to one.
MAX_SCORE = 8.0
_GRID, _NEWTON_STEPS, _DIFFERENCE = 129, 3, 0.05


def at_scores(
    environment: Environment, scores: Tensor, log_ratios: Tensor | None = None, repeats: int = 1
) -> Environment:
    """p(w) on `n x D` scores, which were drawn in `repeats` blocks with these density ratios."""
    levels = torch.erfc(-scores.clamp(-MAX_SCORE, MAX_SCORE) / 2**0.5).cpu().numpy() / 2
    if log_ratios is None:
        return environment.at_levels(levels, np.ones(len(levels)), RepeatedDraws(1))
    weights = log_ratios.exp().view(repeats, -1) / (len(scores) / repeats)
    # A regression estimator makes them sum to one. Dividing by their sum would pass the error of
    # the heavy, passing points on to a rare failure.
    squares = weights.square() / weights.square().sum(dim=-1, keepdim=True)
    weights = (weights + (1 - weights.sum(dim=-1, keepdim=True)) * squares).clamp_min(0)
    return environment.at_levels(levels, weights.flatten().cpu().numpy(), RepeatedDraws(repeats))


def on_more_points(environment: Environment, n: int, seed: int) -> Environment:
    """p(w) on `n` Sobol points, if it can be drawn from and has fewer."""
    return environment if len(environment.weights) >= n else _on_points(environment, n, seed)


def on_fewer_points(environment: Environment, n: int) -> Environment:
    """The same if it has more."""
    return environment if len(environment.weights) <= n else _on_points(environment, n, seed=0)


def _on_points(environment: Environment, n: int, seed: int) -> Environment:
    if environment.quantile_map is None:
        return environment
    dimension = environment.quantile_map.dimension
    levels = sobol_uniforms(n, dimension, seed)
    return environment.at_levels(levels, np.ones(n), SobolDraws(n, dimension))


def scores_of(environment: Environment, design: Tensor, rows: Tensor) -> Tensor:
    """The `k x D` scores at which a `1 x d_x` design comes nearest to each of `k x d` rows."""
    assert environment.quantile_map is not None
    dimension = environment.quantile_map.dimension

    def cells(scores: Tensor) -> Tensor:
        layout = Layout(at_scores(environment, scores.flatten(0, -2)), rows.shape[-1], rows.device)
        return layout.grid(design)[0].unflatten(0, scores.shape[:-1])

    identity = torch.eye(dimension, dtype=rows.dtype, device=rows.device)
    grid = torch.linspace(-MAX_SCORE, MAX_SCORE, _GRID, dtype=rows.dtype, device=rows.device)
    # Of the scores that give the same discrete value, the likeliest comes first.
    grid = grid[grid.abs().argsort()]
    curves = cells(identity.unsqueeze(-2) * grid.unsqueeze(-1))  # D x grid x d
    moves = (curves != curves[:, :1]).any(dim=1)
    unit = (curves[:, : _GRID // 4] - curves[:, :1]).abs().amax(dim=(0, 1))
    unit = torch.where(unit > 0, unit, 1.0)
    own = (moves / unit).unsqueeze(-2)
    scores = grid[torch.cdist(rows * own, curves * own).argmin(dim=-1).T]
    if not (moves.sum(dim=0) > 1).any():
        return scores
    # Dependent variables share scores, so the search along each axis only starts Gauss-Newton.
    offsets = torch.cat([0 * identity[:1], _DIFFERENCE * identity])
    for _ in range(_NEWTON_STEPS):
        near = cells(scores.unsqueeze(-2) + offsets) / unit
        slopes = (near[:, 1:] - near[:, :1]) / _DIFFERENCE
        residuals = (rows / unit - near[:, 0]).unsqueeze(-1)
        steps = torch.linalg.solve(slopes @ slopes.mT + 1e-6 * identity, slopes @ residuals)
        scores = (scores + steps[..., 0].clamp(-3, 3)).clamp(-MAX_SCORE, MAX_SCORE)
    return scores
