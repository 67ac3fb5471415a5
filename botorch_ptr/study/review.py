"""How one design behaves in use, in the user's names and units."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.formulas.nodes import evaluate
from botorch_ptr.measure.drivers import BINS, Failures, bins_between, find_failures
from botorch_ptr.measure.modes import find_modes
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.sampling import draw_outcomes
from botorch_ptr.problem.sources import Points
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.fit import Fit
from botorch_ptr.tuning import ANSWERING, INTEGRATION, MODES
from botorch_ptr.variables import Columns, pick_by_weight, plain_value, row_of, take


@torch.no_grad()
def failure_drivers(fit: Fit, design: Columns) -> pd.DataFrame:
    """A row for each variable and tolerance, the most important first."""
    measure = fit.measure(fit.question.conditions.points(INTEGRATION.search_points, 0))
    failures = find_failures(measure, fit.features(design), fit.seed)
    worst = row_of(points := fit.encoding.points_of(failures.environment).columns, failures.worst)
    rows = [(*own, worst[own[0]]) for own in _importances(fit, points, failures)]
    table = pd.DataFrame(rows, columns=["variable", "importance", "typical", "at_failure"])
    return table.sort_values("importance", ascending=False, ignore_index=True)


@torch.no_grad()
def failure_modes(answers: Answers, design: Columns) -> pd.DataFrame:
    """A row for each spec and each separate way to miss it, the likeliest first."""
    fit, choice, rows = answers.fit, answers.policy.choose(), []
    X, specs = fit.features(design), list(fit.question.specs)
    means = (choice.summarize(X, ANSWERING.level, [i]).mean for i in range(len(specs)))
    chances = [1 - fit.question.conditions.rho / 2 - float(mean) for mean in means]
    least = max(MODES.least_share_of_a_spec * max(chances), INTEGRATION.negligible)
    points = fit.environment(fit.question.conditions.points(INTEGRATION.search_points, 0))
    measure = PTRMeasure(fit.model("mode"), points, list(fit.question.specs.values()))
    for output in (i for i, chance in enumerate(chances) if chance >= least):
        for mode in find_modes(measure.only([output]), X, fit.seed):
            marks = ({}, {}, {}) if mode.is_diffuse else _conditions(fit, mode.failures)
            rows.append((specs[output], mode.share * chances[output], *marks))
    table = pd.DataFrame(rows, columns=["spec", "probability", "conditions", "typical", "shares"])
    return table.sort_values("probability", ascending=False, ignore_index=True)


@torch.no_grad()
def sample_outcomes(fit: Fit, design: Columns, n: int) -> pd.DataFrame:
    """`n` equally likely predictions of each spec's quantity."""
    question, conditions = fit.question, fit.question.conditions
    drawn = conditions.quantile(sobol_uniforms(n, conditions.dimension + 1, fit.seed)[:, 1:])
    environment, X = fit.environment(Points(drawn, np.full(n, 1 / n))), fit.features(design)
    values = conditions.runs(take(design, np.zeros(n, dtype=int)), drawn)
    generator = torch.Generator().manual_seed(fit.seed)
    for name in question.judged:
        belief = PTRMeasure(fit.regression(name).ensemble(), environment, 0.0).belief
        values[name] = draw_outcomes(belief, X, n, generator).cpu().numpy()
    return pd.DataFrame(
        {n: evaluate(question.derived.formula_of(n), values) for n in question.specs}
    )


def _importances(fit: Fit, points: Columns, failures: Failures) -> Iterator[tuple[str, float, Any]]:
    """Each variable's name, importance and typical value."""
    for part in fit.question.conditions.parts:
        for name, variable in part.variables.items():
            typical = variable.quantile(np.array([0.5]))[0]
            if variable.categories and variable.support:
                values, weights = variable.support.table
                bins, typical = pd.factorize(points[name])[0], values[int(np.argmax(weights))]
            else:
                edges = variable.quantile(np.arange(1, BINS) / BINS).astype(float)
                bins = bins_between(edges, points[name].astype(float))
            yield name, failures.importance(bins), typical


def _conditions(fit: Fit, failures: Failures) -> tuple[dict[str, Any], ...]:
    """A mode's marks: their typical values in it and in use, and its share at each category."""
    points = fit.encoding.points_of(failures.environment)
    masses = (failures.shifts + points.weights).clip(min=0)
    ranked = sorted(_importances(fit, points.columns, failures), key=lambda own: -own[1])
    least = max(MODES.least_importance, MODES.importance_share * ranked[0][1]) if ranked else 0
    failing, usual, shares = {}, {}, {}
    for name, _, typical in [own for own in ranked if own[1] >= least][: MODES.most_variables]:
        values, variable = points.columns[name], fit.question.variables.get(name)
        if variable is not None and variable.categories:
            places, labels = pd.factorize(values)
            value = labels[favored := np.bincount(places, failures.shifts).argmax()]
            shares[name] = float(masses[places == favored].sum() / masses.sum())
        else:
            order = values.astype(float).argsort()
            value = values[order][pick_by_weight(masses[order], np.array([0.5]))[0]]
        failing[name], usual[name] = plain_value(value), plain_value(typical)
    return failing, usual, shares
