"""What this package's own models tell a measure about themselves."""

from abc import abstractmethod
from collections.abc import Sequence

import torch
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.reading.warps import Warp


class SelfReadingModel(Model):
    """A model of one outcome that builds its own posterior."""

    @abstractmethod
    def read(self, layout: Layout, tile_dtype: torch.dtype) -> tuple[Posterior, Warp, Tensor]:
        """Its members' processes on the warped scale, the warp, and the members' weights."""


class BreakableModel(ModelList):
    """Models of outcomes that also know where a run breaks, which fails its specs."""

    @abstractmethod
    def intact(self, outputs: Sequence[int]) -> Model | None:
        """A latent outcome that is above zero where none of `outputs` breaks, if any ever did."""
