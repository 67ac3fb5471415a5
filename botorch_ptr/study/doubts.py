"""Reasons to doubt an answer, in plain words."""

from collections.abc import Iterator

import numpy as np

from botorch_ptr.study.diagnostics import leave_one_out
from botorch_ptr.study.fit import Fit

_POINTS = 1024
# Conditions count as beyond the runs when they lie this share of the runs' span outside it.
_MARGIN = 0.25
_MAX_MASS_BEYOND = 0.05
_LEAST_CHECKED, _LEAST_CORRELATION = 15, 0.4
_SURPRISING, _MAX_SURPRISES = "abs(z) > 4 and chance_of_verdict < 0.05", 0.02


def find_doubts(fit: Fit, start_size: int) -> list[str]:
    """Everything that a reader of the answer should be told."""
    fewest = min(map(fit.count, fit.question.outcomes))
    if fewest < start_size:
        return [f"The answer rests on only {fewest} runs. Make at least {start_size} first."]
    return [*_beyond_the_runs(fit), *_misfits(fit)]


def _misfits(fit: Fit) -> Iterator[str]:
    for name, runs in leave_one_out(fit).groupby("outcome", sort=False):
        if len(runs) < _LEAST_CHECKED or runs["value"].nunique() == 1:
            continue
        surprises = runs.query(_SURPRISING)["id"].tolist()
        if runs["predicted"].rank().corr(runs["value"].rank()) < _LEAST_CORRELATION:
            yield (
                f"The model can hardly predict {name!r} from the other runs. It may be mostly "
                "noise, or depend on something that is not a variable. Add runs or that variable."
            )
        elif len(surprises) > _MAX_SURPRISES * len(runs):
            yield (
                f"The model does not fit {name!r}: without them, it would have been sure of the "
                f"wrong verdict on the trials {surprises[:12]}. Check those for mistakes. If they "
                "are right, the outcome has jumps, and the intervals may be too narrow."
            )


def _beyond_the_runs(fit: Fit) -> Iterator[str]:
    columns, weights, _ = fit.question.conditions.points(_POINTS, seed=0)
    for name in fit.question.conditions.variables:
        axis, values = fit.encoding.axes[name], columns[name]
        likely, tried = axis.encode(values), axis.encode(fit.runs[name])
        low, high = tried.min(axis=0), tried.max(axis=0)
        margin = _MARGIN * (high - low) + 1e-9
        beyond = ((likely < low - margin) | (likely > high + margin)).any(axis=1)
        if (mass := weights[beyond].sum()) <= _MAX_MASS_BEYOND:
            continue
        if fit.question.variables[name].categories:
            extent = f"no run used {', '.join(map(repr, dict.fromkeys(values[beyond])))}"
        else:
            extent = f"the runs cover {np.min(fit.runs[name]):.4g} to {np.max(fit.runs[name]):.4g}"
        yield (
            f"{mass:.0%} of the distribution of {name!r} lies beyond the data: {extent}. There "
            "the answer is an extrapolation. Add runs under those conditions."
        )
