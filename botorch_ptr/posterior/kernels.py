"""RBF and Matérn kernels as functions of a squared distance that splits into x and w."""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from botorch_ptr.posterior.tiles import needs_grad

_LN2 = math.log(2)
# Keeps the gradient of the square root finite at coinciding points, and changes no value.
_MIN_SQUARED_DISTANCE = 1e-34
# Smaller RBF values count for nothing, and their products would be slow subnormal numbers.
_MIN_EXPONENT = -200.0


def squared_distances(a: Tensor, b: Tensor) -> Tensor:
    """Map `... x k x d` and `... x j x d` points to `... x k x j`."""
    # The matrix-product form cancels, and tiny noise magnifies that error.
    distances = torch.cdist(a, b, compute_mode="donot_use_mm_for_euclid_dist")
    return distances.square() + _MIN_SQUARED_DISTANCE


def rbf(squared: Tensor) -> Tensor:
    """Return `2^-squared`. Base two is more than twice as fast as `exp` on a CPU."""
    return torch.exp2((-squared).clamp_min(_MIN_EXPONENT))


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
    def separable(self) -> bool:
        """Whether the kernel is a factor in x times a factor in w."""
        return math.isinf(self.nu)

    @cached_property
    def stretch(self) -> Tensor:
        """Scales features so that the kernel's exponential has base two and no constant."""
        constant = math.sqrt(0.5 / _LN2) if self.separable else math.sqrt(2 * self.nu) / _LN2
        return self.inverse_lengthscales * constant

    def covariance(self, features: Tensor, others: Tensor) -> Tensor:
        """The `... x k x j` kernel between two sets of features."""
        a, b = features * self.stretch, others * self.stretch
        if not self.one_hot:
            return self.profile(squared_distances(a, b))
        # Categories are never almost equal, so the faster form has no small differences to lose.
        norms = a.square().sum(dim=-1).unsqueeze(-1) + b.square().sum(dim=-1).unsqueeze(-2)
        return self.profile((norms - 2 * a @ b.mT).clamp_min(_MIN_SQUARED_DISTANCE))

    def bulk_covariance(self, features: Tensor, others: Tensor) -> Tensor:
        """The same from `k x d` features by a matrix product, which is several times faster.

        Centering keeps its error near that of rounding, for kernels that are smooth at zero.
        """
        center = features.mean(dim=0)
        a, b = (features - center) * self.stretch, (others - center) * self.stretch
        squared = (-2 * a @ b.mT).add_(a.square().sum(dim=-1, keepdim=True))
        squared.add_(b.square().sum(dim=-1).unsqueeze(-2))
        return self.profile(squared.clamp_min_(_MIN_SQUARED_DISTANCE))

    def profile(self, squared: Tensor) -> Tensor:
        """The kernel at squared distances between stretched features, which it overwrites."""
        values = rbf(squared) if self.separable else _matern(squared, self.nu)
        return values if self.variance == 1 else values * self.variance


def _matern(squared: Tensor, nu: float) -> Tensor:
    # Each line is one pass over a tile, in place unless autograd needs the old values.
    in_place = not needs_grad(squared)
    work = torch.rsqrt(squared)
    first, second = (squared, work) if in_place else (None, None)
    minus_r = torch.addcmul(squared.new_zeros(()), work, squared, value=-1, out=second)
    if nu == 0.5:
        return torch.exp2(minus_r, out=second)
    polynomial = torch.sub(minus_r, squared, alpha=_LN2 / 3 if nu == 2.5 else 0, out=first)
    decay = torch.exp2(minus_r, out=second)
    return torch.addcmul(decay, decay, polynomial, value=-_LN2, out=first)
