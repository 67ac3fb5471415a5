"""Constraints on a table of designs."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_ptr.formulas.nodes import Node, evaluate
from botorch_ptr.variables import Columns, count

# The share of the size of its terms by which rounding may violate a constraint.
TOLERANCE = 1e-12
# The step of a finite difference, as a share of the value.
_DIFFERENCE = 1e-6


class Constraint(ABC):
    """Its `excess` is at most zero, or is zero if `equality`.

    Attributes:
        strict: Whether zero itself is excluded.
        text: What the user wrote, if it was written as text.
    """

    equality: bool
    strict: bool
    text: str

    @property
    @abstractmethod
    def names(self) -> list[Any]:
        """The variables that it reads."""

    @abstractmethod
    def excess(self, designs: Columns) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, designs: Columns) -> Mapping[Any, Any]:
        """The derivatives of `excess`, by variable."""

    @abstractmethod
    def rounding(self, designs: Columns) -> Any:
        """The violation that counts as rounding."""

    def holds(self, designs: Columns, slack: Any = None) -> np.ndarray:
        excess, slack = self.excess(designs), self.rounding(designs) if slack is None else slack
        if self.equality:
            return np.abs(excess) <= slack
        return excess < -slack if self.strict else excess <= slack

    def correction(self, designs: Columns) -> np.ndarray:
        """The change in `excess` that would meet it, with room to spare for rounding."""
        excess = self.excess(designs)
        return -excess if self.equality else -np.maximum(excess + 2 * self.rounding(designs), 0)


@dataclass(frozen=True)
class LinearConstraint(Constraint):
    """The excess is `Σ coefficient × variable + constant`."""

    coefficients: Mapping[Any, float]
    constant: float
    slack: float
    equality: bool = False
    strict: bool = False
    text: str = ""

    @property
    def names(self) -> list[Any]:
        return list(self.coefficients)

    def excess(self, designs: Columns) -> np.ndarray:
        terms = (c * designs[name].astype(np.float64) for name, c in self.coefficients.items())
        return np.asarray(sum(terms, self.constant))

    def slopes(self, designs: Columns) -> Mapping[Any, Any]:
        return self.coefficients

    def rounding(self, designs: Columns) -> Any:
        return self.slack


@dataclass(frozen=True)
class FormulaConstraint(Constraint):
    """The excess is any formula. A design at which that is not defined does not meet it.

    Attributes:
        sizes: The largest magnitude of each variable that it reads.
    """

    formula: Node
    sizes: Mapping[Any, float]
    equality: bool = False
    strict: bool = False
    text: str = ""

    @property
    def names(self) -> list[Any]:
        return list(self.sizes)

    def excess(self, designs: Columns) -> np.ndarray:
        return evaluate(self.formula, designs)

    def slopes(self, designs: Columns) -> Mapping[Any, Any]:
        return {name: (up + down) / 2 for name, up, down in self._one_sided(designs)}

    def rounding(self, designs: Columns) -> Any:
        # What rounding each value could change. A formula's size may vary vastly over the ranges.
        with np.errstate(over="ignore"):
            sizes = sum(
                np.maximum(np.abs(up), np.abs(down)) * np.abs(designs[name].astype(np.float64))
                for name, up, down in self._one_sided(designs)
            )
        return TOLERANCE * np.nan_to_num(sizes, posinf=0)

    def _one_sided(self, designs: Columns) -> Iterator[tuple[Any, np.ndarray, np.ndarray]]:
        """Each variable's slopes above and below. At a kink, their mean may be zero."""
        center = self.excess(designs)
        for name, size in self.sizes.items():
            values = designs[name].astype(np.float64)
            step = _DIFFERENCE * np.maximum(np.abs(values), _DIFFERENCE * size)
            with np.errstate(all="ignore"):
                both = [
                    (self.excess(designs | {name: values + s}) - center) / s for s in (step, -step)
                ]
            up, down = np.where(np.isfinite(both).all(axis=0), both, 0)
            yield name, up, down


def all_hold(constraints: Iterable[Constraint], designs: Columns) -> np.ndarray:
    """Which designs meet every constraint."""
    each = (constraint.holds(designs) for constraint in constraints)
    return np.all([np.ones(count(designs), dtype=bool), *each], axis=0)
