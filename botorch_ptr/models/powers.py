"""A power of each positive input (Box and Tidwell, 1962), in NumPy for fits and in torch after."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import upload

# These stand for zero in ratios that have a limit there.
_LEAST_GROWTH, _LEAST_BEND = 1e-9, 1e-6
# A power ends at this share of the least value, or this many ranges below it on a log scale.
_FLOOR, _FLOOR_RANGES = 1e-3, 3
# The row of a table, after its column, that changes nothing.
_IDENTITY = np.array([0.0, 1.0, 0.0, 1.0, 1.0, 1.0])


@dataclass(frozen=True)
class Region:
    """The box of interest, and what its `d` columns stand for.

    Attributes:
        log_ratios: The logarithm of a variable's upper end over its lower one, in the user's
            units. It is zero unless both ends are positive.
        logarithmic: Marks the columns that hold the logarithm of their variable.
    """

    lower: np.ndarray
    upper: np.ndarray
    log_ratios: np.ndarray
    logarithmic: np.ndarray

    @classmethod
    def between(cls, lower: np.ndarray, upper: np.ndarray) -> Self:
        """For columns that are in the user's units."""
        log_lower, log_upper = np.log(np.where(lower > 0, [lower, upper], 1.0))
        return cls(lower, upper, log_upper - log_lower, np.zeros(len(lower), dtype=bool))

    @property
    def center(self) -> np.ndarray:
        return (self.lower + self.upper) / 2


class Powers:
    """Increasing maps of the positive columns of `n x d` runs, which keep the region's ends.

    A map's *bend* is its power times the variable's log ratio, so zero is the logarithm.

    Attributes:
        columns: Those whose variable is above zero in the region and in all runs.
    """

    def __init__(self, region: Region, rows: np.ndarray) -> None:
        # A variable is its value at the lower end times 1 + excess.
        growth = np.expm1(region.log_ratios.clip(max=50) * ~region.logarithmic)
        growth, width = growth.clip(min=_LEAST_GROWTH), region.upper - region.lower
        rate = growth / np.where(width > 0, width, 1.0)
        excess = (rows - region.lower) * rate
        # Rounding may leave a value of zero just above an excess of −1.
        is_positive = (region.log_ratios > _LEAST_GROWTH) & (1 + excess > _LEAST_GROWTH).all(axis=0)
        self.columns = own = np.flatnonzero(is_positive)
        self._lower, self._width, self._rate = region.lower[own], width[own], rate[own]
        self._spans = np.log1p(growth[own])
        self._logs = np.log1p(excess[:, own]) / self._spans
        least = excess[:, own].min(axis=0, initial=0)
        # A rare failure may lie far below the runs, so the power must hold almost down to zero.
        near_zero, ranges_below = _FLOOR * (1 + least) - 1, least - _FLOOR_RANGES * growth[own]
        self._floor = np.where(region.logarithmic[own], ranges_below, near_zero)

    def of_the_runs(self, bends: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `n x columns` mapped values, and their derivatives in the bends."""
        bends = _nonzero(bends)
        rises, full = np.expm1(bends * self._logs), np.expm1(bends)
        slopes = self._logs * (rises + 1) - rises * (1 + 1 / full)
        return self._lower + rises * (self._width / full), slopes * (self._width / full)

    def table(self, bends: np.ndarray) -> np.ndarray:
        """A row for each column, as `Features` takes it."""
        bends = _nonzero(bends)
        exponent, gain = bends / self._spans, self._width / np.expm1(bends)
        slope = gain * exponent * np.exp((exponent - 1) * np.log1p(self._floor))
        parts = self.columns, self._lower, self._rate, self._floor, exponent, gain, slope
        return np.column_stack(parts)


class Features:
    """Takes any powers of `... x d` rows, and then takes off their `d` centers.

    Below its floor a power goes on as a straight line, since a normal variable may yet reach zero.
    """

    def __init__(self, center: np.ndarray, powers: np.ndarray, device: torch.device) -> None:
        self._center, self._powers = upload(center, device), list[Tensor]()
        if len(powers):
            columns, *self._powers = upload(powers.T.copy(), device)
            self._columns = columns.long()

    def __call__(self, rows: Tensor) -> Tensor:
        if not self._powers:
            return rows - self._center
        raised = _raised(rows.index_select(-1, self._columns), *self._powers)
        return rows.index_copy(-1, self._columns, raised).sub_(self._center)


class BatchFeatures:
    """The same for several members at once: `k x d` rows become `members x k x d`."""

    def __init__(self, centers: np.ndarray, powers: Sequence[Any], device: torch.device) -> None:
        tables = np.tile(_IDENTITY, (*centers.shape, 1))
        for table, own in zip(tables, powers, strict=True):
            for column, *row in own:
                table[int(column)] = row
        packed = np.concatenate([centers[None], np.moveaxis(tables, -1, 0)])
        self._centers, *self._powers = upload(packed[:, :, None].copy(), device)

    def __call__(self, rows: Tensor) -> Tensor:
        return _raised(rows, *self._powers).sub_(self._centers)


def _raised(columns: Tensor, *table: Tensor) -> Tensor:
    lower, rate, floor, exponent, gain, slope = table
    excess = (columns - lower).mul_(rate)
    above = excess.clamp_min(floor)
    raised = torch.addcmul(lower, above.log1p().mul_(exponent).expm1(), gain)
    return torch.addcmul(raised, excess - above, slope)


def _nonzero(bends: np.ndarray) -> np.ndarray:
    return np.where(np.abs(bends) < _LEAST_BEND, _LEAST_BEND, bends)
