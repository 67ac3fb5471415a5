"""Linear constraints on the design, such as `a + 2 * b <= 10`."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from botorch_ptr.errors import InputError
from botorch_ptr.problem.formulas import Formula
from botorch_ptr.problem.variables import Columns, Range, Variable

_TOLERANCE = 1e-12
_MAX_SWEEPS = 200


class Constraint:
    """`Σ coefficient × variable + constant` is at most zero, or is zero if `equality`."""

    def __init__(self, text: str, variables: Mapping[str, Variable]) -> None:
        sides = re.split(r"(<=|>=|==|<|>|=)", text) if isinstance(text, str) else []
        if len(sides) != 3:
            raise InputError(
                f"The constraint {text!r} must be text with one <=, >= or ==, such as "
                "'a + 2 * b <= 10'. Write two limits as two constraints."
            )
        numeric = [name for name, variable in variables.items() if not variable.categories]
        left, right = Formula(sides[0], numeric), Formula(sides[2], numeric)
        names = list(dict.fromkeys(left.names + right.names))
        self.text, self.equality, self._strict = text, sides[1][0] == "=", sides[1] in "<>"
        sign, k = -1 if sides[1][0] == ">" else 1, len(names)
        sizes = np.array([np.abs(_ends(variables[name])).max() or 1.0 for name in names])
        trial = np.random.default_rng(0).uniform(-2, 2, (16, k))
        probes = np.vstack([np.zeros(k), np.eye(k), trial]) * sizes
        columns = dict(zip(names, probes.T, strict=True))
        values = np.broadcast_to(sign * (left(columns) - right(columns)), len(probes))
        slopes = values[1 : k + 1] - values[0]
        self._slack = _TOLERANCE * (np.abs(slopes).sum() + abs(values[0]))
        if not k or not (np.abs(values[0] + trial @ slopes - values[k + 1 :]) <= self._slack).all():
            raise InputError(
                f"The constraint {text!r} is not linear in the design variables. Rewrite it as a "
                "sum of multiples of them, or return it as an outcome and give that a spec."
            )
        self.coefficients = dict(zip(names, slopes / sizes, strict=True))
        self._constant = float(values[0])

    def excess(self, designs: Columns) -> np.ndarray:
        terms = (c * designs[name].astype(np.float64) for name, c in self.coefficients.items())
        return np.asarray(sum(terms, self._constant))

    def holds(self, designs: Columns) -> np.ndarray:
        excess = self.excess(designs)
        if self.equality:
            return np.abs(excess) <= self._slack
        return excess < -self._slack if self._strict else excess <= self._slack

    def correction(self, designs: Columns) -> np.ndarray:
        """The change in `excess` that would meet it, with room to spare for rounding."""
        excess = self.excess(designs)
        return -excess if self.equality else -np.maximum(excess + 2 * self._slack, 0)


def project(
    designs: Columns, constraints: Sequence[Constraint], variables: Mapping[str, Variable]
) -> Columns:
    """Move the continuous variables toward the constraints, within their ranges."""
    designs = dict(designs)
    ranges = {n: v for n, v in variables.items() if isinstance(v, Range) and not v.integer}
    for _ in range(_MAX_SWEEPS):
        moved = False
        for constraint in constraints:
            change = constraint.correction(designs) * ~constraint.holds(designs)
            steps = {}
            for name in (name for name in constraint.coefficients if name in ranges):
                span, slope = ranges[name], constraint.coefficients[name]
                values = designs[name] = designs[name].astype(np.float64)
                free = np.where(slope * change > 0, values < span.upper, values > span.lower)
                steps[name] = slope * (span.upper - span.lower) ** 2 * free
            gain = sum(constraint.coefficients[name] * step for name, step in steps.items())
            length = np.divide(change, gain, out=np.zeros_like(change), where=gain > 0)
            moved = moved or bool(length.any())
            for name, step in steps.items():
                designs[name] = ranges[name].snap(designs[name] + length * step)
        if not moved:
            break
    return designs


def _ends(variable: Variable) -> np.ndarray:
    return variable.quantile(np.array([0.0, 1.0])).astype(np.float64)
