"""Trends, powers and main effects: gradients, every path that uses them, and what they buy."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.environment import Layout
from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.factors import solve_together
from botorch_ptr.models.members import SinhWarp
from botorch_ptr.models.mixture import GPMixture
from botorch_ptr.models.powers import Features, Powers, Region
from botorch_ptr.models.regression import Regression
from botorch_ptr.models.structure import AdditiveKernel, PolynomialKernel, PowerLawKernel
from botorch_ptr.posterior.ensemble import EnsemblePosterior
from tests.support.members import member_kernel

LOWER, UPPER = np.array([1.0, -1.0, 0.5]), np.array([4.0, 1.0, 2.0])
CENTER, WIDTHS = (LOWER + UPPER) / 2, UPPER - LOWER
STRUCTURES = [PolynomialKernel, PowerLawKernel, AdditiveKernel]


def spread(n, seed, lower=LOWER, upper=UPPER):
    return stats.qmc.scale(stats.qmc.LatinHypercube(len(lower), rng=seed).random(n), lower, upper)


ROWS = spread(25, 0)
VALUES = ROWS[:, 0] ** 2 / ROWS[:, 2] + np.sin(3 * ROWS[:, 1])
INPUTS = Inputs(ROWS, WIDTHS, [[0], [1], [2]], box=Region.between(LOWER, UPPER))
DESIGNS, POINTS = spread(40, 1)[:, :1], spread(32, 2)[:, 1:]


def member_of(structure, nu=2.5):
    """Hyperparameters away from any mode, at which every term counts."""
    evidence = Regression(structure(INPUTS, nu), VALUES, 1e-3)
    scaled = np.random.default_rng(3).normal(0, 0.5, len(evidence.prior_mean))
    theta = evidence.prior_mean + evidence.prior_std * scaled
    return evidence.member(theta, INPUTS, VALUES), evidence.kernel, theta[:-1]


def mixture(*members):
    return GPMixture(torch.tensor(ROWS), members, np.ones(len(members)), SinhWarp())


def dense_posterior(member, designs, points):
    cells = np.hstack([np.repeat(designs, len(points), 0), np.tile(points, (len(designs), 1))])
    cross = member_kernel(member, ROWS, cells)
    solved = np.linalg.solve(member_kernel(member, ROWS, ROWS) + np.diag(member.noise), cross)
    mean = member.mean + solved.T @ (member.targets - member.mean)
    return mean, member_kernel(member, cells, cells) - cross.T @ solved


def process_of(member, points=POINTS):
    layout = Layout(ptr.Environment(points), 3, torch.device("cpu"))
    return mixture(member).read(layout, torch.float64)[0].process(0, 0)


@pytest.mark.parametrize("nu", [1.5, 2.5, math.inf])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_gradients_match_finite_differences(structure, nu):
    rows = np.column_stack([ROWS, np.eye(2)[np.arange(25) % 2]])
    inputs = Inputs(rows, np.r_[WIDTHS, 1, 1], [[0], [1], [2], [3, 4]])
    evidence = Regression(structure(inputs, nu), VALUES, 0.01)
    point = np.random.default_rng(1).normal(0.2, 0.3, len(evidence.prior_mean))
    steps = 1e-4 * np.eye(len(point))
    expected = [(evidence.loss(point + h)[0] - evidence.loss(point - h)[0]) / 2e-4 for h in steps]
    np.testing.assert_allclose(evidence.loss(point)[1], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("structure", [Kernel, *STRUCTURES])
def test_a_fitted_kernel_carries_over_to_more_runs(structure):
    (member, kernel, theta), rows = member_of(structure), np.vstack([ROWS, spread(9, 5)])
    more = Inputs(rows, WIDTHS, [[0], [1], [2]], box=INPUTS.region)
    expected = member_kernel(member, rows, rows) / VALUES.var()
    np.testing.assert_allclose(kernel.matrix_on(more, theta), expected, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("structure", STRUCTURES)
def test_a_member_has_the_kernel_that_was_fitted(structure):
    member, kernel, theta = member_of(structure)
    fitted = VALUES.var() * kernel.matrix(theta)[0]
    np.testing.assert_allclose(member_kernel(member, ROWS, ROWS), fitted, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("fused", ["0", "1"])
@pytest.mark.parametrize("nu", [2.5, math.inf])
@pytest.mark.parametrize("structure", STRUCTURES)
def test_every_path_matches_the_dense_solve(structure, nu, fused, monkeypatch):
    monkeypatch.setenv("BOTORCH_PTR_FUSED", fused)
    member, X = member_of(structure, nu)[0], torch.tensor(DESIGNS)
    (mean, covariance), process = dense_posterior(member, DESIGNS, POINTS), process_of(member)
    rows = process.layout.grid(X).flatten(0, 1)
    for moments in (
        process.surface(X),
        process.surface(X.clone().requires_grad_()),
        process_of(member, POINTS[:3]).surface_on(process.layout, X),
        process.marginals(rows),
    ):
        np.testing.assert_allclose(moments.mean.detach().flatten(), mean, atol=1e-8)
        np.testing.assert_allclose(moments.variance.detach().flatten(), covariance.diagonal(), 1e-6)
    np.testing.assert_allclose(process.covariance(rows[:9], rows), covariance[:9], atol=1e-9)
    crossed = process.surface_covariance(X, rows[:2], torch.eye(2).double()).movedim(1, 0)
    np.testing.assert_allclose(crossed.flatten(1), covariance[:2], atol=1e-9)
    assert (process.surface_bound(X, 0.5).variance.flatten().numpy() > covariance.diagonal()).all()


@pytest.mark.slow
@pytest.mark.parametrize("structure", STRUCTURES)
def test_draws_have_the_posteriors_moments_where_the_trend_carries_the_doubt(structure):
    member, designs, points = member_of(structure)[0], np.array([[0.7], [9.0]]), 3 * POINTS[:3]
    mean, covariance = dense_posterior(member, designs, points)
    deviations, generator = np.sqrt(covariance.diagonal()), torch.Generator().manual_seed(0)
    process, X = process_of(member, points), torch.tensor(designs)
    paths = torch.stack([process.feature_path(generator)(X) for _ in range(400)])
    for draws, tolerance in [(process.grid_draws(X, 8000, generator), 0.06), (paths, 0.25)]:
        scores = (draws.flatten(1).numpy() - mean) / deviations
        np.testing.assert_allclose(scores.mean(axis=0), 0, atol=tolerance)
        expected = covariance / np.outer(deviations, deviations)
        np.testing.assert_allclose(np.cov(scores.T), expected, atol=tolerance)


def test_members_of_all_structures_work_in_one_batch_and_survive_saving():
    model = mixture(*(member_of(structure)[0] for structure in [Kernel, *STRUCTURES]))
    layout, rows = Layout(ptr.Environment(POINTS), 3, torch.device("cpu")), torch.tensor(ROWS)
    new, apart = 2 * rows[:18].view(2, 9, 3) - 1.5, model.read(layout, torch.float64)[0]
    loaded = ptr.fit_model(rows[:4], rows[:4, :1], members=1)
    loaded.load_state_dict(model.state_dict())
    for other in [
        EnsemblePosterior(layout, solve_together(rows, model.members), lambda: apart),
        loaded.read(layout, torch.float64)[0],
        pickle.loads(pickle.dumps(apart)),
    ]:
        for call in [
            lambda posterior: posterior.marginals(new),
            lambda posterior: posterior.covariance(new[0], new[:, :4]),
            lambda posterior: posterior.noise(new),
            lambda posterior: posterior.scale,
        ]:
            torch.testing.assert_close(call(other), call(apart), atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("logarithmic", [False, True])
@pytest.mark.parametrize("bend", [-3.0, 0.0, 2.0])
def test_a_power_rises_smoothly_through_zero_and_beyond(bend, logarithmic):
    region = Region(np.ones(1), np.full(1, 4.0), np.log([4.0]), np.array([logarithmic]))
    table = Powers(region, ROWS[:, :1]).table(np.array([bend]))
    features = Features(np.zeros(1), table, torch.device("cpu"))
    x = 1e-3 * torch.linspace(-9, 9, 36_001, dtype=torch.float64).sinh()[:, None]
    x = (8 * x)[x[:, 0] < 0.7] if logarithmic else x
    slopes = features(x).diff(dim=0) / x.diff(dim=0)
    assert (slopes > 0).all() and (slopes[1:] / slopes[:-1]).log().abs().max() < 0.02
    np.testing.assert_allclose(features(x.new_tensor([[1.0], [4.0]])), [[1.0], [4.0]])


def test_an_input_that_was_ever_negative_gets_no_power():
    rows = ROWS.copy()
    rows[0, 2] = -0.1
    assert Powers(INPUTS.region, rows).columns.tolist() == [0]


def errors_and_scores(f, lower, upper, n):
    rows, new = (torch.tensor(spread(k, k, lower, upper)) for k in (n, 300))
    model = ptr.fit_model(rows, f(rows), bounds=torch.tensor(np.stack([lower, upper])))
    posterior = model.posterior(new.unsqueeze(-2))
    errors = posterior.mean.flatten() - f(new)
    return model, errors, errors / posterior.variance.flatten().sqrt()


def test_a_product_of_seven_powers_is_learned_from_sixteen_runs():
    def f(rows):
        return (rows ** rows.new_tensor([3, -1, 0.5, 1, -2, 1, -0.5])).prod(dim=-1)

    lower, upper = np.full(7, 2.0), np.full(7, 3.0)
    model, errors, scores = errors_and_scores(f, lower, upper, 16)
    assert errors.abs().median() < 0.03 * f(torch.tensor(spread(300, 0, lower, upper))).std()
    assert len(model.mode.powers) == 7 and (scores.abs() < 2).double().mean() > 0.9


def test_a_clipped_product_of_powers_gets_its_trend():
    def f(rows):
        return (rows ** rows.new_tensor([2, -1, 0.5, 1])).prod(dim=-1)

    lower, upper = np.full(4, 1.0), np.full(4, 2.0)
    rows, new = (torch.tensor(spread(k, k, lower, upper)) for k in (30, 300))
    bounds, kinds = torch.tensor(np.stack([lower, upper])), [ptr.Clipped(upper=3.5)]
    model = ptr.fit_model(rows, f(rows).clamp_max(3.5), bounds=bounds, kinds=kinds)
    errors = (model.posterior(new.unsqueeze(-2)).mean.flatten() / f(new) - 1).abs()
    assert len(model.mode.powers) == 4 and errors[f(new) > 3.5].median() < 0.02


def test_a_sum_of_three_waves_is_learned_from_runs_too_few_to_fill_their_box():
    def f(rows):
        return (4 * rows[:, 0]).sin() + (6 * rows[:, 1]).cos() + (8 * rows[:, 2]).sin()

    model, errors, scores = errors_and_scores(f, LOWER, UPPER, 45)
    assert errors.abs().median() < 1e-3 and model.warp == SinhWarp()
    assert len(model.mode.variances) == 4 and (scores.abs() < 2).double().mean() > 0.9


def test_a_wave_keeps_the_stationary_kernel():
    model, *_ = errors_and_scores(lambda r: (9 * r[:, 0]).sin() * r[:, 2].cos(), LOWER, UPPER, 60)
    assert not len(model.mode.trend_variances)


@pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")
@pytest.mark.parametrize(
    "f, law, spec, truth",
    [
        (torch.mul, stats.weibull_min(3), ptr.Above(0.15), stats.weibull_min(3).cdf(0.1)),
        (torch.div, stats.lognorm(0.5), ptr.Below(12.0), stats.lognorm(0.5).cdf(0.125)),
        (torch.mul, stats.norm(4, 1), ptr.Above(0.0), stats.norm.sf(4)),
    ],
)
def test_a_power_law_holds_far_below_the_runs(f, law, spec, truth):
    levels = spread(20, 0, np.zeros(2), np.ones(2))
    rows = torch.tensor(np.column_stack([1 + levels[:, 0], law.ppf(levels[:, 1])]))
    model = ptr.fit_model(rows, f(*rows.T))
    measure = ptr.PTRMeasure(model, ptr.Environment.from_distributions([law]), spec)
    assert len(model.mode.powers) == 2
    assert ptr.failure_probability(measure, [1.5]).mean.item() == pytest.approx(truth, rel=0.3)


def test_a_run_at_zero_rules_out_a_power_however_it_rounds():
    lower = np.random.default_rng(0).uniform(0.1, 10, 200)
    region = Region.between(lower, 3.7 * lower + 1)
    assert len(Powers(region, np.stack([lower, 1e-6 * lower])).columns) == 200
    assert len(Powers(region, np.stack([lower, 0 * lower])).columns) == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_power_law_stays_finite_where_an_input_turns_negative(dtype):
    X = 1 + torch.rand(20, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = ptr.fit_model(X.to(dtype), X.prod(dim=-1, keepdim=True).to(dtype))
    posterior = model.posterior(torch.tensor([[[1.5, -0.1]], [[1.5, -1.0]]], dtype=dtype))
    parts = posterior.mean, posterior.variance, posterior.rsample(torch.Size([64]))
    assert len(model.mode.powers) and all(part.isfinite().all() for part in parts)
    assert (posterior.variance.sqrt() > (posterior.mean - -0.15).abs()).all()
