"""Check that a model's `posterior` means what the generic path takes it to mean."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from botorch.models.transforms.input import InteractionFeatures
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.posteriors.gpytorch import GPyTorchPosterior
from botorch.posteriors.multitask import MultitaskGPPosterior
from botorch.posteriors.transformed import TransformedPosterior
from gpytorch import likelihoods
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.errors import InputError
from botorch_ptr.posterior.generic import GenericPosterior, joint_covariance
from botorch_ptr.reading.copies import frozen_copy
from botorch_ptr.reading.warps import Warp, identity, read_warp

_MIXTURES = (GaussianMixturePosterior, EnsemblePosterior)
_POSTERIORS = (GPyTorchPosterior, MultitaskGPPosterior, *_MIXTURES)
# With these, the latent function is not in the outcome's units.
_LINKED_LIKELIHOODS = (
    likelihoods.BernoulliLikelihood,
    likelihoods.BetaLikelihood,
    likelihoods.DirichletClassificationLikelihood,
    likelihoods.SoftmaxLikelihood,
)
_MAX_CORRELATION = 1e-6


def refuse(model: Any, cause: str, fix: str) -> NoReturn:
    """Raise the error for a model that we would misread."""
    raise InputError(f"Cannot use this {type(model).__name__}: {cause}. {fix}.")


def check_parts(model: Any) -> None:
    """Refuse the transforms and likelihoods that change what a prediction stands for."""
    for part in model.modules():
        name = type(part).__name__
        one_to_many = getattr(part, "is_one_to_many", False) and not list(part.children())
        if one_to_many and type(part) is not InteractionFeatures:
            refuse(
                model,
                f"its {name} transform turns each input into several",
                "Remove it and train on (x, w) rows; the Environment supplies w",
            )
        if isinstance(part, _LINKED_LIKELIHOODS) or name.startswith("Pairwise"):
            refuse(
                model,
                f"with a {name} it predicts a latent score, not the outcome",
                "Model the measured outcome with a Gaussian likelihood",
            )


def read_generic(
    model: Any, layout: Layout, outputs: Sequence[int], probe: Tensor, dtype: torch.dtype
) -> tuple[GenericPosterior, list[Warp], Tensor | None]:
    """Read some outputs, their warps, and the weights of the members if they have any."""
    private, probe, posterior = _working_copy(model, probe, dtype)
    warps: list[Warp] = [identity] * len(outputs)
    if isinstance(posterior, TransformedPosterior):
        warps = [_read_warp(model, output) for output in outputs]
        del private.outcome_transform
        posterior = private.posterior(probe)
    if type(posterior) not in _POSTERIORS:
        refuse(
            model,
            f"its {type(posterior).__name__} is neither Gaussian nor an ensemble",
            "Use a GP, or put models of different kinds in a plain ModelList",
        )
    deterministic = isinstance(posterior, EnsemblePosterior)
    shape = (posterior.values if deterministic else posterior.mean).shape
    mixture = isinstance(posterior, _MIXTURES) or getattr(model, "_is_ensemble", False)
    if shape[-2:] != (len(probe), model.num_outputs) or len(shape) > 2 + mixture:
        refuse(
            model,
            f"for {len(probe)} rows it predicts shape {tuple(shape)}, as a batch of models, a "
            "fantasy model or a one-to-many transform does",
            "Pass one model that makes one prediction for each row and output",
        )
    if not deterministic and len(outputs) > 1:
        _require_independent(model, posterior, outputs, len(probe))
    weights = posterior.weights.double() if deterministic else None
    return GenericPosterior(layout, private, outputs, probe), warps, weights


def _working_copy(model: Any, probe: Tensor, dtype: torch.dtype) -> tuple[Any, Tensor, Any]:
    """Copy the model, into float64 unless it holds tensors that `.double()` does not reach."""
    for precision in dict.fromkeys([torch.float64, dtype]):
        try:
            private = frozen_copy(model).to(precision)
            return private, probe.to(precision), private.posterior(probe.to(precision))
        except Exception as error:  # Any model's code runs here, and may raise anything.
            failure = error
    raise InputError(
        f"Cannot use this {type(model).__name__}: a copy of it failed on rows with "
        f"{probe.shape[-1]} columns ({type(failure).__name__}: {failure}). Check it for NaN, and "
        "that `copy.deepcopy(model).posterior(rows)` works. If it takes another number of "
        "columns, set `model.num_inputs` to that."
    ) from failure


def _read_warp(model: Any, output: int) -> Warp:
    transform = getattr(model, "outcome_transform", None)
    warp = read_warp(transform, output)
    # Other code may go on to change the outcome after undoing the transform.
    stock = getattr(model.posterior, "__module__", "").startswith("botorch.")
    if warp is None or not stock:
        refuse(
            model,
            f"its posterior is not Gaussian, and we cannot undo its {type(transform).__name__} "
            "transform exactly",
            "Use a stock `posterior` with Standardize, Log, Bilog or a positive Power, or "
            "transform the outcomes and the threshold yourself",
        )
    return warp


def _require_independent(model: Any, posterior: Any, outputs: Sequence[int], k: int) -> None:
    covariance = joint_covariance(posterior, k)[..., outputs][..., outputs, :, :]
    between = covariance.abs().amax(dim=(-4, -2))
    variances = between.diagonal(dim1=-2, dim2=-1)
    limit = _MAX_CORRELATION * (variances.unsqueeze(-1) * variances.unsqueeze(-2)).sqrt()
    if (between.triu(1) > limit).any():
        refuse(
            model,
            "its outputs are correlated, so their pass probabilities do not multiply",
            "Model the outputs independently, as ModelListGP does, or give only one a spec",
        )
