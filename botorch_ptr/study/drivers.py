"""Which parts of the environment make a design fail, and how."""

import numpy as np
import pandas as pd
from scipy import special
from torch import Tensor

from botorch_ptr.problem.sources import Points
from botorch_ptr.problem.variables import Columns, row_of, take
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.tails import adapt, log_failing, points_at

_POINTS, _BINS = 8192, 16
_STEPS, _TRIES = np.geomspace(0.4, 0.02, 10), 96


def failure_drivers(fit: Fit, design: Tensor) -> pd.DataFrame:
    """A row for each variable and tolerance, the most important first."""
    conditions = fit.question.conditions
    points, scores = conditions.support, None
    if points is None:
        scores, log_weights = adapt(fit, design, fit.seed).draw(_POINTS, fit.seed)
        points = points_at(fit, scores, log_weights)
    (failing,) = log_failing(fit, design, points)
    given_failure = special.softmax(failing + np.log(points.weights.clip(min=1e-300)))
    if scores is None:
        worst = take(points.columns, [int(given_failure.argmax())])
    else:
        worst = _design_point(fit, design, scores, failing)
    variables = {name: item for part in conditions.parts for name, item in part.variables.items()}
    rows = []
    for name, variable in variables.items():
        if variable.categories:
            values, weights = variable.support.table if variable.support else ((), ())
            bins, typical = pd.factorize(points.columns[name])[0], values[int(np.argmax(weights))]
        else:
            edges = variable.quantile(np.arange(1, _BINS) / _BINS).astype(float)
            numbers = points.columns[name].astype(float)
            bins = np.searchsorted(edges, numbers) + np.searchsorted(edges, numbers, side="right")
            typical = variable.quantile(np.array([0.5]))[0]
        distance = np.abs(np.bincount(bins, given_failure - points.weights)).sum() / 2
        rows.append((name, distance, typical, row_of(worst, 0)[name]))
    table = pd.DataFrame(rows, columns=["variable", "importance", "typical", "at_failure"])
    return table.sort_values("importance", ascending=False, ignore_index=True)


def _design_point(fit: Fit, design: Tensor, scores: np.ndarray, failing: np.ndarray) -> Columns:
    """The likeliest conditions that more likely fail than not, or else come nearest to that."""
    rng = np.random.default_rng(fit.seed)

    def best(scores: np.ndarray, failing: np.ndarray) -> np.ndarray:
        return scores[np.lexsort([(scores**2).sum(axis=1), -np.minimum(failing, np.log(0.5))])[0]]

    def at(scores: np.ndarray) -> Points:
        return points_at(fit, scores, np.zeros(len(scores)))

    point = best(scores, failing)
    for step in _STEPS:
        tried = np.vstack([point, point + step * rng.standard_normal((_TRIES, len(point)))]).clip(
            -8, 8
        )
        point = best(tried, log_failing(fit, design, at(tried))[0])
    return at(point[None]).columns
