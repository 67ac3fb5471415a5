"""A formula's value in one run, where a name may stand for a curve."""

from collections.abc import Callable
from typing import Any

import numpy as np

from botorch_ptr.errors import InputError
from botorch_ptr.formulas.nodes import NUMBER, Node, in_order

REDUCTIONS = ("max", "min", "mean", "last", "at")
_UNDEFINED = {
    "divide": "divides by zero",
    "sqrt": "takes the root of a negative number",
    **dict.fromkeys(["log", "log10"], "takes the logarithm of zero or less"),
}


def value_in_a_run(root: Node, read: Callable[[Node], Any]) -> np.ndarray:
    """A number or a curve. `read` gives those of the leaves, and NaN among them is passed on."""
    results: dict[Node, np.ndarray] = {}
    fault = None
    for node in in_order([root]):
        if not node.operands:
            results[node] = np.asarray(
                node.value if node.operation == NUMBER else read(node), float
            )
            continue
        operands = [results[own] for own in node.operands]
        if len(sizes := {own.size for own in operands if own.ndim}) > 1:
            raise InputError(
                f"It joins curves of {min(sizes)} and {max(sizes)} values. Give them one length."
            )
        with np.errstate(all="ignore"):
            result = results[node] = np.asarray(_apply(node, operands))
        if not np.isfinite(result).all() and all(np.isfinite(own).all() for own in operands):
            fault = fault or _UNDEFINED.get(node.operation, "overflows, or is not defined")
    if fault and not np.isfinite(results[root]).all():
        raise InputError(
            f"It {fault}. Guard it, as in a / max(b, 1e-9). If such a part is broken, say so with "
            'codes, as in {"b": {0: "broken"}}.'
        )
    return results[root]


def _apply(node: Node, operands: list[np.ndarray]) -> Any:
    if node.operation not in (*REDUCTIONS, "window"):
        return getattr(np, node.operation)(*operands)
    curve, *rest = operands
    if not rest:
        return curve.ravel()[-1] if node.operation == "last" else getattr(np, node.operation)(curve)
    (curve, time), limits = map(np.atleast_1d, np.broadcast_arrays(curve, rest[0])), rest[1:]
    if any(np.isnan(own).any() for own in rest):
        return np.nan
    if any(limit.ndim for limit in limits):
        raise InputError(f"In {node.value}, a curve stands where a time is needed. Give a number.")
    if node.operation == "window":
        if not (inside := (limits[0] <= time) & (time <= limits[1])).any():
            raise _beyond(node, time)
        return curve[inside]
    if (np.diff(time) < 0).any():
        raise InputError(f"In {node.value}, the times must rise. Give the curve first, then those.")
    if node.operation == "mean":
        span = np.ptp(time)
        return np.diff(time) @ (curve[1:] + curve[:-1]) / (2 * span) if span else curve.mean()
    if not -1e-9 * np.ptp(time) <= min(limits[0] - time[0], time[-1] - limits[0]):
        raise _beyond(node, time)
    return np.interp(limits[0], time, curve)


def _beyond(node: Node, time: np.ndarray) -> InputError:
    return InputError(
        f"{node.value} has no value, as the times go from {time.min():g} to {time.max():g}. If "
        "curves end at different times, limit the time, as in min(30, last(time))."
    )
