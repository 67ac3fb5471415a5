"""The largest box in which every design keeps its margins.

This is semi-infinite programming by the exchange method: find the weak points of a box, linearize
the margins there, and move the box's ends by a linear program within a trust region.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from torch import Tensor

from botorch_ptr.optim.box_steps import best_step
from botorch_ptr.optim.boxes import Box, Frame
from botorch_ptr.optim.weak_points import Survey, survey
from botorch_ptr.tuning import BOXES, BoxEffort

# As shares of a range.
LEAST_WIDTH = 1 / 512
_DISTANCES = np.geomspace(LEAST_WIDTH, 1, 10)


@dataclass(frozen=True)
class Inscriber:
    """Both margins map `n x d_x` designs to `n x r` numbers, in which a change of one is large.

    Attributes:
        smooth: Cheap margins with useful slopes, which guide the search.
        sharp: The margins that must not be negative.
    """

    frame: Frame
    smooth: Callable[[Tensor], Tensor]
    sharp: Callable[[Tensor], Tensor]
    effort: BoxEffort
    seed: int

    def anchors(self) -> np.ndarray:
        """Points from which boxes may grow. The safest is first, and then come the roomiest."""
        frame, whole = self.frame, self.frame.whole
        k, is_given = len(frame.numeric), ~np.isnan(frame.around)

        def points(places: np.ndarray) -> np.ndarray:
            found = frame.points(frame.table(whole.at(places), on_steps=True))
            return np.where(is_given, frame.around, found) if frame.size else places

        def unsafety(places: np.ndarray) -> np.ndarray:
            return -self._margins(self.smooth, points(places), False).min(axis=1, keepdims=True)

        known = np.zeros((0, frame.size))
        if (tried := frame.space.tried) is not None and len(tried) and frame.size:
            known = np.nan_to_num(
                frame.points(frame.space.codec.designs(tried[-BOXES.past_runs :]))
            )
            known[:, k:] = (known[:, k:] + 0.5) / list(map(len, whole.labels))
        found = survey(unsafety, whole, known.clip(0, 1), 2 * self.effort.places, self.seed)
        everywhere, is_safe = points(found.places), found.margins[:, 0] <= 0
        safest = everywhere[found.margins[:, 0].argmin()]
        safe, unsafe = everywhere[is_safe], everywhere[~is_safe]
        gaps = np.abs(safe[:, None] - unsafe).max(axis=-1, initial=0).min(axis=1, initial=1)
        low, high = ((safe[:, :k] + side * gaps[:, None]).clip(0, 1) for side in (-1, 1))
        return np.vstack([safest, safe[np.argsort(-(high - low).prod(axis=1), kind="stable")]])

    def largest(self, anchors: np.ndarray) -> tuple[Box, np.ndarray]:
        """The best box that grows from a few anchors, and its anchor. Steps do not count yet."""
        found = list[tuple[float, float, int, Box]]()
        order = [*range(1, len(anchors)), 0] if self.effort.starts == 1 else range(len(anchors))
        for row in order:
            is_covered = any(_holds(box, anchors[row]) for *_, box in found)
            if len(found) < self.effort.starts and not is_covered:
                box, least = self.solve(self._first_box(anchors[row]), BOXES.first_radius)
                box = self._traded_for_labels(box) if least >= -BOXES.tolerance else box
                shortfall = max(-least - BOXES.tolerance, 0)
                found.append((shortfall, -self.frame.log_share(box), row, box))
        return min(found)[-1], anchors[min(found)[2]]

    def solve(self, box: Box, radius: float, held: np.ndarray | None = None) -> tuple[Box, float]:
        """Move the ends of all axes but the `held` ones. Also returns the least margin."""
        seen, last_move = self._linearizable(box), 0.0
        best = (min(seen.least + BOXES.tolerance, 0), self.frame.log_share(box)), box, seen.least
        units = np.maximum(box.high - box.low, LEAST_WIDTH) * (1 if held is None else ~held)
        for _ in range(self.effort.rounds if units.any() else 0):
            units = np.maximum(units, (box.high - box.low) * (units > 0))
            slopes = self._slopes(box, seen.places, BOXES.difference * units)
            tried, binding = best_step(self.frame, box, seen, slopes, radius * units)
            move = np.r_[tried.low - box.low, tried.high - box.high] / np.tile(units + 1e-300, 2)
            theirs = self._linearizable(tried, seen.places[binding])
            if theirs.least < min(-BOXES.overshoot, seen.least + BOXES.tolerance):
                known = np.vstack([seen.places[binding], theirs.places[theirs.lowest(4)]])
                seen, radius = self._linearizable(box, known), radius / 3
                continue
            radius /= 2 if np.sum(move * last_move) < 0 else 1
            box, seen, last_move = tried, theirs, move
            merit = min(seen.least + BOXES.tolerance, 0), self.frame.log_share(box)
            best = max(best, (merit, box, seen.least), key=lambda entry: entry[0])
            if np.abs(move).max() < BOXES.least_move:
                break
        return best[1:]

    def weak_points(self, box: Box, most: int, known: np.ndarray | None = None) -> Survey:
        """At most so many places besides the `known`, with their sharp margins."""
        known = np.zeros((0, self.frame.size)) if known is None else known
        found = survey(
            partial(self._at, self.smooth, box), box, known, self.effort.places, self.seed
        )
        places = np.vstack([known, found.places[found.lowest(most)], self._least_feasible(box)])
        places = np.unique(places, axis=0) if self.frame.size else places[:1]
        return Survey(places, self.sharp_margins(box, places))

    def sharp_margins(self, box: Box, places: np.ndarray) -> np.ndarray:
        return self._at(self.sharp, box, places)

    def _least_feasible(self, box: Box) -> np.ndarray:
        """A place for each constraint. They need no model, so that search can find a thin band."""
        none = np.zeros((0, self.frame.size))
        if not self.frame.is_curved or not self.frame.constraints or not self.effort.feasibility:
            return none

        def slacks(places: np.ndarray) -> np.ndarray:
            return self.frame.slacks(self.frame.table(box.at(places), box.on_steps))

        found = survey(slacks, box, none, self.effort.feasibility, self.seed, BOXES.fine_steps)
        return found.places[found.margins.argmin(axis=0)]

    def designs(self, box: Box, places: np.ndarray) -> Tensor:
        return self.frame.features(self.frame.table(box.at(places), box.on_steps))

    def _at(self, margins: Callable[[Tensor], Tensor], box: Box, places: np.ndarray) -> np.ndarray:
        return self._margins(margins, box.at(places), box.on_steps)

    def _margins(
        self, margins: Callable[[Tensor], Tensor], points: np.ndarray, on_steps: bool
    ) -> np.ndarray:
        """The margins, and then the slacks of the constraints."""
        table = self.frame.table(points, on_steps)
        X, inverse = self.frame.features(table).unique(dim=0, return_inverse=True)
        return np.hstack([margins(X)[inverse].cpu().numpy(), self.frame.slacks(table)])

    def _linearizable(self, box: Box, known: np.ndarray | None = None) -> Survey:
        """Weak points. Where sharp margins are steps, the smooth ones say how near those are."""
        most = min(self.effort.witnesses, max(BOXES.slopes // max(self.frame.size, 1), 4))
        places, sharp = self.weak_points(box, most, known)
        return Survey(
            places, np.minimum(sharp, self._at(self.smooth, box, places) + BOXES.overshoot)
        )

    def _first_box(self, anchor: np.ndarray) -> Box:
        """A share of the safe distances along the axes, and at least the least widths."""
        frame, k = self.frame, len(self.frame.numeric)
        labels, level = frame.box_at(anchor).labels, anchor[:k]
        if not k:
            return frame.box_at(anchor)
        offsets = np.multiply.outer([-1, 1], np.multiply.outer(_DISTANCES, np.eye(k, frame.size)))
        points = anchor + offsets.reshape(-1, frame.size)
        points[:, :k] = points[:, :k].clip(0, 1)
        is_safe = self._margins(self.smooth, points, False).min(axis=1).reshape(2, -1, k) >= 0
        down, up = (
            np.r_[LEAST_WIDTH / 2, _DISTANCES][is_safe.cumprod(axis=1).sum(axis=1)] / k**0.5 / 2
        )
        for share in _DISTANCES[::-1]:  # The axes may pass on both sides of a hole.
            low, high = (level - share * down).clip(min=0), (level + share * up).clip(max=1)
            if self.weak_points(Box(low, high, labels), 4).least >= -BOXES.overshoot:
                break
        ends = frame.values(np.stack([low, high]))
        least, (lower, upper) = frame.least_widths, frame.values(np.array([[0.0] * k, [1.0] * k]))
        starts = (ends.mean(axis=0) - least / 2).clip(lower, np.maximum(upper - least, lower))
        wide = frame.levels(np.stack([starts, starts + least]))
        return Box(np.minimum(low, wide[0]), np.maximum(high, wide[1].clip(max=1)), labels)

    def _slopes(self, box: Box, places: np.ndarray, differences: np.ndarray) -> np.ndarray:
        """The `n x r x k` slopes of the smooth margins in the levels, by forward differences."""
        points, k = box.at(places), len(box.low)
        steps = np.where(points[:, :k] > 0.5, -1, 1) * np.maximum(differences, 1e-9)
        moved = np.repeat(points[:, None], k + 1, axis=1)
        moved[:, 1:, :k] += np.eye(k) * steps[:, None]
        values = self._margins(self.smooth, np.vstack(list(moved)), False).reshape(
            len(places), k + 1, -1
        )
        return ((values[:, 1:] - values[:, :1]) / steps[..., None]).transpose(0, 2, 1)

    def _traded_for_labels(self, box: Box) -> Box:
        """Add each category that gains more than the ranges lose by it."""
        for axis, label in self.other_labels(box):
            wider = box.with_labels(axis, [*box.labels[axis], label])
            wider, least = self.solve(wider, BOXES.first_radius)
            is_larger = self.frame.log_share(wider) > self.frame.log_share(box)
            box = wider if is_larger and least >= -BOXES.tolerance else box
        return box

    def other_labels(self, box: Box) -> list[tuple[int, int]]:
        """The axes and categories that are safe at the box's center, the safest first."""
        every = enumerate(self.frame.whole.labels)
        others = [(axis, i) for axis, own in every for i in own if i not in box.labels[axis]]
        if not others:
            return []
        points = box.at(np.full((len(others), self.frame.size), 0.5))
        for point, (axis, label) in zip(points, others, strict=True):
            point[len(box.low) + axis] = label
        margins = self._margins(self.sharp, points, box.on_steps).min(axis=1)
        return [others[i] for i in np.argsort(-margins, kind="stable") if margins[i] >= 0]


def _holds(box: Box, point: np.ndarray) -> bool:
    levels, labels = np.split(point, [len(box.low)])
    is_inside = ((box.low <= levels) & (levels <= box.high)).all()
    return bool(is_inside) and all(a in b for a, b in zip(labels, box.labels, strict=True))
