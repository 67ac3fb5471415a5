"""Where to search: a box or a list of choices, narrowed by BoTorch's constraints."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.optim.parameter_constraints import evaluate_feasibility
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.errors import InputError

LINEAR_CONSTRAINTS = ("inequality_constraints", "equality_constraints")
_CONSTRAINTS = (*LINEAR_CONSTRAINTS, "nonlinear_inequality_constraints")


@dataclass(frozen=True)
class Domain:
    """The designs and conditions that may be run.

    Attributes:
        box: `2 x d_x` bounds, or None.
        choices: The feasible `n_x x d_x` choices, or None to search the box.
        runnable: An `n_w` mask of the points within the bounds on w, or None for all.
        fixings: Alternative sets of fixed design columns. One of them must hold.
        options: The remaining arguments of `optimize_acqf`, constraints among them.
    """

    box: Tensor | None
    choices: Tensor | None
    runnable: Tensor | None
    fixings: list[dict[int, float]]
    options: dict[str, Any]

    @classmethod
    def read(cls, layout: Layout, bounds: Any, choices: Any, options: dict[str, Any]) -> Self:
        """Check a caller's arguments."""
        if choices is not None:
            choices = layout.read_design_list("choices", choices)
        elif layout.d_x == 0 and not layout.provisional:
            choices = layout.points.new_zeros(1, 0)
        elif bounds is None:
            raise InputError("There is nowhere to search. Pass `bounds`, or a list of `choices`.")
        box, runnable = (None, None) if bounds is None else _read_bounds(layout, bounds)
        options = {name: value for name, value in options.items() if value is not None}
        fixed = options.pop("fixed_features", {})
        fixings = [
            {_column(layout, i): float(value) for i, value in {**fixed, **one}.items()}
            for one in options.pop("fixed_features_list", None) or [{}]
        ]
        for name in options.keys() & LINEAR_CONSTRAINTS:
            options[name] = [_read_linear(layout, *constraint) for constraint in options[name]]
        if choices is None:
            return cls(box, None, runnable, fixings, options)
        choices = choices[cls(box, None, runnable, fixings, options).contains(choices)]
        if len(choices) == 0:
            raise InputError(
                "None of the choices meets the bounds, constraints and fixed features. Loosen them."
            )
        return cls(box, choices, runnable, fixings, options)

    def contains(self, X: Tensor) -> Tensor:
        """Which of `n_x x d_x` designs meet the bounds, the fixed features and the constraints."""
        inside = X.new_zeros(len(X), dtype=torch.bool)
        for fixing in self.fixings:
            matches = torch.ones_like(inside)
            for column, value in fixing.items():
                matches &= (X[:, column] - value).abs() <= 1e-7 * abs(value)
            inside |= matches
        if self.box is not None:
            inside &= _within(X, self.box)
        if constraints := {name: self.options[name] for name in self.options.keys() & _CONSTRAINTS}:
            inside &= evaluate_feasibility(X.unsqueeze(-2), **constraints)
        return inside


def _read_bounds(layout: Layout, bounds: Any) -> tuple[Tensor, Tensor | None]:
    limits = layout.read_rows_or_designs("bounds", bounds, finite=False)
    box, w_box = layout.split(limits) if limits.shape[-1] == layout.d else (limits, None)
    if len(limits) != 2 or not (limits[0] <= limits[-1]).all() or not box.isfinite().all():
        raise InputError(
            "bounds must be a row of lower bounds and then a row of upper bounds that are no "
            f"smaller, finite for every design variable, but it is {limits.tolist()}."
        )
    if w_box is None:
        return box, None
    runnable = _within(layout.points, w_box)
    if not runnable.any():
        raise InputError(
            f"No point of the environment lies within the bounds on w, {w_box.tolist()}. Give both "
            "in the model's raw units, or pass bounds for the design columns only."
        )
    return box, runnable


def _within(values: Tensor, box: Tensor) -> Tensor:
    # Bounds written in float32 must not shut out the float64 values that they stand for.
    slack = torch.minimum(1e-7 * box.abs(), 1e-4 * (box[1] - box[0]).nan_to_num())
    return ((values >= box[0] - slack[0]) & (values <= box[1] + slack[1])).all(dim=-1)


def _read_linear(layout: Layout, indices: Any, coefficients: Any, rhs: float) -> tuple[Any, ...]:
    positions = torch.as_tensor(indices)
    if positions.ndim != 1:
        raise InputError(
            "The designs of a batch are picked one at a time, so a constraint cannot join "
            "several of them. Give its indices as a one-dimensional tensor."
        )
    columns = [_column(layout, index) for index in positions.tolist()]
    weights = torch.as_tensor(coefficients).to(layout.points)
    return torch.tensor(columns, device=layout.device), weights, float(rhs)


def _column(layout: Layout, index: int) -> int:
    if not -layout.d_x <= index < layout.d_x:
        raise InputError(
            f"A constraint or fixed feature names column {index}, but they count the "
            f"{layout.d_x} design column(s) only, from 0. To restrict w, narrow its bounds."
        )
    return index % layout.d_x
