"""A process whose every run also has a random part of its own that counts toward the spec."""

from torch import Tensor

from botorch_ptr.posterior.base import Moments, Posterior
from botorch_ptr.posterior.kernels import squared_distances


class ScatteredPosterior(Posterior):
    """One process plus independent normal scatter, which no number of runs explains away.

    Its variances include the scatter, and its covariances do not.

    Args:
        variance: That of the scatter.
        field: A row for each RBF bump on its logarithm: a height, `d` coordinates and `d` inverse
            length scales.
    """

    has_scatter = True

    def __init__(self, process: Posterior, variance: float, field: Tensor) -> None:
        self._process, self._variance, self._field = process, variance, field
        self.layout, self.floats_per_row = process.layout, process.floats_per_row
        self.scale = process.scale + variance

    @property
    def latent(self) -> Posterior:
        return self._process

    def scatter(self, rows: Tensor) -> Tensor:
        if not self._field.numel():
            return rows.new_full(rows.shape[:-1], self._variance)
        heights, anchors, scales = self._field.split([1, *2 * rows.shape[-1:]], dim=-1)
        bumps = (-squared_distances(rows * scales[0], anchors * scales) / 2).exp()
        return self._variance * (bumps @ heights[:, 0]).exp()

    def marginals(self, rows: Tensor) -> Moments:
        mean, variance = self._process.marginals(rows)
        return Moments(mean, variance + self.scatter(rows))

    def surface(self, X: Tensor) -> Moments:
        mean, variance = self._process.surface(X)
        return Moments(mean, variance + self.surface_scatter(self.layout, X))

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        return self._process.covariance(rows, others)

    def noise(self, rows: Tensor) -> Tensor:
        return self._process.noise(rows) + self.scatter(rows)

    def surface_covariance(self, X: Tensor, rows: Tensor, mix: Tensor) -> Tensor:
        return self._process.surface_covariance(X, rows, mix)
