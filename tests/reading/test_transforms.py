"""Models with one-to-many input transforms or posterior transforms, against their own posterior."""

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import VaR
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log, Normalize
from botorch.models.transforms.input import (
    AppendFeatures,
    ChainedInputTransform,
    InputPerturbation,
    Log10,
)
from botorch.optim import optimize_acqf
from botorch.posteriors import GPyTorchPosterior
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import (
    BOUNDS,
    Subclass,
    data,
    designs,
    environment,
    gp,
    outcome,
    tensor,
    two_outputs,
    uniform,
)
from tests.support.models import multi_task

W, DELTAS = uniform(5, 1, seed=3), uniform(7, 3, seed=4) / 4 - 0.5
UNIT = tensor([[0.0] * 3, [1.0] * 3])


def chain(*steps):
    return ChainedInputTransform(**{f"step{i}": step for i, step in enumerate(steps)})


TRANSFORMS = {
    "append": (lambda: AppendFeatures(W), 2),
    "append, normalize": (lambda: chain(AppendFeatures(W), Normalize(3)), 2),
    "log, append": (lambda: chain(Log10([0]), AppendFeatures(W)), 2),
    "perturb": (lambda: InputPerturbation(DELTAS), 3),
    "bounded": (lambda: chain(InputPerturbation(2 * DELTAS, BOUNDS), Normalize(3)), 3),
    "one column": (lambda: InputPerturbation(DELTAS[:, :1], BOUNDS[:, :1], indices=[1]), 3),
    "multiply": (lambda: InputPerturbation(1 + DELTAS, multiplicative=True), 3),
    "normalized": (lambda: chain(Normalize(3), InputPerturbation(DELTAS, UNIT)), 3),
    "normalized product": (
        lambda: chain(
            Normalize(3, indices=[2, 0]), InputPerturbation(1 + DELTAS, multiplicative=True)
        ),
        3,
    ),
    "both": (lambda: chain(InputPerturbation(DELTAS[:, :2]), AppendFeatures(W), Normalize(3)), 2),
}


@torch.no_grad()
def by_own_posterior(model, X, threshold=3.0):
    posterior = model.posterior(X.unsqueeze(1))
    chances = stats.norm.sf(threshold, posterior.mean, posterior.variance.sqrt())
    return chances.prod(axis=-1).mean(axis=-1)


@pytest.mark.parametrize("kind", [SingleTaskGP, Subclass])
@pytest.mark.parametrize("name", TRANSFORMS)
def test_the_measure_averages_over_the_models_own_expansion(name, kind):
    make, d_x = TRANSFORMS[name]
    model, X = gp(kind=kind, input_transform=make()).train(), uniform(9, d_x, seed=1)
    measure = ptr.PTRMeasure(model, ptr.Environment.from_model(model), 3.0)
    assert model.training
    np.testing.assert_allclose(measure(X).mean, by_own_posterior(model, X), atol=1e-6)


def test_a_list_shares_its_perturbations():
    rows, first = data()
    models = [
        gp(rows, y, input_transform=InputPerturbation(DELTAS))
        for y in (first, outcome(rows.flip(-1)))
    ]
    model, X = ModelListGP(*models), uniform(9, 3, seed=1)
    measure = ptr.PTRMeasure(model, ptr.Environment.from_model(model), [3.0, 3.0])
    np.testing.assert_allclose(measure(X).mean, by_own_posterior(model, X), atol=1e-6)


def test_the_points_count_as_a_sample_unless_they_are_said_to_be_exact():
    model = gp(input_transform=AppendFeatures(W))
    sample, exact, listed = (
        ptr.PTRMeasure(model, ptr.Environment.from_model(model), 0.0),
        ptr.PTRMeasure(model, ptr.Environment.from_model(model, exact=True), 0.0),
        ptr.PTRMeasure(gp(input_transform=None), ptr.Environment(W), 0.0),
    )
    torch.testing.assert_close(
        exact.credible_interval(designs()), listed.credible_interval(designs())
    )
    # Five passes out of five: Jeffreys' interval starts at 0.62.
    np.testing.assert_allclose(sample.credible_interval(designs()).lower, 0.62, atol=0.05)


