"""Checks of a fit against its runs, and the reasons that they give to doubt an answer."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from botorch_ptr.measure.tails import log_failing, tail_environment
from botorch_ptr.models.mixture import GPMixture
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.fit import Fit
from botorch_ptr.tuning import DOUBTS, INTEGRATION

COLUMNS = ["id", "outcome", "value", "predicted", "low", "high", "z", "chance_of_verdict"]
_Z_95 = 1.96
_SURPRISING = f"abs(z) > {DOUBTS.surprising_z} and chance_of_verdict < {DOUBTS.surprising_chance}"


def leave_one_out(fit: Fit) -> pd.DataFrame:
    """A row for each run and outcome. It is empty for a model of the user's own."""
    tables = []
    for name in fit.question.outcomes:
        if not isinstance(model := fit.regression(name).best(), GPMixture):
            continue
        known, spec = np.isfinite(fit.values[name]), fit.spec(name)
        values, (mean, deviation) = fit.values[name][known], model.leave_one_out()
        lower, upper = (special.ndtr((model.warp(h) - mean) / deviation) for h in spec.limits)
        columns = [
            np.array([trial.id for trial in fit.trials])[known],
            name,
            values,
            *(model.warp.inverse(mean + z * deviation) for z in (0, -_Z_95, _Z_95)),
            (model.warp(values) - mean) / deviation,
            np.where(spec.passes(values), upper - lower, 1 - upper + lower),
        ]
        tables.append(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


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
                "left out of the model. If they are real, give them a number just beyond the "
                "others."
            )


def _unseen_failures(answers: Answers) -> Iterator[str]:
    fit = answers.fit
    if not fit.question.conditions.limits or not answers.policy.choose().measures.in_the_tails:
        return
    conditions, design = fit.question.conditions, answers.policy.choose().design
    measure = answers.policy.measures.search
    environment = tail_environment(measure, design, INTEGRATION.report_points, fit.seed)
    points = fit.encoding.points_of(environment)
    moved = conditions.runnable(points.columns, {})
    beyond = np.zeros(len(points.weights), dtype=bool)
    for name in conditions.limits:
        beyond |= moved[name] != points.columns[name]
    failures = points.weights * np.exp(log_failing(measure, design, environment)[0])
    if failures[beyond].sum() >= failures.sum() / 2:
        yield (
            f"Most of the predicted failures lie beyond the limits on {list(conditions.limits)}, "
            "where nothing can be run. The failure probability is an extrapolation, and may be as "
            f"high as {failures[~beyond].sum() + points.weights[beyond].sum():.1e}."
        )


def _misfits(fit: Fit) -> Iterator[str]:
    for name, runs in leave_one_out(fit).groupby("outcome", sort=False):
        if len(runs) < DOUBTS.least_runs or runs["value"].nunique() == 1:
            continue
        surprises = runs.query(_SURPRISING)["id"].tolist()
        if runs["predicted"].rank().corr(runs["value"].rank()) < DOUBTS.least_correlation:
            yield (
                f"The model can hardly predict {name!r} from the other runs. It may be mostly "
                "noise, or depend on something that is not a variable. Add runs or that variable."
            )
        elif len(surprises) > DOUBTS.most_surprises * len(runs):
            yield (
                f"The model does not fit {name!r}: without them, it would have been sure of the "
                f"wrong verdict on the trials {surprises[:12]}. Check those for mistakes. If they "
                "are right, the outcome has jumps, and the intervals may be too narrow."
            )


def _beyond_the_runs(fit: Fit) -> Iterator[str]:
    columns, weights, _ = fit.question.conditions.points(INTEGRATION.report_points, seed=0)
    for name in fit.question.conditions.variables:
        axis, values = fit.encoding.axes[name], columns[name]
        likely, tried = axis.encode(values), axis.encode(fit.runs[name])
        low, high = tried.min(axis=0), tried.max(axis=0)
        margin = DOUBTS.margin * (high - low) + 1e-9
        beyond = ((likely < low - margin) | (likely > high + margin)).any(axis=1)
        if (mass := weights[beyond].sum()) <= DOUBTS.most_mass_beyond:
            continue
        if fit.question.variables[name].categories:
            extent = f"no run used {', '.join(map(repr, dict.fromkeys(values[beyond])))}"
        else:
            extent = f"the runs cover {np.min(fit.runs[name]):.4g} to {np.max(fit.runs[name]):.4g}"
        yield (
            f"{mass:.0%} of the distribution of {name!r} lies beyond the data: {extent}. There "
            "the answer is an extrapolation. Add runs under those conditions."
        )
