import math

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.measure.chances import LOG
from tests.support import oracles
from tests.support.examples import THRESHOLD, designs, environment, gp, uniform
from tests.support.models import MODELS

SPECS = [ptr.Above(THRESHOLD), ptr.Below(THRESHOLD), ptr.Between(2.7, 3.4)]


def latent(model, X):
    with torch.no_grad():
        posterior = model.posterior(oracles.cells(environment(), X))
    return posterior.mean.squeeze(-1).numpy(), posterior.variance.squeeze(-1).sqrt().numpy()


@pytest.mark.parametrize("spec", SPECS)
def test_mean_is_and_gamma2_bounds_the_moments_of_counted_passes(spec):
    counted = oracles.counted_draws(gp(), environment(), spec, designs(), 100_000)
    estimate = ptr.PTRMeasure(gp(), environment(), spec)(designs())
    np.testing.assert_allclose(estimate.mean, counted.mean(axis=0), atol=0.005)
    assert (counted.var(axis=0) < estimate.gamma2.numpy()).all()


def test_gamma2_is_the_variance_when_w_takes_one_value():
    one = ptr.Environment([[2.0]])
    counted = oracles.counted_draws(gp(), one, SPECS[0], designs(), 100_000)
    gamma2 = ptr.PTRMeasure(gp(), one, SPECS[0])(designs()).gamma2
    np.testing.assert_allclose(gamma2, counted.var(axis=0), atol=0.004)


@pytest.mark.parametrize("beta, m", [(0, 2), (2, 2), (1.5, 3), (1e6, 7.5)])
def test_interval_is_the_papers(beta, m):
    mean, gamma2 = oracles.moments(gp(), environment(), SPECS[0], designs())
    interval = ptr.PTRMeasure(gp(), environment(), SPECS[0])(designs()).interval(beta, m)
    radius = (beta * gamma2) ** (1 / m)
    np.testing.assert_allclose(torch.stack(interval), [mean - radius, mean + radius], atol=1e-8)


@pytest.mark.parametrize("spec", SPECS)
def test_eta_moves_each_nearby_limit_toward_failing(spec):
    eta, X = 0.12, designs(20)
    mean, deviation = latent(gp(), X)
    lower, upper = (
        np.where(abs(mean - h) < eta, h + side * 2 * eta, h)
        for side, h in zip((1, -1), spec.limits, strict=True)
    )
    chances = stats.norm.cdf(upper, mean, deviation) - stats.norm.cdf(lower, mean, deviation)
    weights = environment().weights.numpy()
    shifted = ptr.PTRMeasure(gp(), environment(), spec, eta=eta)(X)
    np.testing.assert_allclose(shifted.mean, chances @ weights, atol=1e-8)
    np.testing.assert_allclose(shifted.gamma2, (chances * (1 - chances)) @ weights, atol=1e-8)
    assert (ptr.PTRMeasure(gp(), environment(), spec)(X).mean - shifted.mean).max() > 0.05


@pytest.mark.parametrize("spec", [ptr.Above(9.0), ptr.Below(-3.0), ptr.Between(9.0, 9.5)])
def test_tiny_probabilities_keep_their_digits(spec):
    mean, deviation = latent(gp(), designs())
    lower, upper = spec.limits
    normal = stats.norm(mean, deviation)
    chances = normal.sf(lower) - normal.sf(upper) if lower > 0 else normal.cdf(upper)
    expected = chances @ environment().weights.numpy()
    assert expected.max() < 1e-18
    estimate = ptr.PTRMeasure(gp(), environment(), spec)(designs())
    np.testing.assert_allclose(estimate.mean, expected, rtol=1e-6, atol=1e-290)


def test_a_very_reliable_design_keeps_an_open_interval():
    mean, deviation = latent(gp(), designs())
    expected = stats.norm.cdf(-3.0, mean, deviation) @ environment().weights.numpy()
    estimate = ptr.PTRMeasure(gp(), environment(), -3.0)(designs())
    np.testing.assert_allclose(estimate.gamma2, expected, rtol=1e-6, atol=1e-290)


@pytest.mark.parametrize("name", ["normalized", "two-outputs", "ensemble-saas"])
def test_logarithms_agree_with_plain_probabilities(name):
    model = MODELS[name]()
    specs = [SPECS[2], SPECS[0]][: model.num_outputs]
    belief = ptr.PTRMeasure(model, environment(), specs).belief
    expected = np.log(oracles.moments(model, environment(), specs, designs()))
    np.testing.assert_allclose(torch.stack(belief.estimate(designs(), LOG)), expected, atol=1e-5)


@pytest.mark.parametrize("name", ["normalized", "product", "subclass"])
@pytest.mark.parametrize("shape", [(), (0,), (4,), (2, 0), (2, 1, 3)])
def test_any_batch_shape(name, shape):
    measure = ptr.PTRMeasure(MODELS[name](), environment(), THRESHOLD)
    X = uniform(math.prod(shape), 2)
    estimate = measure(X.reshape(*shape, 2))
    assert estimate.mean.shape == estimate.gamma2.shape == shape
    assert measure.credible_interval(X.reshape(*shape, 2)).lower.shape == shape
    assert estimate.mean.flatten().tolist() == pytest.approx([measure(x).mean.item() for x in X])


def test_a_model_of_w_alone_has_one_empty_design():
    rows = uniform(6, 1)
    model = gp(rows, 2 * rows.sqrt())
    nothing = rows.new_zeros(1, 0)
    acqf = ptr.PTRUpperConfidenceBound(model, environment(), 2.8)
    mean, _ = oracles.moments(model, environment(), ptr.Above(2.8), nothing)
    assert ptr.recommend(acqf.measure).probability.item() == pytest.approx(mean[0], abs=1e-6)
    for function in (acqf, ptr.PTRThompsonSampling(model, environment(), 2.8)):
        assert len(ptr.optimize_two_stage(function, q=2)[0].unique()) == 2
