"""Models with a one-to-many input transform or a posterior transform, as plain ones."""

from collections.abc import Sequence
from typing import Any

from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import ModelList, ModelListGP
from botorch.models.model import Model
from botorch.models.transforms.input import ChainedInputTransform
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.environment.transforms import (
    Expansion,
    expands,
    read_expansion,
    same_expansion,
    steps_of,
)
from botorch_ptr.errors import InputError, warn_ignored
from botorch_ptr.reading.copies import frozen_copy
from botorch_ptr.reading.generic import refuse
from botorch_ptr.reading.interfaces import BreakableModel
from botorch_ptr.reading.tasks import needs_task_filled_in, predictor
from botorch_ptr.specs import Spec, spec_between


def without_expansion(model: Any, environment: Environment) -> Any:
    """A copy that takes whole rows, if the environment stands in for its one-to-many transform."""
    if not environment.replaces_transform or not any(map(expands, model.modules())):
        return model
    own, given = read_expansion(model), Expansion(environment.points, environment.tolerances, 0)
    if _columns(own) != _columns(given):
        refuse(
            model,
            "its transforms vary other inputs than those of the model that gave the environment",
            "Call Environment.from_model on this model",
        )
    if not same_expansion(own, given):
        warn_ignored(
            "The model's transform has other points than the environment, whose points are used. "
            "Call Environment.from_model on this model to use its own."
        )
    private = frozen_copy(model)
    for part in list(private.modules()):
        if any(map(expands, steps := steps_of(getattr(part, "input_transform", None)))):
            del part.input_transform
            if kept := {str(i): step for i, step in enumerate(steps) if not expands(step)}:
                part.input_transform = ChainedInputTransform(**kept).eval()
    return private


def _columns(expansion: Expansion) -> tuple[int, list[int]]:
    return expansion.points.shape[-1], list(
        expansion.tolerances.columns if expansion.tolerances else ()
    )


def under_transform(
    model: Any, num_outputs: int, transform: Any, specs: Sequence[Any], eta: float
) -> tuple[Any, Sequence[Spec | None], float]:
    """The model, specs and η that say the same as specs on a transformed posterior."""
    if not callable(transform):
        raise InputError(f"posterior_transform must be a PosteriorTransform, not {transform!r}.")
    if isinstance(transform, ExpectationPosteriorTransform):
        raise InputError(
            "ExpectationPosteriorTransform averages over w, which leaves no probability to "
            "compute. Leave it out, and use Environment.from_model(model)."
        )
    if type(transform) is ScalarizedPosteriorTransform:
        weights = transform.weights.tolist()
        if len(weights) != num_outputs or len(specs) != 1 or not any(weights):
            raise InputError(
                f"The posterior transform has the weights {weights}, for a model with "
                f"{num_outputs} output(s) and {len(specs)} spec(s). Give it a weight for each "
                "output, not all zero, and give its result one spec."
            )
        # Moving the limits is exact for any model, and keeps it on its own path.
        if sum(weight != 0 for weight in weights) == 1:
            ends = sorted((h - float(transform.offset)) / sum(weights) for h in specs[0].limits)
            moved = [spec_between(*ends) if weight else None for weight in weights]
            return model, moved, eta / abs(sum(weights))
    separate = isinstance(model, ModelList) and not isinstance(model, ModelListGP)
    if (
        separate
        or needs_task_filled_in(model)
        or any(isinstance(p, BreakableModel) for p in model.modules())
    ):
        refuse(
            model,
            "its outputs have no joint Gaussian posterior for the transform to combine",
            "Fit a model to the transformed outcome, or use a ModelListGP",
        )
    return _TransformedModel(model, transform, len(specs)), specs, eta


class _TransformedModel(Model):
    def __init__(self, model: Any, transform: Any, num_outputs: int) -> None:
        super().__init__()
        self.model, self.transform, self._num_outputs = model, transform, num_outputs
        self._is_ensemble = model._is_ensemble
        if hasattr(model, "num_inputs"):
            self.num_inputs = model.num_inputs

    @property
    def num_outputs(self) -> int:
        return self._num_outputs

    def posterior(self, X: Tensor, **options: Any) -> Any:
        return predictor(self.model, 0).posterior(X, posterior_transform=self.transform, **options)
