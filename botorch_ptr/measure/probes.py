"""Conditions that are as likely as a design's failures, and that no run has come near.

A model cannot doubt a failure mode of which it has seen no sign, so these owe nothing to it.
"""

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.environment.scores import at_scores
from botorch_ptr.tuning import SUGGESTING

_DIRECTIONS = 64


def reliability_index(failure: float) -> float:
    """β, the normal score of a failure probability, within the range that is worth probing."""
    return float(np.clip(-special.ndtri(min(max(failure, 0.0), 1.0)), *SUGGESTING.probe_indices))


def axis_environment(environment: Environment, radius: float) -> Environment:
    """The points at which one score is ±`radius`, and the others are zero."""
    assert environment.quantile_map is not None
    axes = radius * np.eye(environment.quantile_map.dimension)
    return at_scores(environment, torch.from_numpy(np.vstack([axes, -axes])))


def probe_environment(environment: Environment, failure: float, seed: int) -> Environment:
    """Points on the sphere of scores within which a further failure region would matter."""
    assert environment.quantile_map is not None
    dimension = environment.quantile_map.dimension
    index = reliability_index(failure)
    random = special.ndtri(sobol_uniforms(_DIRECTIONS, dimension, seed))
    # A new mode most often starts where one variable is extreme.
    directions = np.vstack([np.eye(dimension), -np.eye(dimension), random])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    return at_scores(environment, torch.from_numpy((index + SUGGESTING.probe_margin) * directions))


def gaps_to_runs(probes: Tensor, runs: Tensor) -> Tensor:
    """The distance from each of `k x d` rows to the nearest run, in units of the rows' spread."""
    spread, varies = probes.std(dim=0), (probes != probes[0]).any(dim=0)
    # In a column that the probes share, the runs' whole range counts as two units.
    unit = spread.where(varies, (runs.amax(dim=0) - runs.amin(dim=0)) / 2)
    unit = unit.where(unit > 0, 1.0)
    return torch.cdist(probes / unit, runs / unit).amin(dim=-1)
