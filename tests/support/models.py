"""A model of every kind that the package reads, all over the example's three inputs."""

import gpytorch
import torch
from botorch import models
from botorch.models import deterministic, map_saas, transforms
from botorch.models.ensemble import EnsembleModel
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.robust_relevance_pursuit_model import RobustRelevancePursuitSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms import outcome as outcomes
from botorch.posteriors import GPyTorchPosterior
from gpytorch import kernels, likelihoods, means
from gpytorch.distributions import MultivariateNormal

from tests.support.examples import BOUNDS, Subclass, data, gp, outcome, tensor, two_outputs


class Tilted(models.SingleTaskGP):
    def forward(self, x):
        prior = super().forward(x)
        return MultivariateNormal(prior.mean + 2 * x[..., 0], prior.lazy_covariance_matrix)


class Shifted(models.SingleTaskGP):
    def posterior(self, X):
        return GPyTorchPosterior(super().posterior(X).distribution + 0.3)


class ListSubclass(models.ModelListGP):
    pass


class HandWritten(gpytorch.models.ExactGP, GPyTorchModel):
    _num_outputs = 1

    def __init__(self, rows, values):
        super().__init__(rows, values.squeeze(-1), likelihoods.GaussianLikelihood())
        self.mean_module, self.covar_module = means.ConstantMean(), kernels.RBFKernel()
        self.mean_module.constant = 3.0
        self.to(rows)

    def forward(self, x):
        return MultivariateNormal(self.mean_module(x), self.covar_module(x))


class Committee(EnsembleModel):
    _num_outputs, num_inputs = 1, 3

    def forward(self, X):
        return torch.stack([outcome(X) + shift for shift in (-0.4, 0.0, 0.5)], dim=-3)


def perturbed(model):
    """Move every hyperparameter off its default, so that none can be overlooked."""
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.mul_(1 + 0.2 * torch.rand_like(parameter))
            parameter.add_(0.1 * torch.rand_like(parameter))
    return model.eval()


def with_kernel(kernel, **options):
    return perturbed(gp(covar_module=kernel, **options))


def chained(*steps):
    return outcomes.ChainedOutcomeTransform(**{f"step{i}": s for i, s in enumerate(steps)})


def fixed_noise(**options):
    return gp(train_Yvar=torch.linspace(1e-3, 0.05, 14).double().unsqueeze(-1), **options)


def added_noise():
    noise = torch.linspace(1e-3, 0.05, 14).double()
    return gp(likelihood=likelihoods.FixedNoiseGaussianLikelihood(noise, True))


def conditioned(**options):
    model, rows = gp(**options), tensor([[2.0, 2.5, 1.5], [1.25, 2.0, 2.75]])
    model.posterior(rows)
    return model.condition_on_observations(rows, outcome(rows))


def with_whole_column(column):
    rows, _ = data()
    rows[:, column] = rows[:, column].round()
    return rows, outcome(rows)


def stratified():
    transform = outcomes.StratifiedStandardize(0, torch.arange(4))
    rows = data()[0]
    rows[:, 0] = 1 + torch.arange(14) % 2
    return gp(rows, outcome(rows), outcome_transform=transform, input_transform=None)


def multi_task(**options):
    """Two tasks, whose number is in column 1."""
    rows, values = data()
    task = (torch.arange(14) % 2).double().unsqueeze(-1)
    rows = torch.cat([rows[:, :1], task, rows[:, 1:]], dim=-1)
    return perturbed(models.MultiTaskGP(rows, values + 0.3 * task, task_feature=1, **options))


def variational(outputs=1, **options):
    rows, values = data()
    options.setdefault("outcome_transform", transforms.Standardize(outputs))
    model = models.SingleTaskVariationalGP(
        rows, values.repeat(1, outputs), num_outputs=outputs, inducing_points=6, **options
    ).double()
    model.posterior(rows)  # The first call sets the variational parameters.
    return perturbed(model.train())


def sparse():
    likelihood = likelihoods.GaussianLikelihood()
    kernel = kernels.InducingPointKernel(kernels.RBFKernel(), data()[0][:4].clone(), likelihood)
    return gp(covar_module=kernel, likelihood=likelihood, input_transform=None)


def patched():
    model = gp()
    model.covar_module.register_forward_hook(lambda module, arguments, result: result)
    model.mean_module.forward = lambda x: x[..., 0]
    return model


def known_function():
    model = deterministic.GenericDeterministicModel(outcome)
    model.num_inputs = 3
    return model


def _product(X):
    return (X[..., :1] * X[..., 2:]).unsqueeze(-2)


