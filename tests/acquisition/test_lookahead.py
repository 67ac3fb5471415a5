import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from botorch.optim import optimize_acqf
from numpy.polynomial.hermite_e import hermegauss

import botorch_ptr as ptr
from botorch_ptr.acquisition.challengers import ChallengerLookahead
from tests.support import oracles
from tests.support.examples import (
    BOUNDS,
    THRESHOLD,
    Subclass,
    data,
    designs,
    environment,
    gp,
    outcome,
    uniform,
)

SPEC, ALPHA, CHOICES = ptr.Above(THRESHOLD), 0.3, designs(6)
FINE = ptr.Effort(nodes=512)


def noisy_gp(*arguments, **options):
    model = gp(*arguments, **options)
    model.likelihood.noise = 0.1
    return model


@torch.no_grad()
def fantasy_chances(model, spec, run, z):
    """The `results x n_x x n_w` chances after really conditioning on each result."""
    predicted = model.posterior(run, observation_noise=True)
    results = predicted.mean + predicted.variance.sqrt() * torch.tensor(z).view(-1, 1, 1)
    fantasies = (model.condition_on_observations(run, result) for result in results)
    return np.stack(
        [oracles.pass_chances(each, environment(), spec, CHOICES) for each in fantasies]
    )


def values_by_conditioning(models, specs, run):
    """KG, the level-set value, and each design's variance. Outputs multiply on a product grid."""
    z = np.linspace(-4.5, 4.5, 61)
    weights = np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    chances, mass = np.ones((1, len(CHOICES), 6)), np.ones(1)
    for model, spec in zip(models, specs, strict=True):
        chances = (chances[:, None] * fantasy_chances(model, spec, run, z)).reshape(-1, 6, 6)
        mass = np.outer(mass, weights).ravel()
    means = chances @ environment().weights.numpy()
    joined = ModelListGP(*models) if models[1:] else models[0]
    now, _ = oracles.moments(joined, environment(), specs, CHOICES)
    cells = oracles.pass_chances(joined, environment(), specs, CHOICES)
    spread = np.sqrt(cells * (1 - cells)) @ environment().weights.numpy()
    level_set = (mass @ np.abs(means - ALPHA) - np.abs(now - ALPHA)) @ (1 / spread)
    return mass @ means.max(axis=1) - now.max(), level_set, mass @ (means - now) ** 2


def both(model, spec, **options):
    fit, options = (model, environment(), spec), {"effort": FINE} | options
    return (
        ptr.PTRKnowledgeGradient(*fit, CHOICES, **options),
        ptr.PTRLevelSetLookahead(*fit, ALPHA, CHOICES, **options),
    )


def promising_runs(acqf):
    cells = oracles.cells(environment(), CHOICES).flatten(0, 1).unsqueeze(1)
    return cells[acqf(cells).topk(4).indices[::3]] + 0.02


@pytest.mark.slow
@pytest.mark.parametrize("kind", [{}, {"kind": Subclass}], ids=["tuned", "generic"])
@pytest.mark.parametrize("pending", [None, uniform(2, 3, seed=3)], ids=["alone", "pending"])
@pytest.mark.parametrize("spec", [SPEC, ptr.Between(3.0, 3.6)])
def test_closed_forms_match_conditioning(kind, pending, spec):
    model = noisy_gp(**kind)
    acquisitions = both(model, spec, X_pending=pending)
    believed = model if pending is None else oracles.believing(model, pending)
    for run in promising_runs(acquisitions[0])[1:]:
        expected = values_by_conditioning([believed], [spec], run)[:2]
        assert min(expected) > 1e-3
        assert [acqf(run).item() for acqf in acquisitions] == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
def test_several_specs_match_conditioning():
    rows, first = data()
    models = [noisy_gp(rows, first), noisy_gp(rows, outcome(rows.flip(-1)))]
    specs = [3.0, ptr.Below(3.2)]
    acquisitions = both(ModelListGP(*models), specs)
    run = promising_runs(acquisitions[0])[0]
    expected = values_by_conditioning(models, [ptr.Above(3.0), specs[1]], run)[:2]
    assert [acqf(run).item() for acqf in acquisitions] == pytest.approx(expected, rel=0.04)


