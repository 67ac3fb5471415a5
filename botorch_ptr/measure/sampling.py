"""Draws of p(x): draw f, and add up the weights of the cells that pass."""

from collections.abc import Iterator, Sequence
from functools import reduce

import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.measure.belief import Belief, require_numbers
from botorch_ptr.measure.chances import LINEAR, Limit, normal_chances
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.posterior.draws import draw_surfaces
from botorch_ptr.posterior.generic import is_certain

# Fixed, so that the draws for a seed do not depend on free memory.
_CELLS_AT_ONCE = 2**23


def drawn_processes(
    belief: Belief, n: int, generator: torch.Generator
) -> Iterator[tuple[Tensor, Posterior, Sequence[Limit]]]:
    """Pick each block's member for `n` draws. Yield draw numbers, their process and its limits."""
    for block, limits in zip(belief.snapshot.blocks, belief.rule.limits, strict=True):
        members = torch.multinomial(block.weights.cpu(), n, replacement=True, generator=generator)
        for member in members.unique().tolist():
            draws = upload((members == member).nonzero().squeeze(-1), belief.layout.device)
            for output, own in enumerate(limits):
                yield draws, block.posterior.process(member, output), own


def passes(values: Tensor, limits: Sequence[Limit]) -> Tensor:
    """One where values lie within the limits, zero where they do not, and NaN for NaN."""
    margin = reduce(torch.minimum, [limit.margin(values) for limit in limits])
    return (margin > 0).to(values.dtype) + 0 * margin


def scattered_passes(values: Tensor, limits: Sequence[Limit], variances: Tensor) -> Tensor:
    """The chances that values lie within the limits once scatter is added to them."""
    z = [limit.margin(values) * variances.rsqrt() for limit in limits]
    return normal_chances([z], LINEAR).passing


def cell_passes(process: Posterior, values: Tensor, limits: Sequence[Limit], X: Tensor) -> Tensor:
    """Turn `... x n_x x n_w` draws of a latent process at designs `X` into chances of passing."""
    if not process.has_scatter:
        return passes(values, limits)
    return scattered_passes(values, limits, process.surface_scatter(process.layout, X))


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
            values = draw_cells(process.latent, X, len(draws), generator)
            passing[draws] *= cell_passes(process, values, limits, X)
        parts.append(layout.probability(passing))
    samples = torch.cat(parts)
    require_numbers(samples, X)
    return samples
