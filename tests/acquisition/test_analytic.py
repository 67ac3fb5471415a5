from functools import partial

import numpy as np
import pytest
import torch

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import THRESHOLD, designs, environment, gp, uniform
from tests.support.models import MODELS

SPEC = ptr.Above(THRESHOLD)
KINDS = {
    "mean": ptr.PTRPosteriorMean,
    "ucb": ptr.PTRUpperConfidenceBound,
    "straddle": partial(ptr.PTRStraddle, alpha=0.6),
}


def upper_limit(model, X, specs=SPEC):
    mean, gamma2 = oracles.moments(model, environment(), specs, X)
    return mean + np.sqrt(2 * gamma2)


def test_values_are_the_papers():
    model, X = gp(), designs(12)
    mean, gamma2 = oracles.moments(model, environment(), SPEC, X)
    arguments = model, environment(), SPEC
    for acqf, expected in [
        (ptr.PTRPosteriorMean(*arguments), mean),
        (ptr.PTRUpperConfidenceBound(*arguments), mean + np.sqrt(2 * gamma2)),
        (ptr.PTRUpperConfidenceBound(*arguments, 5.0, 3), mean + np.cbrt(5 * gamma2)),
        (ptr.PTRStraddle(*arguments, 0.6), np.sqrt(1.5 * gamma2) - abs(mean - 0.6)),
        (ptr.PTRStraddle(*arguments, 0.2, 4.0, 4), (4 * gamma2) ** 0.25 - abs(mean - 0.2)),
    ]:
        np.testing.assert_allclose(acqf(X.view(3, 4, 1, 2)), expected.reshape(3, 4), atol=1e-8)
        np.testing.assert_allclose(acqf(X[:1]), expected[:1], atol=1e-8)


def test_eta_reaches_the_scores():
    lower, upper = ptr.PTRMeasure(gp(), environment(), SPEC, eta=0.2)(designs()).interval(2.0)
    arguments, X = (gp(), environment(), SPEC), designs().unsqueeze(1)
    torch.testing.assert_close(ptr.PTRUpperConfidenceBound(*arguments, eta=0.2)(X), upper)
    straddle = ptr.PTRStraddle(*arguments, 0.5, beta=2.0, eta=0.2)(X)
    torch.testing.assert_close(straddle, torch.minimum(upper - 0.5, 0.5 - lower))


@pytest.mark.parametrize(
    "name", ["normalized", "matern-5/2", "product", "subclass", "two-outputs", "ensemble-saas"]
)
def test_pending_rows_act_like_observations_of_the_mean(name):
    model, X = MODELS[name](), designs()
    specs = [SPEC] * model.num_outputs
    pending = torch.cat([X[:3] + 0.05, uniform(3, 1, seed=4)], dim=-1)
    acqf = ptr.PTRUpperConfidenceBound(model, environment(), specs, X_pending=pending)
    expected = upper_limit(oracles.believing(model, pending), X, specs)
    np.testing.assert_allclose(acqf(X.unsqueeze(1)), expected, atol=1e-6)
    assert abs(expected - upper_limit(model, X, specs)).max() > 0.01

    mean, gamma2 = oracles.moments(model, environment(), specs, X)
    np.testing.assert_allclose(torch.stack(acqf.measure(X)), [mean, gamma2], atol=1e-6)
    acqf.set_X_pending(None)
    np.testing.assert_allclose(acqf(X.unsqueeze(1)), upper_limit(model, X, specs), atol=1e-6)


@pytest.mark.parametrize("name", ["fixed-noise", "subclass-fixed-noise"])
def test_a_pending_run_has_the_average_fixed_noise(name):
    model, X, pending = MODELS[name](), designs(), uniform(4, 3, seed=1)
    with torch.no_grad():
        latent, noisy = (model.posterior(pending, observation_noise=on) for on in (False, True))
        # BoTorch takes this noise on the standardized scale.
        noise = (noisy.variance - latent.variance) / model.outcome_transform.stdvs**2
        believed = model.condition_on_observations(pending, latent.mean, noise=noise)
    acqf = ptr.PTRUpperConfidenceBound(model, environment(), SPEC, X_pending=pending)
    np.testing.assert_allclose(acqf(X.unsqueeze(1)), upper_limit(believed, X), atol=1e-6)


