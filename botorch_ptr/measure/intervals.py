"""Credible intervals, from draws of p(x) that are joint over w at each design.

Each cell has a likely verdict. A draw of p(x) is the weight of the likely passes, corrected by
the cells whose verdict the drawn f overturns. Only cells in doubt are drawn, so the cost falls as
the model learns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LINEAR
from botorch_ptr.measure.sampling import drawn_processes, passes
from botorch_ptr.posterior.draws import draw_rows
from botorch_ptr.posterior.generic import is_certain
from botorch_ptr.posterior.linalg import normals, with_least_jitter
from botorch_ptr.posterior.tiles import tile_floats

_MIN_DRAWS, _MAX_DRAWS, _DRAWS_PER_TAIL = 1024, 2**16, 25
# A verdict that is less likely than this to be overturned is taken as known.
_SETTLED = 1e-7
# If more cells are in doubt, a sample of them stands for all. That widens the interval slightly.
_MAX_CELLS = 192


class _Plan(NamedTuple):
    """For each design: the mean of p(x), its likely value, and the cells to draw."""

    mean: Tensor
    likely: Tensor
    count: Tensor
    cells: Tensor
    # What overturning each of those cells adds to p(x): negative for a likely pass.
    stakes: Tensor


def credible_limits(belief: Belief, X: Tensor, tail: float) -> Sequence[Tensor]:
    """The mean of p(x) at `n_x x d_x` designs, and the quantiles that cut off `tail` each."""
    layout, generator = belief.layout, torch.Generator().manual_seed(0)
    n = min(max(_MIN_DRAWS, round(_DRAWS_PER_TAIL / tail)), _MAX_DRAWS)
    lots = 1 - torch.rand(layout.n_w, generator=generator, dtype=torch.float64, device="cpu")
    lots, blur = lots.to(layout.device), normals(generator, layout.device, 2, n)
    plan = _Plan(*belief.reduce(X, lambda some: _plan(belief, some, lots)))
    counts, order = plan.count.clamp_min(1).sort(descending=True)
    sizes, most = counts.tolist(), plan.cells.shape[-1]
    sources = [
        (draws, process, limits, normals(generator, layout.device, most, len(draws)))
        for draws, process, limits in drawn_processes(belief, n, generator)
    ]

    def limits_of(designs: Tensor, k: int, jitter: float) -> Tensor:
        rows = layout.join(X[designs].unsqueeze(-2), layout.points[plan.cells[designs, :k]])
        passing = X.new_ones(len(designs), k, n)
        for draws, process, limits, noise in sources:
            if is_certain(process):
                values = process.marginals(rows).mean.unsqueeze(-1)
            else:
                values = draw_rows(process, rows, noise[:k], jitter)
            passing[..., draws] *= passes(values, limits)
        stakes = plan.stakes[designs, :k]
        overturned = (passing - (stakes < 0).double().unsqueeze(-1)).abs()
        draws = plan.likely[designs, None] + (stakes.unsqueeze(-2) @ overturned).squeeze(-2)
        ordered = layout.sampling.blur(draws.clamp(0, 1), blur).sort(dim=-1).values
        ends = torch.stack([ordered[:, int(tail * n)], ordered[:, -1 - int(tail * n)]], dim=-1)
        return ends + 0 * ordered[:, -1:]  # NaN sorts last, and must not be lost.

    def attempt(jitter: float) -> Tensor:
        parts, start, budget = [], 0, 4 * tile_floats(layout.device)
        per_row = max(n, *(block.posterior.floats_per_row for block in belief.snapshot.blocks))
        while start < len(X):
            k = sizes[start]
            stop = start + max(1, budget // max(k * (k + per_row), 8 * n))
            parts.append(limits_of(order[start:stop], k, jitter))
            start = stop
        return torch.cat(parts)

    return plan.mean, *with_least_jitter(attempt)[order.argsort()].unbind(-1)


def _plan(belief: Belief, X: Tensor, lots: Tensor) -> _Plan:
    """Choose cells by priority sampling (Duffield, Lund and Thorup, 2007)."""
    weights = belief.layout.weights
    passing, failing = belief.rule.chances(belief.moments(X))
    verdicts, risks = passing > failing, torch.minimum(passing, failing)
    sizes = weights * risks.sqrt() * (risks > _SETTLED)
    k = min(_MAX_CELLS, len(weights))
    priorities, cells = torch.nn.functional.pad(sizes / lots, (0, 1)).topk(k + 1)
    chosen, cells = priorities[:, :k] > 0, cells[:, :k].clamp_max(len(weights) - 1)
    # Each cell stands for itself and its share of those that were passed over.
    shares = (priorities[:, k:] / sizes.gather(-1, cells)).nan_to_num(0, 0).clamp_min(1)
    stakes = weights[cells] * shares * chosen
    for side in (verdicts, ~verdicts):
        own = side.gather(-1, cells)
        sampled = (stakes * own * risks.gather(-1, cells)).sum(dim=-1)
        ratio = ((risks * side * (sizes > 0)) @ weights / sampled).nan_to_num(1).clamp(0.5, 2)
        stakes = torch.where(own, stakes * ratio.unsqueeze(-1), stakes)
    stakes = torch.where(verdicts.gather(-1, cells), -stakes, stakes)
    mean, likely = (LINEAR.average(part, weights) for part in (passing, verdicts.double()))
    return _Plan(mean, likely, chosen.sum(dim=-1), cells, stakes)
