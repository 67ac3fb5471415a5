"""Where to search: a box or a list of choices, narrowed by BoTorch's constraints."""

import difflib
import inspect
from dataclasses import dataclass
from typing import Any, Self

import torch
from botorch.optim import optimize_acqf
from botorch.optim.initializers import gen_batch_initial_conditions
from botorch.optim.parameter_constraints import evaluate_feasibility
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_tensor, require_finite
from botorch_ptr.environment import Layout
from botorch_ptr.errors import InputError

LINEAR_CONSTRAINTS = ("inequality_constraints", "equality_constraints")
NONLINEAR_CONSTRAINTS = "nonlinear_inequality_constraints"
_OPTIONS = {
    *inspect.signature(optimize_acqf).parameters,
    *inspect.signature(gen_batch_initial_conditions).parameters,
    "fixed_features_list",
} - {"acq_function", "acq_function_sequence", "bounds", "q", "ic_gen_kwargs", "fixed_X_fantasies"}
# The relative rounding error of a few values that were written in float32.
_ROUNDING = 2e-7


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
        options = _read_options(options)
        fixed = options.pop("fixed_features", {})
        fixings = [
            {
                _column(layout, i): as_number("A fixed feature", value)
                for i, value in {**fixed, **one}.items()
            }
            for one in options.pop("fixed_features_list", None) or [{}]
        ]
        for name in options.keys() & LINEAR_CONSTRAINTS:
            options[name] = [_read_linear(layout, name, item) for item in options[name]]
        if NONLINEAR_CONSTRAINTS in options:
            _check_nonlinear(options[NONLINEAR_CONSTRAINTS])
        if (starts := options.get("batch_initial_conditions")) is not None:
            starts = layout.read_designs("batch_initial_conditions", starts)
            options["batch_initial_conditions"] = starts.reshape(-1, 1, layout.d_x)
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
        for name in LINEAR_CONSTRAINTS:
            for columns, weights, rhs in self.options.get(name, ()):
                excess = X[:, columns] @ weights - rhs
                violation = excess.abs() if name == "equality_constraints" else -excess
                inside &= violation <= self._slack(X, columns, weights)
        if nonlinear := self.options.get(NONLINEAR_CONSTRAINTS):
            inside &= evaluate_feasibility(X.unsqueeze(-2), **{NONLINEAR_CONSTRAINTS: nonlinear})
        return inside

    def _slack(self, X: Tensor, columns: Tensor, weights: Tensor) -> Tensor:
        """The error that rounding and the optimizer leave in a constraint, in any units."""
        sizes = X.abs()
        if self.box is not None:
            sizes = sizes + (self.box[1] - self.box[0])
        return _ROUNDING * sizes[:, columns] @ weights.abs()


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    # A misspelt constraint must not be dropped in silence. A custom generator takes any name.
    if options.get("ic_generator") is None and (unknown := sorted(options.keys() - _OPTIONS)):
        similar = difflib.get_close_matches(unknown[0], _OPTIONS, n=1)
        raise InputError(
            f"{unknown[0]} is not an argument of this function or of BoTorch's optimize_acqf. "
            + (f"Did you mean {similar[0]}?" if similar else "Leave it out.")
        )
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & {"num_restarts", "raw_samples"}:
        given[name] = as_count(name, given[name])
    for name in given.keys() & {*LINEAR_CONSTRAINTS, NONLINEAR_CONSTRAINTS}:
        if len(given[name]) == 0:
            del given[name]
    return given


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
    runnable = _within(layout.conditions, w_box)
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


def _read_linear(layout: Layout, name: str, constraint: Any) -> tuple[Tensor, Tensor, float]:
    if not isinstance(constraint, tuple | list) or len(constraint) != 3:
        raise InputError(f"{name} must be a list of (indices, coefficients, rhs) tuples.")
    indices, coefficients, rhs = constraint
    positions = torch.as_tensor(indices)
    if positions.ndim != 1:
        raise InputError(
            "The designs of a batch are picked one at a time, so a constraint cannot join "
            "several of them. Give its indices as a one-dimensional tensor."
        )
    columns = [_column(layout, index) for index in positions.tolist()]
    weights = as_tensor("A constraint's coefficients", coefficients).detach().to(layout.points)
    require_finite("A constraint's coefficients", weights)
    if weights.shape != positions.shape:
        raise InputError(
            f"A constraint names {len(columns)} column(s), but its coefficients have shape "
            f"{tuple(weights.shape)}. Give one coefficient for each index."
        )
    return torch.tensor(columns, device=layout.device), weights, as_number("rhs", rhs)


def _check_nonlinear(constraints: Any) -> None:
    if not all(
        isinstance(item, tuple | list) and len(item) == 2 and item[1] for item in constraints
    ):
        raise InputError(
            f"{NONLINEAR_CONSTRAINTS} must be a list of (function, True) pairs, each function "
            "taking one design. The designs of a batch are picked one at a time, so a constraint "
            "cannot join several of them."
        )


def _column(layout: Layout, index: int) -> int:
    if index not in range(-layout.d_x, layout.d_x):
        raise InputError(
            f"A constraint or fixed feature names column {index}, but they count the "
            f"{layout.d_x} design column(s) only, from 0. To restrict w, narrow its bounds."
        )
    return int(index) % layout.d_x
