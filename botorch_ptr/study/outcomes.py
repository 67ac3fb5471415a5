"""Sort one outcome's results into numbers to model, broken parts, and blanks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from botorch_ptr.models.outliers import gross_outliers
from botorch_ptr.specs import Spec
from botorch_ptr.study.trials import BROKEN, Trial

_LEAST_IN_A_REGION = 3


class Sorted(NamedTuple):
    """One entry for each trial. `values` is NaN where there is no number to model."""

    values: np.ndarray
    broken: np.ndarray
    left_out: np.ndarray


def sort_outcomes(
    trials: Sequence[Trial], name: str, spec: Spec, rows: np.ndarray, screen: bool
) -> Sorted:
    """Infinity on the failing side is a broken part. With `screen`, so is a gross outlier there."""
    outcomes = [trial.outcomes.get(name) for trial in trials]
    values = np.array([value if isinstance(value, float) else math.nan for value in outcomes])
    broken = np.array([_is_broken(trial, name) for trial in trials], dtype=bool)
    extreme = np.isinf(values) | (gross_outliers(values, spec.limits) & screen)
    passing = extreme & spec.passes(values)
    numbers = np.where(extreme, math.nan, values)
    # Passing extremes that lie together, like the run-outs of a fatigue test, are a fact about
    # their region. A stray one is more likely a glitch, and would tear a hole in the model.
    if _lie_together(passing, rows) and np.isfinite(spec.limits).any():
        known = np.r_[numbers, spec.limits]
        low, high = known[np.isfinite(known)].min(), known[np.isfinite(known)].max()
        beyond = (high - low) or max(abs(high), 1.0)
        numbers[passing] = values[passing].clip(low - beyond, high + beyond)
    return Sorted(numbers, broken | (extreme & ~passing), passing & np.isnan(numbers))


def _is_broken(trial: Trial, name: str) -> bool:
    if name in trial.outcomes:
        return trial.outcomes[name] is BROKEN
    # A part that broke before anything was measured has no value for later questions either.
    return set(trial.outcomes.values()) == {BROKEN}


def _lie_together(marked: np.ndarray, rows: np.ndarray) -> bool:
    if marked.sum() < _LEAST_IN_A_REGION:
        return False
    neighbours = cdist(rows[marked], rows).argsort(axis=1)[:, 1:3]
    return bool(marked[neighbours].mean() >= min(0.5, 0.25 + marked.mean()))
