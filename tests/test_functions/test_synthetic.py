import numpy as np
import pytest
import scipy.optimize
import scipy.stats
import torch

from botorch_ptr import test_functions as tf

AXIS = np.linspace(-1, 1, 50)


def test_rosenbrock_reference():
    problem = tf.Rosenbrock()
    assert problem.true_probability(problem.choices).max().item() == pytest.approx(0.881, abs=5e-4)


def test_mccormick_reference():
    problem = tf.McCormick()
    probability = problem.true_probability(problem.choices)
    assert probability.max().item() == pytest.approx(0.8120, abs=5e-5)
    assert probability.argmax() == 22


@pytest.mark.parametrize(("kind", "size"), [(tf.Himmelblau, 19), (tf.GoldsteinPrice, 12)])
def test_level_set_references(kind, size):
    problem = kind()
    assert (problem.true_probability(problem.choices) > problem.alpha).sum() == size


@pytest.mark.parametrize(
    ("kind", "row", "value"),
    [
        (tf.McCormick, [(-0.54719 - 1.25) / 2.75, (-1.54719 - 0.5) / 3.5], 1.91322),
        (tf.Himmelblau, [3 / 5, 2 / 5], 0),
        (tf.Himmelblau, [-0.270845 / 5, -0.923039 / 5], -181.617),
        (tf.GoldsteinPrice, [0, -1 / 4], -3e-5),
        (tf.GoldsteinPrice, [1.2 / 4, 0.8 / 4], -840e-5),
    ],
)
def test_known_stationary_values(kind, row, value):
    assert kind().evaluate_true(row).item() == pytest.approx(value, rel=1e-5)


def test_rosenbrock_matches_scipy():
    rows = np.random.default_rng(0).uniform(-1, 1, (20, 2))
    expected = -scipy.optimize.rosen(4 * rows.T)
    np.testing.assert_allclose(tf.Rosenbrock().evaluate_true(rows), expected)


@pytest.mark.parametrize(
    ("kind", "distribution"),
    [(tf.GPDraw, scipy.stats.norm()), (tf.McCormick, scipy.stats.gamma(2, loc=-1, scale=0.5))],
)
def test_weights_are_the_normalized_density(kind, distribution):
    density = distribution.pdf(AXIS)
    np.testing.assert_allclose(kind().environment.weights, density / density.sum())


@pytest.mark.slow
def test_gp_draws_have_the_prior_covariance():
    rows = np.array([[-1, -1], [-0.7, -1], [0, 0], [0.2, 0.4], [1, 0.6], [1, 1]])
    draws = np.stack([tf.GPDraw(seed).evaluate_true(rows) for seed in range(3000)])
    kernel = np.exp(-((rows[:, None] - rows) ** 2).sum(-1) / (2 * 0.5**2))
    np.testing.assert_allclose(draws.T @ draws / len(draws), kernel, atol=0.08)


def test_a_gp_draw_is_as_rough_as_its_model_expects():
    # Whitening tests the fine structure, which a covariance estimate is too noisy to see.
    rows = np.random.default_rng(0).uniform(-1, 1, (60, 2))
    factor = np.linalg.cholesky(np.exp(-((rows[:, None] - rows) ** 2).sum(-1) / (2 * 0.5**2)))
    draws = np.stack([tf.GPDraw(seed).evaluate_true(rows) for seed in range(50)])
    assert scipy.stats.kstest(np.linalg.solve(factor, draws.T).ravel(), "norm").pvalue > 0.01


def test_the_seed_picks_the_gp_draw():
    first, again, other = (tf.GPDraw(seed).evaluate_true([0.1, 0.2]) for seed in (3, 3, 4))
    assert first == again != other


def test_a_design_that_always_passes_has_probability_one():
    problem = tf.GPDraw(0)
    assert torch.max(problem.true_probability(problem.choices)) == 1
