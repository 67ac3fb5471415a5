"""Move designs to nearby ones that meet the constraints."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from botorch_ptr.optim.constraints import Constraint, all_hold
from botorch_ptr.variables import Choices, Columns, Range, count, take

_MAX_SWEEPS = 200


def project(
    designs: Columns,
    constraints: Sequence[Constraint],
    variables: Mapping[Any, Range | Choices],
    pinned: Columns,
) -> Columns:
    """Move the continuous variables, and where that is not enough the stepped ones too.

    Some designs may still violate a constraint.

    Args:
        pinned: For some variables, a mask of the rows in which they must not move.
    """
    tied = movable(constraints, variables)
    ranges = {name: own for name, own in tied.items() if isinstance(own, Range) and not own.spacing}
    stepped = {name: own for name, own in tied.items() if name not in ranges}
    designs = _descend(designs, constraints, ranges, pinned)
    if not stepped or not (stuck := ~all_hold(constraints, designs)).any():
        return designs
    pinned = take(pinned, stuck)
    relaxed = _descend(take(designs, stuck), constraints, tied, pinned)
    on_steps = [own for own in constraints if ranges.keys().isdisjoint(own.names)]
    moved = _descend(_stepped(relaxed, on_steps, stepped, pinned), constraints, ranges, pinned)
    for name, variable in tied.items():
        values = designs[name].astype(np.float64)
        values[stuck] = moved[name]
        designs[name] = variable.snap(values)
    return designs


def movable(
    constraints: Sequence[Constraint], variables: Mapping[Any, Range | Choices]
) -> dict[Any, Range | Choices]:
    """The numeric variables that the constraints read, and that have more than one value."""
    read = {name for constraint in constraints for name in constraint.names}
    numeric = {name: own for name, own in variables.items() if name in read and not own.categories}
    return {name: own for name, own in numeric.items() if np.ptp(own.ends) > 0}


def _descend(
    designs: Columns,
    constraints: Sequence[Constraint],
    variables: Mapping[Any, Range | Choices],
    pinned: Columns,
) -> Columns:
    """Cyclic projections onto the linearized constraints, as if `variables` had no steps."""
    designs = designs | {name: designs[name].astype(np.float64) for name in variables}
    for _ in range(_MAX_SWEEPS if variables else 0):
        moved = False
        for constraint in constraints:
            if (holds := constraint.holds(designs)).all():
                continue
            change = np.nan_to_num(constraint.correction(designs), posinf=0, neginf=0) * ~holds
            slopes, steps = constraint.slopes(designs), {}
            for name in (name for name in slopes if name in variables):
                (lower, upper), values = variables[name].ends, designs[name]
                free = np.where(slopes[name] * change > 0, values < upper, values > lower)
                free &= ~pinned.get(name, np.False_)
                steps[name] = slopes[name] * (upper - lower) ** 2 * free
            gain = sum(slopes[name] * step for name, step in steps.items())
            length = np.divide(change, gain, out=np.zeros_like(change), where=gain > 0)
            moved = moved or bool(length.any())
            for name, step in steps.items():
                designs[name] = Range(*variables[name].ends).snap(designs[name] + length * step)
        if not moved:
            break
    return designs


def _stepped(
    relaxed: Columns,
    constraints: Sequence[Constraint],
    variables: Mapping[Any, Range | Choices],
    pinned: Columns,
) -> Columns:
    """Round, and then take the single steps that most lower the violation.

    Among equal ones it takes that which stays nearest, as the largest remainder method does.
    """
    designs = relaxed | {n: v.snap(relaxed[n]).astype(np.float64) for n, v in variables.items()}
    moves = [(name, side) for name in variables for side in (-1, 1)]

    units = [np.median(own.rounding(relaxed)) or 1.0 for own in constraints]

    def violation(table: Columns) -> np.ndarray:
        pairs = zip(constraints, units, strict=True)
        sizes = [np.abs(own.correction(table)) * ~own.holds(table) / unit for own, unit in pairs]
        return np.nan_to_num(sum(sizes, np.zeros(count(table))), nan=np.inf)

    rows = np.flatnonzero(violation(designs))
    for _ in range(len(moves)):
        if not len(rows):
            break
        now, tried, scores = take(designs, rows), [], []
        before = violation(now)
        for name, side in moves:
            tried.append(values := variables[name].next_to(now[name], side))
            with np.errstate(all="ignore"):
                left = violation(now | {name: values}) / before
                detour = np.abs((values - relaxed[name][rows]) / (values - now[name]))
            helps = (left < 1 - 1e-9) & ~(pinned[name][rows] if name in pinned else np.False_)
            scores.append(np.where(helps, left + 1e-6 * detour, np.inf))
        best, has_a_move = np.argmin(scores, axis=0), np.isfinite(scores).any(axis=0)
        for move, (name, _) in enumerate(moves):
            chosen = has_a_move & (best == move)
            designs[name][rows[chosen]] = tried[move][chosen]
        rows = rows[has_a_move & (violation(take(designs, rows)) > 0)]
    return designs
