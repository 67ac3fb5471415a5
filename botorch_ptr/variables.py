"""One variable: the values that it can take, and how likely they are. And tables of values."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError, nearest_hint

Value: TypeAlias = float | int | str | bool
# A table as one array for each name or column number. Categories are in arrays of objects.
Columns: TypeAlias = dict[Any, np.ndarray]

MAX_LISTED = 4096


class Variable(ABC):
    """A set of values with a distribution over it."""

    @property
    def categories(self) -> tuple[Value, ...] | None:
        """Its values, if they are labels that have no order."""
        return None

    @property
    def support(self) -> "Choices | None":
        """Its values and their probabilities, if they are few enough to list."""
        return None

    @abstractmethod
    def quantile(self, levels: np.ndarray) -> np.ndarray:
        """Map numbers in [0, 1] to values, so that uniform levels follow its distribution."""

    def snap(self, values: np.ndarray) -> np.ndarray:
        """The nearest numbers that it can take."""
        return values

    def read(self, name: str, value: Any) -> Value:
        """Check that it can take a value."""
        return as_number(repr(name), value)

    def read_measured(self, name: str, value: Any) -> Value:
        """Check a value that a run really had, which may lie between whole numbers or choices."""
        try:
            return self.read(name, value)
        except InputError:
            if self.categories or (
                getattr(self, "log", False) and as_number(repr(name), value) <= 0
            ):
                raise
            return as_number(repr(name), value)


@dataclass(frozen=True)
class Range(Variable):
    """Numbers from `lower` to `upper`. A plain `(lower, upper)` tuple means the same.

    Args:
        log: Search evenly in the logarithm, for a range that spans orders of magnitude.
        integer: Whole numbers only.
        step: Only `lower` plus a whole number of these.
    """

    lower: float
    upper: float
    log: bool = False
    integer: bool = False
    step: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", as_number("The lower end of a range", self.lower))
        object.__setattr__(self, "upper", as_number("The upper end of a range", self.upper))
        ends = f"{self.lower:.15g} to {self.upper:.15g}"
        if not isinstance(self.log, bool) or not isinstance(self.integer, bool):
            raise InputError("A range's log and integer must each be true or false.")
        if not 0 < self.upper - self.lower < math.inf:
            raise InputError(
                f"A range needs lower < upper, but it is {ends}. Swap the ends, or give a fixed "
                "value as a list of one choice."
            )
        if self.log and self.lower <= 0:
            raise InputError(f"A log-scaled range must be positive, but it is {ends}.")
        if self.integer and (self.lower % 1 or self.upper % 1):
            raise InputError(f"An integer range needs whole ends, but it is {ends}.")
        if self.step is not None:
            object.__setattr__(self, "step", step := as_number("The step of a range", self.step))
            if not 0 < step <= (self.upper - self.lower) * (1 + 1e-9) or (
                self.integer and step % 1
            ):
                raise InputError(
                    f"The step of the range {ends} is {step:g}. Give a positive one that fits in "
                    "it, and a whole one if the range is integer."
                )

    @property
    def spacing(self) -> float:
        """The distance between its values, or zero if it is continuous."""
        return self.step or float(self.integer)

    @cached_property
    def ends(self) -> tuple[float, float]:
        """Its least and its greatest value."""
        return self.lower, float(self.snap(np.array(self.upper)))

    @cached_property
    def support(self) -> "Choices | None":
        if not self.spacing or self._steps >= MAX_LISTED:
            return None
        values = self.snap(self.lower + self.spacing * np.arange(self._steps + 1))
        weights = np.diff(self.level(values + self.spacing / 2), prepend=0)
        return Choices(tuple(values.tolist()), tuple(weights))

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        low, high = self._edges
        values = low + levels * (high - low)
        return self.snap(np.exp(values) if self.log else values)

    def level(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `quantile`."""
        low, high = self._edges
        return ((np.log(values) if self.log else values) - low) / (high - low)

    def snap(self, values: np.ndarray) -> np.ndarray:
        for end in (self.lower, self.upper):  # Scaling there and back must not miss an end.
            values = np.where(np.abs(values - end) <= 1e-14 * abs(end), end, values)
        values = values.clip(self.lower, self.upper)
        if self.step:
            steps = np.minimum(((values - self.lower) / self.step).round(), self._steps)
            values = (self.lower + steps * self.step).round(self._decimals).clip(max=self.upper)
        return values.round().astype(np.int64) if self.integer else values

    def next_to(self, values: np.ndarray, side: int) -> np.ndarray:
        """Its next values above if `side` is +1, or below if −1. An end stays."""
        return self.snap(values + side * self.spacing).astype(np.float64)

    def read(self, name: str, value: Any) -> Value:
        number = as_number(repr(name), value)
        if self.log and number <= 0:
            raise InputError(f"{name!r} is log-scaled, so it must be positive, not {number:g}.")
        if self.integer and number % 1:
            raise InputError(f"{name!r} must be a whole number, not {number:g}.")
        if self.step:
            near = self.lower + round((number - self.lower) / self.step) * self.step
            if not math.isclose(near, number, rel_tol=1e-15, abs_tol=1e-6 * self.step):
                raise InputError(
                    f"{name!r} goes in steps of {self.step:g} from {self.lower:.15g}, so it cannot "
                    f"be {number:.15g}. The nearest value is {near:.15g}."
                )
        return int(number) if self.integer else number

    @property
    def _steps(self) -> int:
        return math.floor((self.upper - self.lower) / self.spacing + 1e-6)

    @cached_property
    def _decimals(self) -> int:
        """Those in which its values are written, so that three steps of 0.1 make 0.3."""
        return max(-int(Decimal(repr(own)).as_tuple().exponent) for own in (self.lower, self.step))

    @cached_property
    def _edges(self) -> tuple[float, float]:
        """The ends of its first and last values' shares of the scale."""
        low, high = self.lower - self.spacing / 2, self.ends[1] + self.spacing / 2
        return (math.log(max(low, self.lower / 2)), math.log(high)) if self.log else (low, high)


