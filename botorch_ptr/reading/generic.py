"""Check that a model's `posterior` means what the generic path takes it to mean."""

from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from botorch.models import MultiTaskGP
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.posteriors.gpytorch import GPyTorchPosterior
from botorch.posteriors.transformed import TransformedPosterior
from gpytorch import likelihoods
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.environment.transforms import expands
from botorch_ptr.errors import InputError
from botorch_ptr.posterior.generic import GenericPosterior, joint_covariance
from botorch_ptr.reading.copies import frozen_copy
from botorch_ptr.reading.tasks import has_task_column, needs_task_filled_in, predictor
from botorch_ptr.reading.warps import Warp, identity, read_warp

_MIXTURES = (GaussianMixturePosterior, EnsemblePosterior)
_POSTERIORS = (GPyTorchPosterior, *_MIXTURES)
# These add noise to the latent function. With any other it may not be in the outcome's units.
_ADDITIVE_LIKELIHOODS = (
    likelihoods._GaussianLikelihoodBase,
    likelihoods.LaplaceLikelihood,
    likelihoods.LikelihoodList,
    likelihoods.StudentTLikelihood,
)
_MAX_CORRELATION = 1e-6


def refuse(model: Any, cause: str, fix: str) -> NoReturn:
    """Raise the error for a model that we would misread."""
    raise InputError(f"Cannot use this {type(model).__name__}: {cause}. {fix}.")


def check_parts(model: Any) -> None:
    """Refuse the transforms and likelihoods that change what a prediction stands for."""
    for part in model.modules():
        name = type(part).__name__
        if expands(part) and not list(part.children()):
            refuse(
                model,
                f"its {name} transform turns each input into several",
                "Pass Environment.from_model(model) as the environment, or remove the transform",
            )
        if isinstance(part, likelihoods.likelihood._Likelihood) and not _is_additive(part):
            refuse(
                model,
                f"with a {name} it predicts a latent score, not the outcome",
                "Model the measured outcome with a Gaussian likelihood",
            )


def _is_additive(likelihood: Any) -> bool:
    classifies = isinstance(likelihood, likelihoods.DirichletClassificationLikelihood)
    return isinstance(likelihood, _ADDITIVE_LIKELIHOODS) and not classifies


def read_generic(
    model: Any, layout: Layout, outputs: Sequence[int], probe: Tensor, dtype: torch.dtype
) -> tuple[GenericPosterior, list[Warp], Tensor | None]:
    """Read some outputs, their warps, and the weights of the members if they have any."""
    one_task = needs_task_filled_in(model)
    if one_task and len(outputs) > 1:
        _refuse_correlated(model)
    private, reader, probe, posterior = _working_copy(model, outputs[0], probe, dtype)
    width = 1 if one_task or has_task_column(model) else model.num_outputs
    warps: list[Warp] = [identity] * len(outputs)
    if isinstance(posterior, TransformedPosterior):
        _require_one_prediction(model, posterior._posterior, len(probe), width)
        warps = [_read_warp(model, output) for output in outputs]
        del private.outcome_transform
        posterior = reader.posterior(probe)
    if type(posterior) not in _POSTERIORS:
        refuse(
            model,
            f"its {type(posterior).__name__} is not a joint Gaussian or an ensemble",
            "Use a GP, or put models of different kinds in a plain ModelList",
        )
    deterministic = isinstance(posterior, EnsemblePosterior)
    _require_one_prediction(model, posterior, len(probe), width)
    if not deterministic and len(outputs) > 1:
        _require_independent(model, posterior, outputs, len(probe))
    weights = posterior.weights.double() if deterministic else None
    return GenericPosterior(layout, reader, [0] if one_task else outputs, probe), warps, weights


def _require_one_prediction(model: Any, posterior: Any, rows: int, width: int) -> None:
    if not isinstance(posterior, _POSTERIORS):
        return
    shape = (posterior.values if isinstance(posterior, EnsemblePosterior) else posterior.mean).shape
    mixture = isinstance(posterior, _MIXTURES) or getattr(model, "_is_ensemble", False)
    if shape[-2:] != (rows, width) or len(shape) > 2 + mixture:
        refuse(
            model,
            f"for {rows} rows it predicts shape {tuple(shape)}, as a batch of models, a "
            "fantasy model or a one-to-many transform does",
            "Pass one model that makes one prediction for each row and output",
        )


def _working_copy(
    model: Any, output: int, probe: Tensor, dtype: torch.dtype
) -> tuple[Any, Any, Tensor, Any]:
    """Copy the model, into float64 unless it holds tensors that `.double()` does not reach."""
    for precision in dict.fromkeys([torch.float64, dtype]):
        try:
            private = frozen_copy(model).to(precision)
            reader, rows = predictor(private, output), probe.to(precision)
            return private, reader, rows, reader.posterior(rows)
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
    # The tasks of a multi-task model share the transform of one column of outcomes.
    shared = isinstance(model, MultiTaskGP)
    warp = read_warp(transform, *((0, 1) if shared else (output, model.num_outputs)))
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
        _refuse_correlated(model)


def _refuse_correlated(model: Any) -> NoReturn:
    refuse(
        model,
        "its outputs are correlated, so their pass probabilities do not multiply",
        "Model the outputs independently, as ModelListGP does, or give only one a spec",
    )
