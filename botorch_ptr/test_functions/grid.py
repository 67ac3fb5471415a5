"""The set-up that the paper's problems with one x and one w share."""

from abc import abstractmethod

import gpytorch
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel, ScaleKernel
from gpytorch.means import ZeroMean
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.test_functions.base import PTRProblem

_GRID_SIZE = 50


class GridProblem(PTRProblem):
    """A problem on a 50 x 50 grid over [−1, 1]², modelled by a fixed zero-mean RBF GP.

    f is also defined between the grid points.

    Attributes:
        lengthscale: The kernel's length scale, for both inputs.
        prior_std: The GP's prior standard deviation.
    """

    choices: Tensor
    lengthscale: float
    prior_std: float

    def __init__(self) -> None:
        axis = torch.linspace(-1, 1, _GRID_SIZE, dtype=torch.float64, device="cpu")
        self.bounds = axis.new_tensor([[-1, -1], [1, 1]])
        self.choices = axis.unsqueeze(-1)
        self.environment = Environment(axis, self._density(axis))

    @abstractmethod
    def _density(self, w: Tensor) -> Tensor:
        """Compute the density of w on [−1, 1], up to a constant."""

    def _model(self, train_X: Tensor, train_Y: Tensor) -> SingleTaskGP:
        # Plain numbers would be rounded through float32 on their way into the kernel.
        kernel = ScaleKernel(RBFKernel()).to(train_X.device, torch.float64)
        kernel.base_kernel.lengthscale = kernel.raw_outputscale.new_tensor(self.lengthscale)
        kernel.outputscale = kernel.raw_outputscale.new_tensor(self.prior_std**2)
        with gpytorch.settings.min_fixed_noise(float_value=0.0, double_value=0.0):
            return SingleTaskGP(
                train_X,
                train_Y,
                torch.full_like(train_Y, self.noise_std**2),
                covar_module=kernel,
                mean_module=ZeroMean(),
                outcome_transform=None,
            )


def stretch(values: Tensor, lower: float, upper: float) -> Tensor:
    """Map [−1, 1] onto [lower, upper]."""
    return lower + (values + 1) / 2 * (upper - lower)
