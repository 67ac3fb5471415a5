"""The separate ways in which one design fails."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.drivers import Failures, find_failures
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.tuning import MODES


class Mode(NamedTuple):
    """Some of a design's failures, and their share of all.

    Attributes:
        is_diffuse: Whether these are the rest, which lie in too many directions to tell apart.
    """

    share: float
    failures: Failures
    is_diffuse: bool


@torch.no_grad()
def find_modes(measure: PTRMeasure, design: Tensor, seed: int) -> list[Mode]:
    """Split the failures of a `1 x d_x` design, the largest part first.

    Two failures belong together if the conditions halfway between them fail too. That can cut a
    curved region, so parts that lie in one direction from the typical conditions are joined again.
    """
    belief, failures = measure.belief, find_failures(measure, design, seed)
    weights = failures.environment.weights.cpu().numpy()
    masses = (failures.shifts + weights).clip(min=0)
    (rows,) = Layout(failures.environment, belief.layout.d, design.device).grid(design)
    scores = np.column_stack([_normal_scores(own, weights) for own in rows.cpu().numpy().T])
    left = np.flatnonzero(masses > MODES.negligible * masses.max())
    chances, parts = _log_failing(belief, rows), list[np.ndarray]()
    for _ in range(MODES.most_parts):
        if masses[left].sum() < MODES.least_share:
            break
        center = left[(chances[left] - (scores[left] ** 2).sum(axis=1) / 2).argmax()]
        halfway = _log_failing(belief, (rows[left.tolist()] + rows[center]) / 2)
        is_joined = halfway >= np.minimum(chances[left], chances[center]) - np.log(2)
        parts.append(np.where(np.isin(np.arange(len(masses)), left[is_joined]), masses, 0))
        left = left[~is_joined]
    joined = list[np.ndarray]()
    for part in sorted(parts, key=lambda part: -part.sum()):
        cosines = [_cosine(part @ scores, other @ scores) for other in joined]
        if max(cosines, default=-1) > MODES.least_cosine:
            joined[int(np.argmax(cosines))] += part
        else:
            joined.append(part)
    distinct = [own for own in joined if own.sum() >= MODES.least_share]
    rest = masses - sum(distinct)
    modes = [
        Mode(own.sum(), failures._replace(shifts=own / own.sum() - weights), own is rest)
        for own in [*distinct, rest]
        if own.sum() >= MODES.least_share
    ]
    return sorted(modes, key=lambda mode: -mode.share)


def _log_failing(belief: Belief, rows: Tensor) -> np.ndarray:
    posteriors = [block.posterior for block in belief.snapshot.blocks]

    def tile(some: slice) -> tuple[Tensor]:
        moments = [posterior.marginals(rows[some]) for posterior in posteriors]
        return (belief.rule.chances(moments, LOG).failing,)

    floats = max(posterior.floats_per_row for posterior in posteriors)
    return map_tiles(tile, len(rows), floats, rows, dim=0)[0].cpu().numpy()


def _normal_scores(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Those of weighted mid-ranks, which put all variables on one scale."""
    places = np.unique(values, return_inverse=True)[1]
    masses = np.bincount(places, weights / weights.sum())
    return special.ndtri((masses.cumsum() - masses / 2).clip(1e-15, 1 - 1e-15))[places]


def _cosine(a: np.ndarray, b: np.ndarray) -> float:
    return float(a @ b / max(np.linalg.norm(a) * np.linalg.norm(b), 1e-300))
