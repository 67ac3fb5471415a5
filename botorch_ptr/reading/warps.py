"""Monotone outcome transforms. We apply them to the thresholds, where they are exact."""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import Any, TypeAlias

from botorch.models.transforms.outcome import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    Power,
    Standardize,
)

from botorch_ptr.kinds import Kind

# Stands for an infinite limit, whose margin would turn products with zero into NaN.
_FAR = 1e50
# An increasing map from an outcome to the scale on which the model is Gaussian.
Warp: TypeAlias = Callable[[float], float]


@dataclass(frozen=True)
class SteppedWarp:
    """The warp of an outcome with ties, where a limit's latent place depends on its side."""

    kind: Kind
    smooth: Warp

    def __call__(self, value: float) -> float:
        return self.smooth(value)

    @cached_property
    def ties(self) -> list[list[float]]:
        """The kind's, on the Gaussian scale."""
        return [[self._bounded(end) for end in ends] for ends in self.kind.ties.tolist()]

    def on_side(self, side: int) -> Warp:
        """The map of limits above which values pass if `side` is +1, or below which if −1."""
        return lambda h: self._bounded(self.kind.latent_limit(h, side))

    def _bounded(self, latent: float) -> float:
        return min(max(self.smooth(latent), -_FAR), _FAR)


def identity(value: float) -> float:
    """The warp of a model that is Gaussian in the outcome's own units."""
    return value


def read_warp(transform: Any, output: int, num_outputs: int) -> Warp | None:
    """The transform's effect on one output, or None unless it is a known increasing map."""
    kind = type(transform)
    if kind is ChainedOutcomeTransform:
        steps = [read_warp(step, output, num_outputs) for step in transform.values()]
        known = [step for step in steps if step is not None]
        return partial(_chain, known) if len(known) == len(steps) else None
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
        return partial(_standardize, float(means[0]), float(deviations[0]))
    if kind is Power:
        return partial(_power, float(transform.power)) if transform.power > 0 else None
    return _log if kind is Log else _bilog


def _standardize(mean: float, deviation: float, value: float) -> float:
    return (value - mean) / deviation


def _log(value: float) -> float:
    # Every outcome of such a model lies above a limit that is not positive.
    return math.log(max(value, sys.float_info.min))


def _bilog(value: float) -> float:
    return math.copysign(math.log1p(abs(value)), value)


def _power(power: float, value: float) -> float:
    return math.copysign(abs(value) ** power, value)


def _chain(steps: list[Warp], value: float) -> float:
    return reduce(lambda warped, step: step(warped), steps, value)
