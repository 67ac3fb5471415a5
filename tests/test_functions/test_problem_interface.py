import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel

from botorch_ptr import test_functions as tf
from botorch_ptr.errors import InputError

# Length scale, prior standard deviation and noise variance, from the paper.
PAPER_GPS = {
    tf.GPDraw: (0.5, 1, 1e-6),
    tf.Rosenbrock: (0.5, 150, 1e-4),
    tf.McCormick: (1, 4, 1e-4),
    tf.Himmelblau: (0.5, 200, 1e-4),
    tf.GoldsteinPrice: (0.4, 200, 1e-4),
    tf.InfectionControl: (0.5, 250, 0.025),
}


@pytest.fixture(scope="module", params=[*PAPER_GPS, tf.Newsvendor], ids=lambda kind: kind.__name__)
def problem(request):
    return request.param(n_days=16) if request.param is tf.Newsvendor else request.param()


def random_rows(problem, *shape, seed=0):
    lower, upper = problem.bounds
    unit = np.random.default_rng(seed).random((*shape, len(lower)))
    return lower + (upper - lower) * torch.from_numpy(unit)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_results_have_the_batch_shape_and_dtype_of_the_input(problem, shape, dtype):
    rows = random_rows(problem, *shape).to(dtype)
    X = rows[..., : rows.shape[-1] // 2]
    for result in (problem(rows), problem.evaluate_true(rows), problem.true_probability(X)):
        assert (result.shape, result.dtype) == (shape, dtype)


def test_a_value_does_not_depend_on_the_rest_of_the_batch(problem):
    rows = random_rows(problem, 4)
    alone = torch.stack([problem.evaluate_true(row.tolist()) for row in rows])
    torch.testing.assert_close(problem.evaluate_true(rows), alone)


def test_the_corners_and_the_environment_are_inside_the_bounds(problem):
    assert problem.evaluate_true(problem.bounds.float().double()).isfinite().all()
    W = problem.environment.points
    lower, upper = problem.bounds[:, -W.shape[-1] :]
    assert ((lower <= W) & (upper >= W)).all()


@pytest.mark.parametrize("kind", PAPER_GPS)
def test_noise_has_the_papers_variance(kind):
    problem = kind()
    rows = random_rows(problem, 4000)
    noise = (problem(rows, seed=0) - problem.evaluate_true(rows)) / PAPER_GPS[kind][2] ** 0.5
    assert noise.mean().item() == pytest.approx(0, abs=0.06)
    assert noise.std().item() == pytest.approx(1, abs=0.05)


def test_a_seed_fixes_the_noise_and_leaves_the_global_state_alone():
    problem = tf.McCormick()
    rows, state = random_rows(problem, 5), torch.get_rng_state()
    assert torch.equal(problem(rows, seed=1), problem(rows, seed=1))
    assert not torch.equal(problem(rows, seed=1), problem(rows, seed=2))
    assert torch.equal(state, torch.get_rng_state())
    assert not torch.equal(problem(rows), problem(rows))


@pytest.mark.parametrize("kind", PAPER_GPS)
def test_the_model_is_the_textbook_gp_with_the_papers_hyperparameters(kind):
    length, prior_std, noise = PAPER_GPS[kind]
    problem = kind()
    train_X, test_X = random_rows(problem, 12), random_rows(problem, 5, seed=1)
    train_Y = problem(train_X, seed=0)
    model = problem.make_model(train_X, train_Y)
    assert not model.training
    assert model.covar_module.base_kernel.lengthscale.item() == pytest.approx(length, rel=1e-13)
    assert model.likelihood.noise.tolist() == pytest.approx([noise] * 12, rel=1e-13)

    def kernel(A, B):
        return prior_std**2 * torch.exp(-(A[:, None] - B).square().sum(-1) / (2 * length**2))

    cross = kernel(train_X, test_X)
    solved = torch.linalg.solve(kernel(train_X, train_X) + noise * torch.eye(12).double(), cross)
    posterior = model.posterior(test_X)
    torch.testing.assert_close(posterior.mean[:, 0], train_Y @ solved, rtol=1e-6, atol=0)
    variance = prior_std**2 - (cross * solved).sum(0)
    torch.testing.assert_close(posterior.variance[:, 0], variance, rtol=1e-5, atol=0)


def test_the_noise_floor_does_not_raise_the_noise_in_float32():
    problem = tf.GPDraw()
    rows = random_rows(problem, 3).float()
    model = problem.make_model(rows, problem(rows).unsqueeze(-1))
    assert model.likelihood.noise.tolist() == pytest.approx([1e-6] * 3, rel=1e-5)
    assert model.posterior(rows).mean.dtype == torch.float32


def test_the_newsvendor_model_is_fitted_and_predicts_new_rows():
    problem = tf.Newsvendor(n_days=64)
    train_X, test_X = random_rows(problem, 60), random_rows(problem, 100, seed=1)
    model = problem.make_model(train_X, problem(train_X))
    kernel = model.covar_module.base_kernel
    assert isinstance(kernel, MaternKernel) and kernel.nu == 2.5
    assert kernel.lengthscale.unique().numel() == 4
    truth = problem.evaluate_true(test_X)
    assert (model.posterior(test_X).mean[:, 0] - truth).std() < 0.3 * truth.std()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p([0.0]), "needs 2 column"),
        (lambda p: p(0.0), "needs 2 column"),
        (lambda p: p([0.0, float("nan")]), "NaN"),
        (lambda p: p([0.0, 1.01]), "outside the problem's bounds"),
        (lambda p: p([0.0, 0.0], seed=-1), "seed"),
        (lambda p: p.true_probability([[0.0, 0.0]]), "design columns only"),
        (lambda p: p.true_probability([[-2.0]]), "outside the problem's bounds"),
        (lambda p: p.make_model([[0.0, 0.0]], [1.0, 2.0]), "one outcome for each"),
        (lambda p: p.make_model(torch.zeros(0, 2), []), "at least 1"),
        (lambda p: p.make_model([[0.0, 0.0]], [float("inf")]), "train_Y contains"),
        (lambda p: tf.Newsvendor(n_days=0), "n_days"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call(tf.Rosenbrock())
