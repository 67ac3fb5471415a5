"""One exact GP, from our own float64 Cholesky factor."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import SETTLED, Against, Moments, Posterior, map_grid
from botorch_ptr.posterior.linalg import (
    EPS,
    solve,
    solve_lower,
    try_cholesky_in_place,
    with_least_jitter,
)
from botorch_ptr.posterior.priors import Prior, SplitPrior
from botorch_ptr.posterior.tiles import needs_grad

_BULK_ROWS = 512
# With fewer, a variance costs little more than its mean, and a part of the runs settles few cells.
_LEAST_RUNS_TO_SETTLE = 500


@dataclass(frozen=True)
class Observations:
    """Training data in the prior's units. The outcome is `offset + spread * f`.

    Attributes:
        features: The `n x d_f` inputs after the model's input transform.
        targets: The `n` observed values.
        noise: Their `n` noise variances.
        run_noise: That of a new run, if the targets are pseudo-observations.
    """

    features: Tensor
    targets: Tensor
    noise: Tensor
    offset: Tensor
    spread: Tensor
    run_noise: Tensor | None = None


class Solved:
    """A prior and its data, factored. Nothing in it depends on the environment."""

    def __init__(self, prior: Prior, data: Observations) -> None:
        self.prior, self.data = prior, data
        prior_variance = prior.variance(data.features).mean()
        self.scale = prior_variance * data.spread.square()

        def attempt(jitter: float) -> Tensor:
            covariance = prior.covariance(data.features, data.features)
            return try_cholesky_in_place(covariance, data.noise + jitter * prior_variance)

        self.factor = with_least_jitter(attempt)
        self.residuals = data.targets - prior.mean(data.features)
        self.coefficients = solve(self.factor, self.residuals.unsqueeze(-1))


class ExactPosterior(Posterior):
    """Triangular solves stay accurate with tiny noise, where GPyTorch's cached inverse does not."""

    def __init__(self, layout: Layout, solved: Solved) -> None:
        self.layout, self.prior, self.data = layout, solved.prior, solved.data
        self.scale, self.factor, self.residuals = solved.scale, solved.factor, solved.residuals
        self.coefficients, self.floats_per_row = solved.coefficients, len(solved.factor)

    def marginals(self, rows: Tensor) -> Moments:
        features = self.prior.features(rows)
        if self.prior.can_fuse(features):
            moments = self._fused(features.flatten(0, -2), len(self.factor))
            return Moments(*(part.reshape(features.shape[:-1]) for part in moments))
        bulk = features.shape[:-1].numel() >= _BULK_ROWS and not needs_grad(features)
        kernel = self.prior.bulk_covariance if bulk else self.prior.covariance
        cross = kernel(self.data.features, features)
        mean = self.prior.mean(features) + (self.coefficients * cross).sum(dim=-2)
        explained = solve_lower(self.factor, cross).square().sum(dim=-2)
        return self.to_outcome(mean, self.prior.variance(features) - explained)

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        left = self._whiten(rows)
        return self._covariance(left, left if others is rows else self._whiten(others))

    def joint(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        features = self.prior.features(rows)
        cross = self.prior.covariance(self.data.features, features)
        mean = self.prior.mean(features) + (self.coefficients.T @ cross).squeeze(-2)
        both = features, solve_lower(self.factor, cross)
        return torch.addcmul(self.data.offset, mean, self.data.spread), self._covariance(both, both)

    def against(self, rows: Tensor) -> Against:
        features, whitened = self._whiten(rows)
        return lambda some, others: self._covariance(
            (features[some], whitened[:, some]), self._whiten(others)
        )

    def surface(self, X: Tensor) -> Moments:
        return self.surface_on(self.layout, X) if self.prior.can_fuse(X) else super().surface(X)

    def surface_on(self, layout: Layout, X: Tensor) -> Moments:
        if not self.prior.can_fuse(X):
            return super().surface_on(layout, X)

        def tile(designs: slice, points: slice) -> Moments:
            return self.marginals(layout.join(X[designs].unsqueeze(-2), layout.points[points]))

        # The kernel is never stored, so a tile holds only its rows.
        return Moments(*map_grid(tile, X, layout.n_w, 4 * layout.d))

    def surface_near(self, layout: Layout, X: Tensor, levels: Sequence[Sequence[float]]) -> Moments:
        n = len(self.factor)
        if not self._can_settle(X, levels):
            return super().surface_near(layout, X, levels)

        def tile(designs: slice, points: slice) -> Moments:
            rows = layout.join(X[designs].unsqueeze(-2), layout.points[points])
            features = self.prior.features(rows).flatten(0, 1)
            # Fewer observations can only leave more variance.
            mean, variance = self._fused(features, n // 16)
            gaps = (mean.unsqueeze(-1) - mean.new_tensor(levels[0])).abs().amin(dim=-1)
            for used in (n // 4, n):
                unsettled = gaps.square() <= SETTLED**2 * variance
                variance[unsettled] = self._fused(features[unsettled], used).variance
            return Moments(mean.view(rows.shape[:2]), variance.view(rows.shape[:2]))

        return Moments(*map_grid(tile, X, layout.n_w, 4 * layout.d))

    def surface_covariance(self, X: Tensor, rows: Tensor, mix: Tensor) -> Tensor:
        if rows.ndim > 2 or needs_grad(X, rows, mix):
            return super().surface_covariance(X, rows, mix)
        features, mix = self.prior.features(rows), mix * self.data.spread.square()
        weights = solve(self.factor, self.prior.covariance(self.data.features, features) @ mix)
        sites, weights = torch.cat([features, self.data.features]), torch.cat([mix, -weights])

        def combine(cells: Tensor, _: slice) -> tuple[Tensor]:
            kernel = self.prior.covariance(sites, self.prior.features(cells).flatten(0, 1))
            return ((weights.T @ kernel).unflatten(-1, cells.shape[:2]),)

        return self._map_cells(X, len(sites), combine)[0].movedim(0, -2)

    def noise(self, rows: Tensor) -> Tensor:
        # Like BoTorch, expect a new run to be as noisy as the average one so far.
        noise = self.data.noise.mean() if self.data.run_noise is None else self.data.run_noise
        return (noise * self.data.spread.square()).expand(rows.shape[:-1])

    def to_outcome(self, mean: Tensor, variance: Tensor) -> Moments:
        """Convert moments from the prior's units to the outcome's."""
        variance = (variance * self.data.spread.square()).clamp_min(EPS * self.scale)
        return Moments(torch.addcmul(self.data.offset, mean, self.data.spread), variance)

    def _can_settle(self, X: Tensor, levels: Sequence[Sequence[float]]) -> bool:
        is_large = len(self.factor) >= _LEAST_RUNS_TO_SETTLE
        return is_large and bool(levels[0]) and self.prior.can_fuse(X)

    def _fused(self, features: Tensor, used: int) -> Moments:
        """The means at `k x d_f` features, and the variances given the first `used` runs."""
        assert isinstance(self.prior, SplitPrior)
        fit = self.data.features, self.coefficients, self.factor
        mean, explained = self.prior.fused.moments(fit, features.new_empty(1, 0), features, used)
        return self.to_outcome(mean[0], self.prior.variance(features) - explained[0])

    def _whiten(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        features = self.prior.features(rows)
        cross = self.prior.covariance(self.data.features, features)
        return features, solve_lower(self.factor, cross)

    def _covariance(self, left: tuple[Tensor, Tensor], right: tuple[Tensor, Tensor]) -> Tensor:
        latent = (left[1].mT @ right[1]).sub_(self.prior.covariance(left[0], right[0]))
        return latent.mul_(-self.data.spread.square())
