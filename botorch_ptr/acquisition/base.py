"""What all acquisition functions over designs share."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.errors import InputError
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.second_stage import SecondStage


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

    def upper_bound(self, X: Tensor, effort: float) -> Tensor | None:
        """A bound on the score from that share of the observations, if it comes cheaply."""
        return None


class PTRAcquisitionFunction(AcquisitionFunction, ABC):
    """An acquisition function over designs alone: `batch x q x d_x` to `batch`.

    Attributes:
        measure: The fit. It never includes pending runs.
        pending_rows: The `k x d` pending runs.
        X_pending: Their designs, to which stock optimizers append their own picks.
    """

    def __init__(self, model: Model, measure: PTRMeasure, X_pending: Tensor | None) -> None:
        super().__init__(model=None)
        # As a submodule, the user's model would be changed by our `to()` and `train()`.
        object.__setattr__(self, "model", model)
        self.measure = measure
        self.X_pending: Tensor | None = None
        self._pending_rows: Tensor | None = None
        if X_pending is not None:
            self.set_X_pending(X_pending)

    @property
    def pending_rows(self) -> Tensor:
        return SecondStage(self.measure.belief).read_pending(None, self._pending_rows)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the pending runs, given as whole rows or as designs alone."""
        layout, dtype = self.measure.belief.layout, self.measure.dtype
        if X_pending is None:
            self.X_pending = self._pending_rows = None
            return
        with torch.inference_mode(False):
            new = layout.read_rows_or_designs("X_pending", X_pending)
            kept = self.pending_rows[:0]
            # Stock optimizers hand back our designs with theirs appended. Ours keep their w.
            if self.X_pending is not None and new.shape[-1] == layout.d_x:
                shared = min(len(new), len(self.X_pending))
                if torch.equal(new[:shared].to(dtype), self.X_pending[:shared]):
                    kept = self.pending_rows[:shared]
            rows = SecondStage(self.measure.belief).read_pending(new[len(kept) :], kept)
            self._pending_rows, self.X_pending = rows, layout.split(rows)[0].to(dtype)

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
