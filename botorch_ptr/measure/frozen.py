"""A proposal for real runs, as plain data, so that it can be stored and never changes."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_ptr.environment.scores import MAX_SCORE
from botorch_ptr.errors import InputError
from botorch_ptr.measure.proposal import Proposal, Region
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.tails import adapt
from botorch_ptr.tuning import VERIFYING

# It must fit in one cell of a spreadsheet.
_MOST_NUMBERS, _DECIMALS = 3500, 3


def freeze_proposal(measures: Sequence[PTRMeasure], design: Tensor, seed: int) -> dict[str, Any]:
    """Cover the failures of a `1 x d_x` design under each measure by a few Gaussians."""
    proposal = adapt(measures, design, seed)
    dimension = len(proposal.origin)
    regions = sorted(proposal.regions, key=lambda region: -region.share)
    regions = regions[: max(_MOST_NUMBERS // dimension, 1)]
    axes = min(_MOST_NUMBERS // (dimension * max(len(regions), 1)) - 1, VERIFYING.most_axes)
    return {
        "wide": proposal.wide and dimension <= VERIFYING.most_dimensions_to_widen,
        "regions": [_described(region, max(axes, 0)) for region in regions],
    }


def draw_frozen(frozen: Mapping[str, Any], dimension: int, seeds: Sequence[int]) -> Sequence[Any]:
    """An independent draw for each seed: `n x dimension` levels, and `n` importance weights."""
    try:
        regions, wide = [_rebuilt(own, dimension) for own in frozen["regions"]], frozen["wide"]
    except (LookupError, TypeError, ValueError):
        raise InputError(
            "The stored proposal of this verification was changed. Restore it, or remove the run "
            "that holds it."
        ) from None
    origin = torch.zeros(dimension, dtype=torch.float64, device="cpu")
    proposal = Proposal(origin, regions, VERIFYING.defensive, wide, heavy=VERIFYING.heavy_tailed)
    scores, log_ratios = map(torch.cat, zip(*(proposal.draw(1, s) for s in seeds), strict=True))
    return special.ndtr(scores.clamp(-MAX_SCORE, MAX_SCORE).numpy()), log_ratios.exp().numpy()


def _described(region: Region, most_axes: int) -> dict[str, Any]:
    """It keeps the axes with the most unusual deviations, and pools the others."""
    mean, axes, deviations = (part.cpu().numpy() for part in region[:3])
    deviations = deviations.clip(min=VERIFYING.least_deviation)
    rest = np.median(deviations) if most_axes else 1.0
    oddness = np.abs(np.log(deviations / rest))
    kept = [i for i in np.argsort(-oddness)[:most_axes] if oddness[i] > 0]
    parts = {"mean": mean, "axes": axes.T[kept], "deviations": np.r_[deviations[kept], rest]}
    rounded = {name: part.round(_DECIMALS).tolist() for name, part in parts.items()}
    return {"share": float(f"{region.share:.3g}"), **rounded}


def _rebuilt(entry: Mapping[str, Any], dimension: int) -> Region:
    mean = np.array(entry["mean"], dtype=np.float64).reshape(dimension)
    axes = np.array(entry["axes"], dtype=np.float64).reshape(-1, dimension)
    *own, rest = map(float, entry["deviations"])
    deviations = np.r_[own, [rest] * (dimension - len(axes))].reshape(dimension)
    if not (np.isfinite([*mean, *axes.flat]).all() and min(*deviations, entry["share"]) > 0):
        raise ValueError
    basis = np.linalg.qr(np.hstack([axes.T, np.eye(dimension)]))[0]
    parts = [torch.from_numpy(part) for part in (mean, basis, deviations)]
    return Region(parts[0], parts[1], parts[2], float(entry["share"]))
