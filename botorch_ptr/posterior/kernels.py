"""Kernels as functions of a squared distance or a dot product, which both split into x and w."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from botorch_ptr.posterior.tiles import needs_grad

_LN2 = math.log(2)
# Keeps the gradient of the square root finite at coinciding points, and changes no value.
MIN_SQUARED_DISTANCE = 1e-34
_COLUMNS_AT_ONCE = 6
# Smaller values count for nothing, and their products would be slow subnormal numbers.
MOST_HALVINGS = 200.0


class Profile(NamedTuple):
    """A kernel as `polynomial(h) 2^-h`, where h is the distance times `stretch`, or its square.

    With a `power`, it stands for a `Trend` of that power instead.
    """

    stretch: float
    polynomial: tuple[float, ...]
    is_rbf: bool = False
    power: int = 0


def _matern_profile(nu: float, *coefficients: float) -> Profile:
    return Profile(math.sqrt(2 * nu) / _LN2, tuple(c * _LN2**k for k, c in enumerate(coefficients)))


# By smoothness. Every back end reads its kernels from here.
PROFILES = {
    0.5: _matern_profile(0.5, 1),
    1.5: _matern_profile(1.5, 1, 1),
    2.5: _matern_profile(2.5, 1, 1, 1 / 3),
    math.inf: Profile(math.sqrt(0.5 / _LN2), (1.0,), is_rbf=True),
}


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Map `... x k x d` and `... x j x d` points to `... x k x j`."""
    # The matrix-product form cancels, and tiny noise magnifies that error.
    if a.device.type == "cpu":
        distances = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
        return distances.square() + MIN_SQUARED_DISTANCE
    # On CUDA, cdist would give each distance a block of 256 threads.
    gaps = a.unsqueeze(-2), b.unsqueeze(-3)
    parts = zip(*(part.split(_COLUMNS_AT_ONCE, dim=-1) for part in gaps), strict=True)
    sums = (torch.linalg.vector_norm(left - right, dim=-1).square() for left, right in parts)
    return sum(sums, MIN_SQUARED_DISTANCE)  # type: ignore[return-value]


def rbf(squared: Tensor) -> Tensor:
    """Return `2^-squared`. Base two is more than twice as fast as `exp` on a CPU."""
    return torch.exp2((-squared).clamp_min(-MOST_HALVINGS))


@dataclass(frozen=True)
class Term:
    """One RBF or Matérn kernel.

    Attributes:
        variance: Its value at distance zero.
        inverse_lengthscales: One for each feature, and zero for those that it ignores.
        nu: The Matérn smoothness 0.5, 1.5 or 2.5, or infinity for an RBF.
        one_hot: Whether all features are indicators of categories, of which there may be many.
    """

    variance: float
    inverse_lengthscales: Tensor
    nu: float
    one_hot: bool = False

    @property
    def shape(self) -> Profile:
        return PROFILES[self.nu]

    @property
    def separable(self) -> bool:
        """Whether the kernel is a factor in x times a factor in w."""
        return self.shape.is_rbf

    @cached_property
    def stretch(self) -> Tensor:
        """Scales features so that the kernel's exponential has base two and no constant."""
        return self.inverse_lengthscales * self.shape.stretch

    @property
    def coefficients(self) -> tuple[float, float, float]:
        """The numbers that the fused back end takes at each call."""
        return self.variance, 0.0, 0.0

    def part(self, a: Tensor, b: Tensor) -> Tensor:
        """The `... x k x j` share of some stretched columns in what `profile` takes."""
        return squared_distances(a, b)

    def covariance(self, features: Tensor, others: Tensor) -> Tensor:
        """The `... x k x j` kernel between two sets of features."""
        a, b = features * self.stretch, others * self.stretch
        if not self.one_hot:
            return self.profile(squared_distances(a, b))
        # Categories are never almost equal, so the faster form has no small differences to lose.
        norms = a.square().sum(dim=-1).unsqueeze(-1) + b.square().sum(dim=-1).unsqueeze(-2)
        return self.profile((norms - 2 * a @ b.mT).clamp_min(MIN_SQUARED_DISTANCE))

    def bulk_covariance(self, features: Tensor, others: Tensor) -> Tensor:
        """The same from `k x d` features by a matrix product, which is several times faster.

        Centering keeps its error near that of rounding, for kernels that are smooth at zero.
        """
        center = features.mean(dim=0)
        a, b = (features - center) * self.stretch, (others - center) * self.stretch
        squared = (-2 * a @ b.mT).add_(a.square().sum(dim=-1, keepdim=True))
        squared.add_(b.square().sum(dim=-1).unsqueeze(-2))
        return self.profile(squared.clamp_min_(MIN_SQUARED_DISTANCE))

    def profile(self, squared: Tensor) -> Tensor:
        """The kernel at squared distances between stretched features, which it overwrites."""
        values = rbf(squared) if self.separable else _matern(squared, self.shape.polynomial)
        return values if self.variance == 1 else values * self.variance


@dataclass(frozen=True)
class Trend:
    """A polynomial with normal coefficients: a quadratic in the dot product of two points.

    Attributes:
        coefficients: The quadratic's, from the constant on.
        stretch: A factor on each feature, and zero for those that it ignores.
        power: 1, or 2 to square each stretched feature before the product.
    """

    coefficients: tuple[float, float, float]
    stretch: Tensor
    power: int
    separable = False

    @property
    def shape(self) -> Profile:
        return Profile(1.0, (), power=self.power)

    def part(self, a: Tensor, b: Tensor) -> Tensor:
        return self.raised(a) @ self.raised(b).mT

    def covariance(self, features: Tensor, others: Tensor) -> Tensor:
        return self.profile(self.part(features * self.stretch, others * self.stretch))

    bulk_covariance = covariance

    def own_part(self, stretched: Tensor) -> Tensor:
        """The diagonal of `part`."""
        return self.raised(stretched).square().sum(dim=-1)

    def profile(self, product: Tensor) -> Tensor:
        constant, linear, quadratic = self.coefficients
        return (product * quadratic).add_(linear).mul(product).add_(constant)

    def raised(self, stretched: Tensor) -> Tensor:
        return stretched if self.power == 1 else stretched.square()


AnyTerm: TypeAlias = Term | Trend


def _matern(squared: Tensor, polynomial: tuple[float, ...]) -> Tensor:
    # Each operation is one pass over a tile, in place unless autograd needs the old values.
    work = torch.rsqrt(squared)
    first, second = (None, None) if needs_grad(squared) else (squared, work)
    zero = squared.new_zeros(())
    minus_h = torch.addcmul(zero, work, squared, value=-1, out=second)
    if len(polynomial) == 1:
        return torch.exp2(minus_h, out=second)
    *rest, next_to_last, last = (c * (-1) ** k for k, c in enumerate(polynomial))
    total = torch.add(zero + next_to_last, minus_h, alpha=last, out=first)
    for coefficient in reversed(rest):
        total = torch.addcmul(zero + coefficient, total, minus_h, out=first)
    return torch.mul(total, torch.exp2(minus_h, out=second), out=first)
