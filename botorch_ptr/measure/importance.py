"""Which variables an outcome depends on, by total Sobol indices under the model's doubt."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment import Layout
from botorch_ptr.measure.belief import Belief
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.reading.model import INTACT, Block
from botorch_ptr.tuning import ANSWERING
from botorch_ptr.variables import deviation_of, pick_by_weight

# The output of the rows that say where parts break.
BREAKAGE = "broken"


def importance_table(
    belief: Belief, X: Tensor, variables: Mapping[Any, list[int]], rare: Collection[Any] = ()
) -> pd.DataFrame:
    """A row for each output, variable and tolerance, from `n_x x d_x` designs that fill the space.

    Jansen's estimator is the mean squared change when one variable is drawn again. `share` has the
    change in the posterior mean, and `at_most` adds twice the standard deviation's worth of doubt.

    Args:
        variables: The model's columns for each name.
        rare: The names with a category that is too rare to be drawn, whose effect has no bound.
    """
    layout, table = belief.layout, list[Any]()
    first, second = _draws(layout, X)
    places = np.arange(first.shape[-1])

    def changes(block: Block, drawn: Any) -> np.ndarray:
        again = second.where(upload(np.isin(places, drawn), layout.device), first)
        pairs = torch.stack([first, again], dim=-2)
        return _changes(block, layout.join(pairs[..., : layout.d_x], pairs[..., layout.d_x :]))

    for block in belief.snapshot.blocks:
        # A design's effect often dwarfs those of the conditions, which still decide its failures.
        in_all, in_w = (
            changes(block, drawn).sum(axis=0).clip(min=1e-300)
            for drawn in (places, places[layout.d_x :])
        )
        in_w = np.maximum(in_w, ANSWERING.least_share_of_conditions * in_all)
        for name, drawn in _places(layout, variables).items():
            known, doubt = changes(block, drawn) / (in_w if drawn[0] >= layout.d_x else in_all)
            most = np.minimum((known**0.5 + 2 * doubt**0.5) ** 2 + (name in rare), 1.0)
            verdicts = known >= doubt.clip(min=ANSWERING.least_share), most < ANSWERING.least_share
            words = np.select(verdicts, ["matters", "negligible"], "undecided").tolist()
            parts = block.outputs, [name] * len(most), known.clip(max=1), most, words
            table += zip(*parts, strict=True)
    frame = pd.DataFrame(table, columns=["output", "variable", "share", "at_most", "verdict"])
    frame = frame.sort_values(["output", "share"], ascending=[True, False], ignore_index=True)
    return frame.assign(output=[BREAKAGE if i == INTACT else i for i in frame["output"]])


def _draws(layout: Layout, X: Tensor) -> list[Tensor]:
    """Two independent samples, each with the columns of a design and then those of a point."""
    rng, n = np.random.default_rng(0), ANSWERING.importance_pairs
    # Every second point of a Sobol sequence would lie in one half of some variable's range.
    order = rng.permutation(layout.n_w)
    points = order[pick_by_weight(layout.weights.cpu().numpy()[order], (np.arange(n) + 0.5) / n)]

    def shuffled(values: Tensor, positions: np.ndarray) -> Tensor:
        return values[upload(rng.permutation(positions), layout.device)]

    return [
        torch.cat([shuffled(X, np.arange(n) % len(X)), shuffled(layout.points, points)], dim=-1)
        for _ in range(2)
    ]


def _places(layout: Layout, variables: Mapping[Any, list[int]]) -> dict[Any, list[int]]:
    """The columns of those samples for each variable and tolerance."""
    order, places = layout.x_columns + layout.w_columns, dict[Any, list[int]]()
    for name, columns in variables.items():
        places[name] = [order.index(column) for column in columns]
        if own := layout.tolerance_columns.get(columns[0]):
            places[deviation_of(name)] = [layout.d_x + column for column in own]
    return places


def _changes(block: Block, pairs: Tensor) -> np.ndarray:
    """The `2 x outputs` mean squares of the change's posterior mean, and of its deviation."""
    posterior = block.posterior

    def tile(some: slice) -> tuple[Tensor, Tensor]:
        means, covariances = posterior.joint(pairs[some])
        variances = covariances.diagonal(0, -2, -1).sum(dim=-1) - 2 * covariances[..., 0, 1]
        return means.diff(dim=-1)[..., 0], variances.clamp_min(0)

    changes, variances = map_tiles(tile, len(pairs), 2 * posterior.floats_per_row, pairs)
    mean = torch.tensordot(block.weights, changes, dims=1)
    doubt = torch.tensordot(block.weights, variances + (changes - mean).square(), dims=1)
    return torch.stack([mean.square(), doubt]).mean(dim=-1).cpu().numpy()
