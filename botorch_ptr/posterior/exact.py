"""One exact GP, from our own float64 Cholesky factor."""

from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import Moments, Posterior
from botorch_ptr.posterior.linalg import EPS, cholesky, solve, solve_lower
from botorch_ptr.posterior.priors import Prior
from botorch_ptr.posterior.tiles import needs_grad

_BULK_ROWS = 512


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


class ExactPosterior(Posterior):
    """Triangular solves stay accurate with tiny noise, where GPyTorch's cached inverse does not."""

    def __init__(self, layout: Layout, prior: Prior, data: Observations) -> None:
        self.layout, self.prior, self.data = layout, prior, data
        self.floats_per_row = len(data.targets)
        prior_variance = prior.variance(data.features).mean()
        self.scale = prior_variance * data.spread.square()
        covariance = prior.covariance(data.features, data.features) + data.noise.diag_embed()
        self.factor = cholesky(covariance, scale=prior_variance)
        self.residuals = data.targets - prior.mean(data.features)
        self.coefficients = solve(self.factor, self.residuals.unsqueeze(-1))

    def marginals(self, rows: Tensor) -> Moments:
        features = self.prior.features(rows)
        bulk = features.shape[:-1].numel() >= _BULK_ROWS and not needs_grad(features)
        kernel = self.prior.bulk_covariance if bulk else self.prior.covariance
        cross = kernel(self.data.features, features)
        mean = self.prior.mean(features) + (self.coefficients * cross).sum(dim=-2)
        explained = solve_lower(self.factor, cross).square().sum(dim=-2)
        return self.to_outcome(mean, self.prior.variance(features) - explained)

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        left, left_whitened = self._whiten(rows)
        right, right_whitened = (left, left_whitened) if others is rows else self._whiten(others)
        latent = self.prior.covariance(left, right) - left_whitened.mT @ right_whitened
        return latent * self.data.spread.square()

    def noise(self, rows: Tensor) -> Tensor:
        # Like BoTorch, expect a new run to be as noisy as the average one so far.
        noise = self.data.noise.mean() if self.data.run_noise is None else self.data.run_noise
        return (noise * self.data.spread.square()).expand(rows.shape[:-1])

    def to_outcome(self, mean: Tensor, variance: Tensor) -> Moments:
        """Convert moments from the prior's units to the outcome's."""
        variance = (variance * self.data.spread.square()).clamp_min(EPS * self.scale)
        return Moments(torch.addcmul(self.data.offset, mean, self.data.spread), variance)

    def _whiten(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        features = self.prior.features(rows)
        cross = self.prior.covariance(self.data.features, features)
        return features, solve_lower(self.factor, cross)
