"""The prior of one exact GP, apart from its data."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor, nn

from botorch_ptr.posterior.fused.calls import FusedKernel, can_fuse
from botorch_ptr.posterior.kernels import AnyTerm, Term, Trend, squared_distances

# Fewer would leave most lanes of its vectors empty.
_LEAST_FUSED_COLUMNS = 8


class Prior(ABC):
    """A mean and a kernel over *features*, which are rows after the model's input transform."""

    def __init__(self, transform: Callable[[Tensor], Tensor] | None) -> None:
        self._transform = transform

    def features(self, rows: Tensor) -> Tensor:
        """Map `... x k x d` rows to `... x k x d_f` features."""
        return rows if self._transform is None else self._transform(rows)

    @abstractmethod
    def mean(self, features: Tensor) -> Tensor:
        """The `... x k` means."""

    @abstractmethod
    def variance(self, features: Tensor) -> Tensor:
        """The `... x k` variances."""

    @abstractmethod
    def covariance(self, features: Tensor, others: Tensor) -> Tensor:
        """The `... x k x j` covariances."""

    def can_fuse(self, *features: Tensor) -> bool:
        """Whether the fused back end serves these features."""
        return False

    def bulk_covariance(self, features: Tensor, others: Tensor) -> Tensor:
        """The same between the `k x d_f` observations and very many others, without gradients."""
        return self.covariance(features, others)


class ModulePrior(Prior):
    """Any GPyTorch mean and kernel, which the caller has copied into float64."""

    def __init__(self, transform: nn.Module | None, mean: nn.Module, kernel: nn.Module) -> None:
        super().__init__(transform)
        self._mean, self._kernel = mean, kernel

    def mean(self, features: Tensor) -> Tensor:
        return self._mean(features)

    def variance(self, features: Tensor) -> Tensor:
        flat = features.flatten(end_dim=-2)
        # BoTorch's `CategoricalKernel` builds the whole matrix for its diagonal.
        diagonal = self._kernel(flat.unsqueeze(-2), diag=True)
        return diagonal.reshape(features.shape[:-1])

    def covariance(self, features: Tensor, others: Tensor) -> Tensor:
        if features.ndim == 2:
            flat = self._kernel(features, others.flatten(end_dim=-2)).to_dense()
            return flat.unflatten(-1, others.shape[:-1]).movedim(0, -2)
        others = others.expand(*features.shape[:-2], -1, -1)
        return self._kernel(features, others).to_dense()


class SplitPrior(Prior):
    """A zero mean, RBF and Matérn terms whose variances add up to one, and any trends.

    Its input transform must treat each column on its own.
    """

    def __init__(
        self,
        transform: Callable[[Tensor], Tensor] | None,
        stationary: Sequence[Term],
        trends: Sequence[Trend] = (),
    ) -> None:
        super().__init__(transform)
        self.stationary, self.trends = stationary, trends
        self.terms: list[AnyTerm] = [*stationary, *trends]

    def mean(self, features: Tensor) -> Tensor:
        return features.new_zeros(features.shape[:-1])

    def variance(self, features: Tensor) -> Tensor:
        parts = (t.profile(t.own_part(features * t.stretch)) for t in self.trends)
        return sum(parts, features.new_ones(features.shape[:-1]))

    @cached_property
    def fused(self) -> FusedKernel:
        return FusedKernel(self.terms)

    def can_fuse(self, *features: Tensor) -> bool:
        return not self.stationary[0].one_hot and can_fuse(self.terms, *features)

    def covariance(self, features: Tensor, others: Tensor) -> Tensor:
        batches = {part.shape[:-2] for part in (features, others) if part.ndim > 2}
        is_wide = others.shape[-2] >= _LEAST_FUSED_COLUMNS
        if is_wide and len(batches) < 2 and self.can_fuse(features, others):
            flat = (p.flatten(end_dim=-3) if p.ndim > 2 else p for p in (features, others))
            matrix = self.fused.matrix(*flat)
            return matrix.unflatten(0, batches.pop()) if batches else matrix[0]
        parts = [term.covariance(features, others) for term in self.terms]
        return sum(parts[1:], parts[0])

    def bulk_covariance(self, features: Tensor, others: Tensor) -> Tensor:
        if any(term.nu < 1 for term in self.stationary):
            return self.covariance(features, others)
        parts = [term.bulk_covariance(features, others) for term in self.terms]
        return sum(parts[1:], parts[0])


class CategoricalPrior(SplitPrior):
    """The same, where two values in a `categorical` column are one unit apart unless equal."""

    bulk_covariance, can_fuse = Prior.bulk_covariance, Prior.can_fuse

    def __init__(self, terms: Sequence[Term], categorical: Sequence[int]) -> None:
        super().__init__(None, terms)
        stretch = terms[0].stretch
        self._mask = stretch.new_tensor([i in categorical for i in range(len(stretch))])
        self._columns = torch.tensor(categorical, device=stretch.device)

    def covariance(self, features: Tensor, others: Tensor) -> Tensor:
        codes = [part.detach().index_select(-1, self._columns) for part in (features, others)]
        # Codes may have been rounded to float32.
        unequal = (codes[0].float().unsqueeze(-2) != codes[1].float().unsqueeze(-3)).to(features)
        parts = []
        for term in self.stationary:
            stretch = term.stretch * (1 - self._mask)
            squared = squared_distances(features * stretch, others * stretch)
            parts.append(term.profile(squared + unequal @ term.stretch[self._columns].square()))
        return sum(parts[1:], parts[0])
