"""Round a design to digits that can be printed and set, without breaking its constraints."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import optimize

from botorch_ptr.optim.constraints import Constraint, LinearConstraint
from botorch_ptr.variables import Range, Value, Variable, to_columns

# A model cannot tell designs apart that are closer than this many digits of their range.
_DIGITS = 5
# An equality with awkward coefficients may need more digits, or some steps off the nearest.
_MOST_EXTRA_DIGITS, _MOST_STEPS = 8, 20


def decimals_of(scale: float) -> int:
    """The decimal places that give five digits to numbers up to `scale`."""
    return _DIGITS - math.ceil(math.log10(scale) - 1e-9)


def round_design(
    design: Mapping[Any, Value],
    variables: Mapping[Any, Variable],
    constraints: Sequence[Constraint],
    extra_digits: int = 0,
) -> dict[Any, Value]:
    """Round the continuous ranges among `variables`. Constraints that held still hold."""
    ranges = {n: v for n, v in variables.items() if isinstance(v, Range) and not v.spacing}
    held = [constraint for constraint in constraints if _holds(constraint, design)]
    # No short numbers meet a curved equality, so its variables keep all their digits.
    curved = [own for own in held if own.equality and not isinstance(own, LinearConstraint)]
    ranges = {n: v for n, v in ranges.items() if not any(n in own.names for own in curved)}
    held = [constraint for constraint in held if constraint not in curved]
    tied = [name for name in ranges if any(name in item.names for item in held)]

    def decimals(name: Any) -> int:
        item = ranges[name]
        return decimals_of(
            min(item.upper - item.lower, float(design[name]) if item.log else np.inf)
        )

    def nearest(name: Any, places: int) -> float:
        item, value = ranges[name], float(design[name])
        if value in (item.lower, item.upper):
            return value
        return min(max(round(value, places) + 0.0, item.lower), item.upper)

    free = {
        name: nearest(name, decimals(name) + extra_digits) for name in ranges if name not in tied
    }
    for extra in range(extra_digits, _MOST_EXTRA_DIGITS):
        places = {name: decimals(name) + extra for name in tied}
        rounded = {**design, **free, **{name: nearest(name, places[name]) for name in tied}}
        if not all(_holds(constraint, rounded) for constraint in held):
            rounded = _repaired(rounded, places, ranges, held)
        if all(_holds(constraint, rounded) for constraint in held):
            return rounded
    return {**design, **free}


def _holds(constraint: Constraint, design: Mapping[Any, Value]) -> bool:
    return bool(constraint.holds(to_columns([design], constraint.names)).all())


def _repaired(
    design: dict[Any, Value],
    places: Mapping[Any, int],
    ranges: Mapping[Any, Range],
    constraints: Sequence[Constraint],
) -> dict[Any, Value]:
    """The fewest steps of the last digits that meet the constraints, by an integer program."""
    steps = np.array([10.0 ** -places[name] for name in places])
    values = np.array([design[name] for name in places], dtype=float)
    lower, upper = np.array([[ranges[name].lower, ranges[name].upper] for name in places]).T
    rows = []
    for constraint in constraints:
        own = constraint.slopes(table := to_columns([design], constraint.names))
        slopes = steps * [np.ravel(own.get(name, 0.0))[0] for name in places]
        if unit := np.abs(slopes).max():
            # A curved border lies a little inside its tangent.
            spare = constraint.strict or not isinstance(constraint, LinearConstraint)
            most = -constraint.excess(table).item() / unit - 1e-3 * spare
            least = most if constraint.equality else -np.inf
            rows.append(optimize.LinearConstraint(np.r_[slopes, -slopes] / unit, least, most))
    room = np.floor(np.r_[upper - values, values - lower] / np.r_[steps, steps] + 1e-6)
    bounds = optimize.Bounds(0, room.clip(0, _MOST_STEPS))
    ones, options = np.ones(len(room)), {"node_limit": 200}
    result = optimize.milp(ones, integrality=ones, bounds=bounds, constraints=rows, options=options)
    if result.x is None:
        return design
    moves = np.subtract(*result.x.round().reshape(2, -1)) * steps
    return design | {
        name: round(float(value + move), places[name]) + 0.0
        for name, value, move in zip(places, values, moves, strict=True)
        if move
    }
