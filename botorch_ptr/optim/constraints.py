"""Linear constraints on a table of designs, and projection onto them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_ptr.variables import Columns, Range, Variable

# The share of the size of its terms by which rounding may violate a constraint.
TOLERANCE = 1e-12
_MAX_SWEEPS = 200


@dataclass(frozen=True)
class LinearConstraint:
    """`Σ coefficient × variable + constant` is at most zero, or is zero if `equality`.

    Attributes:
        slack: The violation that counts as rounding.
        strict: Whether zero itself is excluded.
        text: What the user wrote, if it was written as text.
    """

    coefficients: Mapping[Any, float]
    constant: float
    slack: float
    equality: bool = False
    strict: bool = False
    text: str = ""

    def excess(self, designs: Columns) -> np.ndarray:
        terms = (c * designs[name].astype(np.float64) for name, c in self.coefficients.items())
        return np.asarray(sum(terms, self.constant))

    def holds(self, designs: Columns, slack: Any = None) -> np.ndarray:
        excess, slack = self.excess(designs), self.slack if slack is None else slack
        if self.equality:
            return np.abs(excess) <= slack
        return excess < -slack if self.strict else excess <= slack

    def correction(self, designs: Columns) -> np.ndarray:
        """The change in `excess` that would meet it, with room to spare for rounding."""
        excess = self.excess(designs)
        return -excess if self.equality else -np.maximum(excess + 2 * self.slack, 0)


def project(
    designs: Columns,
    constraints: Sequence[LinearConstraint],
    variables: Mapping[Any, Variable],
    pinned: Columns,
) -> Columns:
    """Move the continuous variables toward the constraints, within their ranges.

    Args:
        pinned: For some variables, a mask of the rows in which they must not move.
    """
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
                steps[name] = (
                    slope * (span.upper - span.lower) ** 2 * (free & ~pinned.get(name, np.False_))
                )
            gain = sum(constraint.coefficients[name] * step for name, step in steps.items())
            length = np.divide(change, gain, out=np.zeros_like(change), where=gain > 0)
            moved = moved or bool(length.any())
            for name, step in steps.items():
                designs[name] = ranges[name].snap(designs[name] + length * step)
        if not moved:
            break
    return designs
