"""The map between named values and the model's inputs, which are about 0 to 1."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from botorch_ptr.problem.designs import count
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.variables import Choices, Columns, Range, Value, Variable

_CENTRAL = np.array([0.01, 0.5, 0.99])
# A positive variable is modelled in its logarithm if its upper half is this much longer.
_SKEWED = 2.0


@dataclass(frozen=True)
class NumberAxis:
    """One column, which is 0 at `low` and 1 at `high`, on a linear or a logarithmic scale."""

    variable: Variable
    low: float
    high: float
    log: bool
    width = 1

    def encode(self, values: np.ndarray) -> np.ndarray:
        numbers = values.astype(np.float64)
        scaled = np.log(numbers.clip(min=1e-300)) if self.log else numbers
        return ((scaled - self.low) / (self.high - self.low))[:, None]

    def tolerance(self, deltas: np.ndarray, relative: bool) -> tuple[np.ndarray, np.ndarray]:
        """The shifts and stretches that turn a nominal feature into the built one."""
        span = self.high - self.low
        if self.log:
            return np.log((1 + deltas).clip(min=1e-6)) / span, 0 * deltas
        return (deltas * self.low / span, deltas) if relative else (deltas / span, 0 * deltas)

    def decode(self, features: np.ndarray) -> np.ndarray:
        scaled = self.low + features[:, 0] * (self.high - self.low)
        return self.variable.snap(np.exp(scaled) if self.log else scaled)


@dataclass(frozen=True)
class CategoryAxis:
    """One column for each category."""

    categories: Sequence[Value]

    @property
    def width(self) -> int:
        return len(self.categories)

    def encode(self, values: np.ndarray) -> np.ndarray:
        position = {category: i for i, category in enumerate(self.categories)}
        return np.eye(self.width)[[position[value] for value in values]]

    def decode(self, features: np.ndarray) -> np.ndarray:
        return np.array(self.categories, dtype=object)[features.argmax(axis=1)]


class Encoding:
    """The design's columns and then the environment's, each in the order of the question.

    Args:
        runs: The values that trials used. Earlier questions may have had other categories.
    """

    def __init__(self, question: Question, runs: Columns) -> None:
        limits, tolerances = question.conditions.limits, question.conditions.tolerances
        shifted = [name for name, tolerance in tolerances.items() if not tolerance.relative]
        self.axes = {
            name: _axis(variable, runs[name], limits.get(name), name in shifted)
            for name, variable in question.variables.items()
        }
        edges = np.cumsum([0, *(axis.width for axis in self.axes.values())]).tolist()
        self.columns = {name: list(range(*edges[i : i + 2])) for i, name in enumerate(self.axes)}
        self.d, self.d_x = edges[-1], edges[len(question.designs.variables)]

    def number_axis(self, name: str) -> NumberAxis:
        axis = self.axes[name]
        assert isinstance(axis, NumberAxis)
        return axis

    def can_encode(self, name: str, value: Value) -> bool:
        axis = self.axes[name]
        return isinstance(axis, NumberAxis) or value in axis.categories

    def encode(self, table: Columns) -> np.ndarray:
        """The features of those variables that the table has. No variables make one empty row."""
        parts = [axis.encode(table[name]) for name, axis in self.axes.items() if name in table]
        return np.hstack(parts) if parts else np.zeros((count(table), 0))

    def decode(self, features: np.ndarray, names: Iterable[str]) -> Columns:
        """The inverse of `encode`, for features that hold the variables `names`."""
        table, start = {}, 0
        for name in names:
            axis = self.axes[name]
            table[name] = axis.decode(features[:, start : start + axis.width])
            start += axis.width
        return table


def _axis(
    variable: Variable, used: np.ndarray, limit: Range | Choices | None, shifted: bool
) -> NumberAxis | CategoryAxis:
    if variable.categories:
        return CategoryAxis(list(dict.fromkeys([*variable.categories, *used])))
    numbers = np.append(used, limit.upper if isinstance(limit, Range) else []).astype(np.float64)
    if isinstance(nominal := getattr(variable, "nominal", variable), Range):
        low, high, log = nominal.lower, nominal.upper, nominal.log
    else:
        low, middle, high = variable.quantile(_CENTRAL).astype(np.float64)
        least = float(variable.quantile(np.array([0.0]))[0])
        if low == high:
            low, high = least, float(variable.quantile(np.array([1.0]))[0])
        log = least > 0 and _is_log_shaped(low, middle, high)
    # On a log scale, adding a tolerance would not be a linear map of the inputs.
    log = bool(log and (numbers > 0).all() and not shifted)
    if low == high:  # It is fixed now, but earlier runs may have varied it.
        low, high = numbers.min(initial=low), numbers.max(initial=high)
    if log:
        low, high = np.log([low, high])
    return NumberAxis(variable, low, high if high > low else low + max(abs(low), 1.0), log)


def _is_log_shaped(low: float, middle: float, high: float) -> bool:
    if not low < middle < high or (skew := (high - middle) / (middle - low)) < _SKEWED:
        return False
    return bool(abs(np.log(np.log(high / middle) / np.log(middle / low))) < np.log(skew) / 2)