@pytest.mark.parametrize(
    "make, message",
    [
        (gp, "has no AppendFeatures"),
        (lambda: gp(input_transform=InputPerturbation(lambda X: X.unsqueeze(-2))), "from x"),
        (lambda: gp(input_transform=chain(Log10([0]), InputPerturbation(DELTAS))), "Log10"),
        (
            lambda: ModelListGP(*(gp(input_transform=AppendFeatures(w)) for w in (W, W + 1))),
            "different",
        ),
    ],
)
def test_transforms_that_would_be_misread_are_refused(make, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.Environment.from_model(make())


def test_the_environment_of_another_model():
    other = ptr.Environment.from_model(gp(input_transform=AppendFeatures(W)))
    with pytest.warns(ptr.IgnoredInputWarning, match="other points"):
        ptr.PTRMeasure(gp(input_transform=AppendFeatures(W + 1)), other, 3.0)
    with pytest.raises(ptr.InputError, match="other inputs"):
        ptr.PTRMeasure(gp(input_transform=InputPerturbation(DELTAS)), other, 3.0)


def stock_step(model, train_X, bounds, n_w):
    designs = train_X[:, : bounds.shape[-1]]
    acqf = qLogNoisyExpectedImprovement(
        model, designs, objective=VaR(0.8, n_w), prune_baseline=False
    )
    X, _ = optimize_acqf(acqf, bounds, q=2, num_restarts=1, raw_samples=4, options={"maxiter": 2})
    return torch.cat([X, torch.rand(2, train_X.shape[-1] - X.shape[-1]).double()], dim=-1)


def ucb_step(model, train_X, bounds, n_w):
    acqf = ptr.PTRUpperConfidenceBound(model, ptr.Environment.from_model(model), ptr.Above(0.7))
    return ptr.optimize_two_stage(acqf, bounds, q=2, num_restarts=2, raw_samples=32)[0]


def default_step(model, train_X, bounds, n_w):
    return ptr.suggest(model, ptr.Environment.from_model(model), ptr.Above(0.7), bounds, q=2)


@pytest.mark.parametrize("step", [stock_step, ucb_step, default_step])
@pytest.mark.parametrize("perturbed", [False, True], ids=["environmental", "perturbed"])
def test_a_robust_loop_switches_by_its_acquisition_and_optimizer_alone(perturbed, step):
    box = UNIT[:, : 1 if perturbed else 2]
    bounds, train_X = box[:, :1], draw_sobol_samples(box, 6, 1, seed=0)[:, 0]

    def f(X):
        return torch.sin(3 * X[:, :1]) - (0 if perturbed else (X[:, 1:] - 0.5) ** 2)

    def fitted():
        if perturbed:
            deltas = 0.15 * draw_sobol_normal_samples(1, 32, dtype=torch.float64, seed=0)
            transform = InputPerturbation(deltas, bounds=bounds)
        else:
            transform = AppendFeatures(draw_sobol_samples(bounds, 32, 1, seed=0)[:, 0])
        model = SingleTaskGP(train_X, f(train_X), input_transform=transform)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    for _ in range(1 if step is stock_step else 3):
        train_X = torch.cat([train_X, step(fitted(), train_X, bounds, 32)])
    assert ((train_X >= 0) & (train_X <= 1)).all()
    model = fitted()
    measure = ptr.PTRMeasure(model, ptr.Environment.from_model(model), ptr.Above(0.7))
    assert ptr.recommend(measure, bounds).x.item() == pytest.approx(np.pi / 6, abs=0.1)


@pytest.mark.parametrize("kind", [ptr.PTRUpperConfidenceBound, ptr.PTRKnowledgeGradient])
def test_sample_around_best_with_appended_features(kind):
    model, on_rows = gp(input_transform=AppendFeatures(W)), kind is ptr.PTRKnowledgeGradient
    acqf = kind(model, ptr.Environment.from_model(model), 3.0, *[designs()] * on_rows)
    options = {
        "num_restarts": 2,
        "raw_samples": 8,
        "options": {"sample_around_best": True, "maxiter": 2},
    }
    assert optimize_acqf(acqf, BOUNDS[:, : 2 + on_rows], 1, **options)[0].shape == (1, 2 + on_rows)


class Doubled(PosteriorTransform):
    def evaluate(self, Y, X=None):
        return 2 * Y

    def forward(self, posterior, X=None):
        return GPyTorchPosterior(posterior.distribution * 2)


@pytest.mark.parametrize("weights", [[0.7, -0.4], [0.0, -2.0]])
@pytest.mark.parametrize("make", [two_outputs, multi_task, lambda: ModelListGP(gp(), gp(*data(9)))])
def test_a_scalarized_posterior(make, weights):
    model, transform = make(), ScalarizedPosteriorTransform(tensor(weights), offset=0.5)
    with torch.no_grad():
        draws = model.posterior(oracles.cells(environment(), designs())).rsample(
            torch.Size([20_000])
        )
    values = draws @ tensor(weights) + 0.5
    spec = ptr.Between(*values.flatten().quantile(tensor([0.3, 0.8])).tolist())
    counted = spec.passes(values).double().mean(dim=0) @ environment().weights
    fit, options = (model, environment(), spec), {"posterior_transform": transform}
    np.testing.assert_allclose(ptr.PTRMeasure(*fit, **options)(designs()).mean, counted, atol=0.01)
    assert ptr.suggest(*fit, BOUNDS, **options).shape == (1, 3)


@pytest.mark.parametrize(
    "make", [lambda: gp(outcome_transform=Log()), lambda: ptr.fit_model(*data())]
)
def test_negating_an_outcome_is_exact_on_a_warped_model(make):
    model, transform = make(), ScalarizedPosteriorTransform(tensor([-2.0]), offset=1.0)
    negated = ptr.PTRMeasure(model, environment(), -5.0, eta=0.1, posterior_transform=transform)
    direct = ptr.PTRMeasure(model, environment(), ptr.Below(3.0), eta=0.05)
    torch.testing.assert_close(negated.summarize(designs()), direct.summarize(designs()))


def test_a_transform_of_ones_own():
    doubled = ptr.PTRMeasure(gp(), environment(), 6.0, posterior_transform=Doubled())
    np.testing.assert_allclose(
        doubled(designs()).mean,
        oracles.moments(gp(), environment(), ptr.Above(3.0), designs())[0],
        atol=1e-6,
    )


@pytest.mark.parametrize(
    "make, weights, message",
    [
        (two_outputs, [1.0], "a weight for each"),
        (two_outputs, [0.0, 0.0], "not all zero"),
        (lambda: ptr.fit_model(data()[0], data()[1].repeat(1, 2)), [1.0, 1.0], "no joint Gaussian"),
        (lambda: two_outputs(outcome_transform=Log()), [1.0, 1.0], "Cannot use this"),
    ],
)
def test_sums_that_are_not_gaussian_are_refused(make, weights, message):
    transform = ScalarizedPosteriorTransform(tensor(weights))
    with pytest.raises(ptr.InputError, match=message):
        ptr.PTRMeasure(make(), environment(), 3.0, posterior_transform=transform)
