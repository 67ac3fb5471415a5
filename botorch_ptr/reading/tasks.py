"""Multi-task models, whose own `posterior` does not always say what it seems to."""

from typing import Any

import torch
from botorch.models import KroneckerMultiTaskGP, MultiTaskGP
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.transforms.outcome import StratifiedStandardize
from torch import Tensor, nn


def has_task_column(model: Any) -> bool:
    """Whether the caller made the task one of the inputs, so that there is a single output."""
    return (
        isinstance(model, MultiTaskGP)
        and getattr(model, "num_inputs", None) == model.num_non_task_features + 1
    )


def needs_task_filled_in(model: Any) -> bool:
    """Given rows without their task, a stratified transform takes another column for it."""
    return (
        isinstance(model, MultiTaskGP)
        and not has_task_column(model)
        and any(isinstance(part, StratifiedStandardize) for part in model.modules())
    )


def predictor(model: Any, output: int) -> Any:
    """Something whose `posterior` can be taken at face value: usually the model itself."""
    if needs_task_filled_in(model):
        return _OneTask(model, model._output_tasks[output])
    if type(model) is KroneckerMultiTaskGP and "posterior" not in vars(model):
        return _FullCovariance(model)
    return model


class _OneTask(nn.Module):
    num_outputs = 1

    def __init__(self, model: Any, task: int) -> None:
        super().__init__()
        self.model, self.task = model, task

    def posterior(self, rows: Tensor, **options: Any) -> Any:
        column, task = self.model._task_feature, torch.full_like(rows[..., :1], self.task)
        filled = torch.cat([rows[..., :column], task, rows[..., column:]], dim=-1)
        return self.model.posterior(filled, **options)


class _FullCovariance(nn.Module):
    """A Kronecker model's own posterior holds the variances alone, as if all were independent."""

    def __init__(self, model: Any) -> None:
        super().__init__()
        self.model, self.num_outputs = model, model.num_outputs

    def posterior(self, rows: Tensor, **options: Any) -> Any:
        return GPyTorchModel.posterior(self.model, rows, **options)
