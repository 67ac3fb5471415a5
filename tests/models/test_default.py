import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.models.mixture import GPMixture
from botorch_ptr.models.outliers import gross_outliers

X = torch.linspace(0.1, 0.9, 9, dtype=torch.float64).unsqueeze(-1)
TRUTH = 0.5 + 0.3 * torch.sin(4 * X[:, 0])


def rows(n=40, d=2):
    return torch.quasirandom.SobolEngine(d, scramble=True, seed=0).draw(n, dtype=torch.float64)


def margin(train_X):
    return 0.5 + 0.3 * torch.sin(4 * train_X[:, 0]) - train_X[:, -1]


def with_outliers(y):
    return torch.where(y < -0.45, -1e9, y)


@pytest.mark.parametrize(
    "shape, threshold",
    [
        (lambda y: y, 0.0),
        (lambda y: torch.exp(12 * y), 1.0),
        (lambda y: torch.sinh(10 * y), 0.0),
        (lambda y: torch.minimum(y, 0.3 - y / 4), 0.0),
        (with_outliers, 0.0),
    ],
    ids=["plain", "skewed", "heavy tails", "kink", "outliers"],
)
def test_awkward_outcomes_give_the_same_probabilities(shape, threshold):
    model = ptr.fit_model(rows(), shape(margin(rows())), spec=threshold)
    environment = ptr.Environment.from_distributions([stats.uniform()], 512)
    mean, (lower, upper) = ptr.PTRMeasure(model, environment, threshold).summarize(X)
    torch.testing.assert_close(mean, TRUTH, atol=0.03, rtol=0)
    assert ((lower <= TRUTH) & (upper >= TRUTH)).sum() >= 8


def test_irrelevant_variables_are_found():
    model = ptr.fit_model(100 * rows(d=8), margin(rows(d=8)))
    designs = 100 * torch.cat([X, torch.rand(9, 6, dtype=torch.float64)], dim=-1)
    environment = ptr.Environment.from_distributions([stats.uniform(0, 100)])
    torch.testing.assert_close(
        ptr.PTRMeasure(model, environment, 0.0)(designs).mean, TRUTH, atol=0.02, rtol=0
    )


def test_each_output_uses_the_runs_that_measured_it():
    train_Y = torch.stack([margin(rows()), rows()[:, 1]], dim=-1)
    train_Y[::3, 1] = torch.nan
    model = ptr.fit_model(rows(), train_Y)
    environment = ptr.Environment.from_distributions([stats.uniform()])
    found = ptr.PTRMeasure(model, environment, [0.0, 0.1])(X).mean
    torch.testing.assert_close(found, TRUTH - 0.1, atol=0.01, rtol=0)
    assert model.posterior(rows()).mean.shape == (40, 2)


def test_leave_one_out_matches_leaving_one_out():
    model = ptr.fit_model(rows(9), margin(rows(9)), members=1, noise=0.05)
    (member,), (mean, deviation) = model.members, model.leave_one_out()
    rest = type(member)(**vars(member) | {"targets": member.targets[1:], "noise": member.noise[1:]})
    other = type(model)(rows(9)[1:], [rest], [1], model.warp)
    expected = other.posterior(rows(9)[:1], observation_noise=True)
    assert (mean[0], deviation[0] ** 2) == pytest.approx(
        (expected.mean.item(), expected.variance.item())
    )


@pytest.mark.parametrize("threshold", [-50.0, 50.0])
def test_a_continuous_environment_never_gives_certainty(threshold):
    model = ptr.fit_model(rows(), margin(rows()))
    environment = ptr.Environment.from_distributions([stats.uniform()])
    lower, upper = ptr.PTRMeasure(model, environment, threshold).credible_interval(X)
    assert ((upper - lower > 1e-3) & (upper - lower < 0.02)).all()


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_intervals_hold_the_error_of_few_points_of_w(dimension):
    train_X = 8 * rows(40, 1 + dimension) - 4
    model = ptr.fit_model(
        train_X, train_X[:, 0] - train_X[:, 1:].sum(-1) / dimension**0.5, members=1
    )
    hits = []
    for seed in range(20):
        environment = ptr.Environment.from_distributions([stats.norm()] * dimension, 32, seed=seed)
        lower, upper = ptr.PTRMeasure(model, environment, 0.0).credible_interval(4 * X - 2)
        truth = torch.special.ndtr(4 * X[:, 0] - 2)
        hits.append((lower <= truth) & (truth <= upper))
    assert torch.cat(hits).double().mean() > 0.92


def test_runs_that_crowd_around_a_limit_do_not_make_the_first_ones_outliers():
    values = np.r_[np.linspace(-2, 2, 6), np.linspace(-1e-5, 1e-5, 60), 1e4]
    assert gross_outliers(values, (0.0, np.inf)).nonzero()[0].tolist() == [66]


def test_runs_that_gather_in_a_calm_region_do_not_narrow_the_intervals_elsewhere():
    def f(rows):
        return rows[:, 1] + rows[:, 0] ** 3 * torch.sin(9 * rows[:, 0] + 7 * rows[:, 1])

    train_X = torch.cat([rows(10), rows(70)[10:] * torch.tensor([0.3, 1.0])])
    model, elsewhere = ptr.fit_model(train_X, f(train_X)), 0.5 + rows(200) / 2
    posterior = model.posterior(elsewhere.unsqueeze(-2))
    scores = (posterior.mean.flatten() - f(elsewhere)) / posterior.variance.flatten().sqrt()
    assert (scores.abs() < 2).double().mean() > 0.7  # A stationary GP alone covers a third.


def test_widening_scales_the_doubt_and_keeps_the_mean():
    model = ptr.fit_model(rows(12), margin(rows(12)), noise=0.05, members=1)
    wider = GPMixture(model.train_X, [model.members[0].widened(3.0)], [1.0], model.warp)
    before, after = (each.posterior(rows(20)) for each in (model, wider))
    torch.testing.assert_close(after.mean, before.mean)
    torch.testing.assert_close(after.variance, 9 * before.variance)
