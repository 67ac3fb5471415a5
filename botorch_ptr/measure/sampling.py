"""Draws of p(x): draw f, and add up the weights of the cells that pass."""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from botorch_ptr.measure.belief import Belief, require_numbers
from botorch_ptr.measure.chances import Limit
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.posterior.draws import draw_rows, draw_surfaces
from botorch_ptr.posterior.generic import is_certain
from botorch_ptr.posterior.linalg import normals, with_least_jitter
from botorch_ptr.posterior.tiles import tile_floats

# Fixed, so that the draws for a seed do not depend on free memory.
_CELLS_AT_ONCE = 2**23
# A cell less doubtful than this is taken as known.
_SETTLED = 1e-7


def drawn_processes(
    belief: Belief, n: int, generator: torch.Generator
) -> Iterator[tuple[Tensor, Posterior, Sequence[Limit]]]:
    """Pick each block's member for `n` draws. Yield draw numbers, their process and its limits."""
    for block, limits in zip(belief.snapshot.blocks, belief.rule.limits, strict=True):
        members = torch.multinomial(block.weights.cpu(), n, replacement=True, generator=generator)
        for member in members.unique().tolist():
            draws = (members == member).nonzero().squeeze(-1).to(belief.layout.device)
            for output, own in enumerate(limits):
                yield draws, block.posterior.process(member, output), own


def passes(values: Tensor, limits: Sequence[Limit]) -> Tensor:
    """One where values lie within the limits, zero where they do not, and NaN for NaN."""
    margin = reduce(torch.minimum, [limit.margin(values) for limit in limits])
    return (margin > 0).to(values.dtype) + 0 * margin


def draw_cells(process: Posterior, X: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """`n x n_x x n_w` joint draws of f. A known function gets no jitter to tip it over a limit."""
    if is_certain(process):
        return process.surface(X).mean.expand(n, -1, -1)
    return draw_surfaces(process, X, n, generator)


def sample_jointly(belief: Belief, X: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """`n x n_x` draws of p(x) that are joint over the designs."""
    layout, parts = belief.layout, []
    step = max(1, _CELLS_AT_ONCE // (len(X) * layout.n_w))
    for start in range(0, n, step):
        passing = X.new_ones(min(step, n - start), len(X), layout.n_w)
        for draws, process, limits in drawn_processes(belief, len(passing), generator):
            passing[draws] *= passes(draw_cells(process, X, len(draws), generator), limits)
        parts.append((passing @ layout.weights).clamp_max(1))
    samples = torch.cat(parts)
    require_numbers(samples, X)
    return samples


def summarize_draws(
    belief: Belief,
    X: Tensor,
    n: int,
    generator: torch.Generator,
    summarize: Callable[[Tensor], Tensor],
) -> Tensor:
    """Summarize `n` draws of p(x) at each design. They are joint over w alone.

    Only doubtful cells are drawn, so the cost falls as the model learns.

    Args:
        summarize: Maps `b x n` draws to `b x ...` summaries.
    """
    layout = belief.layout

    def doubt_and_verdict(some: Tensor) -> tuple[Tensor, Tensor]:
        passing, failing = belief.rule.chances(belief.moments(some))
        return passing * failing * (layout.weights > 0), passing > failing

    def count(some: Tensor) -> tuple[Tensor]:
        doubt, _ = doubt_and_verdict(some)
        return ((doubt > _SETTLED).sum(dim=-1) + 0 * doubt.sum(dim=-1),)

    counts, order = belief.reduce(X, count)[0].clamp_min(1).long().sort(descending=True)
    sizes = counts.tolist()
    sources = [
        (draws, process, limits, normals(generator, layout.device, sizes[0], len(draws)))
        for draws, process, limits in drawn_processes(belief, n, generator)
    ]

    def draw_tile(some: Tensor, k: int, jitter: float) -> Tensor:
        doubt, verdict = doubt_and_verdict(some)
        doubtful = doubt.topk(k).indices
        settled = (verdict * layout.weights).scatter(-1, doubtful, 0.0).sum(dim=-1, keepdim=True)
        rows = layout.join(some.unsqueeze(-2), layout.points[doubtful])
        passing = some.new_ones(len(some), k, n)
        for draws, process, limits, noise in sources:
            if is_certain(process):
                values = process.marginals(rows).mean.unsqueeze(-1)
            else:
                values = draw_rows(process, rows, noise[:k], jitter)
            passing[..., draws] *= passes(values, limits)
        samples = settled + (layout.weights[doubtful].unsqueeze(-2) @ passing).squeeze(-2)
        return summarize(samples.clamp_max(1))

    def attempt(jitter: float) -> Tensor:
        parts, start, budget = [], 0, tile_floats(layout.device)
        per_row = max(n, *(block.posterior.floats_per_row for block in belief.snapshot.blocks))
        while start < len(X):
            k = sizes[start]
            stop = start + max(1, budget // max(k * (k + per_row), belief.floats_per_design))
            parts.append(draw_tile(X[order[start:stop]], k, jitter))
            start = stop
        return torch.cat(parts)

    return with_least_jitter(attempt)[order.argsort()]
