"""Monotone outcome transforms. We apply them to the thresholds, where they are exact."""

import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeAlias

from botorch.models.transforms.outcome import (
    Bilog,
    ChainedOutcomeTransform,
    Log,
    Power,
    Standardize,
)

# An increasing map from an outcome to the scale on which the model is Gaussian.
Warp: TypeAlias = Callable[[float], float]


def identity(value: float) -> float:
    """The warp of a model that is Gaussian in the outcome's own units."""
    return value


def read_warp(transform: Any, output: int) -> Warp | None:
    """The transform's effect on one output, or None unless it is a known increasing map."""
    kind = type(transform)
    if kind is ChainedOutcomeTransform:
        steps = [read_warp(step, output) for step in transform.values()]
        known = [step for step in steps if step is not None]
        return partial(_chain, known) if len(known) == len(steps) else None
    if kind not in (Standardize, Log, Power, Bilog):
        return None
    if transform._outputs is not None and output not in _wrapped(transform):
        return identity
    if kind is Standardize:
        if transform.means.ndim > 2:
            return None
        mean, deviation = float(transform.means[0, output]), float(transform.stdvs[0, output])
        return lambda value: (value - mean) / deviation
    if kind is Log:
        # Every outcome of such a model lies above a limit that is not positive.
        return lambda value: math.log(max(value, sys.float_info.min))
    if kind is Bilog:
        return lambda value: math.copysign(math.log1p(abs(value)), value)
    power = float(transform.power)
    return (lambda value: math.copysign(abs(value) ** power, value)) if power > 0 else None


def _wrapped(transform: Any) -> list[int]:
    return [int(index) for index in transform._outputs]


def _chain(steps: list[Warp], value: float) -> float:
    return reduce(lambda warped, step: step(warped), steps, value)
