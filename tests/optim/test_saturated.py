"""Nothing observed is near the threshold, and every Φ rounds to 0 or 1."""

from functools import partial

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import special, stats

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import tensor

KINDS = {
    "mean": ptr.PTRPosteriorMean,
    "ucb": ptr.PTRUpperConfidenceBound,
    "straddle": partial(ptr.PTRStraddle, alpha=0.8),
    "thompson": ptr.PTRThompsonSampling,
}
BOX = tensor([[0.0], [1.0]])
CHOICES = torch.linspace(0, 1, 9, dtype=torch.float64).unsqueeze(-1)
DOMAINS = {
    "box": {"bounds": BOX, "num_restarts": 2, "raw_samples": 32, "options": {"maxiter": 8}},
    "choices": {"choices": CHOICES},
}
CONDITIONS = ptr.Environment(tensor([0.0, 0.5, 1.0]))
CORNERS = torch.cartesian_prod(tensor([0.0, 0.5, 1.0]), tensor([0.25, 0.75]))


def slope(rows):
    return rows[:, :1] + 0.1 * rows[:, 1:]


def fit(rows, noise=1e-2, function=slope):
    """A model that is sure of the trend, and so sure that nothing passes."""
    values = function(rows)
    model = SingleTaskGP(rows, values, torch.full_like(values, noise), outcome_transform=None)
    model.covar_module.lengthscale = 2.0
    return model.eval()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("sign", [1, -1])
def test_moves_toward_passing(kind, domain, sign):
    model = fit(CORNERS, function=lambda rows: sign * slope(rows))
    spec = ptr.Above(8.0) if sign > 0 else ptr.Below(-8.0)
    acqf = KINDS[kind](model, CONDITIONS, spec)
    assert acqf.measure(CHOICES).mean.max() < 1e-290
    rows, _ = ptr.optimize_two_stage(acqf, q=3, **DOMAINS[domain])
    assert rows[0].tolist() == pytest.approx([1.0, 1.0])
    assert torch.pdist(rows).min() > 1e-3
    assert ptr.recommend(acqf.measure, **DOMAINS[domain]).x.item() == pytest.approx(1.0)


@pytest.mark.parametrize("threshold", [-30.0, 30.0])
def test_picks_the_most_doubtful_design_and_w(threshold):
    model = fit(CORNERS)
    cells = oracles.cells(CONDITIONS, CHOICES)
    with torch.no_grad():
        posterior = model.posterior(cells)
    z = ((posterior.mean - threshold) / posterior.variance.sqrt()).squeeze(-1).numpy()
    doubt = stats.norm.logcdf(z) + stats.norm.logsf(z)
    best = special.logsumexp(doubt, axis=-1).argmax()
    acqf = ptr.PTRUpperConfidenceBound(model, CONDITIONS, threshold)
    rows, _ = ptr.optimize_two_stage(acqf, choices=CHOICES)
    assert torch.equal(rows[0], cells[best, np.abs(z[best]).argmin()])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("domain", DOMAINS)
@pytest.mark.parametrize("threshold", [-8.0, 8.0])
def test_a_whole_loop_never_repeats_itself(kind, domain, threshold):
    rows = CORNERS
    for _ in range(8):
        acqf = KINDS[kind](fit(rows), CONDITIONS, threshold)
        new, _ = ptr.optimize_two_stage(acqf, **DOMAINS[domain])
        rows = torch.cat([rows, new])
    assert torch.pdist(rows).min() > 1e-3


def test_a_run_is_repeated_when_nothing_else_is_left():
    every = oracles.cells(CONDITIONS, CHOICES[::4]).flatten(0, 1)
    acqf = ptr.PTRUpperConfidenceBound(fit(every), CONDITIONS, 8.0)
    rows, _ = ptr.optimize_two_stage(acqf, choices=CHOICES[::4], q=2)
    assert len(rows.unique(dim=0)) == 2


def test_a_noisy_run_near_the_threshold_is_worth_repeating():
    every = oracles.cells(CONDITIONS, CHOICES[4:5])[0]
    acqf = ptr.PTRUpperConfidenceBound(fit(torch.cat([CORNERS, every])), CONDITIONS, 0.55)
    rows, _ = ptr.optimize_two_stage(acqf, choices=CHOICES[[0, 4]])
    assert rows.tolist() == [[0.5, 0.5]]


@pytest.mark.parametrize("kind", ["ucb", "straddle", "thompson"])
def test_finds_a_passing_region_far_from_all_data(kind):
    def steep(rows):
        return torch.exp(8 * rows[:, :1]) + rows[:, 1:]

    rows = CORNERS * tensor([0.2, 1.0])
    for step in range(8):
        acqf = KINDS[kind](SingleTaskGP(rows, steep(rows)), CONDITIONS, 1000.0)
        assert step > 0 or acqf.measure(CHOICES).mean.max() < 1e-290
        rows = torch.cat([rows, ptr.optimize_two_stage(acqf, choices=CHOICES)[0]])
    assert steep(rows).max() > 1000
