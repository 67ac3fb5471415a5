"""The map between named values and the model's inputs, which are about 0 to 1."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment import Environment
from botorch_ptr.environment.quantiles import Tolerances
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.sources import Points
from botorch_ptr.reading.derived import Input
from botorch_ptr.variables import (
    Choices,
    Columns,
    Fidelity,
    Range,
    Value,
    Variable,
    count,
    deviation_of,
)

_CENTRAL = np.array([0.01, 0.5, 0.99])
# A positive variable is modelled in its logarithm if its upper half is this much longer.
_SKEWED = 2.0
# So many digits of a value survive its scaling there and back.
_EXACT_DIGITS = 13


@dataclass(frozen=True)
class NumberAxis:
    """One column, which is 0 at `low` and 1 at `high`, on a linear or a logarithmic scale."""

    variable: Variable
    low: float
    high: float
    log: bool
    width = 1

    @property
    def log_ratio(self) -> float:
        """The logarithm of its upper end over its lower one, or zero unless they are positive."""
        if self.log:
            return self.high - self.low
        return float(np.log(self.high / self.low)) if self.low > 0 else 0.0

    def encode(self, values: np.ndarray) -> np.ndarray:
        numbers = values.astype(np.float64)
        scaled = np.log(numbers.clip(min=1e-300)) if self.log else numbers
        return ((scaled - self.low) / (self.high - self.low))[:, None]

    def as_input(self, column: int) -> Input:
        ends = np.array([self.low, self.high])
        size = np.abs(np.exp(ends) if self.log else ends).max()
        decimals = _EXACT_DIGITS - math.ceil(math.log10(size)) if self.variable.support else None
        return Input(column, float(self.low), float(self.high - self.low), self.log, decimals)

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
    log, log_ratio = False, 0.0

    @property
    def width(self) -> int:
        return len(self.categories)

    def encode(self, values: np.ndarray) -> np.ndarray:
        position = {category: i for i, category in enumerate(self.categories)}
        return np.eye(self.width)[[position[value] for value in values]]

    def decode(self, features: np.ndarray) -> np.ndarray:
        return np.array(self.categories, dtype=object)[features.argmax(axis=1)]


@dataclass(frozen=True)
class FidelityAxis:
    """One column, in which the versions lie evenly from 0 to 1."""

    categories: Sequence[Value]
    width, log, log_ratio = 1, False, 0.0

    def encode(self, values: np.ndarray) -> np.ndarray:
        places = np.linspace(0, 1, len(self.categories))
        return places[[self.categories.index(value) for value in values]][:, None]

    def decode(self, features: np.ndarray) -> np.ndarray:
        places = (features[:, 0].clip(0, 1) * (len(self.categories) - 1)).round().astype(int)
        return np.array(self.categories, dtype=object)[places]


class Encoding:
    """The design's columns and then the environment's, each in the order of the question.

    It is the codec of the design space, and the quantile map of the environment.

    Args:
        runs: The values that trials used. Earlier questions may have had other categories.
    """

    def __init__(self, question: Question, runs: Columns, device: torch.device) -> None:
        self.question, self.device, self.dimension = question, device, question.conditions.dimension
        limits, tolerances = question.conditions.limits, question.conditions.tolerances
        shifted = [name for name, tolerance in tolerances.items() if not tolerance.relative]
        self.axes = {
            name: _axis(variable, runs[name], limits.get(name), name in shifted)
            for name, variable in question.variables.items()
        }
        edges = np.cumsum([0, *(axis.width for axis in self.axes.values())]).tolist()
        self.columns = {name: list(range(*edges[i : i + 2])) for i, name in enumerate(self.axes)}
        self.d, self.d_x = edges[-1], edges[len(question.designs.variables)]

    @property
    def scales(self) -> tuple[np.ndarray, np.ndarray]:
        """Each column's `log_ratio`, and whether it is logarithmic."""
        axes = [axis for axis in self.axes.values() for _ in range(axis.width)]
        return np.array([axis.log_ratio for axis in axes]), np.array([axis.log for axis in axes])

    @property
    def inputs(self) -> dict[str, Input]:
        """How a formula gets each numeric variable from the model's inputs."""
        axes = {name: own for name, own in self.axes.items() if isinstance(own, NumberAxis)}
        return {name: axis.as_input(self.columns[name][0]) for name, axis in axes.items()}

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

    def tensor(self, values: np.ndarray) -> Tensor:
        return upload(np.array(values, dtype=np.float64, order="C"), self.device)

    def features(self, table: Columns) -> Tensor:
        """Model inputs for named designs, conditions, or both."""
        return self.tensor(self.encode(table))

    def designs(self, X: Tensor) -> Columns:
        """The nominal designs that are nearest to `n x d_x` model inputs."""
        variables = self.question.designs.variables
        table = self.decode(X.cpu().numpy(), variables)
        return table | {n: variables[n].snap(table[n]) for n in self.question.conditions.tolerances}

    def environment(self, points: Points) -> Environment:
        """p(w) on some named points."""
        conditions, weights = self.question.conditions, torch.tensor(points.weights, device="cpu")
        environment = Environment(weights, weights)  # There may be no w besides the tolerances.
        environment.weights = upload(environment.weights, self.device)
        environment.points, environment.tolerances = self._points(points.columns)
        environment.sampling, environment.rho = points.sampling, conditions.rho
        environment.fidelities = tuple(self.columns[name][0] for name in conditions.fidelity)
        environment.quantile_map = self if conditions.support is None else None
        return environment

    def points_of(self, environment: Environment) -> Points:
        """The named points of an environment that is finite, or was drawn through this map."""
        conditions, weights = self.question.conditions, environment.weights.cpu().numpy()
        if environment.levels is None:
            return conditions.points(len(weights), 0)
        return Points(conditions.quantile(environment.levels), weights, environment.sampling)

    def __call__(self, levels: np.ndarray) -> tuple[Tensor, Tolerances | None]:
        return self._points(self.question.conditions.quantile(levels))

    def built_bounds(self) -> Tensor | None:
        """The `2 x d_x` limits on built values, if there are any."""
        conditions, bounds = self.question.conditions, np.tile([[-np.inf], [np.inf]], self.d_x)
        for name in conditions.limits.keys() & conditions.tolerances.keys():
            ends = np.array(conditions.limits[name].ends)
            bounds[:, self.columns[name]] = self.axes[name].encode(ends)
        return self.tensor(bounds) if np.isfinite(bounds).any() else None

    def nearest_runnable(self, today: Mapping[str, Value], points: Tensor) -> Tensor:
        """Move `n x d_w` model inputs inside the limits, and to `today`'s values."""
        conditions, features = self.question.conditions, points.cpu().numpy().copy()
        table = self.decode(features, conditions.variables)
        for name, values in conditions.runnable(table, today).items():
            if len(rows := np.flatnonzero(values != table[name])):  # The others keep their digits.
                columns = np.array(self.columns[name]) - self.d_x
                features[np.ix_(rows, columns)] = self.axes[name].encode(values[rows])
        return self.tensor(features)

    def _points(self, table: Columns) -> tuple[Tensor, Tolerances | None]:
        if not (tolerances := self.question.conditions.tolerances):
            return self.features(table), None
        maps = [
            self.axes[name].tolerance(table[deviation_of(name)].astype(float), relative)  # type: ignore[union-attr]
            for name, (_, relative) in tolerances.items()
        ]
        columns = [self.columns[name][0] for name in tolerances]
        return self.features(table), Tolerances(
            columns, *self.tensor(np.transpose(maps, (1, 2, 0)))
        )


def _axis(
    variable: Variable, used: np.ndarray, limit: Range | Choices | None, shifted: bool
) -> NumberAxis | CategoryAxis | FidelityAxis:
    if isinstance(variable, Fidelity):
        return FidelityAxis(variable.values)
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
        if isinstance(nominal, Choices) and nominal.weights is None:
            low, high = variable.quantile(np.array([0.0, 1.0])).astype(np.float64)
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
