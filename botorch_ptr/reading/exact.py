"""Read the data and hyperparameters of the exact GPs on our allow-list.

Types are compared exactly: a subclass may compute anything, so it takes the generic path.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from botorch.models import MixedSingleTaskGP, SingleTaskGP, SingleTaskMultiFidelityGP
from botorch.models.map_saas import AdditiveMapSaasSingleTaskGP, EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import input as inputs
from botorch.models.transforms.outcome import Standardize
from gpytorch.kernels import AdditiveKernel, Kernel, MaternKernel, RBFKernel, ScaleKernel
from gpytorch.likelihoods import FixedNoiseGaussianLikelihood, GaussianLikelihood
from gpytorch.likelihoods.noise_models import FixedGaussianNoise, HomoskedasticNoise
from gpytorch.means import ConstantMean, Mean, ZeroMean
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.errors import InputError
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.posterior.exact import ExactPosterior, Observations, Solved
from botorch_ptr.posterior.kernels import Term
from botorch_ptr.posterior.priors import ModulePrior, SplitPrior
from botorch_ptr.posterior.stack import StackedPosterior
from botorch_ptr.posterior.tuned import exact_posterior
from botorch_ptr.reading.copies import frozen_copy
from botorch_ptr.reading.warps import Warp, identity, read_warp

_MODELS = (
    SingleTaskGP,
    MixedSingleTaskGP,
    SingleTaskMultiFidelityGP,
    AdditiveMapSaasSingleTaskGP,
    EnsembleMapSaasSingleTaskGP,
)
_NOISE_MODELS = (
    (GaussianLikelihood, HomoskedasticNoise),
    (FixedNoiseGaussianLikelihood, FixedGaussianNoise),
)
_COLUMNWISE_TRANSFORMS = (
    inputs.AffineInputTransform,
    inputs.Normalize,
    inputs.InputStandardize,
    inputs.Log10,
    inputs.Warp,
)
_OVERRIDABLE = frozenset({"forward", "posterior", "transform", "transform_inputs"})


def read_exact(
    model: Any, layout: Layout, outputs: Sequence[int], tile_dtype: torch.dtype
) -> tuple[Posterior, list[Warp]] | None:
    """Read some outputs and their warps, or return None if the model needs the generic path."""
    if not _is_plain_exact_gp(model):
        return None
    if any(part.training for part in model.modules()):
        model = frozen_copy(model)  # Only in evaluation mode are the stored inputs transformed.
    ensemble = type(model) is EnsembleMapSaasSingleTaskGP
    size = len(model.train_targets) if ensemble else model.num_outputs
    if model.train_targets.shape[:-1] != ((size,) if ensemble or size > 1 else ()):
        return None
    parts = [part for part in model.modules() if isinstance(part, Kernel | Mean)]
    if any(
        getattr(part, "batch_shape", ()) not in ((), model.train_targets.shape[:-1])
        for part in parts
    ):
        return None
    scaling = getattr(model, "outcome_transform", None)
    affine = scaling is None or type(scaling) is Standardize
    warps = [
        identity if affine else read_warp(scaling, output, model.num_outputs) for output in outputs
    ]
    transform = getattr(model, "input_transform", None)
    if transform is not None:
        transform = frozen_copy(transform).double()
    members = [[member] for member in range(size)] if ensemble else [list(outputs)]
    processes = [
        [_read_process(model, transform, layout, (index, size), tile_dtype) for index in member]
        for member in members
    ]
    if None in warps or any(None in member for member in processes):
        return None
    stack = StackedPosterior([list(filter(None, member)) for member in processes])
    return stack, list(filter(None, warps))


def _is_plain_exact_gp(model: Any) -> bool:
    if type(model) not in _MODELS or model.train_targets.numel() == 0:
        return False
    likelihood = model.likelihood
    patched = any(
        _OVERRIDABLE & vars(part).keys() or part._forward_hooks for part in model.modules()
    )
    return (
        not patched
        and not any(_predicts_its_own_way(part) for part in model.modules())
        and (type(likelihood), type(getattr(likelihood, "noise_covar", None))) in _NOISE_MODELS
        and likelihood.noise.shape[-1] in (1, model.train_targets.shape[-1])
    )


def _predicts_its_own_way(part: Any) -> bool:
    """Inducing points, grids and the like do not give the posterior that their matrix implies."""
    usual = (Kernel.prediction_strategy, ScaleKernel.prediction_strategy)
    return isinstance(part, Kernel) and type(part).prediction_strategy not in usual


def _read_process(
    model: Any, transform: Any, layout: Layout, place: tuple[int, int], tile_dtype: torch.dtype
) -> Posterior | None:
    """Read the process at `place`, which is its index and the size of the model's batch."""
    data = _read_observations(model, place)
    if transform is not None and len(getattr(transform, "batch_shape", ())) > 0:
        return None
    columns = torch.arange(layout.d, device=layout.device)
    mean = model.mean_module
    if _is_columnwise(transform) and type(mean) in (ConstantMean, ZeroMean):
        terms = _read_terms(model.covar_module, columns, layout.d, place)
        if terms is not None:
            constant = _pick(mean.constant, place, 0) if type(mean) is ConstantMean else 0.0
            total = sum(term.variance for term in terms)
            _require_finite(model, data, *(term.inverse_lengthscales * total for term in terms))
            prior = SplitPrior(
                transform, [replace(term, variance=term.variance / total) for term in terms]
            )
            return exact_posterior(
                layout, Solved(prior, _standardize(data, constant, total)), tile_dtype
            )
    if model.train_targets.ndim > 1 or len(model.covar_module.batch_shape) > 0:
        return None
    _require_finite(model, data)
    modules = (frozen_copy(module).double() for module in (mean, model.covar_module))
    return ExactPosterior(layout, Solved(ModulePrior(transform, *modules), data))


