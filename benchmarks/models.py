"""Model factories that several benchmarks share. Their inputs are in the unit cube."""

import math

import gpytorch
import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import MaternKernel, ScaleKernel
from torch import Tensor

from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.mixture import GPMixture, Member, SinhWarp
from botorch_ptr.models.regression import Regression

# Stock posteriors lose their accuracy below this noise variance, on the standardized scale.
_LEAST_NOISE = 1e-6


def known_gp(
    lengthscale: np.ndarray,
    prior_std: float,
    noise_std: float,
    train_X: Tensor,
    train_Y: Tensor,
    nu: float = math.inf,
) -> GPMixture:
    """A zero-mean Matérn GP whose hyperparameters are known. By default it is an RBF."""
    values, d = train_Y[:, 0].cpu().numpy(), train_X.shape[-1]
    variance, noise = np.array([prior_std**2]), np.full(len(values), noise_std**2)
    member = Member(variance, np.full((1, d), 1 / lengthscale), nu, 0.0, values, noise)
    return GPMixture(train_X, [member], [1.0], SinhWarp())


def fitted_matern(train_X: Tensor, train_Y: Tensor) -> GPMixture:
    """A Matérn-5/2 GP with its most probable length scales, variance, mean and noise."""
    values, d = train_Y[:, 0].cpu().numpy(), train_X.shape[-1]
    inputs = Inputs(train_X.cpu().numpy(), np.ones(d), [[column] for column in range(d)])
    evidence = Regression(Kernel(inputs, 2.5), values, None, float(values.std()) or 1.0)
    member = evidence.member(evidence.mode().theta, inputs, values)
    return GPMixture(train_X, [member], [1.0], SinhWarp())


def stock_matern(train_X: Tensor, train_Y: Tensor) -> SingleTaskGP:
    """The same as a `SingleTaskGP`, which stock acquisitions can fantasize with."""
    (member,) = fitted_matern(train_X, train_Y).members
    kernel = ScaleKernel(MaternKernel(2.5, ard_num_dims=train_X.shape[-1]))
    likelihood = gpytorch.likelihoods.GaussianLikelihood(
        noise_constraint=gpytorch.constraints.GreaterThan(_LEAST_NOISE / 2)
    )
    model = SingleTaskGP(train_X, train_Y, likelihood=likelihood, covar_module=kernel)
    center, spread = model.outcome_transform.means.item(), model.outcome_transform.stdvs.item()
    kernel.base_kernel.lengthscale = train_X.new_tensor(1 / member.inverse_lengthscales)
    kernel.outputscale = train_X.new_tensor(member.variances[0] / spread**2)
    likelihood.noise = train_X.new_tensor(max(member.noise[0] / spread**2, _LEAST_NOISE))
    model.mean_module.constant = torch.tensor((member.mean - center) / spread).to(train_X)
    return model.eval().requires_grad_(False)
