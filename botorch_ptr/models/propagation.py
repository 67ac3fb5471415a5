"""Expectation propagation (Minka, 2001) for normal variables that are known to lie in intervals.

It replaces each interval by a Gaussian pseudo-observation, so the result is an exact GP to every
other part of the package.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from botorch_ptr.models.arrays import invert

_MIN_PRECISION, _MIN_VARIANCE = 1e-8, 1e-9
# In standard deviations. Beyond these, a truncated normal's variance is lost to rounding.
_FARTHEST, _NARROWEST = 300.0, 1e-4
_DAMPING, _MAX_SWEEPS, _TOLERANCE, _ROUNDING = 0.6, 200, 1e-3, 1e-5


class Sites(NamedTuple):
    """`n` pseudo-observations and their noise variances, which are zero for exact values."""

    targets: np.ndarray
    noise: np.ndarray


def propagate(
    covariance: np.ndarray, intervals: np.ndarray, start: Sites | None
) -> tuple[Sites, float, np.ndarray]:
    """Damped parallel EP for `n x 2` intervals, of which those with equal ends are exact.

    Returns:
        The sites, the negative log evidence, and its `n x n` gradient in the covariance. The
        evidence holds only at a fixed point, so it is infinite if none was reached.
    """
    wide = intervals[:, 0] < intervals[:, 1]
    start = start or Sites(np.where(wide, 0.0, intervals[:, 0]), wide / _MIN_PRECISION)
    (lower, upper), targets, noise = intervals[wide].T, start.targets.copy(), start.noise.copy()
    previous, damping, last_move = None, _DAMPING, np.zeros(wide.sum())
    for sweep in range(1, _MAX_SWEEPS + 1):
        inverse, half_log_determinant = invert(covariance + np.diag(noise))
        coefficients = inverse @ targets
        # The cavity distributions, in a form that stays accurate where a site's precision is tiny.
        explained = (inverse[wide] * covariance[wide]).sum(axis=1)
        variance = np.maximum(explained / inverse.diagonal()[wide], _MIN_VARIANCE)
        mean = covariance[wide] @ coefficients - variance * coefficients[wide]
        deviation = np.sqrt(variance)
        log_mass, shift, shrink = _truncated((lower - mean) / deviation, (upper - mean) / deviation)
        total = variance + noise[wide]
        own = log_mass + (np.log(2 * np.pi * total) + (mean - targets[wide]) ** 2 / total) / 2
        loss = float(half_log_determinant + coefficients @ targets / 2 - own.sum())
        # An isolated site moves no cavity, so its own pull must settle too.
        pull = (targets[wide] - mean) * deviation / total
        state = np.r_[log_mass, pull, loss]
        settled = not wide.any() or (
            previous is not None
            and np.allclose(state, previous, _ROUNDING, _TOLERANCE * damping / _DAMPING)
        )
        if settled or sweep == _MAX_SWEEPS:
            break
        # Sites that say the same, as repeats do, overshoot together and then swing back.
        move = shift - pull
        swings = move @ last_move < -0.5 * last_move @ last_move
        damping = damping / 2 if swings else min(1.2 * damping, _DAMPING)
        previous, last_move, step = state, move, shift * deviation
        precisions = np.maximum(shrink / (1 - shrink) / variance, _MIN_PRECISION)
        shifts = precisions * (mean + step) + step / variance
        shifts = damping * shifts + (1 - damping) * targets[wide] / noise[wide]
        noise[wide] = 1 / (damping * precisions + (1 - damping) / noise[wide])
        targets[wide] = shifts * noise[wide]
    slope = (inverse - np.outer(coefficients, coefficients)) / 2
    return Sites(targets, noise), loss if settled else math.inf, slope


def _truncated(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A standard normal's log mass in intervals, its mean there, and one less its variance."""
    # Mirror the intervals into the lower tail, where the normal CDF keeps its digits.
    sign = np.where(lower + upper > 0, -1.0, 1.0)
    a, b = np.sort([sign * lower, sign * upper], axis=0)
    # Farther out, an interval is as good as its near end. It is slid in, and the result back out.
    inner = b.clip(-_FARTHEST, _FARTHEST)
    slide, steeper = np.minimum(b - inner, 0), log_ndtr(b) - log_ndtr(inner)
    a, b = (a - slide).clip(-2 * _FARTHEST, inner - _NARROWEST), inner
    log_mass = log_ndtr(b) + np.log(-np.expm1(np.minimum(log_ndtr(a) - log_ndtr(b), -1e-300)))
    at_a, at_b = np.exp(-np.square([a, b]) / 2 - log_mass) / math.sqrt(2 * math.pi)
    mean = at_a - at_b
    shrink = (mean**2 - a * at_a + b * at_b).clip(0, 1 - 1e-6)
    return log_mass + steeper, sign * (mean + slide), shrink