@dataclass(frozen=True)
class Choices(Variable):
    """Listed values, equally likely unless they have weights. Numbers keep their order."""

    values: tuple[Value, ...]
    weights: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        values = tuple(map(plain_value, self.values))
        if not values:
            raise InputError("The list of choices is empty. Give at least one.")
        if len(set(values)) < len(values):
            twice = next(value for value in values if values.count(value) > 1)
            raise InputError(f"The choice {twice!r} is listed twice. List each one once.")
        object.__setattr__(self, "values", values)
        if self.weights is None:
            return
        weights = tuple(as_number("A weight", weight, minimum=0) for weight in self.weights)
        if len(weights) != len(values) or not 0 < sum(weights) < math.inf:
            raise InputError(
                f"There are {len(values)} choices with the weights {list(weights)}. Give one "
                "weight for each, and at least one above zero."
            )
        object.__setattr__(self, "weights", weights)

    @cached_property
    def categories(self) -> tuple[Value, ...] | None:
        labelled = any(isinstance(value, str | bool) for value in self.values)
        return self.values if labelled else None

    @property
    def support(self) -> "Choices":
        return self

    @cached_property
    def table(self) -> tuple[np.ndarray, np.ndarray]:
        """The values, with numbers in increasing order, and their probabilities."""
        weights = np.array(self.weights or [1.0] * len(self.values))
        order = np.arange(len(weights)) if self.categories else np.argsort(self.values)
        return np.array(self.values, dtype=object)[order], weights[order] / weights.sum()

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        values, weights = self.table
        return values[pick_by_weight(weights, levels)]

    def level(self, values: np.ndarray) -> np.ndarray:
        """The middle of the levels that `quantile` maps to each value."""
        listed, weights = self.table
        middles = dict(zip(listed, weights.cumsum() - weights / 2, strict=True))
        return np.array([middles[value] for value in values], dtype=np.float64)

    @property
    def ends(self) -> tuple[float, float]:
        """The least and the greatest of its numbers."""
        return float(min(self.values)), float(max(self.values))

    def next_to(self, values: np.ndarray, side: int) -> np.ndarray:
        """Its next numbers above if `side` is +1, or below if −1. An end stays."""
        ordered = self.table[0].astype(np.float64)
        return ordered[(np.searchsorted(ordered, values) + side).clip(0, len(ordered) - 1)]

    def snap(self, values: np.ndarray) -> np.ndarray:
        listed = self.table[0]
        ordered = listed.astype(np.float64)
        return listed[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, values.astype(np.float64))]

    def read(self, name: str, value: Any) -> Value:
        if isinstance(value, str | numbers.Real | np.generic):
            if value in self._own:
                return self._own[value]
            if not self.categories and not isinstance(value, str):
                (near,) = self.snap(np.array([value]))
                if math.isclose(near, float(value), rel_tol=1e-7, abs_tol=1e-300):
                    return near
        hint = nearest_hint(value, self.values)
        raise InputError(f"{value!r} is not one of the choices for {name!r}. {hint}")

    @cached_property
    def _own(self) -> dict[Any, Value]:
        return {value: value for value in self.values}