@pytest.mark.parametrize("name", ["normalized", "matern-5/2", "product", "subclass"])
def test_a_batch_sums_its_designs_with_the_earlier_ones_pending(name):
    model, pending = MODELS[name](), uniform(1, 3, seed=5)
    batches = designs(6).view(2, 3, 2)
    batches[1, 1] = batches[1, 0]
    expected = np.zeros(2)
    for i, batch in enumerate(batches):
        rows = pending
        for design in batch.unsqueeze(1):
            believed = oracles.believing(model, rows)
            expected[i] += upper_limit(believed, design)[0]
            chances = oracles.pass_chances(believed, environment(), SPEC, design)[0]
            cell = oracles.cells(environment(), design)[:, np.argmax(chances * (1 - chances))]
            rows = torch.cat([rows, cell])
    acqf = ptr.PTRUpperConfidenceBound(model, environment(), SPEC, X_pending=pending)
    np.testing.assert_allclose(acqf(batches), expected, atol=1e-6)


def test_pending_designs_are_completed_and_pending_rows_keep_their_w():
    acqf, rows = ptr.PTRUpperConfidenceBound(gp(), environment(), SPEC), uniform(2, 3, seed=5)
    acqf.set_X_pending(rows)
    # This is what stock optimizers do between picks, and when they have finished.
    base = acqf.X_pending
    acqf.set_X_pending(torch.cat([base, designs(1)]))
    completed = ptr.choose_environment(acqf.measure, designs(1), X_pending=rows)
    assert torch.equal(acqf.pending_rows, torch.cat([rows, completed]))
    acqf.set_X_pending(base)
    assert torch.equal(acqf.pending_rows, rows)


@pytest.mark.parametrize(
    "kind, name, q",
    [(kind, "normalized", q) for kind in KINDS for q in (1, 2)]
    + [
        ("ucb", name, q)
        for name in ["matern-5/2", "input-warp", "product", "subclass", "list-log", "ensemble-saas"]
        for q in (1, 2)
    ]
    + [("ucb", "variational", 2), ("ucb", "multi-task", 2)],
)
def test_gradients_match_finite_differences(kind, name, q):
    model = MODELS[name]()
    specs = [ptr.Between(2.6, 3.6), SPEC][: model.num_outputs]
    acqf = KINDS[kind](model, environment(), specs, X_pending=uniform(1, 3, seed=5))
    X = designs(2 * q).view(2, q, 2).requires_grad_()
    assert torch.autograd.grad(acqf(X).sum(), X)[0].abs().max() > 1e-3
    assert torch.autograd.gradcheck(acqf, X, eps=1e-5, atol=1e-5, rtol=1e-4)


def test_the_gradient_survives_a_mean_exactly_on_the_limit():
    rows = torch.tensor([[-1.0, 0.0], [1.0, 0.0]], dtype=torch.float64)
    model = gp(rows, rows[:, :1], input_transform=None, outcome_transform=None)
    acqf = ptr.PTRPosteriorMean(model, ptr.Environment([0.0]), 0.0)
    X = torch.zeros(1, 1, 1, dtype=torch.float64, requires_grad=True)
    assert acqf(X).item() == 0.5
    assert torch.autograd.gradcheck(acqf, X)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["normalized", "matern-1/2", "subclass", "known-function"])
@pytest.mark.parametrize("threshold", [-1e6, THRESHOLD, 1e6])
def test_gradients_are_finite_at_observed_and_settled_designs(kind, name, threshold):
    rows = uniform(14, 3)
    acqf = KINDS[kind](MODELS[name](), ptr.Environment(rows[:, 2:]), threshold, X_pending=rows[:1])
    X = rows[:4, :2].reshape(2, 2, 2).clone().requires_grad_()
    assert torch.autograd.grad(acqf(X).sum(), X)[0].isfinite().all()
