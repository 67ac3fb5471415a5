"""Read a design space from BoTorch's arguments: bounds, choices, constraints and options."""

import difflib
import inspect
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from botorch.optim import optimize_acqf
from botorch.optim.initializers import gen_batch_initial_conditions
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_tensor, require_finite, upload
from botorch_ptr.environment import Layout
from botorch_ptr.errors import InputError, warn_ignored
from botorch_ptr.optim.constraints import TOLERANCE, LinearConstraint
from botorch_ptr.optim.space import DesignSpace, within
from botorch_ptr.reading import Snapshot
from botorch_ptr.variables import MAX_LISTED, Choices, Columns, Range

LINEAR_CONSTRAINTS = ("inequality_constraints", "equality_constraints")
NONLINEAR_CONSTRAINTS = "nonlinear_inequality_constraints"
_OPTIONS = {
    *inspect.signature(optimize_acqf).parameters,
    *inspect.signature(gen_batch_initial_conditions).parameters,
    "fixed_features_list",
} - {"acq_function", "acq_function_sequence", "bounds", "q", "ic_gen_kwargs", "fixed_X_fantasies"}
# Runs are picked one after another, and the best rows are returned with their scores.
_FIXED_OPTIONS = {
    "sequential": True,
    "return_best_only": True,
    "return_acq_values": True,
    "return_full_tree": False,
}


@dataclass(frozen=True)
class _Numbers:
    """The codec of a plain loop, in which each of the model's columns is a variable."""

    device: torch.device
    variables: Mapping[int, Range | Choices]

    def encode(self, table: Columns) -> np.ndarray:
        return np.column_stack(list(table.values())).astype(np.float64)

    def features(self, table: Columns) -> Tensor:
        return upload(self.encode(table), self.device)

    def designs(self, X: Tensor) -> Columns:
        # A run may lie outside the bounds, or have a category that they leave out.
        return {i: self.variables[i].snap(values) for i, values in enumerate(X.cpu().numpy().T)}


class Codes(Choices):
    """Numbers that stand for categories, and so have no order."""

    @property
    def categories(self) -> tuple[Any, ...]:
        return self.values


def read_space(
    snapshot: Snapshot,
    bounds: Any,
    choices: Any,
    options: dict[str, Any],
    gradients: bool = True,
    discrete: Mapping[int, Choices] | None = None,
) -> DesignSpace:
    """Check a caller's arguments. A `DesignSpace` in the place of the bounds is used as it is.

    Args:
        options: Those of `optimize_acqf`, with its constraints, `fixed_features_list` and
            `built_bounds`.
        gradients: Whether the caller can search by gradients.
        discrete: The values of any design columns that are not continuous.
    """
    if isinstance(bounds, DesignSpace):
        if choices is not None or options:
            raise InputError(
                "A study's space holds its own choices and constraints. Pass no others."
            )
        return bounds
    layout = snapshot.layout
    if choices is not None:
        choices = layout.read_design_list("choices", choices)
    elif layout.d_x == 0 and not layout.provisional:
        choices = layout.points.new_zeros(1, 0)
    elif bounds is None:
        raise InputError("There is nowhere to search. Pass `bounds`, or a list of `choices`.")
    box, w_bounds = (None, None) if bounds is None else _read_bounds(layout, bounds)
    built_bounds = _read_built_bounds(layout, box, options.get("built_bounds"))
    options = _read_options({n: value for n, value in options.items() if n != "built_bounds"})
    fixed = options.pop("fixed_features", {})
    fixings = [
        {_column(layout, i): as_number("A fixed feature", v) for i, v in {**fixed, **one}.items()}
        for one in options.pop("fixed_features_list", None) or [{}]
    ]
    if (starts := options.get("batch_initial_conditions")) is not None:
        starts = layout.read_designs("batch_initial_conditions", starts)
        options["batch_initial_conditions"] = starts.reshape(-1, 1, layout.d_x)
    discrete = dict(discrete or {})
    for i in set(fixings[0]).intersection(*fixings):
        if snapshot.layout.x_columns[i] in snapshot.categorical:
            discrete[i] = Codes(tuple(dict.fromkeys(one[i] for one in fixings)))
    variables = {} if box is None or choices is not None else _variables(snapshot, box, discrete)
    # Gradients cannot choose among values, unless the fixed features do that for them.
    open_choices = {i for i, v in variables.items() if v.support and len(v.support.values) > 1}
    gradients = gradients and choices is None and all(open_choices <= one.keys() for one in fixings)
    if variables and len(fixings) == 1:
        variables |= {i: Choices((value,)) for i, value in fixings[0].items()}
    rows = snapshot.training_rows
    space = DesignSpace(
        variables,
        [_read_linear(layout, n, c, box) for n in LINEAR_CONSTRAINTS for c in options.pop(n, ())],
        _Numbers(layout.device, variables),
        box,
        tried=None if rows is None else layout.split(rows)[0],
        fixings=fixings,
        nonlinear=_read_nonlinear(options.pop(NONLINEAR_CONSTRAINTS, ())),
        post_process=options.pop("post_processing_func", None),
        optimizer=options if gradients else None,
        w_bounds=w_bounds,
        built_bounds=built_bounds,
    )
    space = space if choices is None else replace(space, given=_feasible_choices(space, choices))
    if options and (not gradients or space.choices is not None):
        warn_ignored(
            f"{', '.join(sorted(options))} cannot take effect, because this search uses no "
            f"gradients: it {'is evolutionary' if space.choices is None else 'scores each design'}."
        )
    return space


