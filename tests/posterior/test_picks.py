"""Pruned picks and rank-one batches against refitting the dense GP for every pick."""

import numpy as np
import pytest
import torch
from scipy import stats

from botorch_ptr import PTRStraddle, PTRUpperConfidenceBound, optimize_two_stage
from botorch_ptr.posterior.pending import Pending
from tests.posterior.dense import HARD_CASES, DenseGP, OtherGP, process_of, uniform

# Each has the acquisition function, and its score from mean(x) and γ²(x).
SCORES = {
    "ucb": (PTRUpperConfidenceBound, lambda mean, gamma2: mean + np.sqrt(2 * gamma2)),
    "straddle": (
        lambda *fit: PTRStraddle(*fit, alpha=0.6),
        lambda mean, gamma2: np.sqrt(1.5 * gamma2) - np.abs(mean - 0.6),
    ),
}
GPS = {
    "rbf": DenseGP(n=120, d_x=3, d_w=2, n_w=32, noise=1e-3),
    "matern": DenseGP("matern52", n=120, n_w=32),
    "duplicates": DenseGP(n=120, n_w=32, lengthscale=0.3, noise=1e-6, duplicates=30),
    "too_few_runs_to_prune": DenseGP("rbf+matern32", n=20, n_w=32),
}


@pytest.mark.parametrize("q", [1, 5])
@pytest.mark.parametrize("name", SCORES)
@pytest.mark.parametrize("gp", GPS.values(), ids=GPS)
def test_picks_equal_brute_force(gp, name, q):
    make, score = SCORES[name]
    X = gp.designs(256)
    rows, values = optimize_two_stage(
        make(gp.model(), gp.environment, gp.threshold), choices=X, q=q
    )
    for pick, (row, value) in enumerate(zip(rows, values, strict=True)):
        z = gp.z(X, rows[:pick])
        passing, failing = stats.norm.cdf(z), stats.norm.sf(z)
        scores = score(passing.mean(axis=-1), (passing * failing).mean(axis=-1))
        best = scores.argmax()
        assert value.item() == pytest.approx(scores[best], abs=1e-6)
        assert torch.equal(row[: gp.d_x], X[best])
        unused = [
            j
            for j in np.abs(z[best]).argsort()
            if not (rows[:pick] == torch.cat([X[best], gp.W[j]])).all(dim=-1).any()
        ]
        assert torch.equal(row[gp.d_x :], gp.W[unused[0]])


@pytest.mark.parametrize("gp", list(GPS.values())[:3])
def test_the_bound_is_above_every_score_and_rules_out_designs(gp):
    acquisition = PTRUpperConfidenceBound(gp.model(), gp.environment, gp.threshold)
    scorer, X = acquisition.scorer(acquisition.pending_rows, 0), gp.designs(256)
    bounds, chances = scorer.upper_bound(X, 0.25).numpy(), gp.chances(X)
    scores = SCORES["ucb"][1](chances.mean(axis=-1), (chances * (1 - chances)).mean(axis=-1))
    assert (bounds >= scores - 1e-7).all()
    assert (bounds < scores.max() - 1e-3).mean() > 0.25


@pytest.mark.parametrize("case", ["plain", "tiny_noise", "duplicates"])
@pytest.mark.parametrize("kernel", ["rbf", "matern32"])
def test_a_partial_surface_has_exact_means_and_larger_variances(kernel, case):
    gp = DenseGP(kernel, **HARD_CASES[case])
    X = gp.designs_and_runs(32)
    mean, bound = process_of(gp.measure()).surface_bound(X, 0.25)
    expected_mean, variance = gp.moments(X)
    np.testing.assert_allclose(mean, expected_mean, atol=1e-8)
    assert (bound.numpy() >= variance).all()


@pytest.mark.parametrize("kind", [{}, {"kind": OtherGP}], ids=["tuned", "generic"])
@pytest.mark.parametrize("kernel", ["rbf", "rbf+matern32"])
def test_pending_runs_lower_the_variance_as_real_runs_do(kernel, kind):
    gp = DenseGP(kernel, n=40, n_w=16, noise=1e-5)
    process, X = process_of(gp.measure(**kind)), gp.designs(6)
    rows = torch.cat([uniform(4, 3, 3), uniform(4, 1, 3), gp.rows[:1]])
    shrunk = Pending(process, rows, process.noise(rows)).shrink(X, process.surface(X))
    np.testing.assert_allclose(shrunk.variance, gp.moments(X, rows)[1], rtol=1e-6)
