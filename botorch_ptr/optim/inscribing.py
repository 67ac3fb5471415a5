"""The largest box in which every design keeps its margins.

This is semi-infinite programming by the exchange method: find the weak points of a box, linearize
the margins there, and move the box's ends by a linear program within a trust region.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.optimize import linprog
from torch import Tensor

from botorch_ptr.optim.boxes import Box, Frame
from botorch_ptr.optim.weak_points import Survey, survey
from botorch_ptr.tuning import BOXES, BoxEffort

_PENALTY = 1e3
# The logarithm of a width is bounded by its tangents at these multiples of the present one.
_TANGENTS = np.exp(np.sinh(np.linspace(-2, 2, 41) * 3) / np.sinh(6) * 4)
_DISTANCES = np.geomspace(1 / 512, 1, 10)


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
        sides = (safe[:, :k] + gaps[:, None]).clip(max=1) - (safe[:, :k] - gaps[:, None]).clip(
            min=0
        )
        return np.vstack([safest, safe[np.argsort(-sides.prod(axis=1), kind="stable")]])

    def largest(self, anchors: np.ndarray) -> tuple[Box, np.ndarray]:
        """The best box that grows from a few anchors, and its anchor. Steps do not count yet."""
        found = list[tuple[float, float, int, Box]]()
        order = [*range(1, len(anchors)), 0] if self.effort.starts == 1 else range(len(anchors))
        for row in order:
            if len(found) < self.effort.starts and not any(
                _holds(f[-1], anchors[row]) for f in found
            ):
                box, least = self.solve(self._first_box(anchors[row]), BOXES.first_radius)
                box = self._traded_for_labels(box) if least >= -BOXES.tolerance else box
                shortfall = max(-least - BOXES.tolerance, 0)
                found.append((shortfall, -self.frame.log_share(box), row, box))
        return min(found)[-1], anchors[min(found)[2]]

    def solve(self, box: Box, radius: float, held: np.ndarray | None = None) -> tuple[Box, float]:
        """Move the ends of all axes but the `held` ones. Also returns the least margin."""
        seen, last_move = self._linearizable(box), 0.0
        best = (min(seen.least + BOXES.tolerance, 0), self.frame.log_share(box)), box, seen.least
        units = np.maximum(box.high - box.low, _DISTANCES[0]) * (1 if held is None else ~held)
        for _ in range(self.effort.rounds if units.any() else 0):
            units = np.maximum(units, (box.high - box.low) * (units > 0))
            tried, binding = self._step(box, seen, radius * units, BOXES.difference * units)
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

    def finish(self, box: Box, anchor: np.ndarray) -> Box | None:
        """A tidy box near a solved one, which is safe and whose sides cannot move out."""
        if self.frame.is_stepped.any():
            box = self.solve(self.frame.tidy(box), BOXES.later_radius, self.frame.is_stepped)[0]
        return None if (safe := self._retreat(box, anchor)) is None else self._pushed(safe)

    def weak_points(self, box: Box, most: int, known: np.ndarray | None = None) -> Survey:
        """At most so many places besides the `known`, with their sharp margins."""
        known = np.zeros((0, self.frame.size)) if known is None else known
        found = survey(
            partial(self._at, self.smooth, box), box, known, self.effort.places, self.seed
        )
        places = np.vstack([known, found.places[found.lowest(most)]])
        places = np.unique(places, axis=0) if self.frame.size else places[:1]
        return Survey(places, self._at(self.sharp, box, places))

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
            np.r_[_DISTANCES[0] / 2, _DISTANCES][is_safe.cumprod(axis=1).sum(axis=1)] / k**0.5 / 2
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

    def _step(
        self, box: Box, seen: Survey, radii: np.ndarray, differences: np.ndarray
    ) -> tuple[Box, np.ndarray]:
        """The best box under the linearized margins, and a mask of the places that bind it."""
        frame, (n, r), k = self.frame, seen.margins.shape, len(box.low)
        points, along = box.at(seen.places), seen.places[:, None, :k]
        steps = np.where(points[:, :k] > 0.5, -1, 1) * np.maximum(differences, 1e-9)
        moved = (
            points[:, None]
            + np.eye(k + 1, frame.size, -1) * np.pad(steps, ((0, 0), (0, frame.size - k)))[:, None]
        )
        values = self._margins(self.smooth, moved.reshape(-1, frame.size), False).reshape(n, -1, r)
        slopes = ((values[:, 1:] - values[:, :1]) / steps[..., None]).transpose(0, 2, 1)
        # The unknowns: moves of the low and the high ends, log widths, and a slack.
        in_ends = np.concatenate([slopes * (1 - along), slopes * along], axis=-1).reshape(n * r, -1)
        widths = np.maximum(box.high - box.low, radii / 100 + 1e-12)
        tangents, widening = np.outer(_TANGENTS, widths), np.hstack([-np.eye(k), np.eye(k)])
        wanted = frame.levels(frame.values(box.low) + frame.least_widths) - box.low
        rows = [
            np.hstack([-in_ends, np.zeros((n * r, k)), -np.ones((n * r, 1))]),
            np.hstack([-widening, np.zeros((k, k)), -widths[:, None] / _PENALTY]),
            *(
                np.hstack([-widening / own[:, None], np.eye(k), np.zeros((k, 1))])
                for own in tangents
            ),
        ]
        limits = [
            seen.margins.ravel(),
            box.high - box.low - wanted * (1 + 1e-3 * (wanted < 1) * ~frame.is_stepped),
            *(np.log(own) - 1 + (box.high - box.low) / own for own in tangents),
        ]
        around = frame.around[:k]
        lowest = np.r_[-box.low, np.fmax(0, around) - box.high].clip(-np.tile(radii, 2), 0)
        highest = np.r_[np.fmin(1, around) - box.low, 1 - box.high].clip(0, np.tile(radii, 2))
        bounds = [*zip(lowest, highest, strict=True), *[(None, None)] * k, (0, None)]
        costs = np.r_[np.zeros(2 * k), -np.ones(k), _PENALTY]
        result = linprog(costs, np.vstack(rows), np.concatenate(limits), bounds=bounds)
        if result.x is None:
            return box, np.zeros(n, dtype=bool)
        low, high = box.low + result.x[:k], box.high + result.x[k : 2 * k]
        binding = result.ineqlin.marginals[: n * r].reshape(n, r).any(axis=1)
        return replace(box, low=np.minimum(low, high), high=high), binding

    def _traded_for_labels(self, box: Box) -> Box:
        """Add each category that gains more than the ranges lose by it."""
        for axis, label in self._other_labels(box):
            wider = box.with_labels(axis, [*box.labels[axis], label])
            wider, least = self.solve(wider, BOXES.first_radius)
            if least >= -BOXES.tolerance and self.frame.log_share(wider) > self.frame.log_share(
                box
            ):
                box = wider
        return box

    def _other_labels(self, box: Box) -> list[tuple[int, int]]:
        """The axes and categories that are safe at the box's center, the safest first."""
        others = [
            (axis, label)
            for axis, (own, every) in enumerate(
                zip(box.labels, self.frame.whole.labels, strict=True)
            )
            for label in every
            if label not in own
        ]
        if not others:
            return []
        points = box.at(np.full((len(others), self.frame.size), 0.5))
        for point, (axis, label) in zip(points, others, strict=True):
            point[len(box.low) + axis] = label
        margins = self._margins(self.sharp, points, box.on_steps).min(axis=1)
        return [others[i] for i in np.argsort(-margins, kind="stable") if margins[i] >= 0]

    def _retreat(self, box: Box, anchor: np.ndarray) -> Box | None:
        """Shrink a box until it is safe: toward its center, and at last to the anchor."""
        frame, k = self.frame, len(box.low)
        middle = np.where(np.isnan(frame.around[:k]), box.center, frame.around[:k])
        spare = 1 - frame.least_widths / np.maximum(
            frame.values(box.high) - frame.values(box.low), 1e-300
        )
        alone = frame.box_at(anchor)

        def smaller() -> Iterator[Box]:
            for labels in dict.fromkeys([box.labels, alone.labels]):
                for share in BOXES.retreats if k else [0.0]:
                    shares = spare.clip(0, share)
                    low, high = (end + shares * (middle - end) for end in (box.low, box.high))
                    yield Box(low, high, labels)
            yield alone

        return next((own for own in map(frame.tidy, smaller()) if self._is_safe(own)), None)

    def _is_safe(self, box: Box) -> bool:
        if self.frame.lacks_width(box):
            return False
        return _are_kept(self.weak_points(box, self.effort.witnesses), self.frame)

    def _pushed(self, box: Box) -> Box:
        """Add categories, and move each side out in turn, for as long as that is safe."""
        for axis, label in self._other_labels(box):
            wider = box.with_labels(axis, [*box.labels[axis], label])
            box = wider if self._is_safe(wider) else box
        frame, seen = self.frame, self.weak_points(box, self.effort.witnesses)
        sides = {(axis, side): BOXES.pushes[0] for axis in range(len(box.low)) for side in (-1, 1)}
        while sides:
            for (axis, side), share in list(sides.items()):
                ends = box.high.copy() if side > 0 else box.low.copy()
                old, face = ends[axis], seen.places[:, axis] == (side > 0)
                if frame.is_stepped[axis]:
                    ends[axis] = frame.next_level(ends, axis, side)
                elif seen.margins[face].min(initial=np.inf) > BOXES.tight:
                    width = max(box.high[axis] - box.low[axis], _DISTANCES[0])
                    ends[axis] = np.clip(old + side * share * width, 0, 1)
                wider = frame.tidy(replace(box, high=ends) if side > 0 else replace(box, low=ends))
                grows = frame.log_share(wider) > frame.log_share(box) + 1e-9
                if grows and _are_kept(
                    theirs := self.weak_points(wider, self.effort.witnesses), frame
                ):
                    box, seen, sides[axis, side] = wider, theirs, share * 1.2
                elif grows and not frame.is_stepped[axis] and share / 4 >= BOXES.pushes[1]:
                    sides[axis, side] = share / 4
                else:
                    del sides[axis, side]
        return box


def _are_kept(seen: Survey, frame: Frame) -> bool:
    """Whether the constraints hold exactly, and the other margins nearly."""
    own, slacks = np.split(seen.margins, [seen.margins.shape[1] - frame.constraints], axis=1)
    return bool(own.min() >= -BOXES.tolerance and slacks.min(initial=0) >= 0)


def _holds(box: Box, point: np.ndarray) -> bool:
    levels, labels = np.split(point, [len(box.low)])
    is_inside = ((box.low <= levels) & (levels <= box.high)).all()
    return bool(is_inside) and all(a in b for a, b in zip(labels, box.labels, strict=True))
