"""BoTorch's one-to-many input transforms, read as points of w and as tolerances."""

from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import torch
from botorch.models.transforms import input as inputs
from torch import Tensor, nn

from botorch_ptr.checks import require_finite
from botorch_ptr.environment.quantiles import Tolerances
from botorch_ptr.errors import InputError

_AFFINE = (inputs.AffineInputTransform, inputs.Normalize, inputs.InputStandardize)


class Expansion(NamedTuple):
    """What a model turns each design into.

    Attributes:
        points: The `n_w x d_w` appended features, on the CPU.
        draws: The size of the smallest set that went into them.
    """

    points: Tensor
    tolerances: Tolerances | None
    draws: int

    def parts(self) -> list[Tensor]:
        """Its numbers, to compare it with another."""
        columns, *more = self.tolerances or ((),)
        return [
            self.points,
            torch.tensor(columns, device="cpu"),
            *(p for p in more if p is not None),
        ]


def expands(step: nn.Module) -> bool:
    """Whether a transform turns each input of a prediction into several."""
    if not getattr(step, "is_one_to_many", False) or isinstance(step, inputs.ChainedInputTransform):
        return False
    # Features that are appended in training too must leave one row for each outcome.
    return not (isinstance(step, inputs.AppendFeatures) and step.transform_on_train)


def steps_of(transform: Any) -> list[Any]:
    """The transforms in a chain, in order."""
    if type(transform) is inputs.ChainedInputTransform:
        return [step for part in transform.values() for step in steps_of(part)]
    return [] if transform is None else [transform]


def read_expansion(model: Any) -> Expansion:
    """Read the transforms of a model, or those that the models in a list share."""
    parts = model.modules() if isinstance(model, nn.Module) else ()
    chains = [steps_of(getattr(part, "input_transform", None)) for part in parts]
    found = [_read_chain(chain) for chain in chains if any(map(expands, chain))]
    if not found:
        raise InputError(
            f"This {type(model).__name__} has no AppendFeatures or InputPerturbation transform. "
            "Give it one, or describe w with Environment.from_distributions."
        )
    if not all(same_expansion(found[0], other) for other in found[1:]):
        _refuse("the models in the list have different ones", "Give them all the same set")
    return found[0]


def same_expansion(one: Expansion, other: Expansion) -> bool:
    """Whether they are equal but for rounding."""
    return len(one.parts()) == len(other.parts()) and all(
        a.shape == b.shape and torch.allclose(a.cpu(), b.cpu(), rtol=1e-5, atol=0)
        for a, b in zip(one.parts(), other.parts(), strict=True)
    )


def _read_chain(steps: Sequence[Any]) -> Expansion:
    points, tolerances, sizes = torch.zeros(1, 0, dtype=torch.float64, device="cpu"), None, []
    for position, step in ((i, step) for i, step in enumerate(steps) if expands(step)):
        if type(step) is inputs.AppendFeatures and not points.numel():
            points = _values(step, "feature_set")
            sizes.append(len(points))
        elif type(step) is inputs.InputPerturbation and tolerances is None:
            earlier = [other for other in steps[:position] if not expands(other)]
            tolerances = _read_perturbation(step, earlier)
            sizes.append(len(tolerances.shifts))
        else:
            _refuse(
                f"its {type(step).__name__} is a transform of your own, or the second of its kind",
                "Use at most one stock AppendFeatures and one stock InputPerturbation",
            )
    if tolerances is not None:  # Every perturbation meets every condition.
        columns, shifts, stretches, bounds = tolerances
        n = len(points)
        points = points.repeat_interleave(len(shifts), dim=0)
        tolerances = Tolerances(columns, shifts.repeat(n, 1), stretches.repeat(n, 1), bounds)
    return Expansion(points, tolerances, min(sizes))


def _read_perturbation(step: Any, earlier: Sequence[Any]) -> Tolerances:
    deltas = _values(step, "perturbation_set")
    columns = range(deltas.shape[-1]) if step.indices is None else step.indices
    columns = [int(column) for column in columns]
    deltas = deltas.expand(-1, len(columns))
    origin, unit = _raw_units(earlier, columns)
    stretches = deltas - 1 if step.multiplicative else torch.zeros_like(deltas)
    shifts = -origin * stretches if step.multiplicative else deltas * unit
    if step.bounds is None:
        return Tolerances(columns, shifts, stretches)
    bounds = origin + unit * step.bounds.detach().double().cpu()
    return Tolerances(columns, shifts, stretches, bounds.sort(dim=0).values)


def _raw_units(steps: Sequence[Any], columns: Sequence[int]) -> tuple[Tensor, Tensor]:
    """The raw value of zero, and the raw size of one, in some columns after affine `steps`."""
    origin = torch.zeros(len(columns), dtype=torch.float64, device="cpu")
    unit = torch.ones_like(origin)
    for step in steps:
        if type(step) not in _AFFINE or step.batch_shape or step.reverse or min(columns) < 0:
            _refuse(
                f"its perturbations are in the units of an earlier {type(step).__name__}",
                "Put InputPerturbation first in the chain, with its set in raw units",
            )
        scaled = [int(index) % step._d for index in getattr(step, "indices", range(step._d))]
        offsets, factors = (p.detach().flatten().tolist() for p in (step.offset, step.coefficient))
        for i, column in enumerate(columns):
            if column in scaled:
                origin[i] += unit[i] * offsets[scaled.index(column)]
                unit[i] *= factors[scaled.index(column)]
    return origin, unit


def _values(step: Any, name: str) -> Tensor:
    if not isinstance(values := getattr(step, name, None), Tensor):
        _refuse(
            f"its {type(step).__name__} computes its points from x",
            f"Give it a tensor as its {name}. For relative errors, use multiplicative=True",
        )
    require_finite(name, values)
    return values.detach().to("cpu", torch.float64, copy=True)


def _refuse(cause: str, fix: str) -> NoReturn:
    raise InputError(f"Cannot read an environment from this model's transforms: {cause}. {fix}.")
