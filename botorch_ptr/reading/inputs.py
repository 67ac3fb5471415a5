"""Find out what inputs a model takes."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import torch
from botorch.models import ApproximateGPyTorchModel, MixedSingleTaskGP, MultiTaskGP
from botorch.models.kernels import CategoricalKernel
from gpytorch.models import ApproximateGP
from torch import Tensor

from botorch_ptr.checks import require_float64
from botorch_ptr.environment import Environment, Layout
from botorch_ptr.posterior.generic import stored_inputs
from botorch_ptr.reading.copies import frozen_copy
from botorch_ptr.reading.generic import refuse
from botorch_ptr.reading.interfaces import SelfReadingModel
from botorch_ptr.reading.tasks import has_task_column

_MAX_GUESSED_DESIGN_COLUMNS = 64


def training_rows(model: Any) -> Tensor | None:
    """The `n x d` training inputs before any transform, if the model or a part of it has them."""
    applied = None
    for part in model.modules():
        if isinstance(part, ApproximateGPyTorchModel):
            # The GP inside it keeps only transformed inputs.
            applied = getattr(part, "input_transform", None)
        rows = stored_inputs(part)
        if rows is None:
            continue
        if getattr(part, "_has_transformed_inputs", False):
            rows = part._original_train_inputs.to(rows)  # `model.to` leaves these behind.
        rows = rows.detach()[(0,) * (rows.ndim - 2)]
        if isinstance(part, MultiTaskGP) and not has_task_column(part):
            task = part._task_feature
            rows = torch.cat([rows[:, :task], rows[:, task + 1 :]], dim=-1)
        if isinstance(part, ApproximateGP):
            rows = rows.to(next(part.parameters(), rows))  # And these.
        return rows if applied is None else _untransform(applied, rows)
    return None


def _untransform(transform: Any, features: Tensor) -> Tensor | None:
    try:
        return frozen_copy(transform).untransform(features)
    except NotImplementedError:
        return None


def categorical_columns(models: Sequence[Any]) -> frozenset[int]:
    """The input columns that any of the models takes as the codes of categories."""
    columns = set[int]()
    for model in (part for whole in models for part in whole.modules()):
        if isinstance(model, SelfReadingModel):
            columns.update(model.categorical)
        elif isinstance(model, MixedSingleTaskGP):
            kernels = [part for part in model.modules() if isinstance(part, CategoricalKernel)]
            columns.update(
                i for k in kernels if k.active_dims is not None for i in k.active_dims.tolist()
            )
    return frozenset(columns)


def precision_and_device(model: Any, environment: Environment) -> tuple[torch.dtype, torch.device]:
    """Where the model computes. One that holds no tensors follows the environment."""
    rows = training_rows(model)
    tensors = chain([] if rows is None else [rows], model.parameters(), model.buffers())
    example = next((t for t in tensors if t.is_floating_point()), environment.points)
    require_float64(example.device)
    return example.dtype, example.device


def read_layout(model: Any, environment: Environment) -> Layout:
    """Place the environment among the model's inputs."""
    dtype, device = precision_and_device(model, environment)
    if isinstance(d := getattr(model, "num_inputs", None), int):
        return Layout(environment, d, device)
    if (rows := training_rows(model)) is not None:
        return Layout(environment, rows.shape[-1], device)
    private = frozen_copy(model)

    def accepts(d: int) -> bool:
        try:
            private.posterior(torch.full((2, d), 0.5, dtype=dtype, device=device))
        except Exception:  # A wrong width may raise anything.
            return False
        return True

    least = max([environment.points.shape[-1], *(environment.indices or ())]) + 1
    for d in range(least, least + _MAX_GUESSED_DESIGN_COLUMNS):
        if accepts(d):
            return Layout(environment, d, device, provisional=accepts(d + 1))
    refuse(model, "it does not say how many inputs it takes", "Set `model.num_inputs` to that")
