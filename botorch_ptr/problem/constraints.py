"""Linear constraints on the design as text, such as `a + 2 * b <= 10`."""

import re
from collections.abc import Mapping

import numpy as np

from botorch_ptr.errors import InputError
from botorch_ptr.optim.constraints import TOLERANCE, LinearConstraint
from botorch_ptr.problem.formulas import Formula
from botorch_ptr.variables import Variable


def parse_constraint(text: str, variables: Mapping[str, Variable]) -> LinearConstraint:
    """Read the coefficients off the formula's values, and check that it is linear."""
    sides = re.split(r"(<=|>=|==|<|>|=)", text) if isinstance(text, str) else []
    if len(sides) != 3:
        raise InputError(
            f"The constraint {text!r} must be text with one <=, >= or ==, such as "
            "'a + 2 * b <= 10'. Write two limits as two constraints."
        )
    numeric = [name for name, variable in variables.items() if not variable.categories]
    left, right = Formula(sides[0], numeric), Formula(sides[2], numeric)
    names = list(dict.fromkeys(left.names + right.names))
    sign, k = -1 if sides[1][0] == ">" else 1, len(names)
    ends = (variables[name].quantile(np.array([0.0, 1.0])).astype(float) for name in names)
    sizes = np.array([np.abs(pair).max() or 1.0 for pair in ends])
    trial = np.random.default_rng(0).uniform(-2, 2, (16, k))
    probes = np.vstack([np.zeros(k), np.eye(k), trial]) * sizes
    columns = dict(zip(names, probes.T, strict=True))
    values = np.broadcast_to(sign * (left(columns) - right(columns)), len(probes))
    slopes = values[1 : k + 1] - values[0]
    slack = TOLERANCE * (np.abs(slopes).sum() + abs(values[0]))
    if not k or not (np.abs(values[0] + trial @ slopes - values[k + 1 :]) <= slack).all():
        raise InputError(
            f"The constraint {text!r} is not linear in the design variables. Rewrite it as a "
            "sum of multiples of them, or return it as an outcome and give that a spec."
        )
    coefficients = dict(zip(names, slopes / sizes, strict=True))
    equality, strict = sides[1][0] == "=", sides[1] in "<>"
    return LinearConstraint(coefficients, float(values[0]), slack, equality, strict, text)
