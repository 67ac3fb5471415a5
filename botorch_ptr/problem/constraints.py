"""Constraints on the design as text, such as `a + 2 * b <= 10` or `a * b >= 3`."""

import re
from collections.abc import Mapping

import numpy as np

from botorch_ptr.errors import InputError
from botorch_ptr.formulas.nodes import Node, difference, evaluate, is_linear
from botorch_ptr.optim.constraints import (
    TOLERANCE,
    Constraint,
    FormulaConstraint,
    LinearConstraint,
)
from botorch_ptr.problem.formulas import Formula
from botorch_ptr.variables import Variable

# A sign outside backticks.
_SIGN = re.compile(r"(<=|>=|==|<|>|=)(?=[^`]*(?:`[^`]*`[^`]*)*$)")


def parse_constraint(
    text: str, variables: Mapping[str, Variable], derived: Mapping[str, Node] | None = None
) -> Constraint:
    """Read a constraint, which may use the `derived` formulas of the design alone."""
    sides = _SIGN.split(text, maxsplit=2) if isinstance(text, str) else []
    if len(sides) != 3:
        raise InputError(
            f"The constraint {text!r} must be text with one <=, >= or ==, such as "
            "'a + 2 * b <= 10'. Write two limits as two constraints."
        )
    numeric = [name for name, variable in variables.items() if not variable.categories]
    left, right = (Formula(side, numeric, derived).node for side in sides[::2])
    excess = difference(right, left) if sides[1][0] == ">" else difference(left, right)
    if not (names := excess.names) or (others := [n for n in names if n not in numeric]):
        raise InputError(
            f"The constraint {text!r} reads {repr(others[0]) if names else 'no variable'}. A "
            "constraint is on the design alone. Give anything else a spec."
        )
    ends = np.array([variables[name].quantile(np.array([0.0, 1.0])) for name in names], dtype=float)
    sizes = np.array([np.abs(pair).max() or 1.0 for pair in ends])
    kind = sides[1][0] == "=", sides[1] in "<>", text
    if is_linear(excess):
        probes = np.vstack([0 * sizes, np.diag(sizes)])
        constant, *values = evaluate(excess, dict(zip(names, probes.T, strict=True)))
        if np.isfinite(slopes := values - constant).all():
            slack = TOLERANCE * (np.abs(slopes).sum() + abs(constant))
            coefficients = dict(zip(names, slopes / sizes, strict=True))
            return LinearConstraint(coefficients, float(constant), slack, *kind)
    return FormulaConstraint(excess, dict(zip(names, sizes, strict=True)), *kind)
