import numpy as np
import pytest
import torch

import botorch_ptr as ptr
from botorch_ptr import schedules
from botorch_ptr.test_functions import GPDraw
from tests.support import oracles
from tests.support.examples import THRESHOLD, designs, environment, uniform
from tests.support.models import MODELS

SPEC = ptr.Above(THRESHOLD)
NAMES = ["normalized", "matern-5/2", "product", "subclass", "variational"]


@pytest.mark.parametrize("name", NAMES)
def test_draws_have_the_joint_law_of_counted_passes(name):
    model, X = MODELS[name](), designs(4)
    X[1] = X[0] + 0.05
    counted = oracles.counted_draws(model, environment(), SPEC, X, 20_000)
    draws = ptr.PTRMeasure(model, environment(), SPEC).sample(X, 20_000, seed=0).numpy()
    np.testing.assert_allclose(draws.mean(axis=0), counted.mean(axis=0), atol=0.012)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(counted.T), atol=0.005)
    assert np.corrcoef(counted.T)[0, 1] > 0.5


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("level", [0.5, 0.95])
def test_credible_intervals_are_quantiles_of_counted_passes(name, level):
    model, conditions = MODELS[name](), ptr.Environment(uniform(48, 1, seed=2))
    counted = oracles.counted_draws(model, conditions, SPEC, designs(3), 10_000)
    interval = ptr.PTRMeasure(model, conditions, SPEC).credible_interval(designs(3), level)
    # The interval comes from 1,024 draws, and is widened to hold the mean.
    tail, mean = (1 - level) / 2, counted.mean(axis=0)
    error = 3.5 * np.sqrt(tail * (1 - tail) / 1024)
    for end, share, widen in zip(interval, (tail, 1 - tail), (np.minimum, np.maximum), strict=True):
        least, most = widen(np.quantile(counted, [share - error, share + error], axis=0), mean)
        assert ((least - 0.01 <= end.numpy()) & (end.numpy() <= most + 0.01)).all()


def test_seeds_fix_draws_and_leave_the_global_state_alone():
    measure = ptr.PTRMeasure(MODELS["normalized"](), environment(), SPEC)
    state = torch.get_rng_state()
    first, again, other = (measure.sample(designs(), 20, seed=seed) for seed in (1, 1, 2))
    intervals = [measure.credible_interval(designs()) for _ in range(2)]
    assert torch.equal(state, torch.get_rng_state())
    assert torch.equal(first, again) and not torch.equal(first, other)
    torch.testing.assert_close(*intervals, rtol=0, atol=0)
    assert not torch.equal(measure.sample(designs(), 20), measure.sample(designs(), 20))


@pytest.mark.slow
def test_the_papers_intervals_cover_draws_from_the_prior():
    delta, functions, rounds = 0.2, 12, 40
    missed_runs, missed_designs, narrowest = 0, [], np.inf
    for seed in range(functions):
        problem = GPDraw(seed)
        X = problem.choices[2::5]
        truth = problem.true_probability(X)
        rows, missed = torch.zeros(1, 2, dtype=torch.float64), False
        values = problem(rows)
        for t in range(1, rounds + 1):
            beta = schedules.coverage_beta(t, n_designs=len(X), delta=delta)
            model = problem.make_model(rows, values)
            acqf = ptr.PTRStraddle(model, problem.environment, problem.spec, 0.8)
            estimate = acqf.measure(X)
            lower, upper = estimate.interval(beta)
            missed |= bool(((truth < lower - 1e-12) | (truth > upper + 1e-12)).any())
            narrowest = min(narrowest, (upper - lower).min())
            # The guarantee is a union of these Chebyshev bounds, which are far tighter.
            lower, upper = estimate.interval(2.0)
            missed_designs.append((truth < lower - 1e-12) | (truth > upper + 1e-12))
            new, _ = ptr.optimize_two_stage(acqf, choices=X)
            rows, values = torch.cat([rows, new]), torch.cat([values, problem(new)])
        missed_runs += missed
    assert missed_runs <= delta * functions
    assert narrowest < 0.1, "Intervals that hold all of [0, 1] would prove nothing."
    assert torch.cat(missed_designs).double().mean() <= 1 / 2.0


def test_credible_intervals_cover_draws_from_the_prior():
    covered, widths = [], []
    for seed in range(40):
        problem, rows = GPDraw(seed), uniform(10, 2, seed) - 2
        model = problem.make_model(rows, problem(rows))
        X = problem.choices[4::10]
        lower, upper = ptr.PTRMeasure(model, problem.environment, 0.0).credible_interval(X, 0.9)
        truth = problem.true_probability(X)
        covered.append((lower - 1e-9 <= truth) & (truth <= upper + 1e-9))
        widths.append(upper - lower)
    assert 0.85 <= torch.cat(covered).double().mean() <= 0.98
    assert torch.cat(widths).mean() < 0.6
