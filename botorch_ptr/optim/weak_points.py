"""Search a box for the designs with the lowest margins."""

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.optim.boxes import Box
from botorch_ptr.tuning import BOXES

# Maps `n` places to `n x r` margins. A design is acceptable if none is below zero.
Margins: TypeAlias = Callable[[np.ndarray], np.ndarray]


class Survey(NamedTuple):
    """`n` places in a box, and their `n x r` margins."""

    places: np.ndarray
    margins: np.ndarray

    @property
    def least(self) -> float:
        return float(self.margins.min(initial=np.inf))

    def lowest(self, most: int, column: int | None = None) -> np.ndarray:
        """The positions of the lowest places that lie apart, by one margin or by all in turn."""
        columns = self.margins.T if column is None else self.margins.T[[column]]
        firsts = [int(own.argmin()) for own in columns]
        is_open, kept = np.ones(len(self.places), dtype=bool), list[int]()
        for row in [*firsts, *columns.min(axis=0).argsort(kind="stable")]:
            if len(kept) < most and row not in kept and (is_open[row] or row in firsts):
                kept.append(row)
                gaps = np.abs(self.places - self.places[row]).max(axis=1, initial=0)
                is_open &= gaps > BOXES.least_gap
        return np.array(kept, dtype=int)


def survey(
    margins: Margins,
    box: Box,
    known: np.ndarray,
    n: int,
    seed: int,
    steps: Sequence[float] = BOXES.descent_steps,
) -> Survey:
    """Try some `known` places, corners and `n` others, and descend from the lowest."""
    size, rng = len(box.low) + len(box.labels), np.random.default_rng(seed)
    if 2**size <= n:
        corners = (np.arange(2**size)[:, None] >> np.arange(size)) & 1
    else:
        corners = rng.integers(2, size=(n // 2, size))
    # Stretched, so that many lie on faces and edges.
    others = (0.5 + BOXES.stretch * (sobol_uniforms(n, size + 1, seed)[:, 1:] - 0.5)).clip(0, 1)
    places = _distinct(box, np.vstack([known, corners, others, np.full((1, size), 0.5)]))
    found = Survey(places, margins(places))
    count = max(BOXES.descents // found.margins.shape[1], 1)
    starts = [(i, c) for c in range(found.margins.shape[1]) for i in found.lowest(count, c)]
    for step in steps if size and starts else ():
        found, starts = _descend(margins, box, found, starts, step)
    return found


def _descend(
    margins: Margins, box: Box, found: Survey, starts: list[tuple[int, int]], step: float
) -> tuple[Survey, list[tuple[int, int]]]:
    """A pattern search: move along each axis alone, and then make all moves that lowered it."""
    origins = found.places[[row for row, _ in starts]]
    moves = [_moves(box, origin, step) for origin in origins]
    tried = np.vstack(moves)
    if not len(tried):
        return found, starts
    values = np.split(margins(tried), np.cumsum(list(map(len, moves)))[:-1])
    combined = origins.copy()
    for place, origin, own, theirs, start in zip(
        combined, origins, moves, values, starts, strict=True
    ):
        for i in np.argsort(-theirs[:, start[1]]):
            if theirs[i, start[1]] < found.margins[start]:
                np.copyto(place, own[i], where=own[i] != origin)
    first, last = len(found.places), len(found.places) + len(tried)
    found = Survey(
        np.vstack([found.places, tried, combined]),
        np.vstack([found.margins, *values, margins(combined)]),
    )
    following = []
    for number, ((row, column), own) in enumerate(zip(starts, moves, strict=True)):
        rows = [row, *range(first, first := first + len(own)), last + number]
        following.append((rows[int(found.margins[rows, column].argmin())], column))
    return found, following


def _moves(box: Box, place: np.ndarray, step: float) -> np.ndarray:
    options: list[Iterable[float]] = [
        np.unique(np.clip([0, own - step, own + step, 1], 0, 1)) if high > low else []
        for own, low, high in zip(place, box.low, box.high, strict=False)
    ]
    options += [(np.arange(len(own)) + 0.5) / len(own) for own in box.labels]
    moves = [(i, value) for i, own in enumerate(options) for value in own if value != place[i]]
    moved = np.tile(place, (len(moves), 1))
    for row, (axis, value) in zip(moved, moves, strict=True):
        row[axis] = value
    return moved


def _distinct(box: Box, places: np.ndarray) -> np.ndarray:
    """Places of the same point become one."""
    k, counts = len(box.low), np.array(list(map(len, box.labels)))
    numeric = np.where(box.high > box.low, places[:, :k], 0.5)
    picks = (np.minimum(np.floor(places[:, k:] * counts), counts - 1) + 0.5) / counts
    places = np.hstack([numeric, picks])
    return np.unique(places, axis=0) if places.shape[1] else places[:1]
