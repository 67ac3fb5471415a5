"""The distribution of the environment in use, and the part of it that experiments can reach."""

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.environment.sampling import EXACT, Sampling, SobolDraws
from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.problem.variables import (
    Choices,
    Columns,
    Range,
    Value,
    Variable,
    pick_by_weight,
    plain_value,
    take,
)

# A finite p(w) with at most this many points is summed exactly.
MAX_EXACT_POINTS = 1024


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


class _Measured(Choices):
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
        return {n: c if c.categories else _Measured(c.values, c.weights) for n, c in listed.items()}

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


@dataclass(frozen=True)
class Conditions:
    """The environment.

    Attributes:
        sources: Its independent parts.
        limits: The values that experiments may use, for the variables that have hard limits.
        observed: The variables that experiments can record but not set.
    """

    sources: Sequence[Source]
    limits: Mapping[str, Range | Choices] = field(default_factory=dict)
    observed: Sequence[str] = ()

    def __post_init__(self) -> None:
        for name in [*self.limits, *self.observed]:
            if name not in self.variables:
                hint = nearest_hint(name, self.variables)
                raise InputError(f"{name!r} is not a variable of the environment. {hint}")
        for name, limit in self.limits.items():
            if bool(self.variables[name].categories) != isinstance(limit, Choices):
                raise InputError(
                    f"The limits on {name!r} must be a (lower, upper) range if it is a number, or "
                    "a list of values if it is a category."
                )
            if name in self.observed:
                raise InputError(f"{name!r} is only observed, so it cannot be kept within limits.")
            self._reachable(name)

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return {name: item for source in self.sources for name, item in source.variables.items()}

    @cached_property
    def support(self) -> Points | None:
        """Every condition, if there are few enough."""
        parts = [part for source in self.sources if (part := source.support) is not None]
        sizes = [len(part.weights) for part in parts]
        if len(parts) < len(self.sources) or math.prod(sizes) > MAX_EXACT_POINTS:
            return None
        columns, weights = {}, np.ones(math.prod(sizes))
        for part, rows in zip(parts, np.indices(sizes).reshape(len(sizes), -1), strict=True):
            columns |= take(part.columns, rows)
            weights = weights * part.weights[rows]
        return Points(columns, weights)

    @property
    def dimension(self) -> int:
        return sum(source.dimension for source in self.sources)

    def points(self, n: int, seed: int) -> Points:
        """Every condition, or else `n` Sobol draws."""
        if self.support is not None:
            return self.support
        draws = self.quantile(sobol_uniforms(n, self.dimension, seed))
        return Points(draws, np.full(n, 1 / n), SobolDraws(n, len(self.variables)))

    def quantile(self, levels: np.ndarray) -> Columns:
        """Map `n x dimension` uniform numbers to draws from p(w)."""
        edges = np.cumsum([source.dimension for source in self.sources])[:-1]
        parts = zip(self.sources, np.split(levels, edges, axis=1), strict=True)
        return {n: values for source, own in parts for n, values in source.quantile(own).items()}

    def runnable(self, columns: Columns, today: Mapping[str, Value]) -> Columns:
        """Move conditions inside the limits, and give observed variables `today`'s values."""
        moved = dict(columns)
        for name in self.limits:
            reachable, values = self._reachable(name), columns[name]
            if reachable.categories is None:
                moved[name] = reachable.snap(values.astype(np.float64))
            else:
                others = np.resize(reachable.table[0], len(values))
                allowed = [value in reachable.categories for value in values]
                moved[name] = np.where(allowed, values, others)
        for name, value in today.items():
            moved[name] = np.full(len(columns[name]), value, dtype=object)
        return moved

    def _reachable(self, name: str) -> Variable:
        variable, limit = self.variables[name], self.limits[name]
        if isinstance(limit, Choices):
            return Choices(tuple(variable.read(name, value) for value in limit.values))
        if variable.support is None or isinstance(variable, _Measured):
            whole = variable.quantile(np.array([0.5])).dtype.kind == "i"
            ends = (math.ceil(limit.lower), math.floor(limit.upper))
            return Range(*ends, integer=True) if whole else limit
        inside = [v for v in variable.support.values if limit.lower <= float(v) <= limit.upper]
        if not inside:
            raise InputError(f"No value of {name!r} lies within its limits. Widen them.")
        return Choices(tuple(inside))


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
