"""Turn a solved box into one that can be reported: on its steps, rounded, and exactly safe."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from botorch_ptr.optim.boxes import Box, Frame
from botorch_ptr.optim.inscribing import LEAST_WIDTH, Inscriber
from botorch_ptr.optim.weak_points import Survey
from botorch_ptr.tuning import BOXES


def finish(search: Inscriber, box: Box, anchor: np.ndarray) -> Box | None:
    """A tidy box near a solved one, which is safe and whose sides cannot move out."""
    if search.frame.is_stepped.any():
        box = search.solve(search.frame.tidy(box), BOXES.later_radius, search.frame.is_stepped)[0]
    return None if (safe := _retreat(search, box, anchor)) is None else _pushed(search, safe)


def _retreat(search: Inscriber, box: Box, anchor: np.ndarray) -> Box | None:
    """Shrink a box until it is safe: toward its center, and at last to the anchor."""
    frame, k = search.frame, len(box.low)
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

    return next((own for own in map(frame.tidy, smaller()) if _is_safe(search, own)), None)


def _is_safe(search: Inscriber, box: Box) -> bool:
    if search.frame.lacks_width(box):
        return False
    seen = search.weak_points(box, search.effort.witnesses)
    return _are_kept(seen, search.frame) and _has_clearance(search, box)


def _has_clearance(search: Inscriber, box: Box) -> bool:
    """Limits are round numbers too. An end right on one may fail in too thin a sliver to find."""
    frame = search.frame
    room = BOXES.clearance * (box.high - box.low) * ~frame.is_stepped
    if not room.any():
        return True
    low, high = (
        np.where(np.isclose(end, frame.around[: len(end)]), end, (end + side * room).clip(0, 1))
        for end, side in ((box.low, -1), (box.high, 1))
    )
    margins = search.weak_points(replace(box, low=low, high=high), BOXES.descents).margins
    return bool(margins[:, : margins.shape[1] - frame.constraints].min() >= -BOXES.tolerance)


def _pushed(search: Inscriber, box: Box) -> Box:
    """Add categories, and move each side out in turn, for as long as that is safe."""
    for axis, label in search.other_labels(box):
        wider = box.with_labels(axis, [*box.labels[axis], label])
        box = wider if _is_safe(search, wider) else box
    frame, seen = search.frame, search.weak_points(box, search.effort.witnesses)
    sides = {(axis, side): BOXES.pushes[0] for axis in range(len(box.low)) for side in (-1, 1)}
    while sides:
        for (axis, side), share in list(sides.items()):
            wider = frame.tidy(_moved(frame, box, axis, side, share))
            grows = frame.log_share(wider) > frame.log_share(box) + 1e-9
            # Most sides are stopped by a weak point that is known, which saves a search.
            face = np.flatnonzero(seen.places[:, axis] == (side > 0))
            known = seen.places[face[seen.margins[face].min(axis=1).argsort()[: BOXES.descents]]]
            theirs = (
                Survey(known, search.sharp_margins(wider, known)) if grows and len(face) else seen
            )
            if grows and _are_kept(theirs, frame):
                theirs = search.weak_points(wider, search.effort.witnesses)
            if grows and _are_kept(theirs, frame) and _has_clearance(search, wider):
                box, seen, sides[axis, side] = wider, theirs, share * 1.2
            elif grows and not frame.is_stepped[axis] and share / 4 >= BOXES.pushes[1]:
                sides[axis, side] = share / 4
            else:
                del sides[axis, side]
    return box


def _moved(frame: Frame, box: Box, axis: int, side: int, share: float) -> Box:
    """With one end moved out by a step, or else by a share of the width."""
    ends, width = (box.high if side > 0 else box.low).copy(), box.high[axis] - box.low[axis]
    if frame.is_stepped[axis]:
        ends[axis] = frame.next_level(ends, axis, side)
    else:
        ends[axis] = np.clip(ends[axis] + side * share * max(width, LEAST_WIDTH), 0, 1)
    return replace(box, high=ends) if side > 0 else replace(box, low=ends)


def _are_kept(seen: Survey, frame: Frame) -> bool:
    """Whether the constraints hold exactly, and the other margins nearly."""
    own, slacks = np.split(seen.margins, [seen.margins.shape[1] - frame.constraints], axis=1)
    return bool(own.min() >= -BOXES.tolerance and slacks.min(initial=0) >= 0)
