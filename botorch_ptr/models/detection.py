"""Tell an outcome's kind from its values, where they make it plain."""

import numpy as np

from botorch_ptr.kinds import CONTINUOUS, Binary, Clipped, Count, Kind
from botorch_ptr.specs import Spec
from botorch_ptr.tuning import DETECTION


def detect_kind(values: np.ndarray, rows: np.ndarray, spec: Spec | None, smooth: bool) -> Kind:
    """The kind of `n` values at `n x d` rows.

    Args:
        smooth: Whether any input is a number. Among categories, ties break no smoothness.
    """
    levels, counts = _tally(values, rows)
    if counts.sum() < DETECTION.least_runs or len(levels) < 2:
        return CONTINUOUS
    if len(levels) == 2:
        separated = levels.tolist() == [0, 1] if spec is None else spec.passes(levels).sum() == 1
        if separated and counts.max() >= DETECTION.least_ties:
            return Binary(*levels.tolist())
    if not smooth or _lone_code(levels, counts) is not None:
        return CONTINUOUS
    whole = (levels == levels.round()).all() and 0 <= levels[0] <= levels[
        -1
    ] <= DETECTION.most_count
    if whole and 2 * len(levels) <= counts.sum() and 2 * len(levels) > np.ptp(levels):
        return Count()
    least_ties = max(DETECTION.least_ties, 2 * counts[1:-1].max(initial=0) + 1)
    # A plateau proves nothing about a limit beyond it, which a dip elsewhere might still reach.
    limits = [h for h in (spec.limits if spec else ()) if np.isfinite(h)]
    lower = levels[0] if counts[0] >= least_ties and min([np.inf, *limits]) >= levels[0] else None
    upper = (
        levels[-1] if counts[-1] >= least_ties and max([-np.inf, *limits]) <= levels[-1] else None
    )
    return CONTINUOUS if lower is upper or len(levels) == 2 else Clipped(lower, upper)


def suspected_code(values: np.ndarray, rows: np.ndarray) -> float | None:
    """A repeated value that stands apart from the measured ones, as a solver's error code does."""
    levels, counts = _tally(values, rows)
    # A second code, or a clipped value, would hide one that lies beyond the others.
    hiding = counts.argsort(kind="stable")[-2:]
    beyond = (_lone_code(np.delete(levels, i), np.delete(counts, i), inner=False) for i in hiding)
    codes = _lone_code(levels, counts), _negative_code(levels, counts), *beyond
    return next((code for code in codes if code is not None), None)


def _negative_code(levels: np.ndarray, counts: np.ndarray) -> float | None:
    """One of at most two whole negative values, where all others are zero or more."""
    codes, ties = levels[levels < 0], counts[levels < 0]
    if not 0 < len(codes) <= 2 or (codes != codes.round()).any():
        return None
    # The tail of a rounded outcome falls off from zero.
    least = max(DETECTION.least_ties, 2 * counts[levels == 0].sum() + 1)
    plain = ties.max() >= least and (levels >= 0).sum() >= DETECTION.least_others
    return float(codes[ties.argmax()]) if plain else None


def _lone_code(levels: np.ndarray, counts: np.ndarray, inner: bool = True) -> float | None:
    if len(levels) <= DETECTION.least_others:
        return None
    top = int(counts.argmax())
    code, others, rest = float(levels[top]), np.delete(levels, top), np.delete(counts, top)
    if counts[top] < max(DETECTION.least_ties, 2 * rest.max() + 1) or np.median(rest) > 1:
        return None
    if 0 < top < len(others):
        return code if inner and counts[top] >= DETECTION.least_inner_share * counts.sum() else None
    apart = np.abs(others - code).min() > DETECTION.code_gap * np.ptp(others) / len(others)
    return code if apart or (code < 0 < others[0] and code == round(code)) else None


def describe_detection(name: str, kind: Kind, argument: str) -> str:
    """The sentence that tells a user what was detected."""
    return (
        f"{name} is modelled as {kind}, from its repeated values. State its kind with {argument}."
    )


def _tally(values: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct finite values, and at how many different inputs each occurred."""
    runs = np.unique(np.column_stack([values, rows])[np.isfinite(values)], axis=0)
    return np.unique(runs[:, 0], return_counts=True)
