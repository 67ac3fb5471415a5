"""Monotone outcome transforms. We apply them to the thresholds, where they are exact."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, Protocol

import torch
from botorch.models.transforms.outcome import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    Power,
    Standardize,
)
from torch import Tensor

from botorch_ptr.kinds import Binary, Count, Kind

# Stands for an infinite limit, whose margin would turn products with zero into NaN.
_FAR = 1e50
# Keeps an exponential finite.
MOST_EXPONENT = 200.0


class Warp(Protocol):
    """An increasing map from an outcome to the scale on which the model is Gaussian."""

    def __call__(self, value: float) -> float: ...

    def inverse(self, latent: Tensor) -> Tensor:
        """The outcomes that latent values give."""


@dataclass(frozen=True)
class _Standardized:
    mean: float
    deviation: float

    def __call__(self, value: float) -> float:
        return (value - self.mean) / self.deviation

    def inverse(self, latent: Tensor) -> Tensor:
        return self.mean + self.deviation * latent


class _Logarithm:
    def __call__(self, value: float) -> float:
        # Every outcome of such a model lies above a limit that is not positive.
        return math.log(max(value, sys.float_info.min))

    def inverse(self, latent: Tensor) -> Tensor:
        return latent.clamp_max(MOST_EXPONENT).exp()


class _Bilog:
    def __call__(self, value: float) -> float:
        return math.copysign(math.log1p(abs(value)), value)

    def inverse(self, latent: Tensor) -> Tensor:
        return latent.abs().clamp_max(MOST_EXPONENT).expm1().copysign(latent)


@dataclass(frozen=True)
class _Power:
    power: float

    def __call__(self, value: float) -> float:
        return math.copysign(abs(value) ** self.power, value)

    def inverse(self, latent: Tensor) -> Tensor:
        return latent.abs().pow(1 / self.power).copysign(latent)


@dataclass(frozen=True)
class _Chain:
    steps: Sequence[Warp]

    def __call__(self, value: float) -> float:
        return reduce(lambda warped, step: step(warped), self.steps, value)

    def inverse(self, latent: Tensor) -> Tensor:
        return reduce(lambda values, step: step.inverse(values), self.steps[::-1], latent)


# The warp of a model that is Gaussian in the outcome's own units.
identity: Warp = _Chain(())


@dataclass(frozen=True)
class SteppedWarp:
    """The warp of an outcome with ties, where a limit's latent place depends on its side."""

    kind: Kind
    smooth: Callable[[float], float]
    smooth_inverse: Callable[[Tensor], Tensor]

    def __call__(self, value: float) -> float:
        return self.smooth(value)

    def inverse(self, latent: Tensor) -> Tensor:
        values, (least, greatest) = self.smooth_inverse(latent), self.kind.extent
        if isinstance(self.kind, Binary):
            return torch.full_like(values, least).masked_fill(
                2 * values > least + greatest, greatest
            )
        return (values.round() if isinstance(self.kind, Count) else values).clamp(least, greatest)

    @cached_property
    def ties(self) -> list[list[float]]:
        """The kind's, on the Gaussian scale."""
        return [[self._bounded(end) for end in ends] for ends in self.kind.ties.tolist()]

    def on_side(self, side: int) -> Callable[[float], float]:
        """The map of limits above which values pass if `side` is +1, or below which if −1."""
        return lambda h: self._bounded(self.kind.latent_limit(h, side))

    def _bounded(self, latent: float) -> float:
        return min(max(self.smooth(latent), -_FAR), _FAR)


def read_warp(transform: Any, output: int, num_outputs: int) -> Warp | None:
    """The transform's effect on one output, or None unless it is a known increasing map."""
    kind = type(transform)
    if kind is ChainedOutcomeTransform:
        steps = [read_warp(step, output, num_outputs) for step in transform.values()]
        known = [step for step in steps if step is not None]
        return _Chain(known) if len(known) == len(steps) else None
    if kind not in (Standardize, Log, Power, Bilog):
        return None
    chosen = transform._outputs
    if chosen is not None and output not in [int(index) % num_outputs for index in chosen]:
        return identity
    if kind is Standardize:
        # An ensemble has a row for each member, and one threshold must serve them all.
        means, deviations = (
            part[..., output].flatten() for part in (transform.means, transform.stdvs)
        )
        if (means != means[0]).any() or (deviations != deviations[0]).any():
            return None
        return _Standardized(float(means[0]), float(deviations[0]))
    if kind is Power:
        return _Power(float(transform.power)) if transform.power > 0 else None
    return _Logarithm() if kind is Log else _Bilog()
