"""A fitted mixture of exact GPs for one outcome, in the form that the tuned path reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.transformed import TransformedPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_ptr.environment import Environment, Layout
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.posterior.exact import ExactPosterior, Observations
from botorch_ptr.posterior.kernels import Term
from botorch_ptr.posterior.priors import StationaryPrior
from botorch_ptr.posterior.scatter import ScatteredPosterior
from botorch_ptr.posterior.stack import StackedPosterior
from botorch_ptr.posterior.tuned import stationary_posterior
from botorch_ptr.reading.interfaces import SelfReadingModel
from botorch_ptr.reading.warps import Warp


@dataclass(frozen=True)
class SinhWarp:
    """The increasing map asinh((y − center) / width), or the identity if `width` is None.

    It is a logarithm far from its center and a straight line near it.
    """

    center: float = 0.0
    width: float | None = None

    def __call__(self, value: Any) -> Any:
        return value if self.width is None else np.arcsinh((value - self.center) / self.width)

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        return warped if self.width is None else self.center + self.width * np.sinh(warped)

    def scalar(self, value: float) -> float:
        return float(self(value))


@dataclass(frozen=True)
class Member:
    """One GP, on the warped scale.

    Attributes:
        variances: Those of its `t` kernel terms.
        inverse_lengthscales: `t x d`, in the units of the model's inputs.
        nu: The smoothness of its terms.
        mean: The constant prior mean.
        targets: The `n` observed values.
        noise: Their `n` noise variances.
        scatter: The variance of a random part of each run that counts toward the spec.
        one_hot: Whether all inputs are indicators of categories.
    """

    variances: np.ndarray
    inverse_lengthscales: np.ndarray
    nu: float
    mean: float
    targets: np.ndarray
    noise: np.ndarray
    scatter: float = 0.0
    one_hot: bool = False

    def widened(self, factor: float) -> "Member":
        """The same posterior mean, with `factor` times the standard deviation."""
        return replace(self, variances=factor**2 * self.variances, noise=factor**2 * self.noise)


class GPMixture(SelfReadingModel):
    """A weighted mixture of exact GPs on a warped outcome. It follows `.to(device)`.

    A measure reads every member. For other BoTorch code, `posterior` gives the Gaussian with the
    mixture's moments on the warped scale, mapped back to the outcome's units.
    """

    num_outputs = 1
    train_X: Tensor

    def __init__(
        self, train_X: Tensor, members: Sequence[Member], weights: Any, warp: SinhWarp
    ) -> None:
        super().__init__()
        self.register_buffer("train_X", train_X.detach().clone())
        self.members, self.warp = tuple(members), warp
        self.weights = np.asarray(weights, dtype=np.float64) / np.sum(weights)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def read(self, layout: Layout, tile_dtype: torch.dtype) -> tuple[Posterior, Warp, Tensor]:
        processes = [[self._process(member, layout, tile_dtype)] for member in self.members]
        return StackedPosterior(processes), self.warp.scalar, self._tensor(self.weights)

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each run's warped value, given the other runs."""
        layout = Layout(Environment([[0.0]]), self.train_X.shape[-1], self.train_X.device)
        means, variances = [], []
        for member in self.members:
            process = self._exact(member, layout, torch.float64)
            precisions = torch.cholesky_inverse(process.factor).diagonal()
            errors = process.data.spread * process.coefficients[:, 0] / precisions
            means.append(member.targets - errors.cpu().numpy())
            variances.append((process.data.spread**2 / precisions).cpu().numpy())
        mean = self.weights @ means
        return mean, np.sqrt(self.weights @ (np.array(variances) + (means - mean) ** 2))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool = False,
        posterior_transform: Any = None,
    ) -> Any:
        rows, anywhere = X.double(), Environment([[0.0]])
        stack, _, weights = self.read(Layout(anywhere, X.shape[-1], X.device), torch.float64)
        means, covariances = stack.marginals(rows).mean[:, 0], stack.covariance(rows, rows)[:, 0]
        if observation_noise:
            covariances = covariances + stack.noise(rows)[:, 0].diag_embed()
        mean = torch.tensordot(weights, means, dims=1)
        gaps = (means - mean).unsqueeze(-1)
        covariance = torch.tensordot(weights, covariances + gaps @ gaps.mT, dims=1)
        normal = MultivariateNormal(mean.to(X), to_linear_operator(covariance.to(X)))
        posterior = self._unwarp(GPyTorchPosterior(normal))
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def _unwarp(self, posterior: GPyTorchPosterior) -> Any:
        center, width = self.warp.center, self.warp.width
        if width is None:
            return posterior
        return TransformedPosterior(
            posterior,
            sample_transform=lambda z: center + width * z.sinh(),
            mean_transform=lambda m, v: center + width * (v / 2).exp() * m.sinh(),
            variance_transform=lambda m, v: (
                width**2 * v.expm1() * (v.exp() * (2 * m).cosh() + 1) / 2
            ),
        )

    def _process(self, member: Member, layout: Layout, tile_dtype: torch.dtype) -> Posterior:
        process = self._exact(member, layout, tile_dtype)
        return ScatteredPosterior(process, member.scatter) if member.scatter else process

    def _exact(self, member: Member, layout: Layout, tile_dtype: torch.dtype) -> ExactPosterior:
        total = float(member.variances.sum())
        terms = [
            Term(float(variance) / total, self._tensor(inverse), member.nu, member.one_hot)
            for variance, inverse in zip(member.variances, member.inverse_lengthscales, strict=True)
        ]
        deviation = math.sqrt(total)
        data = Observations(
            self.train_X.to(torch.float64, copy=True),
            self._tensor((member.targets - member.mean) / deviation),
            self._tensor(member.noise / total),
            self._tensor(member.mean),
            self._tensor(deviation),
        )
        return stationary_posterior(layout, StationaryPrior(None, terms), data, tile_dtype)

    def _tensor(self, values: Any) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device="cpu").to(self.train_X.device)
