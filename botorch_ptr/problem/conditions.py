"""The distribution of the environment in use, and the part of it that experiments can reach."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.environment.sampling import EXACT, ObservedDraws, Sampling, SobolDraws
from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.problem.sources import Measured, Points, Single, Source, Table
from botorch_ptr.variables import (
    Choices,
    Columns,
    Fidelity,
    Range,
    Value,
    Variable,
    deviation_of,
    take,
)

# A finite p(w) with at most this many points is summed exactly.
MAX_EXACT_POINTS = 1024


class Tolerance(NamedTuple):
    """The distribution of δ, where the built value is x + δ, or x (1 + δ) if `relative`."""

    variable: Variable
    relative: bool


@dataclass(frozen=True)
class Conditions:
    """The environment.

    Attributes:
        sources: Its independent parts.
        limits: The values that experiments may use, for the variables that have hard limits.
            Those of a design variable with a tolerance are on its built value.
        observed: The variables that experiments can record but not set.
        tolerances: Those of design variables. Points have a further column for each.
        rho: The L1 distance within which the true p(w) may lie.
        fidelity: The simulator's versions. They follow the other variables, at their top values.
    """

    sources: Sequence[Source]
    limits: Mapping[str, Range | Choices] = field(default_factory=dict)
    observed: Sequence[str] = ()
    tolerances: Mapping[str, Tolerance] = field(default_factory=dict)
    rho: float = 0.0
    fidelity: Mapping[str, Fidelity] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in [*(self.limits.keys() - self.tolerances.keys()), *self.observed]:
            if name not in self.varying:
                hint = nearest_hint(name, self.varying)
                raise InputError(f"{name!r} is not a variable of the environment. {hint}")
        for name, limit in self.limits.items():
            is_category = name in self.variables and bool(self.variables[name].categories)
            if is_category != isinstance(limit, Choices):
                raise InputError(
                    f"The limits on {name!r} must be a (lower, upper) range if it is a number, or "
                    "a list of values if it is a category."
                )
            if name in self.observed:
                raise InputError(f"{name!r} is only observed, so it cannot be kept within limits.")
            self._reachable(name)

    @cached_property
    def varying(self) -> dict[str, Variable]:
        """The variables of p(w)."""
        return {name: item for source in self.sources for name, item in source.variables.items()}

    @cached_property
    def variables(self) -> dict[str, Variable]:
        return self.varying | dict(self.fidelity)

    @cached_property
    def parts(self) -> list[Source]:
        """The sources, and one for each tolerance."""
        own = [Single(deviation_of(name), item.variable) for name, item in self.tolerances.items()]
        return [*self.sources, *own]

    @cached_property
    def support(self) -> Points | None:
        """Every condition, if there are few enough."""
        parts = [part for source in self.parts if (part := source.support) is not None]
        sizes = [len(part.weights) for part in parts]
        if len(parts) < len(self.parts) or math.prod(sizes) > MAX_EXACT_POINTS:
            return None
        columns, weights = self._tops(math.prod(sizes)), np.ones(math.prod(sizes))
        if not parts:
            return Points(columns, weights)
        for part, rows in zip(parts, np.indices(sizes).reshape(len(sizes), -1), strict=True):
            columns |= take(part.columns, rows)
            weights = weights * part.weights[rows]
        return Points(columns, weights, self.sampling(EXACT))

    @property
    def dimension(self) -> int:
        return sum(source.dimension for source in self.parts)

    def points(self, n: int, seed: int) -> Points:
        """Every condition, or else `n` Sobol draws."""
        if self.support is not None:
            return self.support
        dimension = len(self.varying) + len(self.tolerances)
        draws = self.quantile(sobol_uniforms(n, self.dimension, seed))
        return Points(draws, np.full(n, 1 / n), self.sampling(SobolDraws(n, dimension)))

    def quantile(self, levels: np.ndarray) -> Columns:
        """Map `n x dimension` uniform numbers to draws from p(w)."""
        edges = np.cumsum([source.dimension for source in self.parts])[:-1]
        parts = zip(self.parts, np.split(levels, edges, axis=1), strict=False)
        draws = {n: values for source, own in parts for n, values in source.quantile(own).items()}
        return draws | self._tops(len(levels))

    def typical(self) -> Columns:
        """One row of conditions, from the middle of each source's distribution."""
        return self.quantile(np.full((1, self.dimension), 0.5))

    def sampling(self, inner: Sampling) -> Sampling:
        """Add the error of any tables of observations to that of summing over points."""
        for source in self.sources:
            inner = ObservedDraws(len(source.rows), inner) if isinstance(source, Table) else inner
        return inner

    @property
    def resampled_rows(self) -> float:
        """The size of one table that errs as much as those that runs draw from. It may be inf."""
        tables = (own for own in self.sources if isinstance(own, Table))
        drawn = [own for own in tables if own.variables.keys() - set(self.observed)]
        return 1 / sum(1 / len(own.rows) for own in drawn) if drawn else math.inf

    def runs(self, designs: Columns, conditions: Columns) -> Columns:
        """The parameters of running nominal designs under conditions, row by row."""
        built = dict(designs)
        for name, (_, relative) in self.tolerances.items():
            nominal = designs[name].astype(float)
            delta = conditions[deviation_of(name)].astype(float)
            built[name] = nominal * (1 + delta) if relative else nominal + delta
        return built | {name: conditions[name] for name in self.variables}

    def runnable(self, columns: Columns, today: Mapping[str, Value]) -> Columns:
        """Move conditions or whole runs inside the limits, and to `today`'s observed values."""
        moved = dict(columns)
        for name in self.limits.keys() & columns.keys():
            reachable, values = self._reachable(name), columns[name]
            if reachable.categories is None:
                moved[name] = reachable.snap(values.astype(np.float64))
            else:
                others = np.resize(np.array(reachable.categories, dtype=object), len(values))
                allowed = [value in reachable.categories for value in values]
                moved[name] = np.where(allowed, values, others)
        for name, value in today.items():
            moved[name] = np.full(len(columns[name]), value, dtype=object)
        return moved

    def _tops(self, n: int) -> Columns:
        return {name: np.full(n, own.top, dtype=object) for name, own in self.fidelity.items()}

    def _reachable(self, name: str) -> Variable:
        if name in self.tolerances:
            return self.limits[name]
        variable, limit = self.variables[name], self.limits[name]
        if isinstance(limit, Choices):
            return Choices(tuple(variable.read(name, value) for value in limit.values))
        if variable.support is None or isinstance(variable, Measured):
            whole = variable.quantile(np.array([0.5])).dtype.kind == "i"
            ends = (math.ceil(limit.lower), math.floor(limit.upper))
            return Range(*ends, integer=True) if whole else limit
        inside = [v for v in variable.support.values if limit.lower <= float(v) <= limit.upper]
        if not inside:
            raise InputError(f"No value of {name!r} lies within its limits. Widen them.")
        return Choices(tuple(inside))
