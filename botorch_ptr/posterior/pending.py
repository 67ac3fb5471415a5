"""Runs that have been started, and whose results are not known yet."""

import torch
from torch import Tensor

from botorch_ptr.posterior.base import Against, Moments, Posterior
from botorch_ptr.posterior.linalg import EPS, cholesky, rounding_jitter
from botorch_ptr.posterior.tiles import map_tiles


class Pending:
    """What observing some rows will do to a posterior's variance. Its mean stays as it is.

    Args:
        posterior: The posterior without those runs.
        rows: `k x d` rows, or `n_x x k x d` to give each of `n_x` designs its own.
        noise: The variances of their results around the latent outcome.
    """

    def __init__(self, posterior: Posterior, rows: Tensor, noise: Tensor) -> None:
        self.posterior, self.rows = posterior, rows
        k = rows.shape[-2]
        covariance = posterior.covariance(rows, rows) + noise.diag_embed()
        scale = posterior.scale.reshape(*posterior.shape, *[1] * (rows.ndim - 1))
        factor = cholesky(covariance, rounding_jitter(k), scale)
        identity = torch.eye(k, dtype=rows.dtype, device=rows.device)
        # Column j turns the observations into the j-th of k independent standard normals.
        self.mix = torch.linalg.solve_triangular(factor, identity, upper=False).mT

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        """Like the posterior's, after shared pending runs."""

        def loadings(some: Tensor) -> Tensor:
            flat = self.posterior.covariance(some.flatten(end_dim=-2), self.rows) @ self.mix
            return flat.unflatten(-2, some.shape[:-1])

        return self.posterior.covariance(rows, others) - loadings(rows) @ loadings(others).mT

    def against(self, rows: Tensor) -> Against:
        """Like the posterior's, after shared pending runs."""
        before = self.posterior.against(rows)
        loadings = before(slice(None), self.rows) @ self.mix

        def after(some: slice, others: Tensor) -> Tensor:
            theirs = self.mix.mT @ self.posterior.covariance(self.rows, others)
            return before(some, others) - loadings[..., some, :] @ theirs

        return after

    def shrink(self, X: Tensor, surface: Moments, skip: int = 0) -> Moments:
        """Lower the variance of the surface at `X`, which already counts the first `skip` rows."""
        posterior, shared = self.posterior, self.rows.ndim == 2

        def explained(designs: slice) -> tuple[Tensor]:
            rows = self.rows if shared else self.rows[designs]
            mix = self.mix if shared else self.mix[..., designs, :, :]
            shifts = posterior.surface_covariance(X[designs], rows, mix[..., skip:])
            return (shifts.square().sum(dim=-2),)

        floats = posterior.scale.numel() * posterior.layout.n_w * (self.rows.shape[-2] - skip)
        (reduction,) = map_tiles(explained, len(X), floats, X, dim=-2)
        floor = EPS * posterior.scale[..., None, None]
        variance = (surface.variance - reduction).clamp_min(floor.minimum(surface.variance))
        return Moments(surface.mean, variance)
