"""The generic path: any Gaussian or ensemble model, through its own `posterior`."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.posteriors.ensemble import EnsemblePosterior
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import Moments, Path, Posterior
from botorch_ptr.posterior.linalg import EPS

# A posterior builds the covariance of all points in a block, so blocks stay small.
_BLOCK = 32
_MIN_SCALE = 1e-200


class GenericPosterior(Posterior):
    """Some independent outputs of a private copy of a model.

    Args:
        layout: The model's inputs.
        model: The copy.
        outputs: The outputs to read.
        probe: Some `k x d` rows that the model accepts, in the dtype that it computes in.
    """

    def __init__(self, layout: Layout, model: Any, outputs: Sequence[int], probe: Tensor) -> None:
        self.layout, self._model, self._dtype = layout, model, probe.dtype
        self._outputs = torch.tensor(outputs, device=layout.device)
        self._selection: tuple[int, ...] = ()
        mean, variance = self._moments(probe.unsqueeze(0))
        self.shape = tuple(mean.shape[:2])
        self.scale = (variance + mean.var(-1, keepdim=True)).amax((-2, -1)).clamp_min(_MIN_SCALE)
        self.certain = not variance.any() and isinstance(self._posterior(probe), EnsemblePosterior)
        sizes = [rows.shape[-2] for rows in map(stored_inputs, model.modules()) if rows is not None]
        self.floats_per_row = self.shape[0] * model.num_outputs * (max(sizes, default=64) + _BLOCK)

    def process(self, member: int, output: int) -> Posterior:
        single = copy.copy(self)
        single._selection, single.shape = (member, output), ()
        single.scale = self.scale[member, output]
        return single

    def marginals(self, rows: Tensor) -> Moments:
        flat = rows.flatten(end_dim=-2)
        blocks = _pad_to_blocks(flat, _BLOCK)
        mean, variance = (
            part.flatten(-2)[..., : len(flat)].reshape(*self.shape, *rows.shape[:-1])
            for part in self._moments(blocks)
        )
        floor = EPS**2 * self.scale.reshape(*self.shape, *[1] * (rows.ndim - 1))
        return Moments(mean, variance.clamp_min(floor))

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        k, j, d = rows.shape[-2], *others.shape[-2:]
        batch = np.broadcast_shapes(rows.shape[:-2], others.shape[:-2])
        if others is rows:
            return self._covariance(rows.reshape(-1, k, d)).reshape(*self.shape, *batch, k, k)
        if k > max(j, _BLOCK):  # Each block repeats `rows`, at a cost that is quadratic in them.
            return self.covariance(others, rows).mT
        blocks = _pad_to_blocks(others.expand(*batch, j, d), max(k, _BLOCK))
        joint = torch.cat([rows.unsqueeze(-3).expand(*blocks.shape[:-2], k, d), blocks], dim=-2)
        cross = self._covariance(joint.flatten(end_dim=-3))[..., :k, k:]
        cross = cross.unflatten(-3, blocks.shape[:-2]).movedim(-3, -2)
        return cross.flatten(-2)[..., :j]

    def noise(self, rows: Tensor) -> Tensor:
        batch = rows.detach().reshape(-1, *rows.shape[-2:])
        latent = self._moments(batch).variance
        try:
            noisy = self._moments(batch, observation_noise=True).variance
        except (NotImplementedError, TypeError, AttributeError):
            noisy = latent  # The model has no notion of noise.
        return (noisy - latent).clamp_min(0).reshape(*self.shape, *rows.shape[:-1])

    def feature_path(self, generator: torch.Generator) -> Path | None:
        return (lambda X: self.surface(X).mean) if self.certain else None

    def _moments(self, blocks: Tensor, **options: bool) -> Moments:
        """Map `b x k x d` rows to `shape x b x k` moments."""
        posterior = self._posterior(blocks, **options)
        if isinstance(posterior, EnsemblePosterior):
            mean = self._arrange(posterior.values, len(blocks))
            return Moments(mean, torch.zeros_like(mean))
        # `.variance` would be clamped at 1e-10 in the outcome's units, however small those are.
        diagonal = posterior.distribution.lazy_covariance_matrix.diagonal(dim1=-2, dim2=-1)
        variance = split_outputs(diagonal, posterior, blocks.shape[-2])
        return Moments(*(self._arrange(part, len(blocks)) for part in (posterior.mean, variance)))

    def _covariance(self, blocks: Tensor) -> Tensor:
        """Map `b x k x d` rows to `shape x b x k x k` covariances."""
        b, k, _ = blocks.shape
        posterior = self._posterior(blocks)
        if isinstance(posterior, EnsemblePosterior):
            return blocks.new_zeros(*self.shape, b, k, k)
        within = joint_covariance(posterior, k).diagonal(dim1=-3, dim2=-1)
        return self._arrange(within.flatten(-3, -2), b).unflatten(-1, (k, k))

    def _posterior(self, blocks: Tensor, **options: bool) -> Any:
        return self._model.posterior(blocks.to(self._dtype), **options)

    def _arrange(self, values: Tensor, b: int) -> Tensor:
        """Map BoTorch's `b x [members] x k x outputs` to `shape x b x k`."""
        arranged = values.reshape(b, -1, *values.shape[-2:]).permute(1, 3, 0, 2)
        return arranged.index_select(1, self._outputs)[self._selection].double()


def split_outputs(flat: Tensor, posterior: Any, k: int) -> Tensor:
    """Split the last dimension of a multi-output normal into `k x outputs`."""
    if getattr(posterior.distribution, "_interleaved", True):
        return flat.unflatten(-1, (k, -1))
    return flat.unflatten(-1, (-1, k)).mT


def joint_covariance(posterior: Any, k: int) -> Tensor:
    """The `... x k x outputs x k x outputs` covariance of a Gaussian posterior."""
    matrix = posterior.distribution.lazy_covariance_matrix.to_dense()
    return split_outputs(split_outputs(matrix, posterior, k).movedim(-3, -1), posterior, k)


def stored_inputs(module: Any) -> Tensor | None:
    """The training inputs that a module holds itself, as opposed to those of its parts."""
    stored = getattr(module, "train_inputs", None)
    first = stored[0] if isinstance(stored, tuple | list) and stored else None
    return first if isinstance(first, Tensor) and first.ndim > 1 else None


def is_certain(posterior: Posterior) -> bool:
    """Whether each member is a known function, so that its values can equal a limit exactly."""
    return getattr(posterior, "certain", False)


def _pad_to_blocks(rows: Tensor, size: int) -> Tensor:
    """Reshape `... x k x d` rows to `... x blocks x size x d`, repeating the last row to fit."""
    size = max(min(size, rows.shape[-2]), 1)
    padding = rows[..., -1:, :].expand(*rows.shape[:-2], -rows.shape[-2] % size, -1)
    return torch.cat([rows, padding], dim=-2).unflatten(-2, (-1, size))
