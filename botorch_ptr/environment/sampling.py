"""How far a probability that is summed over finitely many points may be from the true one."""

from dataclasses import dataclass

import torch
from torch import Tensor


class Sampling:
    """The points are the exact support of p(w), so they add no error."""

    @property
    def weighted(self) -> bool:
        """Whether the error depends on the weights of the failing points."""
        return False

    @property
    def of_the_sum(self) -> "Sampling":
        """The part of the error that more points would remove."""
        return self

    def size(self, p: Tensor, grain: Tensor) -> Tensor | None:
        """The number of independent draws that would be as accurate, or None if it is exact.

        Args:
            p: Sums over the points.
            grain: Their variances over their failure probabilities. For independent draws, that
                is the typical weight of a failing point.
        """
        return None

    def summed_by(self, inner: "Sampling") -> "Sampling":
        """The error if the same p(w) is summed over other points, whose own error is `inner`."""
        return inner

    def blur(self, p: Tensor, grain: Tensor, normals: Tensor) -> Tensor:
        """Turn `... x n` sums into draws of the truth, with `2 x ... x n` standard normals."""
        if (size := self.size(p, grain)) is None:
            return p
        # Jeffreys' posterior, as a ratio of gamma variables.
        passing = _gamma(size * p + 0.5, normals[0])
        failing = _gamma(size * (1 - p) + 0.5, normals[1])
        return passing / (passing + failing)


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

    def size(self, p: Tensor, grain: Tensor) -> Tensor:
        return (
            self.n * (1 + self.n * p * (1 - p)) ** (1 / self.dimension) * (1 + 1 / self.dimension)
        )


@dataclass(frozen=True)
class ImportanceDraws(Sampling):
    """Weighted draws. Failures are counted in units of their typical weight."""

    weighted = True

    def size(self, p: Tensor, grain: Tensor) -> Tensor:
        return (1 / grain).expand_as(p)


@dataclass(frozen=True)
class RepeatedDraws(ImportanceDraws):
    """Weighted draws in equal, independent blocks, whose spread measures the error."""

    repeats: int


@dataclass(frozen=True)
class ObservedDraws(Sampling):
    """p(w) is known only through `n` observed conditions, and is summed by `inner`."""

    n: int
    inner: Sampling = EXACT

    @property
    def weighted(self) -> bool:
        return self.inner.weighted

    @property
    def of_the_sum(self) -> Sampling:
        return self.inner.of_the_sum

    def summed_by(self, inner: Sampling) -> Sampling:
        return ObservedDraws(self.n, self.inner.summed_by(inner))

    def size(self, p: Tensor, grain: Tensor) -> Tensor:
        inner = self.inner.size(p, grain)
        return torch.full_like(p, self.n) if inner is None else 1 / (1 / self.n + 1 / inner)


def _gamma(shape: Tensor, z: Tensor) -> Tensor:
    # Wilson and Hilferty's cube. torch has no gamma quantile, nor a gamma sampler with a generator.
    cube = 1 - 1 / (9 * shape) + z / (3 * shape.sqrt())
    return (shape * cube**3).clamp_min(torch.finfo(shape.dtype).tiny)