TUNED = {
    "default": lambda: models.SingleTaskGP(*data()),
    "normalized": gp,
    "no-transforms": lambda: gp(input_transform=None, outcome_transform=None),
    "fixed-noise": fixed_noise,
    "added-noise": added_noise,
    "conditioned": conditioned,
    "log": lambda: gp(outcome_transform=transforms.Log()),
    "power": lambda: gp(outcome_transform=transforms.Power(0.5)),
    "bilog": lambda: gp(outcome_transform=transforms.Bilog()),
    "log-standardize": lambda: gp(
        outcome_transform=chained(transforms.Log(), transforms.Standardize(1))
    ),
    "standardize-bilog": lambda: gp(
        outcome_transform=chained(transforms.Standardize(1), transforms.Bilog())
    ),
    "input-standardize": lambda: gp(input_transform=inputs.InputStandardize(3, indices=[0, 2])),
    "input-warp": lambda: perturbed(gp(input_transform=inputs.Warp(3, [0, 2], bounds=BOUNDS))),
    "input-chain": lambda: gp(
        input_transform=inputs.ChainedInputTransform(a=inputs.Log10([2]), b=inputs.Normalize(3))
    ),
    "matern-1/2": lambda: with_kernel(kernels.MaternKernel(0.5)),
    "matern-3/2": lambda: with_kernel(kernels.MaternKernel(1.5), mean_module=means.ZeroMean()),
    "matern-5/2": lambda: with_kernel(kernels.ScaleKernel(kernels.MaternKernel(ard_num_dims=3))),
    "active-dims": lambda: with_kernel(
        kernels.ScaleKernel(kernels.RBFKernel(ard_num_dims=2, active_dims=[2, 0]))
    ),
    "sum": lambda: with_kernel(
        kernels.ScaleKernel(
            kernels.RBFKernel(active_dims=[0]) + kernels.MaternKernel(), active_dims=[2, 1]
        )
    ),
    "additive-saas": lambda: map_saas.AdditiveMapSaasSingleTaskGP(*data()),
    "ensemble-saas": lambda: perturbed(map_saas.EnsembleMapSaasSingleTaskGP(*data(), num_taus=3)),
    "two-outputs": two_outputs,
    "two-outputs-log": lambda: two_outputs(
        outcome_transform=chained(transforms.Log(), transforms.Standardize(2))
    ),
    "two-outputs-fixed-noise": lambda: two_outputs(train_Yvar=tensor([[0.01, 0.04]]).repeat(14, 1)),
    "two-outputs-one-kernel": lambda: two_outputs(covar_module=kernels.RBFKernel()),
    "subset": lambda: two_outputs().subset_output([1]),
    "list": lambda: models.ModelListGP(gp(), fixed_noise()),
    "list-log": lambda: models.ModelListGP(gp(outcome_transform=transforms.Log()), gp()),
}
EXACT = {
    "product": lambda: with_kernel(kernels.RBFKernel(active_dims=[0]) * kernels.MaternKernel()),
    "rational-quadratic": lambda: with_kernel(kernels.RQKernel(ard_num_dims=3)),
    "periodic": lambda: with_kernel(kernels.PeriodicKernel() + kernels.PolynomialKernel(2)),
    "linear-mean": lambda: gp(mean_module=means.LinearMean(3)),
    "mixed": lambda: perturbed(models.MixedSingleTaskGP(*with_whole_column(0), cat_dims=[0])),
    "multi-fidelity": lambda: models.SingleTaskMultiFidelityGP(
        *data(), data_fidelities=[1], input_transform=inputs.Normalize(3, bounds=BOUNDS)
    ),
    "rounded": lambda: gp(input_transform=inputs.Round(integer_indices=[1])),
    "filtered": lambda: with_kernel(
        kernels.RBFKernel(), input_transform=inputs.FilterFeatures(torch.tensor([0, 2]))
    ),
    "interactions": lambda: with_kernel(
        kernels.RBFKernel(), input_transform=inputs.InteractionFeatures()
    ),
    "derived-feature": lambda: with_kernel(
        kernels.RBFKernel(),
        input_transform=inputs.AppendFeatures(f=_product, transform_on_train=True),
    ),
}
GENERIC = {
    "subclass": lambda: gp(kind=Subclass),
    "subclass-fixed-noise": lambda: fixed_noise(kind=Subclass),
    "subclass-log": lambda: gp(
        kind=Subclass, outcome_transform=chained(transforms.Log(), transforms.Standardize(1))
    ),
    "subclass-two-outputs": lambda: two_outputs(kind=Subclass),
    "subclass-conditioned": lambda: conditioned(kind=Subclass),
    "own-forward": lambda: gp(kind=Tilted),
    "own-posterior": lambda: gp(kind=Shifted),
    "patched": patched,
    "hand-written": lambda: HandWritten(*data()),
    "stratified": stratified,
    "sparse": sparse,
    "linear-kernel": lambda: with_kernel(kernels.ScaleKernel(kernels.LinearKernel())),
    "two-outputs-rq": lambda: two_outputs(
        covar_module=kernels.RQKernel(batch_shape=torch.Size([2]))
    ),
    "list-subclass": lambda: ListSubclass(gp(), fixed_noise()),
    "robust": lambda: RobustRelevancePursuitSingleTaskGP(*data()),
    "multi-task": lambda: multi_task(output_tasks=[1]),
    "variational": variational,
    "variational-normalized": lambda: variational(input_transform=inputs.Normalize(3)),
    "variational-two-outputs": lambda: variational(2),
    "variational-student": lambda: variational(likelihood=likelihoods.StudentTLikelihood()),
    "committee": lambda: Committee(tensor([0.2, 0.3, 0.5])),
    "posterior-mean": lambda: deterministic.PosteriorMeanModel(gp()),
    "affine": lambda: deterministic.AffineDeterministicModel(tensor([[0.3], [0.2], [1.0]])),
    "known-function": known_function,
    "list-with-function": lambda: models.ModelList(
        deterministic.GenericDeterministicModel(outcome), gp(kind=Subclass)
    ),
}
MODELS = TUNED | EXACT | GENERIC