class Fidelity(Choices):
    """The versions of a simulator, each with the cost of a run. The last one is the truth.

    Args:
        costs: A dict such as `{"coarse": 1, "fine": 20}`, from the roughest version on.
    """

    costs: tuple[float, ...]

    def __init__(self, costs: Mapping[Any, float]) -> None:
        if not isinstance(costs, Mapping) or len(costs) < 2:
            raise InputError(
                'Fidelity needs at least two values with their costs, as in {"coarse": 1, "fine": '
                f"20}}, not {costs!r}."
            )
        # In use it is always the top one.
        super().__init__(tuple(costs), (0.0,) * (len(costs) - 1) + (1.0,))
        checked = tuple(as_number(f"The cost of {value!r}", own) for value, own in costs.items())
        if min(checked) <= 0 or checked[-1] < max(checked):
            raise InputError(
                f"The costs {dict(costs)} must be positive, and none above the last, which is that "
                "of the truth. List the cheapest first."
            )
        object.__setattr__(self, "costs", checked)

    @property
    def categories(self) -> tuple[Value, ...]:
        return self.values

    @property
    def top(self) -> Value:
        return self.values[-1]

    def costs_of(self, values: np.ndarray) -> np.ndarray:
        return np.array([self.costs[self.values.index(value)] for value in values])

    def snap(self, values: np.ndarray) -> np.ndarray:
        gaps = np.abs(values.astype(np.float64)[:, None] - np.array(self.values, dtype=np.float64))
        return self.table[0][gaps.argmin(axis=1)]

    def __repr__(self) -> str:
        return f"Fidelity({dict(zip(self.values, self.costs, strict=True))})"


def pick_by_weight(weights: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The positions that levels in [0, 1] fall on. A zero weight is never picked."""
    picks = np.searchsorted(weights.cumsum(), levels * weights.sum(), side="right")
    return picks.clip(max=np.flatnonzero(weights)[-1])


def legible(value: float, digits: int) -> str:
    """A number to so many digits, or to five decimals if that shows more of a large one."""
    return f"{round(value, 5):.15g}" if abs(value) >= 10**digits else f"{value:.{digits}g}"


def plain_value(value: Any) -> Value:
    """Return a choice as a built-in number, string or boolean, which a file can hold."""
    value = value.item() if isinstance(value, np.generic) else value
    if type(value) in (str, bool, int) or (type(value) is float and math.isfinite(value)):
        return value
    raise InputError(f"A choice must be text, a finite number or a boolean, not {value!r}.")


def to_columns(rows: Sequence[Mapping[str, Any]], names: Sequence[str]) -> Columns:
    """Turn a list of dicts into columns."""
    return {name: np.array([row[name] for row in rows], dtype=object) for name in names}


def count(table: Columns) -> int:
    """The number of rows. With no variables there is one design: the empty one."""
    return len(next(iter(table.values()))) if table else 1


def take(columns: Columns, rows: Any) -> Columns:
    """Some rows of a table."""
    return {name: values[rows] for name, values in columns.items()}


def stack(tables: Sequence[Columns]) -> Columns:
    """Tables one below the other."""
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def row_of(columns: Columns, row: int) -> dict[str, Value]:
    """One row of a table, in built-in types."""
    return {name: plain_value(values[row]) for name, values in columns.items()}


def deviation_of(name: str | int) -> str:
    """The column that holds δ for a design variable."""
    return f"{name} tolerance"
