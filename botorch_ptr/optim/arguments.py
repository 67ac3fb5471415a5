"""Read a design space from BoTorch's arguments: bounds, choices, constraints and options."""

import difflib
import inspect
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.optim import optimize_acqf
from botorch.optim.initializers import gen_batch_initial_conditions
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_tensor, require_finite
from botorch_ptr.environment import Layout
from botorch_ptr.errors import InputError
from botorch_ptr.optim.constraints import TOLERANCE, LinearConstraint
from botorch_ptr.optim.space import DesignSpace, within
from botorch_ptr.variables import Choices, Columns, Range

LINEAR_CONSTRAINTS = ("inequality_constraints", "equality_constraints")
NONLINEAR_CONSTRAINTS = "nonlinear_inequality_constraints"
_OPTIONS = {
    *inspect.signature(optimize_acqf).parameters,
    *inspect.signature(gen_batch_initial_conditions).parameters,
    "fixed_features_list",
} - {"acq_function", "acq_function_sequence", "bounds", "q", "ic_gen_kwargs", "fixed_X_fantasies"}


@dataclass(frozen=True)
class _Numbers:
    """The codec of a plain loop, in which each of the model's columns is a variable."""

    device: torch.device

    def features(self, table: Columns) -> Tensor:
        values = np.column_stack(list(table.values())).astype(np.float64)
        return torch.tensor(values, device=self.device)

    def designs(self, X: Tensor) -> Columns:
        return dict(enumerate(X.cpu().numpy().T))


def read_space(layout: Layout, bounds: Any, choices: Any, options: dict[str, Any]) -> DesignSpace:
    """Check a caller's arguments. A `DesignSpace` in the place of the bounds is used as it is."""
    if isinstance(bounds, DesignSpace):
        return bounds
    if choices is not None:
        choices = layout.read_design_list("choices", choices)
    elif layout.d_x == 0 and not layout.provisional:
        choices = layout.points.new_zeros(1, 0)
    elif bounds is None:
        raise InputError("There is nowhere to search. Pass `bounds`, or a list of `choices`.")
    box, w_bounds = (None, None) if bounds is None else _read_bounds(layout, bounds)
    options = _read_options(options)
    fixed = options.pop("fixed_features", {})
    fixings = [
        {_column(layout, i): as_number("A fixed feature", v) for i, v in {**fixed, **one}.items()}
        for one in options.pop("fixed_features_list", None) or [{}]
    ]
    if (starts := options.get("batch_initial_conditions")) is not None:
        starts = layout.read_designs("batch_initial_conditions", starts)
        options["batch_initial_conditions"] = starts.reshape(-1, 1, layout.d_x)
    ends = [] if box is None or choices is not None else box.T.tolist()
    space = DesignSpace(
        {i: Range(a, b) if a < b else Choices((a,)) for i, (a, b) in enumerate(ends)},
        [_read_linear(layout, n, c, box) for n in LINEAR_CONSTRAINTS for c in options.pop(n, ())],
        _Numbers(layout.device),
        box,
        fixings=fixings,
        nonlinear=_read_nonlinear(options.pop(NONLINEAR_CONSTRAINTS, ())),
        post_process=options.pop("post_processing_func", None),
        optimizer=options,
        w_bounds=w_bounds,
    )
    if choices is None:
        return space
    if len(choices := choices[space.contains(choices)]) == 0:
        raise InputError(
            "None of the choices meets the bounds, constraints and fixed features. Loosen them."
        )
    return replace(space, given=choices)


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
    return given


def _read_bounds(layout: Layout, bounds: Any) -> tuple[Tensor, Tensor | None]:
    limits = layout.read_rows_or_designs("bounds", bounds, finite=False)
    box, w_box = layout.split(limits) if limits.shape[-1] == layout.d else (limits, None)
    if len(limits) != 2 or not (limits[0] <= limits[-1]).all() or not box.isfinite().all():
        raise InputError(
            "bounds must be a row of lower bounds and then a row of upper bounds that are no "
            f"smaller, finite for every design variable, but it is {limits.tolist()}."
        )
    if w_box is not None and not within(layout.conditions, w_box).any():
        raise InputError(
            f"No point of the environment lies within the bounds on w, {w_box.tolist()}. Give both "
            "in the model's raw units, or pass bounds for the design columns only."
        )
    return box, w_box


def _read_linear(
    layout: Layout, name: str, constraint: Any, box: Tensor | None
) -> LinearConstraint:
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
    weights = as_tensor("A constraint's coefficients", coefficients).detach().double().cpu()
    require_finite("A constraint's coefficients", weights)
    if weights.shape != positions.shape:
        raise InputError(
            f"A constraint names {len(columns)} column(s), but its coefficients have shape "
            f"{tuple(weights.shape)}. Give one coefficient for each index."
        )
    # BoTorch asks that the sum be at least rhs, and a column may appear in it twice.
    slopes: Any = Counter()
    for column, weight in zip(columns, weights.tolist(), strict=True):
        slopes[column] -= weight
    constant, sizes = (
        as_number("rhs", rhs),
        [0] * layout.d_x if box is None else box.abs().amax(dim=0).tolist(),
    )
    slack = TOLERANCE * (sum(abs(c) * sizes[i] for i, c in slopes.items()) + abs(constant))
    return LinearConstraint(dict(slopes), constant, slack, name == "equality_constraints")


def _read_nonlinear(constraints: Any) -> Any:
    if not all(
        isinstance(item, tuple | list) and len(item) == 2 and item[1] for item in constraints
    ):
        raise InputError(
            f"{NONLINEAR_CONSTRAINTS} must be a list of (function, True) pairs, each function "
            "taking one design. The designs of a batch are picked one at a time, so a constraint "
            "cannot join several of them."
        )
    return constraints


def _column(layout: Layout, index: int) -> int:
    if index not in range(-layout.d_x, layout.d_x):
        raise InputError(
            f"A constraint or fixed feature names column {index}, but they count the "
            f"{layout.d_x} design column(s) only, from 0. To restrict w, narrow its bounds."
        )
    return int(index) % layout.d_x
