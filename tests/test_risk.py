import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.transforms.input import AppendFeatures
from botorch.optim import optimize_acqf

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import BOUNDS, THRESHOLD, designs, environment, gp, tensor


def expanded():
    append = AppendFeatures(environment().points)
    model = gp(input_transform=None)
    model.input_transform = append
    return model.eval()


@pytest.mark.parametrize("spec", [ptr.Above(3.2), ptr.Below(3.2), ptr.Between(2.8, 3.4)])
def test_its_average_over_samples_is_the_posterior_mean(spec):
    objective = ptr.PTRObjective(spec, n_w=6, weights=[1, 2, 4, 3, 2, 1])
    samples = expanded().posterior(designs()).rsample(torch.Size([20_000]))
    expected, _ = oracles.moments(gp(input_transform=None), environment(), spec, designs())
    np.testing.assert_allclose(objective(samples, designs()).mean(0).detach(), expected, atol=0.01)


def test_several_outputs_must_all_pass():
    samples = tensor([[[1, 9, 1], [1, 9, 3], [-1, 9, 1], [1, 9, 1]]])
    assert ptr.PTRObjective([0.0, None, ptr.Below(2)], n_w=2)(samples).tolist() == [[0.5, 0.5]]


def test_it_leads_a_stock_acquisition_to_a_reliable_design():
    objective = ptr.PTRObjective(THRESHOLD, 6, environment().weights, smoothing=0.02)
    acqf = qLogExpectedImprovement(expanded(), best_f=0.5, objective=objective)
    x, _ = optimize_acqf(acqf, BOUNDS[:, :2], q=1, num_restarts=2, raw_samples=32)
    measure = ptr.PTRMeasure(gp(input_transform=None), environment(), THRESHOLD)
    assert measure(x).mean >= measure(designs(200)).mean.quantile(0.95)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: ptr.PTRObjective(0.0, 2, weights=[1, -1]), "negative"),
        (lambda: ptr.PTRObjective(0.0, 2)(torch.zeros(4, 3, 1)), "no multiple of n_w"),
        (lambda: ptr.PTRObjective(0.0, 2)(torch.zeros(4, 2, 2)), "2 output"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ptr.InputError, match=message):
        call()
