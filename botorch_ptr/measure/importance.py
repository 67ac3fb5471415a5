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
        rare: Names with a value that even the environment's points may lack.
    """
    layout, table = belief.layout, list[Any]()
    first, second = _draws(layout, X)
    places = np.arange(first.shape[-1])
    undrawn = _with_undrawn_values(belief, torch.cat([first, second])[:, layout.d_x :])

    def changes(block: Block, drawn: Any) -> np.ndarray:
        again = second.where(upload(np.isin(places, drawn), layout.device), first)
        pairs = torch.stack([first, again], dim=-2)
        rows = layout.join(pairs[..., : layout.d_x], pairs[..., layout.d_x :])
        return _changes(block, rows)

    for block in (block for block in belief.snapshot.blocks if block.outputs):
        # A design's effect often dwarfs those of the conditions, which still decide its failures.
        in_all, in_w = changes(block, places), changes(block, places[layout.d_x :])
        if layout.d_x:  # Or the model's own error would count as the effect of idle conditions.
            is_shown = in_w[0] > ANSWERING.clear_effect**2 * in_w[1]
            in_w = np.maximum(in_w, ANSWERING.least_share_of_conditions * in_all * ~is_shown)
        for name, drawn in _places(layout, variables).items():
            known, doubt = changes(block, drawn)
            whole = (in_w if drawn[0] >= layout.d_x else in_all).clip(min=1e-300)
            is_bounded = name not in rare and undrawn.isdisjoint(variables.get(name, ()))
            share, least = (known / whole.sum(axis=0)).clip(max=1), ANSWERING.least_share
            most = np.minimum((known**0.5 + 2 * doubt**0.5) ** 2, whole[0]) / whole[0]
            most = most if is_bounded else np.ones_like(most)
            verdicts = (share >= least) & (known >= doubt), most < least
            words = np.select(verdicts, ["matters", "negligible"], "undecided").tolist()
            parts = block.outputs, [name] * len(most), share, most, words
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


def _with_undrawn_values(belief: Belief, drawn: Tensor) -> set[int]:
    """The model's columns of w that have a few values, of which some `n` points lack one."""
    layout, runs = belief.layout, belief.snapshot.training_rows
    known = torch.cat([layout.conditions, *([] if runs is None else [layout.split(runs)[1]])])
    # Runs may have been rounded to float32.
    columns = zip(*(part.float().cpu().numpy().T for part in (known, drawn)), strict=False)
    counts = ((len(np.unique(own)), len(np.unique(some))) for own, some in columns)
    pairs = zip(layout.w_columns, counts, strict=True)
    return {column for column, (own, some) in pairs if some < own <= ANSWERING.few_values}


def _places(layout: Layout, variables: Mapping[Any, list[int]]) -> dict[Any, list[int]]:
    """The columns of those samples for each variable and tolerance."""
    order, places = layout.x_columns + layout.w_columns, dict[Any, list[int]]()
    for name, columns in variables.items():
        places[name] = [order.index(column) for column in columns]
        if own := layout.tolerance_columns.get(columns[0]):
            places[deviation_of(name)] = [layout.d_x + column for column in own]
    return places


def _typical(changes: Tensor, variances: Tensor) -> Tensor:
    """The size that all but a few of the changes stay under, with their doubt."""
    return (changes.square() + variances).sqrt().quantile(0.9, dim=-1, keepdim=True)


def _changes(block: Block, pairs: Tensor) -> np.ndarray:
    """The `2 x outputs` mean squares of the change's posterior mean, and of its deviation."""
    posterior = block.posterior

    def tile(some: slice) -> tuple[Tensor, Tensor]:
        means, covariances = posterior.joint(pairs[some])
        variances = covariances.diagonal(0, -2, -1).sum(dim=-1) - 2 * covariances[..., 0, 1]
        return means.diff(dim=-1)[..., 0], variances.clamp_min(0)

    changes, variances = map_tiles(tile, len(pairs), 2 * posterior.floats_per_row, pairs)
    if block.rows is not None:
        # A few wild extrapolations, such as a power law's below zero, must not be all the variance.
        mean, variance = posterior.marginals(block.rows)
        reach = mean.amax(dim=-1) - mean.amin(dim=-1) + variance.amax(dim=-1).sqrt()
        most = reach.unsqueeze(-1).maximum(_typical(changes, variances))
        changes, variances = changes.clamp(-most, most), variances.minimum(most.square())
    mean = torch.tensordot(block.weights, changes, dims=1)
    doubt = torch.tensordot(block.weights, variances + (changes - mean).square(), dims=1)
    return torch.stack([mean.square(), doubt]).mean(dim=-1).cpu().numpy()
