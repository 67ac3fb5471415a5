"""Reasons to doubt an answer, in plain words."""

from collections.abc import Iterator

import numpy as np

from botorch_ptr.study.answers import Answers
from botorch_ptr.study.diagnostics import leave_one_out
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.tails import log_failing, tail_points

_POINTS = 1024
# Conditions count as beyond the runs when they lie this share of the runs' span outside it.
_MARGIN = 0.25
_MAX_MASS_BEYOND = 0.05
_LEAST_CHECKED, _LEAST_CORRELATION = 15, 0.4
_SURPRISING, _MAX_SURPRISES = "abs(z) > 4 and chance_of_verdict < 0.05", 0.02


def find_doubts(answers: Answers, start_size: int) -> list[str]:
    """Everything that a reader of the answer should be told."""
    fit = answers.fit
    fewest = min(map(fit.count, fit.question.outcomes))
    if fewest < start_size:
        return [f"The answer rests on only {fewest} runs. Make at least {start_size} first."]
    return [*_beyond_the_runs(fit), *_unseen_failures(answers), *_left_out(fit), *_misfits(fit)]


def _left_out(fit: Fit) -> Iterator[str]:
    for name, marked in fit.left_out.items():
        if ids := [trial.id for trial, out in zip(fit.trials, marked, strict=True) if out]:
            yield (
                f"The trials {ids[:12]} pass {name!r} with an infinite or extreme value, and were "
                "left "
                "out of the model. If they are real, give them a number just beyond the others."
            )


def _unseen_failures(answers: Answers) -> Iterator[str]:
    fit = answers.fit
    if not fit.question.conditions.limits or not answers.choice.measures.in_the_tails:
        return
    conditions, design = fit.question.conditions, fit.features(answers.choice.design)
    points = tail_points(fit, design, _POINTS, fit.seed)
    moved, beyond = conditions.runnable(points.columns, {}), np.zeros(_POINTS, dtype=bool)
    for name in conditions.limits:
        beyond |= moved[name] != points.columns[name]
    failures = points.weights * np.exp(log_failing(fit, design, points)[0])
    if failures[beyond].sum() >= failures.sum() / 2:
        yield (
            f"Most of the predicted failures lie beyond the limits on {list(conditions.limits)}, "
            "where nothing can be run. The failure probability is an extrapolation, and may be as "
            f"high as {failures[~beyond].sum() + points.weights[beyond].sum():.1e}."
        )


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
