"""How far a probability that is summed over finitely many points may be from the true one."""

from dataclasses import dataclass

import torch
from torch import Tensor


class Sampling:
    """The points are the exact support of p(w), so they add no error."""

    def blur(self, p: Tensor, normals: Tensor) -> Tensor:
        """Turn `... x n` sums over the points into draws of the truth, with `2 x n` normals."""
        return p


EXACT = Sampling()


@dataclass(frozen=True)
class SobolDraws(Sampling):
    """`n` scrambled Sobol points in `dimension` dimensions.

    Only points near the border of the failing region add error. With k points on its smaller
    side, the variance of their count is then about k^(1 − 1/dimension), where random points
    would have k.
    """

    n: int
    dimension: int

    def blur(self, p: Tensor, normals: Tensor) -> Tensor:
        gain = (1 + self.n * p * (1 - p)) ** (1 / self.dimension) * (1 + 1 / self.dimension)
        return jeffreys_draws(p, self.n * gain, normals)


def jeffreys_draws(p: Tensor, size: Tensor | float, normals: Tensor) -> Tensor:
    """Draw a probability, given that a share `p` of `size` independent points passed."""
    passing, failing = (
        _gamma(size * share + 0.5, z) for share, z in zip((p, 1 - p), normals, strict=True)
    )
    return passing / (passing + failing)


def _gamma(shape: Tensor, z: Tensor) -> Tensor:
    # Wilson and Hilferty's cube. torch has no gamma quantile, nor a gamma sampler with a generator.
    cube = 1 - 1 / (9 * shape) + z / (3 * shape.sqrt())
    return (shape * cube**3).clamp_min(torch.finfo(shape.dtype).tiny)
