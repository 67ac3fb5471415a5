"""The independent parts of an environment."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from botorch_ptr.environment.copula import GaussianCopula
from botorch_ptr.environment.sampling import EXACT, Sampling
from botorch_ptr.errors import InputError
from botorch_ptr.variables import (
    Choices,
    Columns,
    Value,
    Variable,
    pick_by_weight,
    plain_value,
    take,
)


class Points(NamedTuple):
    """Conditions and their probabilities."""

    columns: Columns
    weights: np.ndarray
    sampling: Sampling = EXACT


class Source(ABC):
    """One variable, or several that vary together. Sources are independent of each other."""

    # How many uniform numbers one draw takes.
    dimension = 1

    @property
    @abstractmethod
    def variables(self) -> Mapping[str, Variable]:
        """Each variable on its own."""

    @property
    def support(self) -> Points | None:
        """All of its points, if they are few enough to list."""
        return None

    @abstractmethod
    def quantile(self, levels: np.ndarray) -> Columns:
        """Map `n x dimension` uniform numbers to draws."""


@dataclass(frozen=True)
class Single(Source):
    """One independent variable."""

    name: str
    variable: Variable

    @property
    def variables(self) -> Mapping[str, Variable]:
        return {self.name: self.variable}

    @property
    def support(self) -> Points | None:
        if (listed := self.variable.support) is None:
            return None
        values, weights = listed.table
        return Points({self.name: values[weights > 0]}, weights[weights > 0])

    def quantile(self, levels: np.ndarray) -> Columns:
        return {self.name: self.variable.quantile(levels[:, 0])}


class Measured(Choices):
    """A numeric column of a table. Runs may use numbers that are not in it."""

    def read(self, name: str, value: Any) -> Value:
        return value if type(value) is int else Variable.read(self, name, value)


class Table(Source):
    """Conditions that were observed together, one to a row."""

    def __init__(self, columns: Mapping[str, Sequence[Any]]) -> None:
        self.columns = {name: _read_column(name, values) for name, values in columns.items()}
        if len({len(values) for values in self.columns.values()}) != 1:
            raise InputError("A table of conditions needs at least one column, all of one length.")
        self.rows = list(zip(*self.columns.values(), strict=True))
        if not self.rows:
            raise InputError("The table of conditions is empty. Give at least one row.")

    @cached_property
    def variables(self) -> Mapping[str, Variable]:
        tallies = {name: Counter(values) for name, values in self.columns.items()}
        listed = {name: Choices(tuple(t), tuple(t.values())) for name, t in tallies.items()}
        return {n: c if c.categories else Measured(c.values, c.weights) for n, c in listed.items()}

    @cached_property
    def support(self) -> Points:
        tally: dict[tuple[Value, ...], int] = Counter(self.rows)
        if not any(variable.categories for variable in self.variables.values()):
            tally = dict(sorted(tally.items()))  # Then Sobol levels are spread over the values.
        columns = (np.array(values, dtype=object) for values in zip(*tally, strict=True))
        weights = np.array(list(tally.values())) / len(self.rows)
        return Points(dict(zip(self.columns, columns, strict=True)), weights)

    def quantile(self, levels: np.ndarray) -> Columns:
        return take(self.support.columns, pick_by_weight(self.support.weights, levels[:, 0]))


class Joined(Source):
    """Variables that are joined by a copula, whose marginals are `Variable`s."""

    def __init__(self, names: Sequence[str], copula: GaussianCopula) -> None:
        if len(names) != len(copula.marginals):
            raise InputError(
                f"It has {len(copula.marginals)} variables. Give a tuple of that many names."
            )
        self._variables = dict(zip(names, copula.marginals, strict=True))
        self.copula, self.dimension = copula, copula.dimension

    @property
    def variables(self) -> Mapping[str, Variable]:
        return self._variables

    def quantile(self, levels: np.ndarray) -> Columns:
        pairs = zip(self._variables.items(), self.copula.levels(levels).T, strict=True)
        return {name: variable.quantile(own) for (name, variable), own in pairs}


def _read_column(name: str, values: Sequence[Any]) -> list[Value]:
    column = []
    for row, value in enumerate(values, start=1):
        try:
            column.append(plain_value(value))
        except InputError:
            raise InputError(
                f"Row {row} of the table of conditions has {value!r} for {name!r}. Fill it with a "
                "number or a label, or drop the row."
            ) from None
    if len({isinstance(value, str) for value in column}) > 1:
        text = next(value for value in column if isinstance(value, str))
        raise InputError(
            f"The column {name!r} of the table of conditions mixes numbers with text such as "
            f"{text!r}. Make it all numbers, or all text."
        )
    return column
