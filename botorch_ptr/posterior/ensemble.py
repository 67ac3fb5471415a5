"""The members of an ensemble as one batch, since a device waits on launches and not on flops."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import Moments, Posterior
from botorch_ptr.posterior.kernels import MIN_SQUARED_DISTANCE, MOST_HALVINGS
from botorch_ptr.posterior.linalg import EPS, cholesky

# Bounds the array of differences in many dimensions.
_COLUMNS_AT_ONCE = 16


class Kernels(NamedTuple):
    """For each member, a sum of `t` terms whose variances add up to one. See `Profile`.

    Attributes:
        stretches: The `members x t x d` squares of the terms' stretches.
        polynomials: `degree x members x t x 1` coefficients, times the terms' variances.
        is_rbf: A `members x 1 x 1` mask.
    """

    stretches: Tensor
    polynomials: Tensor
    is_rbf: Tensor

    def __call__(self, rows: Tensor, others: Tensor) -> Tensor:
        """Map `... x k x d` and `... x j x d` rows to `members x ... x k x j`."""
        parts = (rows.unsqueeze(-2), others.unsqueeze(-3), self.stretches.flatten(0, 1))
        squared = rows.new_full((), MIN_SQUARED_DISTANCE)
        for left, right, own in zip(*(p.split(_COLUMNS_AT_ONCE, -1) for p in parts), strict=True):
            gaps = (left - right).square()  # All members share them.
            squared = torch.addmm(squared, own, gaps.flatten(0, -2).T)
        return self.profile(squared.unflatten(0, self.stretches.shape[:2])).unflatten(
            -1, gaps.shape[:-1]
        )

    def variance(self, rows: Tensor) -> Tensor | float:
        """The `members x k` prior variances at `k x d` rows."""
        return 1.0

    @property
    def floats_per_pair(self) -> int:
        members, terms, d = self.stretches.shape
        return max(members * terms, min(d, _COLUMNS_AT_ONCE))

    def profile(self, squared: Tensor) -> Tensor:
        """Map `members x t x pairs` squared distances to `members x pairs` values."""
        halvings = squared.where(self.is_rbf, squared.sqrt()).clamp_max(MOST_HALVINGS)
        *rest, total = self.polynomials.unbind()
        for coefficients in reversed(rest):
            total = torch.addcmul(coefficients, total, halvings)
        return (total * torch.exp2(-halvings)).sum(dim=1)


class TrendKernels(NamedTuple):
    """The same on each member's own features, and two `Trend`s.

    Attributes:
        features: Maps `k x d` rows to `members x k x d`.
        weights: The `2 x members x 1 x d` factors on the features' products, and on their squares'.
        coefficients: The first trend's, `3 x members x 1`. The second's is in its weights.
    """

    stationary: Kernels
    features: Callable[[Tensor], Tensor]
    weights: Tensor
    coefficients: Tensor

    def __call__(self, rows: Tensor, others: Tensor) -> Tensor:
        ndim = max(rows.ndim, others.ndim)
        a = self._features_in(rows, ndim)
        b = a if others is rows else self._features_in(others, ndim)
        stretches, weights = (
            part.view(*part.shape[:2], *[1] * (ndim - 1), -1)
            for part in (self.stationary.stretches.transpose(0, 1), self.weights)
        )
        (linear, squares), a_squared, b_squared = weights, a.square(), b.square().mT
        # The features are centered and the kernels smooth at zero, so this form loses little.
        squared = (a_squared @ stretches.mT + stretches @ b_squared) - (2 * stretches * a) @ b.mT
        squared = squared.flatten(2).transpose(0, 1).clamp_min(MIN_SQUARED_DISTANCE)
        products = (a * linear) @ b.mT
        total = self.stationary.profile(squared) + self._trend(products.flatten(1))
        return total.view_as(products) + (a_squared * squares) @ b_squared

    def variance(self, rows: Tensor) -> Tensor:
        linear, squares = (self.weights * (squared := self.features(rows).square())).unbind()
        return 1 + self._trend(linear.sum(dim=-1)) + (squares * squared).sum(dim=-1)

    @property
    def floats_per_pair(self) -> int:
        return 2 * self.stationary.stretches.shape[:2].numel()

    def _features_in(self, rows: Tensor, ndim: int) -> Tensor:
        shape = *[1] * (ndim - rows.ndim), *rows.shape[:-1]
        return self.features(rows.flatten(0, -2)).unflatten(1, shape)

    def _trend(self, products: Tensor) -> Tensor:
        constant, linear, quadratic = self.coefficients.unbind()
        return torch.addcmul(constant, torch.addcmul(linear, quadratic, products), products)


class SolvedTogether:
    """Members on the same `n x d` runs, factored. The outcome is `offset + spread * f`.

    Args:
        targets: `members x n` values of f.
        noise: Their noise variances.
        scalars: The members' offsets, spreads, and noise variances of a new run: `3 x members`.
    """

    def __init__(
        self,
        kernels: Kernels | TrendKernels,
        runs: Tensor,
        targets: Tensor,
        noise: Tensor,
        scalars: Tensor,
    ) -> None:
        self.kernels, self.runs = kernels, runs
        self.offset, self.spread, self.run_noise = scalars.unsqueeze(-1).unbind()
        covariance = kernels(runs, runs)
        self.scale = covariance.diagonal(0, 1, 2).mean(dim=-1, keepdim=True) * self.spread.square()
        self.factor = cholesky(covariance + noise.diag_embed())
        self.whitened_targets = self._solve(targets.unsqueeze(-1)).mT

    def whiten(self, rows: Tensor) -> Tensor:
        """Map `... x d` rows to the `members x n x rows` values of L⁻¹k."""
        return self._solve(self.kernels(self.runs, rows.flatten(0, -2)))

    def _solve(self, columns: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.factor, columns, upper=False)


class EnsemblePosterior(Posterior):
    """`members x 1` exact GPs.

    Args:
        apart: Makes the same processes one by one, for the work that only those can do.
    """

    def __init__(
        self, layout: Layout, solved: SolvedTogether, apart: Callable[[], Posterior]
    ) -> None:
        self.layout, self._solved, self._make_apart = layout, solved, apart
        self.shape, self._unit = (len(solved.spread), 1), solved.spread.square()
        self.scale, self.floats_per_pair = solved.scale, solved.kernels.floats_per_pair
        self._least = EPS * self.scale
        self.floats_per_row = len(solved.runs) * self.floats_per_pair

    def process(self, member: int, output: int) -> Posterior:
        return self._apart.process(member, output)

    def marginals(self, rows: Tensor) -> Moments:
        mean = self._mean(whitened := self._solved.whiten(rows))
        left = self._solved.kernels.variance(rows.flatten(0, -2)) - whitened.square().sum(dim=-2)
        variance = (left * self._unit).maximum(self._least)
        return Moments(*(part.view(*self.shape, *rows.shape[:-1]) for part in (mean, variance)))

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        left = self._solved.whiten(rows)
        right = left if others is rows else self._solved.whiten(others)
        return self._covariance(rows, others, left, right)

    def joint(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        whitened = self._solved.whiten(rows)
        mean = self._mean(whitened).view(*self.shape, *rows.shape[:-1])
        return mean, self._covariance(rows, rows, whitened, whitened)

    def noise(self, rows: Tensor) -> Tensor:
        noise = (self._solved.run_noise * self._unit).view(*self.shape, *[1] * (rows.ndim - 1))
        return noise.expand(*self.shape, *rows.shape[:-1])

    def _mean(self, whitened: Tensor) -> Tensor:
        solved = self._solved
        return solved.offset.addcmul((solved.whitened_targets @ whitened)[:, 0], solved.spread)

    def _covariance(self, rows: Tensor, others: Tensor, left: Tensor, right: Tensor) -> Tensor:
        prior = self._solved.kernels(rows, others)

        def in_batches(whitened: Tensor, some: Tensor) -> Tensor:
            shape = *[1] * (prior.ndim - 1 - some.ndim), *some.shape[:-1]
            return whitened.unflatten(-1, shape).movedim(1, -2)

        latent = prior - in_batches(left, rows).mT @ in_batches(right, others)
        return (latent.flatten(1) * self._unit).view(*self.shape, *latent.shape[1:])

    @cached_property
    def _apart(self) -> Posterior:
        return self._make_apart()
