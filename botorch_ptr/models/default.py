"""The default model, for a plain BoTorch loop."""

import math
from typing import Any

import numpy as np
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_tensor, require_finite
from botorch_ptr.errors import InputError
from botorch_ptr.models.covariance import Inputs
from botorch_ptr.models.fitting import ENSEMBLE_SIZE, fit_outcome
from botorch_ptr.models.outliers import pull_in_outliers
from botorch_ptr.seeds import derive_seed
from botorch_ptr.specs import SpecLike, as_specs


def fit_model(
    train_X: Tensor,
    train_Y: Tensor,
    *,
    bounds: Tensor | None = None,
    spec: SpecLike | None = None,
    noise: float | None = None,
    members: int = ENSEMBLE_SIZE,
    seed: int = 0,
) -> Model:
    """Fit a mixture of warped GPs, whose credible intervals include the doubt about the model.

    Args:
        train_X: `n x d` rows of x and w, in any units.
        train_Y: `n x m` outcomes. Each gets a model of its own, and NaN means not measured.
        bounds: The `2 x d` region of interest. By default the box around `train_X`.
        spec: Lets the fit tame values that lie very far from it. Use the model with that spec.
        noise: The known standard deviation of the measurement noise. By default it is inferred.
        members: About how many GPs to mix. 1 gives the most probable one, which is enough to
            search with and costs less.
        seed: Fixes the draws of hyperparameters.
    """
    rows = as_tensor("train_X", train_X).detach()
    outcomes = as_tensor("train_Y", train_Y, rows.device).detach()
    if rows.ndim != 2 or outcomes.ndim not in (1, 2) or len(outcomes) != len(rows) or not len(rows):
        raise InputError(
            f"train_X has shape {tuple(rows.shape)} and train_Y has shape {tuple(outcomes.shape)}. "
            "Pass n x d rows and n x m outcomes, with n at least 1."
        )
    require_finite("train_X", rows)
    columns = outcomes.double().cpu().numpy().reshape(len(rows), -1).T
    if np.isinf(columns).any() or np.isnan(columns).all(axis=1).any():
        raise InputError("train_Y has infinity, or a column without numbers. Drop those entries.")
    specs = [None] * len(columns) if spec is None else as_specs(spec, len(columns))
    variance = None if noise is None else as_number("noise", noise, minimum=0) ** 2
    size, d = as_count("members", members), rows.shape[-1]
    inputs = Inputs(rows.double().cpu().numpy(), _widths(rows, bounds), [[i] for i in range(d)])
    models = []
    for output, (values, own) in enumerate(zip(columns, specs, strict=True)):
        known = np.flatnonzero(~np.isnan(values))
        limits = (-math.inf, math.inf) if own is None else own.limits
        tamed = values[known] if own is None else pull_in_outliers(values[known], limits)
        fitted = fit_outcome(rows[known.tolist()], inputs.take(known), tamed, variance, limits)
        stream = derive_seed(as_count("seed", seed, minimum=0), output)
        models.append(fitted.best() if size == 1 else fitted.ensemble(size, stream))
    return models[0] if len(models) == 1 else ModelList(*models)


def _widths(rows: Tensor, bounds: Any) -> np.ndarray:
    box = rows if bounds is None else as_tensor("bounds", bounds, rows.device)
    if bounds is not None and (box.shape != (2, rows.shape[-1]) or not box.isfinite().all()):
        raise InputError(f"bounds must be finite, with the shape 2 x {rows.shape[-1]} of the rows.")
    widths = np.ptp(box.double().cpu().numpy(), axis=0)
    return np.where(widths > 0, widths, 1.0)
