"""A table of an ensemble against the same ensemble summed in full and drawn member by member."""

from dataclasses import replace

import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.measure import intervals
from botorch_ptr.measure.tables import table_of
from tests.support.oracles import cells

LAWS = [stats.norm(0.5, 0.15)] * 2
DESIGNS = torch.linspace(0, 1, 12, dtype=torch.float64)[:, None]
SAMPLED = ptr.Environment.from_distributions(LAWS, 512, seed=0)


def fitted(runs=24, outputs=1, noise=0.0, breaks=False, **options):
    rows = torch.quasirandom.SobolEngine(3, True, seed=0).draw(runs, dtype=torch.float64)
    x, u, v = rows.T
    Y = torch.stack([(3 * x).sin() - (2 * u - x) ** 2 + 0.5 * (5 * v).cos(), x + u * v], dim=-1)
    Y = Y + noise * torch.randn(Y.shape, generator=torch.Generator().manual_seed(0))
    if breaks:
        options["broken"] = v > 0.75
    return ptr.fit_model(rows, Y[:, :outputs], **options)


CASES = {
    "above": lambda: (fitted(), SAMPLED, ptr.Above(0.0)),
    "below": lambda: (fitted(), SAMPLED, ptr.Below(0.0)),
    "between": lambda: (fitted(), SAMPLED, ptr.Between(-0.3, 0.4)),
    "two specs": lambda: (fitted(outputs=2), SAMPLED, [ptr.Above(-0.2), ptr.Below(0.9)]),
    "scatter": lambda: (fitted(40, noise=0.2, scatter=[0]), SAMPLED, ptr.Between(-0.3, 0.6)),
    "a worst case": lambda: (fitted(), SAMPLED.within(0.1), ptr.Above(0.0)),
    "exact points": lambda: (fitted(), ptr.Environment(SAMPLED.points), ptr.Above(0.0)),
    "tolerances": lambda: (
        fitted(),
        ptr.Environment.from_tolerances({0: stats.norm(0, 0.05)}, LAWS, 512, seed=0),
        ptr.Above(0.0),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_a_table_agrees_with_the_whole_ensemble(case, monkeypatch):
    measure = ptr.PTRMeasure(*CASES[case]())
    table = table_of(measure).limits(DESIGNS, 0.025)
    monkeypatch.setattr(
        intervals, "INTEGRATION", replace(intervals.INTEGRATION, draws=(4096, 4096))
    )
    lower, upper = measure.credible_interval(DESIGNS)
    width = upper - lower
    assert width.max() > 0.04
    assert ((table.mean - measure(DESIGNS).mean).abs() <= 0.05 * width + 1e-6).all()
    assert ((table.lower - lower).abs() <= 0.25 * width + 1e-3).all()
    assert ((table.upper - upper).abs() <= 0.25 * width + 1e-3).all()
    assert (table.upper - table.lower).sum() / width.sum() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("case", CASES)
def test_a_table_bounds_deviations_as_the_whole_ensemble_does(case):
    measure = ptr.PTRMeasure(*CASES[case]())
    found, expected = (
        source.tight_estimate(DESIGNS).gamma2.sqrt()
        for source in (table_of(measure), measure.belief)
    )
    assert expected.max() > 0.01
    torch.testing.assert_close(found, expected, rtol=0.15, atol=1e-3)


def test_a_tables_mean_on_exact_points_is_that_of_the_members_normals():
    model, environment, spec = CASES["exact points"]()
    means, variances, _ = model.member_normals(cells(environment, DESIGNS).unsqueeze(-2))
    chances = stats.norm.sf(model.warp(0.0), means[..., 0], variances[..., 0, 0].sqrt())
    expected = model.weights @ chances.mean(axis=-1)
    found = table_of(ptr.PTRMeasure(model, environment, spec)).means(DESIGNS)
    assert found.numpy() == pytest.approx(expected, abs=1e-9)


def test_a_design_has_the_same_numbers_in_any_table():
    table = table_of(ptr.PTRMeasure(*CASES["above"]()))
    whole, part = (torch.stack(table.limits(X, 0.025)) for X in (DESIGNS, DESIGNS[3:6]))
    torch.testing.assert_close(whole[:, 3:6], part, atol=1e-5, rtol=0)


def test_designs_that_are_sure_have_a_table_too():
    summary = table_of(ptr.PTRMeasure(fitted(), SAMPLED, ptr.Above(-1e9))).limits(DESIGNS, 0.025)
    assert (summary.mean == 1).all()
    assert ((summary.lower > 0.99) & (summary.lower < 1)).all()


def test_designs_that_are_drawn_apart_are_independent():
    measure = ptr.PTRMeasure(*CASES["above"]())
    twins = DESIGNS[[5, 5]]
    draws, _ = table_of(measure).draw_apart(twins, 1025, torch.Generator().manual_seed(0))
    assert draws.shape == (2, 1025)
    assert draws.corrcoef()[0, 1].abs() < 0.1
    assert 0.85 < draws.std() / measure.sample(twins[:1], 2000, seed=0).std() < 1.15


def test_one_gp_needs_no_table():
    assert table_of(ptr.PTRMeasure(fitted().most_probable(), SAMPLED, 0.0)) is None


def test_broken_parts_are_drawn_member_by_member():
    """With the most probable GP's correlations, a lower limit was too high by 0.3 of the width."""
    measure = ptr.PTRMeasure(fitted(48, breaks=True), SAMPLED, ptr.Above(0.0))
    assert table_of(measure) is None and table_of(ptr.PTRMeasure(fitted(48), SAMPLED, 0.0))


@pytest.mark.slow
def test_a_fit_of_few_runs_is_drawn_member_by_member():
    """Its most probable GP ignores w. With that one's correlations, the limit came out at 0.99."""
    rows = torch.quasirandom.SobolEngine(3, True, seed=0).draw(7, dtype=torch.float64)
    y = (3 * rows[:, 0]).sin() + 0.02 * rows[:, 1]
    environment = ptr.Environment.from_distributions(LAWS, 1024, seed=0)
    measure = ptr.PTRMeasure(ptr.fit_model(rows, y), environment, float(y.min() - 0.1 * y.std()))
    X = torch.linspace(0, 1, 10, dtype=torch.float64)[:, None]
    most = ptr.failure_probability(measure, X).interval.upper[8]
    assert (1 - measure.sample(X[8:9], 2000, seed=0) > most).double().mean() < 0.05


def test_a_worst_case_on_exact_points_still_reaches_one():
    environment = ptr.Environment(SAMPLED.points[:25]).within(0.2)
    measure = ptr.PTRMeasure(fitted(), environment, ptr.Above(-0.6))
    X = torch.linspace(0.3, 0.9, 40, dtype=torch.float64)[:, None]
    sure = measure.sample(X, 1000, seed=0).quantile(0.9, dim=0) > 0.99
    assert sure.sum() > 10
    assert (table_of(measure).limits(X, 0.025).upper[sure] == 1).all()
