"""A process whose every run also has a random part of its own that counts toward the spec."""

import torch
from torch import Tensor

from botorch_ptr.posterior.base import Moments, Path, Posterior
from botorch_ptr.posterior.linalg import normals


class ScatteredPosterior(Posterior):
    """One process plus independent normal scatter, which no number of runs explains away."""

    def __init__(self, process: Posterior, variance: float) -> None:
        self._process, self._variance = process, variance
        self.layout, self.floats_per_row = process.layout, process.floats_per_row
        self.scale = process.scale + variance

    def marginals(self, rows: Tensor) -> Moments:
        return self._widen(self._process.marginals(rows))

    def surface(self, X: Tensor) -> Moments:
        return self._widen(self._process.surface(X))

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        shared = self._process.covariance(rows, others)
        if others is not rows:
            return shared
        return shared + self._variance * torch.eye(
            rows.shape[-2], dtype=rows.dtype, device=rows.device
        )

    def noise(self, rows: Tensor) -> Tensor:
        return self._process.noise(rows)

    def surface_covariance(self, X: Tensor, rows: Tensor, mix: Tensor) -> Tensor:
        return self._process.surface_covariance(X, rows, mix)

    def grid_draws(self, X: Tensor, n: int, generator: torch.Generator) -> Tensor | None:
        draws = self._process.grid_draws(X, n, generator)
        return None if draws is None else draws + self._scatter(generator, *draws.shape)

    def feature_path(self, generator: torch.Generator) -> Path | None:
        path = self._process.feature_path(generator)
        scatter = self._scatter(generator, self.layout.n_w)
        return None if path is None else lambda X: path(X) + scatter

    def _scatter(self, generator: torch.Generator, *shape: int) -> Tensor:
        return self._variance**0.5 * normals(generator, self.layout.device, *shape)

    def _widen(self, moments: Moments) -> Moments:
        return Moments(moments.mean, moments.variance + self._variance)
