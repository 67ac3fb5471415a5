"""scipy's distributions as variables that a file can hold."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import special, stats

from botorch_ptr.checks import as_number
from botorch_ptr.environment.inverses import is_discrete, quantile_function
from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.variables import MAX_LISTED, Choices, Value, Variable

# Levels stay this far from 0 and 1, where quantiles may be infinite.
_EDGE = 1e-15
# The mass that listing an unbounded discrete distribution may leave out on each side.
_LEFT_OUT = 1e-12
_TABLE_SCORES = np.linspace(-7, 7, 4097)
_FAMILIES = stats.rv_continuous | stats.rv_discrete


@dataclass(frozen=True)
class Distribution(Variable):
    """A family in `scipy.stats`, with its parameters by name."""

    family: str
    parameters: Mapping[str, float]

    def __post_init__(self) -> None:
        family = getattr(stats, str(self.family), None)
        if not isinstance(family, _FAMILIES):
            known = [name for name in dir(stats) if isinstance(getattr(stats, name), _FAMILIES)]
            hint = nearest_hint(self.family, known)
            raise InputError(f"scipy.stats has no distribution named {self.family!r}. {hint}")
        names = _parameter_names(family)
        for name in self.parameters.keys() - names:
            raise InputError(
                f"{self.family} has no parameter {name!r}. {nearest_hint(name, names)}"
            )
        if missing := set(names) - {"loc", "scale"} - self.parameters.keys():
            raise InputError(f"{self.family} needs a value for {' and '.join(sorted(missing))}.")
        numbers = {name: _parameter(name, value) for name, value in self.parameters.items()}
        object.__setattr__(self, "parameters", numbers)
        with np.errstate(all="ignore"):
            usable = np.isfinite(self._inverse(np.array([0.01, 0.99]))).all()
        if not usable:
            raise InputError(
                f"{self.family} is not defined for {numbers}. A scale, for example, must be "
                "positive."
            )

    @cached_property
    def support(self) -> Choices | None:
        return _list_discrete(self._frozen) if self._discrete else None

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        values = self._inverse(levels.clip(_EDGE, 1 - _EDGE))
        return values.astype(np.int64) if self._whole else values

    def snap(self, values: np.ndarray) -> np.ndarray:
        values = values.clip(*self._frozen.support())
        if self._whole:
            return values.round().astype(np.int64)
        return values if self.support is None else self.support.snap(values)

    def read(self, name: str, value: Any) -> Value:
        number = as_number(repr(name), value)
        return int(number) if self._whole and number % 1 == 0 else number

    @cached_property
    def _frozen(self) -> Any:
        return getattr(stats, self.family)(**self.parameters)

    @property
    def _inverse(self) -> Callable[[Any], Any]:
        return _inverse_of(self.family, tuple(self.parameters.items()))

    @property
    def _discrete(self) -> bool:
        return isinstance(self._frozen.dist, stats.rv_discrete)

    @cached_property
    def _whole(self) -> bool:
        return self._discrete and self.parameters.get("loc", 0) % 1 == 0


@dataclass(frozen=True)
class Tabulated(Variable):
    """A continuous distribution, as quantiles that are joined by straight lines."""

    levels: tuple[float, ...]
    quantiles: tuple[float, ...]

    def __post_init__(self) -> None:
        table = np.array([self.levels, self.quantiles], dtype=np.float64)
        if not np.isfinite(table).all() or (np.diff(table) < 0).any():
            raise InputError("A distribution's quantiles must be finite and must not decrease.")

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return np.interp(levels, self.levels, self.quantiles)

    def snap(self, values: np.ndarray) -> np.ndarray:
        return values.clip(self.quantiles[0], self.quantiles[-1])


def as_distribution(given: Any) -> Variable | None:
    """Read a univariate scipy distribution. Anything else gives None."""
    family: Any = getattr(given, "dist", given)
    name: str = getattr(family, "name", "")
    if isinstance(family, _FAMILIES) and type(getattr(stats, name, None)) is type(family):
        positional = zip(_parameter_names(family), getattr(given, "args", ()), strict=False)
        parameters = {**dict(positional), **getattr(given, "kwds", {})}
        # A family such as poisson_binom takes a list, and is stored by its values instead.
        if not any(map(np.ndim, parameters.values())) or np.ndim(given.ppf(0.5)):
            return Distribution(name, parameters)
    if not type(given).__module__.startswith("scipy") and not hasattr(given, "ppf"):
        return None
    if not hasattr(given, "ppf") and not hasattr(given, "icdf"):
        return None
    if hasattr(family, "xk"):
        shift = given.support()[0] - family.xk.min()
        return Choices(tuple(family.xk + shift), tuple(family.pk))
    if is_discrete(given) and (listed := _list_discrete(given)) is not None:
        return listed
    levels, quantile = special.ndtr(_TABLE_SCORES), quantile_function(given)
    return Tabulated(tuple(levels.tolist()), tuple(np.asarray(quantile(levels), float).tolist()))


def _parameter(name: str, value: Any) -> float:
    """A shape may be infinite, as the end of a truncated normal is. Strict JSON has it as text."""
    is_infinite = isinstance(value, str | float) and str(value) in ("inf", "-inf")
    return float(value) if is_infinite else as_number(name, value)


@lru_cache(maxsize=256)
def _inverse_of(family: str, parameters: tuple[tuple[str, float], ...]) -> Callable[[Any], Any]:
    return quantile_function(getattr(stats, family)(**dict(parameters)))


def _list_discrete(distribution: Any) -> Choices | None:
    quantile = quantile_function(distribution)
    low, high = quantile(_LEFT_OUT), quantile(1 - _LEFT_OUT)
    if not high - low < MAX_LISTED:
        return None
    values = np.arange(low, high + 0.5)
    listed = values if low % 1 else values.astype(np.int64)
    return Choices(tuple(listed), tuple(distribution.pmf(values)))


def _parameter_names(family: Any) -> list[str]:
    shapes = (family.shapes or "").replace(",", " ").split()
    return [*shapes, "loc"] + ([] if isinstance(family, stats.rv_discrete) else ["scale"])
