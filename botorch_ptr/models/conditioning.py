"""A mixture's predictions given further runs, in batches and with gradients."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import torch
from botorch.models.model import FantasizeMixin, Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator import to_linear_operator
from torch import Tensor

from botorch_ptr.checks import as_tensor, require_finite
from botorch_ptr.errors import InputError, warn_ignored
from botorch_ptr.models.members import SinhWarp
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.posterior.linalg import cholesky, rounding_jitter


class Runs(NamedTuple):
    """`... x q x d` rows, their `... x q` warped values, and their noise variances.

    The noise has a last dimension with an entry for each member: `... x q x members`.
    """

    rows: Tensor
    values: Tensor
    noise: Tensor


class ConditionableMixture(Model, FantasizeMixin, ABC):
    """What a fitted mixture shares with its fantasy models."""

    num_outputs = 1
    warp: SinhWarp

    @abstractmethod
    def _parts(self) -> tuple[Posterior, Tensor, Runs | None]:
        """The fitted members, their weights, and any runs that they have yet to be given."""

    @abstractmethod
    def _given(self, runs: Runs) -> "ConditionableMixture": ...

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """The Gaussian with the mixture's moments on the warped scale, in the outcome's units."""
        if output_indices is not None and any(i not in (0, -1) for i in output_indices):
            warn_ignored(f"output_indices={output_indices} has no effect: there is one output.")
        means, covariances, weights = self.member_normals(X.double())
        mean = (weights.unsqueeze(-1) * means).sum(dim=0)
        gaps = (means - mean).unsqueeze(-1)
        if isinstance(observation_noise, Tensor):
            slopes = 1 if self.warp.width is None else self.warp.width * mean.cosh()
            covariances = (
                covariances + (observation_noise[..., 0] / slopes**2).expand_as(mean).diag_embed()
            )
        elif observation_noise:
            covariances = (
                covariances
                + self._usual_noise(X).expand(*mean.shape, -1).movedim(-1, 0).diag_embed()
            )
        covariance = (weights[..., None, None] * (covariances + gaps @ gaps.mT)).sum(dim=0)
        normal = MultivariateNormal(mean.to(X), to_linear_operator(covariance.to(X)))
        posterior = self.warp.unwarped(GPyTorchPosterior(normal))
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """A copy that has also seen `... x q x 1` outcomes at `... x q x d` rows.

        Hyperparameters stay as they are, and members are weighed again by Bayes' rule.

        Args:
            noise: The `... x q x 1` noise variances. By default those of the average run.
        """
        if kwargs:
            warn_ignored(f"condition_on_observations does not use {', '.join(kwargs)}.")
        layout = self._parts()[0].layout
        rows, outcomes = as_tensor("X", X, layout.device), as_tensor("Y", Y, layout.device)
        if (
            rows.ndim < 2
            or rows.shape[-1] != layout.d
            or outcomes.shape[-2:] != (rows.shape[-2], 1)
        ):
            raise InputError(
                f"X has shape {tuple(rows.shape)} and Y has shape {tuple(outcomes.shape)}. Pass "
                f"... x q x {layout.d} rows and ... x q x 1 outcomes."
            )
        require_finite("X", rows)
        require_finite("Y", outcomes)
        values, given = self.warp.observations(
            outcomes.double(), None if noise is None else noise.double()
        )
        usual = self._usual_noise(rows)
        variances = usual if given is None else given + 0 * usual
        return self._given(Runs(rows.double(), values[..., 0], variances))

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **kwargs: Any
    ) -> Any:
        """A batch of models, one for each of the sampler's draws of the outcomes at `X`."""
        kwargs.pop("propagate_grads", None)  # Gradients always reach the rows.
        if X.shape[-2] == 0:
            shape = torch.broadcast_shapes(X.shape[:-2], self.batch_shape)
            return self.condition_on_observations(
                X, X.new_zeros(*sampler.sample_shape, *shape, 0, 1), **kwargs
            )
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, observation_noise, **kwargs)

    def member_normals(self, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The members' means, covariances and weights at `... x k x d` rows, members first."""
        stack, weights, runs = self._parts()
        if runs is None:
            means = stack.marginals(rows).mean[:, 0]
            covariances = stack.covariance(rows, rows)[:, 0]
            return means, covariances, weights.view(-1, *[1] * (rows.ndim - 2))
        batch = torch.broadcast_shapes(
            rows.shape[:-2], runs.rows.shape[:-2], runs.values.shape[:-1], runs.noise.shape[:-2]
        )
        q = runs.rows.shape[-2]
        joint = torch.cat([part.expand(*batch, -1, -1) for part in (runs.rows, rows)], dim=-2)
        means, covariances = stack.marginals(joint).mean[:, 0], stack.covariance(joint, joint)[:, 0]
        noise = runs.noise.expand(*batch, q, -1).movedim(-1, 0).diag_embed()
        scale = stack.scale.view(-1, *[1] * (len(batch) + 1))
        factor = cholesky(covariances[..., :q, :q] + noise, rounding_jitter(q), scale)
        residuals = (runs.values - means[..., :q]).unsqueeze(-1)
        scores, loadings = (
            torch.linalg.solve_triangular(factor, part, upper=False)
            for part in (residuals, covariances[..., :q, q:])
        )
        half_log_determinant = factor.diagonal(0, -2, -1).log().sum(dim=-1)
        evidence = -scores.square().sum(dim=(-2, -1)) / 2 - half_log_determinant
        weights = (weights.log().view(-1, *[1] * len(batch)) + evidence).softmax(dim=0)
        return (
            means[..., q:] + (loadings * scores).sum(dim=-2),
            covariances[..., q:, q:] - loadings.mT @ loadings,
            weights,
        )

    def _usual_noise(self, rows: Tensor) -> Tensor:
        """The `... x k x members` noise variances of new runs at `... x k x d` rows."""
        return self._parts()[0].noise(rows.double())[:, 0].movedim(0, -1)


class FantasyMixture(ConditionableMixture):
    """A batch of mixtures, each of which has seen other runs."""

    def __init__(self, fitted: ConditionableMixture, runs: Runs) -> None:
        super().__init__()
        self.fitted, self.warp, self._runs = fitted, fitted.warp, runs

    @property
    def batch_shape(self) -> torch.Size:
        return torch.broadcast_shapes(self._runs.rows.shape[:-2], self._runs.values.shape[:-1])

    def _parts(self) -> tuple[Posterior, Tensor, Runs]:
        stack, weights, _ = self.fitted._parts()
        return stack, weights, Runs(*(part.to(weights) for part in self._runs))

    def _given(self, runs: Runs) -> "FantasyMixture":
        def joined(old: Tensor, new: Tensor, dim: int) -> Tensor:
            batch = torch.broadcast_shapes(old.shape[:dim], new.shape[:dim])
            return torch.cat([part.expand(*batch, *part.shape[dim:]) for part in (old, new)], dim)

        return FantasyMixture(self.fitted, Runs(*map(joined, self._parts()[2], runs, (-2, -1, -2))))
