import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.kinds import Binary, Clipped
from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.fitting import Traits, fit_outcome
from botorch_ptr.models.latent import LatentRegression
from botorch_ptr.models.regression import Regression, WarpedRegression, starting_warps
from botorch_ptr.models.structure import PolynomialKernel
from tests.support.members import member_kernel

RNG = np.random.default_rng(0)
ROWS = np.column_stack([RNG.random((20, 2)), np.eye(3)[RNG.integers(3, size=20)]])
VALUES = np.exp(np.sin(4 * ROWS[:, 0]) + ROWS[:, 1] + ROWS[:, 2] / 2)


def kernel(nu=2.5, discrete=False):
    return Kernel(Inputs(ROWS, np.ones(5), [[0], [1], [2, 3, 4]], discrete), nu)


@pytest.mark.parametrize(
    "evidence",
    [
        *(Regression(kernel(nu), VALUES, None) for nu in (1.5, 2.5, math.inf)),
        Regression(kernel(discrete=True), VALUES, 0.01),
        WarpedRegression(kernel(), VALUES, None, starting_warps(VALUES)[1]),
        LatentRegression(
            kernel(), Binary().intervals(1.0 * (np.median(VALUES) < VALUES)), None, False, True
        ),
        LatentRegression(
            kernel(),
            Clipped(np.median(VALUES)).intervals(VALUES.clip(np.median(VALUES))),
            None,
            False,
        ),
        LatentRegression(kernel(), np.c_[VALUES, VALUES], 0.01, True),
        LatentRegression(
            PolynomialKernel(kernel().inputs, 2.5),
            Clipped(np.median(VALUES)).intervals(VALUES.clip(np.median(VALUES))),
            0.01,
            True,
        ),
    ],
)
def test_gradients_match_finite_differences(evidence):
    point = np.random.default_rng(1).normal(0.2, 0.3, len(evidence.prior_mean))
    steps = 0.01 * np.eye(len(point))
    expected = [(evidence.loss(point + h)[0] - evidence.loss(point - h)[0]) / 0.02 for h in steps]
    np.testing.assert_allclose(evidence.loss(point)[1], expected, rtol=0.02, atol=0.02)


def test_a_fitted_model_predicts_as_a_dense_solve_with_its_hyperparameters_does():
    rows, inputs = ROWS[:, :2], Inputs(ROWS[:, :2], np.ones(2), [[0], [1]])
    model = fit_outcome(torch.tensor(rows), inputs, VALUES, Traits()).ensemble(6, seed=0)
    points = np.linspace(0.1, 1, 7)
    cells, chances = np.column_stack([np.full(7, 0.3), points]), []
    for member in model.members:
        k = partial(member_kernel, member)
        solved = np.linalg.solve(k(rows, rows) + np.diag(member.noise), k(rows, cells))
        mean = member.mean + solved.T @ (member.targets - member.mean)
        deviation = np.sqrt(k(cells, cells).diagonal() - (solved * k(rows, cells)).sum(axis=0))
        chances.append(stats.norm.sf(model.warp(4.5), mean, deviation).mean())
    found = ptr.PTRMeasure(model, ptr.Environment(points), 4.5)([[0.3]]).mean.item()
    assert found == pytest.approx(model.weights @ chances, abs=1e-6) and 0.1 < found < 0.9


def test_draws_of_hyperparameters_follow_their_posterior():
    inputs = Inputs(ROWS[:8, :1], np.ones(1), [[0]])
    evidence = Regression(Kernel(inputs, 2.5), np.sin(5 * ROWS[:8, 0]), 1e-2)
    draws = np.array(evidence.draws(evidence.mode(), 300, np.random.default_rng(0)))
    axis = np.linspace(-3, 3, 41)
    losses = np.array([[evidence.loss(np.array([a, b, 0]))[0] for b in axis] for a in axis])
    density = np.exp(losses.min() - losses).sum(axis=1)
    lengths = evidence.prior_mean[0] + evidence.prior_std[0] * axis
    mean = np.average(lengths, weights=density)
    deviation = np.average((lengths - mean) ** 2, weights=density) ** 0.5
    assert draws[:, 0].mean() == pytest.approx(mean, abs=0.25 * deviation)
    assert draws[:, 0].std() == pytest.approx(deviation, rel=0.25)