def _variables(
    snapshot: Snapshot, box: Tensor, discrete: Mapping[int, Choices]
) -> dict[int, Range | Choices]:
    variables: dict[int, Range | Choices] = {}
    for i, (lower, upper) in enumerate(box.T.tolist()):
        variables[i] = discrete.get(i, Range(lower, upper) if lower < upper else Choices((lower,)))
        column = snapshot.layout.x_columns[i]
        if (
            i not in discrete
            and column in snapshot.categorical
            and snapshot.training_rows is not None
        ):
            seen = snapshot.training_rows[:, column].unique().tolist()
            # Categories are numbered from 0 or 1, and some may not have been run yet.
            numbered = lower <= 1 and upper - lower < MAX_LISTED and not any(v % 1 for v in seen)
            if numbered and 2 * len(seen) < seen[-1] - seen[0] + 1:
                numbered = False
                warn_ignored(
                    f"The codes {seen} in column {column} leave large gaps, so no others within "
                    "the bounds are tried. To try some, list them in fixed_features_list."
                )
            codes = range(math.ceil(lower), math.floor(upper) + 1) if numbered else seen
            if inside := tuple(float(code) for code in codes if lower <= code <= upper):
                variables[i] = Codes(inside)
    return variables


def _feasible_choices(space: DesignSpace, choices: Tensor) -> Tensor:
    feasible = choices[space.contains(choices)]
    if space.post_process is not None:
        processed = space.processed(choices).unique(dim=0)
        if len(kept := processed[space.contains(processed)]):
            return kept
        if len(feasible):
            warn_ignored("post_processing_func is not applied: it leaves no choice feasible.")
    if len(feasible) == 0:
        raise InputError(
            "None of the choices meets the bounds, constraints and fixed features. Loosen them."
        )
    return feasible


def _read_options(options: dict[str, Any]) -> dict[str, Any]:
    # A misspelt constraint must not be dropped in silence. A custom generator takes any name.
    if options.get("ic_generator") is None and (unknown := sorted(options.keys() - _OPTIONS)):
        similar = difflib.get_close_matches(unknown[0], _OPTIONS, n=1)
        raise InputError(
            f"{unknown[0]} is not an argument of this function or of BoTorch's optimize_acqf. "
            + (f"Did you mean {similar[0]}?" if similar else "Leave it out.")
        )
    given = {name: value for name, value in options.items() if value is not None}
    for name in given.keys() & _FIXED_OPTIONS.keys():
        if bool(value := given.pop(name)) != _FIXED_OPTIONS[name]:
            warn_ignored(
                f"{name}={value} has no effect: the best runs are picked one after another, and "
                "returned with their scores. Leave it out, or use BoTorch's optimize_acqf."
            )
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


def _read_built_bounds(layout: Layout, box: Tensor | None, given: Any) -> Tensor | None:
    if given is None:  # A value that the bounds fix still varies by its tolerance.
        if box is None or layout.separable:
            return None
        return box.where(box[0] < box[1], box.new_tensor([[-math.inf], [math.inf]]))
    bounds = layout.read_designs("built_bounds", given)
    if bounds.shape[:-1] != (2,) or not (bounds[0] <= bounds[1]).all():
        raise InputError(
            "built_bounds must be a row of lower bounds on the design's columns and then a row of "
            f"upper ones, which may be infinite, but it is {bounds.tolist()}."
        )
    if layout.separable:
        warn_ignored("built_bounds has no effect: the environment has no tolerances.")
    return bounds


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
    constant = as_number("rhs", rhs)
    sizes = [0] * layout.d_x if box is None else box.abs().amax(dim=0).tolist()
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
