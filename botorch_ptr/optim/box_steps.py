"""One step of a box's ends, as a linear program."""

from dataclasses import replace

import numpy as np
from scipy.optimize import linprog

from botorch_ptr.optim.boxes import Box, Frame
from botorch_ptr.optim.weak_points import Survey

# The price of a margin that stays negative, in log volume.
_PENALTY = 1e3
# The logarithm of a width is bounded by its tangents at these multiples of the present one.
_TANGENTS = np.exp(4 * np.sinh(np.linspace(-6, 6, 41)) / np.sinh(6))
# Rounding inward must leave a least width.
_SPARE = 1e-3


def best_step(
    frame: Frame, box: Box, seen: Survey, slopes: np.ndarray, radii: np.ndarray
) -> tuple[Box, np.ndarray]:
    """The largest box within `k` radii under linearized margins, and the places that bind it.

    The unknowns are the moves of the low and the high ends, the log widths, and one slack.
    """
    (n, r, k), present = slopes.shape, box.high - box.low
    along, widening = seen.places[:, None, :k], np.hstack([-np.eye(k), np.eye(k)])
    in_ends = np.concatenate([slopes * (1 - along), slopes * along], axis=-1).reshape(n * r, -1)
    widths = np.maximum(present, radii / 100 + 1e-12)
    wanted = frame.levels(frame.values(box.low) + frame.least_widths) - box.low
    wanted *= 1 + _SPARE * (wanted < 1) * ~frame.is_stepped
    rows = [
        np.hstack([-in_ends, np.zeros((n * r, k)), -np.ones((n * r, 1))]),
        np.hstack([-widening, np.zeros((k, k)), -widths[:, None] / _PENALTY]),
    ]
    limits = [seen.margins.ravel(), present - wanted]
    for touching in np.outer(_TANGENTS, widths):
        rows.append(np.hstack([-widening / touching[:, None], np.eye(k), np.zeros((k, 1))]))
        limits.append(np.log(touching) - 1 + present / touching)
    around, reach = frame.around[:k], np.tile(radii, 2)
    lowest = np.r_[-box.low, np.fmax(0, around) - box.high].clip(-reach, 0)
    highest = np.r_[np.fmin(1, around) - box.low, 1 - box.high].clip(0, reach)
    bounds = [*zip(lowest, highest, strict=True), *[(None, None)] * k, (0, None)]
    costs = np.r_[np.zeros(2 * k), -np.ones(k), _PENALTY]
    result = linprog(costs, np.vstack(rows), np.concatenate(limits), bounds=bounds)
    if result.x is None:
        return box, np.zeros(n, dtype=bool)
    low, high = box.low + result.x[:k], box.high + result.x[k : 2 * k]
    binding = result.ineqlin.marginals[: n * r].reshape(n, r).any(axis=1)
    return replace(box, low=np.minimum(low, high), high=high), binding