@pytest.mark.slow
def test_a_batch_of_one_run_twice_is_worth_one_run_with_half_the_noise():
    model = noisy_gp()
    acqf = both(model, SPEC)[0]
    run, z, weights = promising_runs(acqf)[0], *hermegauss(60)
    with torch.no_grad():
        latent, noisy = (model.posterior(run, observation_noise=on) for on in (False, True))
        results = latent.mean + ((latent.variance + noisy.variance) / 2).sqrt() * torch.tensor(z)
        twice = [
            model.condition_on_observations(run.repeat(2, 1), y.expand(2, 1)) for y in results[0]
        ]
    best = [oracles.moments(each, environment(), SPEC, CHOICES)[0].max() for each in twice]
    expected = np.average(best, weights=weights) - acqf.measure(CHOICES).mean.max().item()
    assert acqf(run.repeat(2, 1)).item() == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_the_lookahead_rule_picks_the_w_that_moves_the_mean_most():
    model = noisy_gp()
    measure = ptr.PTRMeasure(model, environment(), SPEC)
    for i, cells in enumerate(oracles.cells(environment(), CHOICES[:1])):
        variances = [values_by_conditioning([model], [SPEC], run[None])[2][i] for run in cells]
        row = ptr.choose_environment(measure, CHOICES[i : i + 1], "lookahead")
        assert torch.equal(row[0], cells[np.argmax(variances)])


@pytest.mark.parametrize("q", [1, 2])
def test_gradients_match_finite_differences(q):
    for acqf in both(noisy_gp(), SPEC, effort=None, X_pending=uniform(1, 3, seed=3)):
        runs = promising_runs(acqf).view(-1, q, 3).requires_grad_()
        assert torch.autograd.gradcheck(acqf, runs, atol=1e-4)


@pytest.mark.parametrize("which", [0, 1])
def test_optimizers_find_the_best_run(which):
    acqf = both(noisy_gp(), SPEC, effort=None)[which]
    best = acqf(oracles.cells(environment(), CHOICES).flatten(0, 1).unsqueeze(1)).max()
    rows, values = ptr.optimize_two_stage(acqf, q=3)
    assert values[0].item() == pytest.approx(best.item()) and len(rows.unique(dim=0)) == 3
    _, values = optimize_acqf(acqf, BOUNDS, q=2, num_restarts=2, raw_samples=64, sequential=True)
    assert values[0] > 0.95 * best


def test_moves_toward_passing_when_no_run_promises_anything():
    acqf = ptr.PTRKnowledgeGradient(gp(), environment(), 100.0, CHOICES)
    rows, values = ptr.optimize_two_stage(acqf, q=2)
    assert len(rows.unique(dim=0)) == 2 and (values == 0).all()


def test_designs_alone_are_refused():
    with pytest.raises(ptr.InputError, match="whole rows"):
        both(gp(), SPEC)[0](CHOICES.unsqueeze(1))


@pytest.mark.slow
def test_challengers_count_by_the_variance_of_their_gap_to_the_leader():
    model, z = noisy_gp(), np.linspace(-4.5, 4.5, 61)
    acqf = ChallengerLookahead(model, environment(), SPEC, CHOICES, effort=FINE)
    stakes, run = acqf.stakes(acqf.pending_rows), promising_runs(acqf)[0]
    mass, order = np.exp(-z * z / 2), torch.cdist(stakes.designs, CHOICES).argmin(dim=1)
    means = (fantasy_chances(model, SPEC, run, z) @ environment().weights.numpy())[:, order]
    leader = int((mass @ means).argmax())
    gaps = means - means[:, [leader]] * (np.arange(len(order)) != leader)
    variances = np.cov(gaps.T, aweights=mass, ddof=0).diagonal()
    assert acqf(run).item() == pytest.approx(stakes.shares.numpy() @ variances, rel=0.01)
