"""We never change the user's model, and later changes to it never reach a measure."""

import copy
import pickle

import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_ptr as ptr
from tests.support.examples import BOUNDS, THRESHOLD, designs, environment, gp
from tests.support.models import MODELS

NAMES = ["normalized", "input-warp", "product", "subclass-log", "list", "variational"]
QUICK = {"num_restarts": 2, "raw_samples": 8, "options": {"maxiter": 2}}


def specs(model):
    return [THRESHOLD] * model.num_outputs


def fingerprint(model):
    """Every tensor, mode and attribute of the model."""
    tensors = {name: value.clone() for name, value in model.state_dict().items()}
    facts = [(p.requires_grad, p.grad is None) for p in model.parameters()]
    for name, part in model.named_modules():
        facts.append((part.training, {key: id(value) for key, value in vars(part).items()}))
        if "train_inputs" in vars(part):
            tensors[f"{name}.inputs"] = part.train_inputs[0].clone()
            tensors[f"{name}.targets"] = part.train_targets.clone()
    return tensors, facts


def gradient(function):
    X = designs().unsqueeze(1).requires_grad_()
    return torch.autograd.grad(function(X).sum(), X)[0]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("training", [True, False])
def test_the_model_is_left_alone(name, training):
    model = MODELS[name]().train(training)
    tensors, facts = fingerprint(model)
    for kind in (ptr.PTRUpperConfidenceBound, ptr.PTRThompsonSampling):
        acqf = kind(model, environment(), specs(model), X_pending=designs(1))
        acqf(designs().requires_grad_()[:2]).backward()
        acqf.train(not training).to(torch.float32).requires_grad_(False)
        assert acqf.model is model
    new_tensors, new_facts = fingerprint(model)
    torch.testing.assert_close(new_tensors, tensors, rtol=0, atol=0)
    assert new_facts == facts


@pytest.mark.parametrize("name", NAMES)
def test_a_measure_is_a_snapshot(name):
    model, conditions = MODELS[name](), environment()
    untouched = ptr.PTRMeasure(copy.deepcopy(model), environment(), specs(model))
    measure = ptr.PTRMeasure(model, conditions, specs(model))
    with torch.no_grad():
        for values in [*model.parameters(), *model.buffers(), conditions.points]:
            if values.is_floating_point():
                values.mul_(1.5)
        for part in model.modules():
            if "train_inputs" in vars(part):
                part.train_inputs[0].add_(1)
                part.train_targets.add_(1)
    model.train()
    for use in (lambda m: m(designs()), lambda m: m.sample(designs(), 4, seed=0), ptr.recommend):
        torch.testing.assert_close(use(measure), use(untouched), rtol=0, atol=0)


@pytest.mark.parametrize("name", ["normalized", "subclass"])
def test_a_hyperparameter_set_after_a_prediction_is_read(name):
    stale, fresh = MODELS[name](), MODELS[name]()
    stale.posterior(BOUNDS).variance.sum()
    for model in (stale, fresh):
        model.covar_module.lengthscale = 0.25
    estimates = [ptr.PTRMeasure(m, environment(), THRESHOLD)(designs()) for m in (stale, fresh)]
    torch.testing.assert_close(*estimates)


@pytest.mark.parametrize("name", ["normalized", "product", "subclass", "variational"])
@pytest.mark.parametrize("kind", [ptr.PTRUpperConfidenceBound, ptr.PTRThompsonSampling])
def test_inference_mode_does_not_break_later_gradients(name, kind):
    model = MODELS[name]()

    def make():
        torch.manual_seed(0)
        return kind(model, environment(), THRESHOLD, X_pending=designs(1) + 0.1)

    expected = gradient(make())
    with torch.inference_mode():
        acqf = make()
        acqf(designs().unsqueeze(1))
    torch.testing.assert_close(gradient(acqf), expected)
    assert gradient(lambda X: model.posterior(X[..., [0, 1, 1]]).mean).abs().max() > 0


@pytest.mark.parametrize("name", ["normalized", "subclass"])
def test_a_whole_step_runs_in_inference_mode(name):
    model = MODELS[name]()

    def step():
        torch.manual_seed(0)
        acqf = ptr.PTRUpperConfidenceBound(model, environment(), THRESHOLD)
        rows, _ = ptr.optimize_two_stage(acqf, BOUNDS.clone(), q=2, **QUICK)
        return rows, ptr.recommend(acqf.measure, BOUNDS.clone(), **QUICK).x

    with torch.inference_mode():
        inside = step()
    torch.testing.assert_close(inside, step())


def test_the_model_can_be_fitted_afterwards():
    used, unused = gp(), gp()
    ptr.optimize_two_stage(ptr.PTRStraddle(used, environment(), THRESHOLD, 0.5), BOUNDS, **QUICK)
    for model in (used, unused):
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    torch.testing.assert_close(used.state_dict(), unused.state_dict())


@pytest.mark.parametrize("name", ["log-standardize", "power", "subclass-log"])
@pytest.mark.parametrize("kind", [ptr.PTRUpperConfidenceBound, ptr.PTRThompsonSampling])
def test_acquisition_functions_can_be_copied_and_pickled(name, kind):
    acqf = kind(MODELS[name](), environment(), THRESHOLD, X_pending=designs(1))
    X = designs().unsqueeze(1)
    values = acqf(X)
    torch.testing.assert_close(copy.deepcopy(acqf)(X), values)
    torch.testing.assert_close(pickle.loads(pickle.dumps(acqf))(X), values)
