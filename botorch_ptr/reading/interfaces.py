"""What this package's own models tell a measure about themselves."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.reading.warps import Warp


class SelfReadingModel(Model):
    """A model of one outcome that builds its own posterior.

    Attributes:
        categorical: Its input columns that hold the codes of categories.
    """

    categorical: tuple[int, ...] = ()

    @abstractmethod
    def most_probable(self) -> Model:
        """The single member to search with."""

    def unread_columns(self) -> frozenset[int]:
        """The input columns on which its outcome is known not to depend."""
        return frozenset()

    def widest(self) -> Model:
        """The same, with as much doubt as the ensemble's widest member has."""
        return self.most_probable()

    @abstractmethod
    def read(self, layout: Layout, tile_dtype: torch.dtype) -> tuple[Posterior, Warp, Tensor]:
        """Its members' processes on the warped scale, the warp, and the members' weights."""

    def read_with(self, others: Sequence[Model], layout: Layout) -> Posterior | None:
        """Its members and those of other models on the same runs as one batch, if that pays."""
        return None


class BreakableModel(ModelList):
    """Models of outcomes that also know where a run breaks, which fails its specs."""

    @abstractmethod
    def intact(self, outputs: Sequence[int]) -> Model | None:
        """A latent outcome that is above zero where none of `outputs` breaks, if any ever did."""

    @abstractmethod
    def map(self, change: Callable[[Model], Model]) -> Model:
        """The same list, with each of its models and classifiers changed."""


class WrappingModel(Model):
    """A model that computes its outputs from those of another."""

    @abstractmethod
    def map(self, change: Callable[[Model], Model]) -> Model:
        """The same around a changed model."""


def most_probable(model: Any) -> Any:
    """A model in which each of this package's ensembles is cut to its most probable member."""
    return _map_ensembles(model, lambda ensemble: ensemble.most_probable())


def widest(model: Any) -> Any:
    """The same, with each of those members as doubtful as its ensemble's widest."""
    return _map_ensembles(model, lambda ensemble: ensemble.widest())


def _map_ensembles(model: Any, change: Callable[[SelfReadingModel], Model]) -> Any:
    if isinstance(model, BreakableModel | WrappingModel):
        return model.map(lambda part: _map_ensembles(part, change))
    if type(model) is ModelList and "posterior" not in vars(model):
        return ModelList(*(_map_ensembles(part, change) for part in model.models))
    return change(model) if reads_itself(model) else model


def reads_itself(model: Any) -> bool:
    """A subclass may compute anything, so it takes the generic path."""
    return isinstance(model, SelfReadingModel) and "read" in vars(type(model))
