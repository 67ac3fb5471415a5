"""What all acquisition functions over designs share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ptr.acquisition.module import MeasureAcquisitionFunction
from botorch_ptr.errors import InputError


class Scorer(ABC):
    """Scores checked `n_x x d_x` float64 designs for one pick."""

    @abstractmethod
    def value(self, X: Tensor) -> Tensor:
        """The exact score."""

    def smooth_value(self, X: Tensor) -> Tensor:
        """The score that gradient optimizers climb."""
        return self.value(X)

    @abstractmethod
    def probability(self, X: Tensor) -> Tensor:
        """The p(x) behind the score. Near 0 and 1 the score is too flat to climb."""

    @abstractmethod
    def tiebreak(self, X: Tensor) -> Tensor:
        """A differentiable logarithm that still ranks designs whose scores round to one value."""

    def guide(self, X: Tensor) -> Tensor:
        """What to climb towards a high score where a sure model has made that a staircase."""
        return self.tiebreak(X)

    def needs_tiebreak(self, value: Tensor) -> bool:
        """Whether designs that share this score may still differ in their tiebreaks."""
        return True

    def upper_bound(self, X: Tensor, effort: float) -> Tensor | None:
        """A bound on the score from that share of the observations, if it comes cheaply."""
        return None


class PTRAcquisitionFunction(MeasureAcquisitionFunction, ABC):
    """An acquisition function over designs alone: `batch x q x d_x` to `batch`."""

    def _inputs(self, rows: Tensor) -> Tensor:
        return self.measure.belief.layout.split(rows)[0]

    def forward(self, X: Tensor) -> Tensor:
        """Sum the scores of each batch's `q` designs, each with those before it pending."""
        designs = self.measure.belief.layout.read_designs("X", X)
        if designs.ndim < 2 or 0 in designs.shape[:-1]:
            raise InputError(
                f"X must be a non-empty batch x q x d_x tensor, but it has shape {tuple(X.shape)}."
            )
        shape = designs.shape[:-2] or torch.Size([1])
        batches = designs.reshape(shape.numel(), *designs.shape[-2:])
        return self._score_batches(batches).reshape(shape).to(self.measure.dtype)

    @abstractmethod
    def scorer(self, pending: Tensor, pick: int) -> Scorer:
        """The scorer for a batch's pick number `pick`, given all `pending` rows."""

    def running_scores(self, choices: Tensor) -> Callable[[Tensor, Tensor], Tensor] | None:
        """A faster way to score some of fixed `choices` as the pending rows grow."""
        return None

    @abstractmethod
    def _score_batches(self, X: Tensor) -> Tensor:
        """Map checked `b x q x d_x` designs to `b` values."""