def _read_observations(model: Any, place: tuple[int, int]) -> Observations:
    targets = _pick(model.train_targets, place, 1)
    offset, spread = targets.new_zeros(()), targets.new_ones(())
    scaling: Any = getattr(model, "outcome_transform", None)
    if scaling is not None and type(scaling) is Standardize:
        offset, spread = (
            _pick(part.flatten(), place, 0) for part in (scaling.means, scaling.stdvs)
        )
    noise = _pick(model.likelihood.noise, place, 1).expand_as(targets)
    return Observations(_pick(model.train_inputs[0], place, 2), targets, noise, offset, spread)


def _standardize(data: Observations, mean: Tensor | float, variance: float) -> Observations:
    """Express the data for a prior with mean zero and variance one."""
    deviation = math.sqrt(variance)
    return Observations(
        data.features,
        (data.targets - mean) / deviation,
        data.noise / variance,
        data.offset + data.spread * mean,
        data.spread * deviation,
    )


def _read_terms(
    kernel: Any, columns: Tensor, d: int, place: tuple[int, int], *, scaled: bool = False
) -> list[Term] | None:
    # A ScaleKernel takes over its base kernel's active dimensions, and then skips them.
    if kernel.active_dims is not None and not scaled:
        columns = columns[kernel.active_dims.to(columns.device)]
    kind = type(kernel)
    if kind is ScaleKernel:
        terms = _read_terms(kernel.base_kernel, columns, d, place, scaled=True)
        scale = float(_pick(kernel.outputscale, place, 0))
        return terms and [replace(term, variance=term.variance * scale) for term in terms]
    if kind is AdditiveKernel:
        parts = [_read_terms(part, columns, d, place) for part in kernel.kernels]
        return None if None in parts else [term for part in parts for term in part or []]
    if kind not in (RBFKernel, MaternKernel):
        return None
    precisions = _pick(kernel.lengthscale, place, 2)[0].expand(len(columns)) ** -2
    inverse = precisions.new_zeros(d).index_add_(0, columns, precisions).sqrt()
    return [Term(1.0, inverse, kernel.nu if kind is MaternKernel else math.inf)]


def _is_columnwise(transform: Any) -> bool:
    if type(transform) is inputs.ChainedInputTransform:
        return all(_is_columnwise(step) for step in transform.values())
    return transform is None or (
        type(transform) in _COLUMNWISE_TRANSFORMS and not getattr(transform, "batch_shape", ())
    )


def _pick(values: Tensor, place: tuple[int, int], event_dims: int) -> Tensor:
    """Copy one process's entry out of a tensor that may or may not have a batch dimension."""
    index, size = place
    event = values.shape[values.ndim - event_dims :]
    batch = values.detach().reshape(-1, *event).expand(size, *event)
    return batch[index].to(torch.float64, copy=True)


def _require_finite(model: Any, data: Observations, *more: Tensor) -> None:
    parts = [part for part in (*vars(data).values(), *more) if part is not None]
    if not torch.cat([part.flatten() for part in parts]).isfinite().all():
        raise InputError(
            f"The {type(model).__name__} has NaN or infinity in its training data or "
            "hyperparameters. Drop the failed runs and fit it again."
        )
