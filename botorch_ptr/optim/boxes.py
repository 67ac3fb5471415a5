"""Boxes of settings within a design space.

A *point* has a level from 0 to 1 for each numeric setting that may vary, and then the number of a
category for each other one. A *place* is a position within a box, from 0 to 1 along every axis.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy import linalg
from torch import Tensor

from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.errors import InputError
from botorch_ptr.optim.constraints import LinearConstraint
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.optim.wishes import Wishes
from botorch_ptr.variables import Choices, Columns, Range, Value, count

# An end is rounded inward, by at most this share of its range's width.
_ROUNDING = 1 / 300
_SLACK = 1e-9


@dataclass(frozen=True, eq=False)
class Box:
    """The levels of its ends, and the categories that it allows.

    Attributes:
        on_steps: Whether it holds only the values that can be set, or also those between them.
    """

    low: np.ndarray
    high: np.ndarray
    labels: tuple[tuple[int, ...], ...]
    on_steps: bool = False

    @property
    def center(self) -> np.ndarray:
        return (self.low + self.high) / 2

    def at(self, places: np.ndarray) -> np.ndarray:
        """The points at some places."""
        k = len(self.low)
        picks = [
            np.array(own)[(column * len(own)).astype(int).clip(max=len(own) - 1)]
            for own, column in zip(self.labels, places[:, k:].T, strict=True)
        ]
        return np.column_stack([self.low + places[:, :k] * (self.high - self.low), *picks])

    def with_labels(self, axis: int, labels: Sequence[int]) -> Self:
        return replace(self, labels=(*self.labels[:axis], tuple(labels), *self.labels[axis + 1 :]))


class Frame:
    """The axes of a space's boxes.

    Attributes:
        numeric: The settings with a range, and `labelled` those with a list of categories.
        balance: The settings that follow from the others, one for each equality.
        least_widths: In the settings' own units.
        around: A point that every box contains. It is NaN where nothing is asked.
    """

    def __init__(self, space: DesignSpace, wishes: Wishes) -> None:
        if space.given is not None or space.post_process is not None or len(space.fixings) > 1:
            raise InputError(
                "A box needs bounds, and cannot follow choices, post_processing_func or "
                "fixed_features_list. Leave those out."
            )
        self.space, variables = space, space.variables
        listed = {name: own.values for name, own in variables.items() if isinstance(own, Choices)}
        single = {name: values[0] for name, values in listed.items() if len(values) == 1}
        self.wishes = wishes
        self.fixed = single | dict(wishes.fixed)
        free = [name for name in variables if name not in self.fixed]
        self.labelled = [name for name in free if variables[name].categories]
        self.balance, self._solution = self._solve_equalities(
            [name for name in free if name not in self.labelled], wishes
        )
        self.numeric = [name for name in free if name not in {*self.labelled, *self.balance}]
        self._variables = [variables[name] for name in self.numeric]
        self._is_log = np.array([getattr(v, "log", False) for v in self._variables], dtype=bool)
        ends = np.array([variable.ends for variable in self._variables]).reshape(-1, 2).T
        self._ends, self._scaled_ends = ends, self._scaled(ends)
        self.is_stepped = np.array([_is_stepped(v) for v in self._variables], dtype=bool)
        self.least_widths = np.array([wishes.least_widths.get(n, 0.0) for n in self.numeric])
        self._around = {n: wishes.around.get(n, math.nan) for n in self.numeric + self.labelled}
        self.around = self.points(
            {n: np.array([v], dtype=object) for n, v in self._around.items()}
        )[0]
        sample = self.table(self.whole.at(sobol_uniforms(64, max(self.size, 1), 0)[:, : self.size]))
        spreads = np.nan_to_num(self._excesses(sample), posinf=0, neginf=0).std(axis=0)
        self._spreads = np.where(spreads > 0, spreads, 1.0)

    @property
    def size(self) -> int:
        return len(self.numeric) + len(self.labelled)

    @property
    def constraints(self) -> int:
        """The number of slacks."""
        return len(self._spreads)

    @property
    def is_curved(self) -> bool:
        """Whether some constraint may be broken inside a box, and not at its corners."""
        is_linear = all(isinstance(own, LinearConstraint) for own in self.space.constraints)
        return not is_linear or bool(self.space.nonlinear)

    def box_at(self, point: np.ndarray) -> Box:
        """The box of one design."""
        levels, labels = np.split(point, [len(self.numeric)])
        return Box(levels, levels, tuple((int(own),) for own in labels), on_steps=True)

    @property
    def whole(self) -> Box:
        labels = tuple(tuple(range(len(self._categories(name)))) for name in self.labelled)
        return Box(np.zeros(len(self.numeric)), np.ones(len(self.numeric)), labels, on_steps=True)

    def values(self, levels: np.ndarray) -> np.ndarray:
        """The numeric settings at `... x k` levels."""
        low, high = self._scaled_ends
        scaled = low + levels * (high - low)
        return np.exp(scaled, out=scaled.copy(), where=self._is_log).clip(*self._ends)

    def levels(self, values: np.ndarray) -> np.ndarray:
        low, high = self._scaled_ends
        return (self._scaled(values) - low) / (high - low)

    def points(self, table: Columns) -> np.ndarray:
        """Those of a table's designs. An unknown category gives NaN."""
        numbers = np.array([table[name] for name in self.numeric], dtype=np.float64)
        places = [{own: i for i, own in enumerate(self._categories(n))} for n in self.labelled]
        pairs = zip(self.labelled, places, strict=True)
        picks = [[own.get(value, math.nan) for value in table[name]] for name, own in pairs]
        return np.column_stack([self.levels(numbers.T.reshape(count(table), -1)), *picks])

    def table(self, points: np.ndarray, on_steps: bool = False) -> Columns:
        """The designs at some points."""
        values = self.values(points[:, : len(self.numeric)])
        values = self.snapped(values) if on_steps else values
        table = dict(zip(self.numeric, values.T, strict=True))
        table |= dict(zip(self.balance, self._balances(values).T, strict=True))
        for name, picks in zip(self.labelled, points[:, len(self.numeric) :].T, strict=True):
            table[name] = np.array(self._categories(name), dtype=object)[picks.astype(int)]
        table |= {n: np.full(len(points), value, dtype=object) for n, value in self.fixed.items()}
        return {name: table[name] for name in self.space.variables}

    def features(self, table: Columns) -> Tensor:
        ends = {name: self.space.variables[name].ends for name in self.balance}
        return self.space.codec.features(table | {n: table[n].clip(*ends[n]) for n in ends})

    def slacks(self, table: Columns) -> np.ndarray:
        """How far each design is within each constraint, in standard deviations over the space."""
        return np.nan_to_num(-self._excesses(table) / self._spreads, nan=-8).clip(-8, 8)

    def snapped(self, values: np.ndarray) -> np.ndarray:
        """The nearest `n x k` values that can be set."""
        columns = (v.snap(own) for v, own in zip(self._variables, values.T, strict=True))
        return np.array(list(columns), dtype=np.float64).T.reshape(values.shape)

    def next_level(self, levels: np.ndarray, axis: int, side: int) -> float:
        """That of a stepped setting's next value above if `side` is +1, or below if −1."""
        values = self.snapped(self.values(levels)[None])[0]
        values[axis] = self._variables[axis].next_to(values[axis : axis + 1], side)[0]
        return float(self.levels(values)[axis])

    def tidy(self, box: Box) -> Box:
        """The box with its ends moved inward to values that can be printed and set."""
        ends = self.values(np.stack([box.low, box.high]))
        each = (self._tidy_ends(axis, *own) for axis, own in enumerate(ends.T))
        low, high = self.levels(np.array(list(each)).reshape(-1, 2).T)
        return Box(low, high, box.labels, on_steps=True)

    def lacks_width(self, box: Box) -> bool:
        widths = self.values(box.high) - self.values(box.low)
        return bool((widths < self.least_widths * (1 - _SLACK)).any())

    def log_share(self, box: Box) -> float:
        """The logarithm of a box's share of all settings. One with steps counts its values."""
        shares = (box.high - box.low).clip(min=_SLACK)
        for axis in np.flatnonzero(self.is_stepped & box.on_steps):
            variable, ends = self._variables[axis], self.values(np.stack([box.low, box.high]))
            shares[axis] = _count(variable, *ends[:, axis]) / _count(variable, *variable.ends)
        counts = [len(a) / len(b) for a, b in zip(box.labels, self.whole.labels, strict=True)]
        return float(np.log([*shares, *counts]).sum())

    def ranges(self, box: Box) -> dict[Any, Any]:
        """For each setting of a tidy box: its two ends, or the list of its choices."""
        values = self.snapped(self.values(np.stack([box.low, box.high])))
        spans = np.abs(self._solution[:, :-1]) @ (values[1] - values[0]) / 2
        middles = self._balances(values.mean(axis=0, keepdims=True))[0]
        ends = dict(zip(self.numeric, values.T.tolist(), strict=True))
        ends |= {n: (m - s, m + s) for n, m, s in zip(self.balance, middles, spans, strict=True)}
        found = {name: _shown(self.space.variables[name], *own) for name, own in ends.items()}
        for name, value in self.fixed.items():
            is_listed = isinstance(self.space.variables[name], Choices)
            found[name] = [value] if is_listed else (value, value)
        for name, own in zip(self.labelled, box.labels, strict=True):
            found[name] = [self._categories(name)[i] for i in sorted(own)]
        return {name: found[name] for name in self.space.variables}

    def _tidy_ends(self, axis: int, low: float, high: float) -> tuple[float, float]:
        variable, least = self._variables[axis], self.least_widths[axis]
        around, slack = self._around[self.numeric[axis]], _SLACK * np.ptp(self._ends[:, axis])
        if not self.is_stepped[axis]:
            lower, upper = (self._rounded_end(axis, low, high, side) for side in (0, 1))
            lower, upper = np.fmin(lower, around), np.fmax(upper, around)
            return (lower, upper) if upper - lower >= least * (1 - _SLACK) else (low, high)
        first, last = variable.snap(np.array([low, high])).astype(np.float64)[:, None]
        first = variable.next_to(first, 1) if first < low - slack else first
        last = variable.next_to(last, -1) if last > high + slack else last
        if first > last:
            first = last = variable.snap(np.array([(low + high) / 2])).astype(np.float64)
        while last - first < least * (1 - _SLACK):
            below, above = variable.next_to(first, -1), variable.next_to(last, 1)
            goes_down = below < first and (above == last or low - below < above - high)
            first, last = (below, last) if goes_down else (first, above)
        return np.fmin(first[0], around), np.fmax(last[0], around)

    def _rounded_end(self, axis: int, low: float, high: float, side: int) -> float:
        """The low end if `side` is 0, or the high one if 1, rounded inward on its own scale."""
        end, bound, inward = (low, high)[side], self._ends[side, axis], 1 - 2 * side
        width, whole = high - low, float(np.ptp(self._ends[:, axis]))
        if self._is_log[axis]:
            width, whole = min(width, end * math.log(high / low)), end
        if abs(end - bound) <= (slack := _SLACK * whole):
            return bound
        decimals = -math.floor(math.log10(max(_ROUNDING * width, slack)))
        units = math.ceil((inward * end - slack) * 10.0**decimals)
        return round(inward * units / 10.0**decimals, decimals)

    def _categories(self, name: Any) -> tuple[Value, ...]:
        return self.space.variables[name].categories or ()

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.astype(np.float64), where=self._is_log)

    def _balances(self, values: np.ndarray) -> np.ndarray:
        return values @ self._solution[:, :-1].T + self._solution[:, -1]

    def _excesses(self, table: Columns) -> np.ndarray:
        """`n x constraints` numbers that are at most zero where those hold."""
        columns = []
        for constraint in self.space.constraints:
            if not constraint.equality:
                room = constraint.rounding(table) * (2 if constraint.strict else -1)
                columns.append(constraint.excess(table) + room)
        for name in self.balance:
            lower, upper = self.space.variables[name].ends
            room = _SLACK * (upper - lower)
            columns += [lower - table[name] - room, table[name] - upper - room]
        for function, _ in self.space.nonlinear:
            columns.append(np.array([-float(function(x)) for x in self.features(table)]))
        return np.array(columns, dtype=np.float64).reshape(len(columns), count(table)).T

    def _solve_equalities(self, free: list[Any], wishes: Wishes) -> tuple[list[Any], np.ndarray]:
        """The balance, and the matrix that gives it from the other `free` settings and a one."""
        rows, held = [], {name: np.array([value]) for name, value in self.fixed.items()}
        for constraint in (own for own in self.space.constraints if own.equality):
            moving = [name for name in constraint.names if name not in held]
            if not moving and not constraint.holds(held).all():
                raise InputError(
                    f"The fixed settings do not meet {_named(constraint)}. Change them."
                )
            if moving and (not isinstance(constraint, LinearConstraint) or {*moving} - {*free}):
                raise InputError(
                    f"No box meets {_named(constraint)}, an equality that is not linear. Fix "
                    f"{', '.join(map(repr, moving))}."
                )
            if moving:
                zeros = dict.fromkeys(moving, np.zeros(1))
                slopes = constraint.slopes(held)
                rows.append([*(slopes.get(n, 0.0) for n in free), *constraint.excess(held | zeros)])
        if not rows:
            return [], np.zeros((0, len(free) + 1))
        matrix, variables = np.array(rows), self.space.variables
        # The widest setting about which nothing is asked, as a solvent fills up a mixture.
        merits = [
            np.ptp(variables[name].ends)
            * (1e-2 if _is_stepped(variables[name]) else 1)
            * (1e-6 if name in wishes.least_widths else 1)
            * (1e-4 if name in wishes.around else 1)
            * (1 + _SLACK * position)
            for position, name in enumerate(free)
        ]
        pivots = linalg.qr(matrix[:, :-1] * merits, mode="r", pivoting=True)[1]
        pivots = pivots[: np.linalg.matrix_rank(matrix[:, :-1])]
        if asked := [free[i] for i in pivots if free[i] in wishes.least_widths]:
            raise InputError(
                f"An equality sets {asked[0]!r} from the others. Drop its least width."
            )
        solution = np.linalg.lstsq(matrix[:, pivots], others := -np.delete(matrix, pivots, axis=1))[
            0
        ]
        is_met = np.allclose(
            matrix[:, pivots] @ solution, others, atol=_SLACK * np.abs(matrix).max()
        )
        for i, (*slopes, value) in zip(pivots, solution, strict=True):
            nearest = float(variables[free[i]].snap(np.array([value]))[0])
            is_met &= any(slopes) or abs(nearest - value) <= _SLACK * np.ptp(
                variables[free[i]].ends
            )
        if not is_met:
            raise InputError("No design with the fixed settings meets the equalities. Change them.")
        return [free[i] for i in pivots], solution


def _named(constraint: Any) -> str:
    return repr(constraint.text) if constraint.text else "a constraint"


def _is_stepped(variable: Range | Choices) -> bool:
    return isinstance(variable, Choices) or variable.spacing > 0


def _count(variable: Range | Choices, low: float, high: float) -> int:
    if isinstance(variable, Range):
        return 1 + round((high - low) / variable.spacing)
    return len(_shown(variable, low, high))


def _shown(variable: Range | Choices, low: float, high: float) -> Any:
    slack = _SLACK * np.ptp(variable.ends)
    if isinstance(variable, Choices):
        return [value for value in variable.table[0] if low - slack <= value <= high + slack]
    ends = variable.snap(np.array([low, high])).tolist()
    # Scaling there and back must not add digits.
    sizes = ends if variable.log else [max(map(abs, variable.ends))] * 2
    rounded = (
        round(end, 13 - math.ceil(math.log10(size))) + 0
        for end, size in zip(ends, sizes, strict=True)
    )
    return tuple(
        end if end in variable.ends else own for end, own in zip(ends, rounded, strict=True)
    )
