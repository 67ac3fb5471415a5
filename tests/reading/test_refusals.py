"""A model that would be misread is refused by name."""

import pytest
import torch
from botorch import models
from botorch.models import transforms
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.model import Model
from botorch.models.transforms import input as inputs
from botorch.posteriors import TransformedPosterior
from botorch.posteriors.torch import TorchPosterior
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels, likelihoods

import botorch_ptr as ptr
from tests.support.examples import BOUNDS, Subclass, data, designs, environment, gp, outcome
from tests.support.models import ListSubclass, multi_task, variational


class Counts(likelihoods._OneDimensionalLikelihood):
    def forward(self, latent, *args, **kwargs):
        return torch.distributions.Poisson(latent.exp())


class Squared(models.SingleTaskGP):
    def posterior(self, X):
        return TransformedPosterior(super().posterior(X), torch.square)


class MyLog(transforms.Log):
    pass


class HeavyTailed(Model):
    num_outputs, num_inputs = 1, 3

    def posterior(self, X):
        return TorchPosterior(torch.distributions.StudentT(3.0, outcome(X)))


class NoOutputs(Model):
    def posterior(self, X):
        return gp().posterior(X)


def batched():
    rows, values = data()
    return models.SingleTaskGP(rows.expand(2, -1, -1), values.expand(2, -1, -1))


def fantasy():
    return gp().fantasize(data()[0][:2] + 0.1, SobolQMCNormalSampler(torch.Size([3])))


def warped_fantasy():
    rows, values = data()
    model = ptr.fit_model(rows, (4 * values).exp(), members=1)
    assert model.warp.width is not None
    return model.fantasize(rows[:2] + 0.1, SobolQMCNormalSampler(torch.Size([3])))


def tensor_valued():
    rows, values = data()
    return models.HigherOrderGP(rows, values.unsqueeze(-1) + torch.rand(14, 2, 2).double())


REFUSED = {
    "AppendFeatures": lambda: gp(input_transform=inputs.AppendFeatures(torch.ones(4, 1))),
    "InputPerturbation": lambda: gp(
        input_transform=inputs.ChainedInputTransform(
            a=inputs.InputPerturbation(torch.zeros(4, 3)), b=inputs.Normalize(3)
        )
    ),
    "BernoulliLikelihood": lambda: variational(likelihood=likelihoods.BernoulliLikelihood()),
    "Counts": lambda: variational(likelihood=Counts()),
    "PairwiseGP": lambda: models.PairwiseGP(data()[0], torch.tensor([[0, 1], [2, 3]])),
    "Power": lambda: gp(outcome_transform=transforms.Power(-1.0)),
    "MyLog": lambda: gp(outcome_transform=MyLog()),
    "Squared": lambda: gp(kind=Squared, outcome_transform=transforms.Log()),
    "HeavyTailed": HeavyTailed,
    "NoOutputs": NoOutputs,
    "SingleTaskGP.*batch": batched,
    "SingleTaskGP.*fantasy": fantasy,
    "FantasyMixture.*a fantasy model": warped_fantasy,
    "SingleTaskGP.*a batch": lambda: gp(
        covar_module=kernels.RBFKernel(batch_shape=torch.Size([3]))
    ),
    "HigherOrderGP": tensor_valued,
    "Linear.*not a BoTorch model": lambda: torch.nn.Linear(3, 1),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name(name):
    model = REFUSED[name]()
    with pytest.raises(ptr.InputError, match=name):
        ptr.PTRMeasure(model, environment(), [3.0] * getattr(model, "_num_outputs", 1))


@pytest.mark.parametrize(
    "make, message",
    [
        (multi_task, "MultiTaskGP.*correlated"),
        (
            lambda: models.KroneckerMultiTaskGP(data()[0], data()[1].repeat(1, 2)),
            "KroneckerMultiTaskGP.*correlated",
        ),
        (lambda: ListSubclass(gp(), gp(outcome_transform=transforms.Log())), "ListSubclass"),
        (lambda: models.ModelListGP(gp(), gp(data()[0][:, :2], data()[1])), "takes 2 inputs"),
    ],
)
def test_outputs_that_do_not_combine_are_refused(make, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.PTRMeasure(make(), environment(), [3.0, 3.0])


def test_a_refused_model_without_a_spec_does_no_harm():
    model = models.ModelList(HeavyTailed(), gp())
    alone = ptr.PTRMeasure(gp(), environment(), 3.0)(designs())
    torch.testing.assert_close(ptr.PTRMeasure(model, environment(), [None, 3.0])(designs()), alone)


def test_bounds_are_ambiguous_for_a_function_of_any_width():
    model = GenericDeterministicModel(lambda rows: rows.sum(dim=-1, keepdim=True))
    with pytest.raises(ptr.InputError, match="num_inputs"):
        ptr.optimize_two_stage(ptr.PTRPosteriorMean(model, environment(), 6.0), BOUNDS)


USES = {
    "call": lambda model: ptr.PTRMeasure(model, environment(), 3.0)(designs()),
    "sample": lambda model: ptr.PTRMeasure(model, environment(), 3.0).sample(designs(), 4),
    "interval": lambda model: ptr.PTRMeasure(model, environment(), 3.0).credible_interval(
        designs()
    ),
    "choose": lambda model: ptr.choose_environment(
        ptr.PTRMeasure(model, environment(), 3.0), designs()
    ),
    "box": lambda model: ptr.optimize_two_stage(
        ptr.PTRUpperConfidenceBound(model, environment(), 3.0), BOUNDS
    ),
    "path": lambda model: ptr.PTRThompsonSampling(model, environment(), 3.0)(designs()[:, None]),
    "draw": lambda model: ptr.optimize_two_stage(
        ptr.PTRThompsonSampling(model, environment(), 3.0, designs())
    ),
}


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("kind", [models.SingleTaskGP, Subclass])
@pytest.mark.parametrize("fault", ["targets", "lengthscale", "mean", "domain"])
def test_nan_from_the_model_is_an_error(use, kind, fault):
    model = gp(kind=kind)
    if fault == "domain":
        model.input_transform = inputs.ChainedInputTransform(
            a=model.input_transform, b=inputs.Log10([2]), c=inputs.Log10([2])
        ).eval()
    else:
        values = {
            "targets": model.train_targets,
            "lengthscale": model.covar_module.raw_lengthscale,
            "mean": model.mean_module.raw_constant,
        }[fault]
        values.data.view(-1)[0] = torch.nan
    with pytest.raises(ptr.InputError, match="NaN"):
        USES[use](model)
