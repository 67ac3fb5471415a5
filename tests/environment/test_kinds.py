"""Sampled, importance-weighted, ambiguous and toleranced environments in a plain loop."""

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import botorch_ptr as ptr
from tests.support.examples import tensor


@pytest.fixture(scope="module")
def model():
    """Knows f = x − w almost exactly."""
    rows = 16 * torch.quasirandom.SobolEngine(2, True, 0).draw(32, dtype=torch.float64) - 8
    return ptr.fit_model(rows, rows[:, 0] - rows[:, 1], members=1)


def test_importance_weights_are_not_normalized(model):
    points = stats.norm(4.5).rvs(2000, random_state=0)
    log_ratios = stats.norm.logpdf(points) - stats.norm(4.5).logpdf(points)
    measure = ptr.PTRMeasure(
        model, ptr.Environment.from_importance_samples(points, log_ratios), 0.0
    )
    mean, (lower, upper) = measure.summarize([[4.5]])
    estimate = np.exp(log_ratios) * (points > 4.5)
    assert 1 - mean.item() == pytest.approx(estimate.mean(), rel=0.02)
    assert 1 - measure.sample([[4.5]], 8, seed=0).mean().item() == pytest.approx(
        estimate.mean(), rel=0.03
    )
    assert 1 - upper < stats.norm.sf(4.5) < 1 - lower < 1.25 * estimate.mean()


def test_a_sample_of_conditions_gives_intervals_that_cover(model):
    hits = []
    for seed in range(60):
        environment = ptr.Environment.from_samples(stats.norm.rvs(size=25, random_state=seed))
        lower, upper = ptr.PTRMeasure(model, environment, 0.0).credible_interval([[1.0]])
        hits.append(bool(lower < stats.norm.cdf(1) < upper))
    assert np.mean(hits) > 0.88


@pytest.mark.parametrize("rho", [0.1, 0.7])
@pytest.mark.parametrize("x", [-1.5, 0.5, 2.5, 3.5])
def test_the_worst_case_is_that_of_a_linear_program(model, rho, x):
    points, weights, k = np.arange(-2.0, 4), np.array([0.1, 0.3, 0.2, 0.25, 0.15, 0]), 6
    # The variables are q and bounds on |q − p|.
    eye, total = np.eye(k), np.r_[np.zeros(k), np.ones(k)]
    limits = np.block([[eye, -eye], [-eye, -eye], [total]]), np.r_[weights, -weights, rho]
    worst = optimize.linprog(np.r_[points < x, np.zeros(k)], *limits, [1 - total], [1]).fun
    measure = ptr.PTRMeasure(model, ptr.Environment(points, weights).within(rho), 0.0)
    found = [measure([[x]]).mean, *measure.credible_interval([[x]]), measure.sample([[x]], 1)]
    assert [value.item() for value in found] == pytest.approx([worst] * 4, abs=1e-6)


@pytest.mark.parametrize(
    "tolerances, others, spread",
    [
        ({0: stats.norm(0, 0.5)}, [stats.norm()], np.hypot(0.5, 1)),
        ({0: ptr.Relative(stats.norm(0, 0.5))}, [stats.norm()], np.hypot(0.75, 1)),
        ({0: stats.norm(0, 1), 1: stats.norm(0, 2)}, [], np.hypot(1, 2)),
    ],
)
def test_tolerances_move_the_models_inputs(model, tolerances, others, spread):
    environment = ptr.Environment.from_tolerances(tolerances, others, n=1024, seed=0)
    design = tensor([[1.5] if others else [1.5, 0.0]])
    for kind in (ptr.PTRUpperConfidenceBound, ptr.PTRThompsonSampling):
        acqf = kind(model, environment, 0.0)
        assert acqf.measure(design).mean.item() == pytest.approx(
            stats.norm.cdf(1.5 / spread), abs=0.006
        )
        rows, _ = ptr.optimize_two_stage(acqf, choices=design, q=2)
        assert (rows[:, 0] - rows[:, 1]).abs().max() < 0.1 and len(rows.unique(dim=0)) == 2


def test_a_copula_keeps_its_marginals_and_rank_correlation():
    copula = ptr.GaussianCopula([stats.expon(), stats.beta(2, 5)], [[1, -0.6], [-0.6, 1]])
    points = ptr.Environment.from_distributions([copula, stats.norm()], 2048, seed=0).points.numpy()
    assert stats.kstest(points[:, 1], stats.beta(2, 5).cdf).statistic < 0.01
    ranks = stats.spearmanr(points).statistic
    assert [ranks[0, 1], ranks[0, 2]] == pytest.approx([6 / np.pi * np.arcsin(-0.3), 0], abs=0.01)


@pytest.mark.slow
def test_the_cost_lookahead_runs_near_the_cheapest_reliable_design():
    rows = tensor([[0, -2], [4, 2], [2, 0], [0, 2], [4, -2]])
    environment = ptr.Environment.from_distributions([stats.norm()], seed=0)
    choices = torch.linspace(0, 4, 81).double()[:, None]
    for _ in range(8):
        model = ptr.fit_model(rows, (rows[:, 0] - rows[:, 1]).tanh(), members=1)
        acqf = ptr.PTRCostLookahead(model, environment, 0.0, 0.9, lambda X: X[:, 0], choices)
        rows = torch.cat([rows, ptr.optimize_two_stage(acqf)[0]])
    reliable = choices[acqf.measure.credible_interval(choices).lower > 0.9]
    assert 0 <= reliable.min() - stats.norm.ppf(0.9) < 0.15


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ptr.GaussianCopula([stats.norm()] * 2, [[4, 1], [1, 4]]), "covariance"),
        (lambda: ptr.GaussianCopula([stats.norm()] * 3, -0.9), "positive semidefinite"),
        (lambda: ptr.Environment([0.0]).within(2), "under 2"),
        (lambda: ptr.Environment.from_importance_samples([0.0, 1.0], [0.0]), "one number for each"),
        (lambda: ptr.Environment.from_tolerances([stats.norm()]), "dict from column"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ptr.InputError, match=message):
        call()
