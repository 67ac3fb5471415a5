"""Which variables an outcome depends on, by total Sobol indices under the model's doubt."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.measure.belief import Belief
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.reading.model import INTACT, Block
from botorch_ptr.tuning import ANSWERING
from botorch_ptr.variables import pick_by_weight

# The output of the rows that say where parts break.
BREAKAGE = "broken"


def importance_table(belief: Belief, X: Tensor, variables: dict[Any, list[int]]) -> pd.DataFrame:
    """A row for each output and variable, from `n_x x d_x` designs that fill the space.

    Jansen's estimator is the mean squared change when one variable is drawn again. `share` has the
    change in the posterior mean, and `at_most` adds twice the standard deviation's worth of doubt.

    Args:
        variables: The model's columns for each name.
    """
    layout, rng, table = belief.layout, np.random.default_rng(0), list[Any]()
    n = ANSWERING.importance_pairs
    # Every second point of a Sobol sequence would lie in one half of some variable's range.
    order = rng.permutation(layout.n_w)
    points = order[pick_by_weight(layout.weights.cpu().numpy()[order], (np.arange(n) + 0.5) / n)]

    def shuffled(values: Tensor, positions: np.ndarray) -> Tensor:
        return values[upload(rng.permutation(positions), layout.device)]

    rows, others = (
        layout.join(shuffled(X, np.arange(n) % len(X)), shuffled(layout.points, points))
        for _ in range(2)
    )
    for block in belief.snapshot.blocks:
        # A design's effect often dwarfs those of the conditions, which still decide its failures.
        in_all, in_w = (
            _changes(block, rows, others, drawn).sum(axis=0).clip(min=1e-300)
            for drawn in (range(layout.d), layout.w_columns)
        )
        in_w = np.maximum(in_w, ANSWERING.least_share_of_conditions * in_all)
        for name, columns in variables.items():
            whole = in_w if columns[0] in layout.w_columns else in_all
            known, doubt = _changes(block, rows, others, columns) / whole
            most = np.minimum((known**0.5 + 2 * doubt**0.5) ** 2, 1.0)
            table += zip(block.outputs, [name] * len(most), known.clip(max=1), most, strict=True)
    frame = pd.DataFrame(table, columns=["output", "variable", "share", "at_most"])
    verdicts = frame["share"] >= ANSWERING.least_share, frame["at_most"] < ANSWERING.least_share
    frame["verdict"] = np.select(verdicts, ["matters", "negligible"], "undecided")
    frame = frame.sort_values(["output", "share"], ascending=[True, False], ignore_index=True)
    return frame.assign(output=[BREAKAGE if i == INTACT else i for i in frame["output"]])


def _changes(block: Block, rows: Tensor, others: Tensor, columns: Sequence[int]) -> np.ndarray:
    """The `2 x outputs` mean squares of the change's posterior mean, and of its deviation."""
    is_drawn = upload(np.isin(np.arange(rows.shape[-1]), columns), rows.device)
    pairs, posterior = torch.stack([rows, others.where(is_drawn, rows)], dim=-2), block.posterior

    def tile(some: slice) -> tuple[Tensor, Tensor]:
        means, covariances = posterior.joint(pairs[some])
        variances = covariances.diagonal(0, -2, -1).sum(dim=-1) - 2 * covariances[..., 0, 1]
        return means.diff(dim=-1)[..., 0], variances.clamp_min(0)

    changes, variances = map_tiles(tile, len(pairs), 2 * posterior.floats_per_row, rows)
    mean = torch.tensordot(block.weights, changes, dims=1)
    doubt = torch.tensordot(block.weights, variances + (changes - mean).square(), dims=1)
    return torch.stack([mean.square(), doubt]).mean(dim=-1).cpu().numpy()
