"""Kinds of outcome. Each value says that a smooth latent outcome lies in some interval."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError

# Larger counts are as good as exact, for the choice of a run.
_COARSE_COUNTS = 64


class Kind:
    """`Continuous`, `Clipped`, `Count` or `Binary`."""

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest value that can occur."""
        return -math.inf, math.inf

    @property
    def ties(self) -> np.ndarray:
        """The `k x 2` intervals within which all latent outcomes give the same value."""
        return self.intervals(np.array([end for end in self.extent if math.isfinite(end)]))

    def intervals(self, values: np.ndarray) -> np.ndarray:
        """The `n x 2` limits of the latent outcome behind `n` values. Equal limits mean exact."""
        least, greatest = self.extent
        lower, upper = self._cells(values)
        lower = np.where(values <= least, -np.inf, lower)
        return np.column_stack([lower, np.where(values >= greatest, np.inf, upper)])

    def latent_limit(self, limit: float, side: int) -> float:
        """The same limit on the latent outcome. `side` is +1 if larger values pass, or −1."""
        least, greatest = self.extent
        if limit < least or (limit == least and side < 0):
            return -math.inf
        if limit > greatest or (limit == greatest and side > 0):
            return math.inf
        return self._border(limit, side)

    def require(self, values: Any) -> None:
        """Refuse finite values that cannot occur."""
        values = np.atleast_1d(values)
        if (wrong := np.isfinite(values) & ~self._allows(values)).any():
            raise InputError(
                f"{values[wrong][0]:g} is not a value of {self}. Correct it, or state another kind."
            )

    def _allows(self, values: np.ndarray) -> np.ndarray:
        return (values >= self.extent[0]) & (values <= self.extent[1])

    def _cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values, values

    def _border(self, limit: float, side: int) -> float:
        return limit


@dataclass(frozen=True)
class Continuous(Kind):
    """An ordinary measured number."""


@dataclass(frozen=True)
class Clipped(Kind):
    """A number that saturates at `lower`, at `upper`, or at both, such as a leak at zero."""

    lower: float | None = None
    upper: float | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, None if value is None else as_number(name, value))
        if self.lower is self.upper or self.extent[0] >= self.extent[1]:
            raise InputError("Clipped needs lower, upper, or both with lower < upper. Give them.")

    @property
    def extent(self) -> tuple[float, float]:
        lower, upper = self.lower, self.upper
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def _allows(self, values: np.ndarray) -> np.ndarray:
        # A sum of shares may come to 100.00000000000001.
        slack = 1e-12 * max(1.0, abs(self.lower or 0), abs(self.upper or 0))
        return (values >= self.extent[0] - slack) & (values <= self.extent[1] + slack)


@dataclass(frozen=True)
class Count(Kind):
    """A whole number from zero up, such as a count of defects."""

    @property
    def extent(self) -> tuple[float, float]:
        return 0.0, math.inf

    @property
    def ties(self) -> np.ndarray:
        return self.intervals(np.arange(_COARSE_COUNTS, dtype=float))

    def _allows(self, values: np.ndarray) -> np.ndarray:
        return (values >= 0) & (values == values.round())

    def _cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return values - 0.5, values + 0.5

    def _border(self, limit: float, side: int) -> float:
        return math.floor(limit) + 0.5 if side > 0 else math.ceil(limit) - 0.5


@dataclass(frozen=True)
class Binary(Kind):
    """One of two values, such as pass or fail. Verdicts that vary at random count as they fall."""

    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            object.__setattr__(self, name, as_number(name, value))
        if self.low >= self.high:
            raise InputError("Binary needs low < high. Swap them.")

    @property
    def extent(self) -> tuple[float, float]:
        return self.low, self.high

    def _allows(self, values: np.ndarray) -> np.ndarray:
        return np.isin(values, self.extent)

    def _cells(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        middle = np.full(len(values), sum(self.extent) / 2)
        return middle, middle

    def _border(self, limit: float, side: int) -> float:
        return sum(self.extent) / 2


CONTINUOUS = Continuous()
KINDS: dict[str, Any] = {
    "continuous": Continuous,
    "clipped": Clipped,
    "count": Count,
    "binary": Binary,
}


def as_kind(kind: Any) -> Kind:
    """Check a caller's kind."""
    if type(kind) not in KINDS.values():
        raise InputError(
            f"A kind is Continuous(), Clipped(lower=0), Count() or Binary(), not {kind!r}."
        )
    return kind


def strictness_note(name: str, kind: Kind, limits: tuple[float, float]) -> str | None:
    """A sentence for a spec that no value of this kind can meet."""
    lower, upper = limits
    low = kind.latent_limit(lower, 1) if math.isfinite(lower) else lower
    if low < (kind.latent_limit(upper, -1) if math.isfinite(upper) else upper):
        return None
    return (
        f"No value of {name} can pass, as it is {kind} and limits are strict. To let a value on a "
        "limit pass, move the limit just beyond it: Below(1) allows a count of zero."
    )
