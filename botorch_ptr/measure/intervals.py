"""Credible limits, from draws of p(x).

Each cell has a likely verdict. A draw of p(x) is the weight of the likely passes, corrected by
the cells whose verdict the drawn f overturns. Only cells in doubt are drawn, so the cost falls as
the model learns.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.doubtful import Doubtful, doubtful_cells
from botorch_ptr.measure.sampling import Verdicts
from botorch_ptr.posterior.base import Moments
from botorch_ptr.posterior.linalg import normals, with_least_jitter
from botorch_ptr.posterior.tiles import tile_floats
from botorch_ptr.tuning import INTEGRATION


class Summary(NamedTuple):
    """Designs' means of p(x), their intervals, and the standard errors of their sums over w."""

    mean: Tensor
    lower: Tensor
    upper: Tensor
    error: Tensor


def credible_limits(
    belief: Belief, X: Tensor, tail: float, moments: Sequence[Moments] | None = None
) -> Summary:
    """Summarize p(x) at `n_x x d_x` designs, by the quantiles that cut off `tail` each."""
    layout, generator, n = belief.layout, torch.Generator().manual_seed(0), draws_for(tail)
    doubtful = doubtful_cells(belief, X, INTEGRATION.cells_of_one, moments)
    blur = normals(generator, X.device, 2, n)
    verdicts = Verdicts(belief, doubtful.cells.shape[-1], n, generator)
    counts, order = doubtful.n_cells.clamp_min(1).sort(descending=True)
    sizes = counts.tolist()

    def limits_of(designs: Tensor, k: int, jitter: float) -> Tensor:
        some = doubtful.at(designs).first(k)
        rows = layout.join(X[designs].unsqueeze(-2), layout.points[some.cells])
        draws = some.draws(verdicts.changes(rows, some.baselines, jitter))
        return interval_ends(layout, draws, some.grain, blur, tail)

    def attempt(jitter: float) -> Tensor:
        parts, start, budget = [], 0, tile_floats(layout.device)
        per_row = max(n, *(block.posterior.floats_per_row for block in belief.snapshot.blocks))
        while start < len(X):
            k = sizes[start]
            stop = start + max(1, budget // max(k * (k + per_row), 8 * n))
            try:
                parts.append(limits_of(order[start:stop], k, jitter))
                start = stop
            except torch.OutOfMemoryError:
                if stop == start + 1:
                    raise
                budget //= 2
        return torch.cat(parts)

    return summary_of(layout, doubtful, with_least_jitter(attempt)[order.argsort()])


def interval_ends(
    layout: Layout, draws: Tensor, grain: Tensor, blur: Tensor, tail: float
) -> Tensor:
    """Map `n_x x n` drawn sums to `n_x x 2` quantiles. `2 x n` normals add the sum's own error."""
    draws = layout.worst_case(layout.sampling.blur(draws, grain[:, None], blur))
    beyond = int(tail * draws.shape[-1])
    ends = [draws.topk(beyond + 1, largest=largest).values[:, -1] for largest in (False, True)]
    return torch.stack(ends, dim=-1) + 0 * draws.sum(dim=-1, keepdim=True)  # NaN must not be lost.


def summary_of(layout: Layout, doubtful: Doubtful, limits: Tensor) -> Summary:
    """Join the designs' means and their `n_x x 2` limits."""
    ends = torch.cat([doubtful.mean[:, None], limits], dim=-1)
    # Weights sum to one only up to rounding, which must not pass for a failure probability.
    mean, lower, upper = ends.masked_fill(ends > 1 - INTEGRATION.negligible, 1).unbind(dim=-1)
    nominal = (mean + layout.rho / 2).clamp_max(1)
    size = layout.sampling.of_the_sum.size(nominal, doubtful.grain)
    error = 0 * mean if size is None else ((nominal * (1 - nominal) + 0.5 / size) / size).sqrt()
    return Summary(mean, lower.minimum(mean), upper.maximum(mean), error)


def joint_draws(
    belief: Belief, X: Tensor, doubtful: Doubtful, n: int, generator: torch.Generator
) -> Tensor:
    """`n_x x n` draws of p(x) that are joint over a few designs, from their cells in doubt."""
    layout, doubtful = belief.layout, doubtful.first(max(int(doubtful.n_cells.max()), 1))
    rows = layout.join(X.unsqueeze(-2), layout.points[doubtful.cells]).flatten(end_dim=1)
    verdicts, baselines = Verdicts(belief, len(rows), n, generator), doubtful.baselines.flatten()
    changes = with_least_jitter(lambda jitter: verdicts.changes(rows, baselines, jitter))
    return doubtful.draws(changes.view(*doubtful.cells.shape, n))


def regret_limit(
    belief: Belief,
    X: Tensor,
    far: Tensor,
    tail: float,
    has_neighbors: bool,
    draw_apart: Callable[[Tensor, int, torch.Generator], Sequence[Tensor]] | None = None,
) -> Tensor:
    """By how much the best of a few designs may beat the first, but for a chance of `tail`.

    Args:
        X: Designs that are drawn jointly.
        far: More designs, each drawn on its own.
        has_neighbors: Whether the space is continuous, so that a neighbor of the first differs
            from it by quadrature error alone.
        draw_apart: A faster way to the `n` draws of each far design, and to its grain.
    """
    generator, n = torch.Generator().manual_seed(0), draws_for(tail)
    shared = INTEGRATION.shared_error
    draws = draws_together(belief, X, far, n, generator, draw_apart, shared, has_neighbors)
    return (draws.amax(dim=0) - draws[0]).quantile(1 - tail)


def draws_together(
    belief: Belief,
    X: Tensor,
    far: Tensor,
    n: int,
    generator: torch.Generator,
    draw_apart: Callable[[Tensor, int, torch.Generator], Sequence[Tensor]] | None,
    shared: float,
    has_neighbors: bool = False,
    cells: int = INTEGRATION.cells_of_all,
) -> Tensor:
    """`n` draws of p(x) at those designs, with errors of their sums that correlate by `shared`."""
    layout, near = belief.layout, doubtful_cells(belief, X, cells // len(X))
    draws, grain = joint_draws(belief, X, near, n, generator), near.grain
    if len(far):
        alone, own_grain = (draw_apart or partial(_draw_apart, belief))(far, n, generator)
        draws, grain = torch.cat([draws, alone]), torch.cat([grain, own_grain])
    grain = grain[:, None]
    if has_neighbors:
        draws, grain = (torch.cat([part, part[:1]]) for part in (draws, grain))
    blur = shared**0.5 * normals(generator, X.device, 2, 1, n)
    blur = blur + (1 - shared) ** 0.5 * normals(generator, X.device, 2, len(draws), n)
    return layout.worst_case(layout.sampling.blur(draws, grain, blur))


def _draw_apart(belief: Belief, X: Tensor, n: int, generator: torch.Generator) -> Sequence[Tensor]:
    doubtful = doubtful_cells(belief, X, INTEGRATION.cells_of_one // 2)
    each = (
        joint_draws(belief, X[i : i + 1], doubtful.at(slice(i, i + 1)), n, generator)
        for i in range(len(X))
    )
    return torch.cat(list(each)), doubtful.grain


def draws_for(tail: float) -> int:
    """The number of draws that a quantile needs to cut off `tail`."""
    least, most = INTEGRATION.draws
    return min(max(least, round(INTEGRATION.draws_per_tail / tail)), most)
