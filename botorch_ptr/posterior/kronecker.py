"""Exact prior draws on a product grid, without its covariance matrix.

An RBF prior on designs × points is a Kronecker product, so `Rx E Rwᵀ` is a draw when E is
standard normal and Rx and Rw are the two axes' Cholesky factors. The observations' x and w
extend the two axes. A Matérn kernel is a mixture of RBFs, so its draw is a sum of such draws.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.exact import Observations
from botorch_ptr.posterior.kernels import Term, rbf, squared_distances
from botorch_ptr.posterior.linalg import cholesky, normals, rounding_jitter

MAX_AXIS = 4096
# Fixed, so that the draws for a seed do not depend on free memory.
_NORMALS_AT_ONCE = 2**21
# The trapezoid rule's step in log s. It gets the spectrum right to 0.5% at every frequency.
_STEP = 0.7


def rbf_mixture(nu: float, negligible: float) -> list[tuple[float, float]]:
    """Write a Matérn kernel as Σ weight · exp(−r² / 2s), from s ~ Gamma(ν, rate ν).

    Returns:
        Pairs of weight and s. Components shorter than the last hold a `negligible` variance.
    """
    if math.isinf(nu):
        return [(1.0, 1.0)]
    shortest = (negligible * math.gamma(nu + 1)) ** (1 / nu) / nu
    log_s = np.arange(math.log(4 + 16 / nu), math.log(shortest) - _STEP, -_STEP)
    weights = np.exp(nu * (log_s - np.exp(log_s)))
    return list(zip((weights / weights.sum()).tolist(), np.exp(log_s).tolist(), strict=True))


def prior_draws(
    layout: Layout,
    terms: Sequence[Term],
    data: Observations,
    axes: tuple[Tensor, Tensor],
    n_draws: int,
    generator: torch.Generator,
) -> tuple[Tensor, Tensor] | None:
    """Draw from the prior jointly on the grid of two feature `axes` and at the observations.

    Returns:
        The `n_draws x n_x x n_w` and `n_draws x n` values, or None if an axis is too long.
    """
    n_x, n_w, n = len(axes[0]), len(axes[1]), len(data.targets)
    if max(n_x, n_w) > MAX_AXIS:
        return None
    # No posterior variance is below noise / n.
    negligible = min(max(0.01 * float(data.noise.min()) / n, 1e-14), 1e-6)
    on_grid = data.targets.new_zeros(n_draws, n_x, n_w)
    at_observations = data.targets.new_zeros(n_draws, n)
    for term in terms:
        stretches = layout.split(term.inverse_lengthscales * math.sqrt(0.5 / math.log(2)))
        extended = [
            torch.cat([axis, observed]) * stretch
            for axis, observed, stretch in zip(
                axes, layout.split(data.features), stretches, strict=True
            )
        ]
        distances = [squared_distances(axis, axis).fill_diagonal_(0) for axis in extended]
        for weight, s in rbf_mixture(term.nu, negligible):
            roots = [cholesky(rbf(D / s), rounding_jitter(len(D))) for D in distances]
            grid, observed = _rbf_draws(roots, n_x, n_w, n_draws, generator)
            on_grid.add_(grid, alpha=math.sqrt(weight * term.variance))
            at_observations.add_(observed, alpha=math.sqrt(weight * term.variance))
    return on_grid, at_observations


def _rbf_draws(
    roots: Sequence[Tensor], n_x: int, n_w: int, n_draws: int, generator: torch.Generator
) -> Sequence[Tensor]:
    x_root, w_root = roots
    grids, observed = [], []
    step = max(1, _NORMALS_AT_ONCE // (len(x_root) * len(w_root)))
    for start in range(0, n_draws, step):
        E = normals(generator, x_root.device, min(step, n_draws - start), len(x_root), len(w_root))
        # The factors are triangular, so the grid depends on one corner of E alone.
        grids.append(x_root[:n_x, :n_x] @ E[:, :n_x, :n_w] @ w_root[:n_w, :n_w].T)
        observed.append(((E @ w_root[n_w:].T) * x_root[n_x:].T).sum(dim=-2))
    return torch.cat(grids), torch.cat(observed)
