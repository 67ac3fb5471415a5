"""Gradients that are worked out tile by tile, against finite differences."""

import numpy as np
import pytest
import torch

from botorch_ptr import PTRThompsonSampling, PTRUpperConfidenceBound
from botorch_ptr.posterior.tiles import CPU_TILE_FLOATS
from tests.posterior.dense import DenseGP, OtherGP, uniform

KINDS = pytest.mark.parametrize("kind", [{}, {"kind": OtherGP}], ids=["tuned", "generic"])


def assert_slopes_match(function, reference, X):
    """Compare each design's slope along a random direction. Unequal weights expose a mix-up."""
    direction, weights = uniform(5, *X.shape) - 0.5, 1 + uniform(6, len(X))
    leaf = X.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(function(leaf) @ weights, leaf)
    step = 1e-6 * direction
    expected = (reference(X + step) - reference(X - step)) / 2e-6
    assert np.abs(np.asarray(expected)).max() > 1e-3
    slopes = (gradient * direction).flatten(1).sum(dim=-1) / weights
    np.testing.assert_allclose(slopes, expected, rtol=1e-4, atol=1e-6)


@KINDS
@pytest.mark.parametrize(("n_x", "n_w"), [(3, 16), (24, 500), (2, 11_000)])
@pytest.mark.parametrize("kernel", ["rbf", "rbf+matern32"])
def test_the_gradient_of_the_measure(kernel, n_x, n_w, kind):
    gp = DenseGP(kernel, n=50, n_w=n_w, noise=1e-2)
    measure, X = gp.measure(**kind), gp.designs(n_x)
    X[-1] = gp.rows[0, :2]
    assert_slopes_match(lambda X: measure(X).mean, lambda X: gp.chances(X).mean(axis=-1), X)


@KINDS
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_the_gradient_of_a_joint_batch_reaches_its_pending_designs(kernel, kind):
    gp = DenseGP(kernel, n=50, n_w=1000, noise=1e-2)
    fit = gp.model(**kind), gp.environment, gp.threshold
    acquisition = PTRUpperConfidenceBound(*fit, X_pending=uniform(7, 1, 3))
    # The value jumps where the first design's w changes, and these designs are clear of that.
    X = gp.designs(12).unsqueeze(-2) + 0.1 * uniform(9, 12, 2, 2)
    assert len(X) * gp.n * gp.n_w > CPU_TILE_FLOATS
    assert_slopes_match(acquisition, acquisition, X)


@KINDS
def test_the_gradient_of_a_path(kind):
    gp = DenseGP("matern52", n=50, n_w=1000 if not kind else 200, noise=1e-2)
    acquisition = PTRThompsonSampling(gp.model(**kind), gp.environment, gp.threshold, seed=0)
    assert_slopes_match(acquisition, acquisition, gp.designs(12).unsqueeze(-2))
