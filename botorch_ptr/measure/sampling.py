"""Draws of p(x): draw f, and add up the weights of the cells that pass."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial, reduce
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.measure.belief import Belief, require_numbers
from botorch_ptr.measure.chances import LINEAR, Limit, normal_chances
from botorch_ptr.posterior.base import Moments, Posterior
from botorch_ptr.posterior.draws import draw_rows, draw_surfaces
from botorch_ptr.posterior.ensemble import EnsemblePosterior
from botorch_ptr.posterior.generic import is_certain
from botorch_ptr.posterior.linalg import normals
from botorch_ptr.posterior.tiles import tile_floats
from botorch_ptr.reading import Block

# Fixed, so that the draws for a seed stay the same unless memory runs out.
_CELLS_AT_ONCE = 2**23


def drawn_processes(
    belief: Belief, n: int, generator: torch.Generator
) -> Iterator[tuple[Tensor, Posterior, Sequence[Limit]]]:
    """Pick each block's member for `n` draws. Yield draw numbers, their process and its limits."""
    for block, limits in zip(belief.snapshot.blocks, belief.rule.limits, strict=True):
        members = _drawn_members(block, n, generator)
        for member in members.unique().tolist():
            draws = upload((members == member).nonzero().squeeze(-1), block.weights.device)
            for output, own in enumerate(limits):
                yield draws, block.posterior.process(member, output), own


def drawn_operands(
    belief: Belief, n: int, generator: torch.Generator
) -> Iterator[tuple[Tensor, Posterior, tuple[int, int]]]:
    """The same for the processes that formulas read, each with its block and its output."""
    for position in belief.rule.operands:
        block = belief.snapshot.blocks[position]
        members = _drawn_members(block, n, generator)
        for member in members.unique().tolist():
            draws = upload((members == member).nonzero().squeeze(-1), block.weights.device)
            for output in range(block.posterior.shape[1]):
                yield draws, block.posterior.process(member, output), (position, output)


def formula_scores(belief: Belief, drawn: Mapping[tuple[int, int], Moments]) -> list[list[Tensor]]:
    """The z-scores of the limits on formulas, from the operands' drawn values and any scatter."""
    moments = {}
    for position in belief.rule.operands:
        own = (drawn[key] for key in sorted(drawn) if key[0] == position)
        moments[position] = Moments(*(torch.stack(part)[None] for part in zip(*own, strict=True)))
    return [[scores[0]] for scores in belief.rule.formula_scores(moments)]


def _drawn_members(block: Block, n: int, generator: torch.Generator) -> Tensor:
    """The member of each of `n` draws, on the CPU."""
    is_alone = len(block.weights) == 1  # Then the device need not be waited for.
    weights = torch.ones(1, dtype=torch.float64, device="cpu") if is_alone else block.weights.cpu()
    return torch.multinomial(weights, n, replacement=True, generator=generator)


class _Source(NamedTuple):
    """One process or a batch of them, with `[members] x rows x draws` normals."""

    process: Posterior
    limits: Sequence[Limit]
    noise: Tensor


class Verdicts:
    """`n` joint draws of whether each of up to `most` rows passes, the same on every call."""

    def __init__(self, belief: Belief, most: int, n: int, generator: torch.Generator) -> None:
        self._belief, device = belief, belief.layout.device
        # For each block: its members' outputs, and where each draw lies among those members' draws.
        self._blocks: list[tuple[list[list[_Source]], Tensor]] = []
        for block, limits in zip(belief.snapshot.blocks, belief.rule.limits, strict=True):
            members, posterior = _drawn_members(block, n, generator), block.posterior
            limits = limits or [[]] * posterior.shape[1]
            if _fits_as_a_batch(posterior, most):
                places, noise = _side_by_side(members, len(block.weights), most, generator)
                sources = [[_Source(posterior, limits[0], upload(noise, device))]]
            else:
                places, sources = members.argsort(stable=True).argsort(), []
                for member, count in enumerate(members.bincount().tolist()):
                    draw = partial(normals, generator, device, most, count)
                    each = (
                        _Source(posterior.process(member, output), own, draw())
                        for output, own in enumerate(limits)
                    )
                    sources += [list(each)] if count else []
            self._blocks.append((sources, upload(places, device)))

    def changes(self, rows: Tensor, baselines: Tensor, jitter: float) -> Tensor:
        """The `... x k x n` verdicts at `... x k x d` rows, less their `... x k` baselines.

        A verdict is one or zero, or a chance under scatter.
        """
        totals, operands = [], self._belief.rule.operands

        def values_of(source: _Source) -> Tensor:
            values = _draw(source, rows, jitter)
            totals.append(values.sum(dim=-1, keepdim=True))
            return values

        def scatters_of(source: _Source) -> Tensor:
            if not source.process.has_scatter:
                return rows.new_zeros(*rows.shape[:-1], source.noise[..., 0, :].numel())
            return (
                source.process.scatter(rows)
                .unsqueeze(-1)
                .expand(*rows.shape[:-1], source.noise.shape[-1])
            )

        def verdicts(source: _Source) -> Tensor:
            if source.process.has_scatter:
                variances = source.process.scatter(rows).unsqueeze(-1)
                return scattered_passes(values_of(source), source.limits, variances)
            values = values_of(source)
            return reduce(torch.mul, [limit.admits(values) for limit in source.limits])

        def in_order(block: int, compute: Callable[[Sequence[_Source]], Tensor]) -> Tensor:
            members, places = self._blocks[block]
            grouped = torch.cat(list(map(compute, members)), dim=-1)
            return grouped.gather(-1, places.expand(*rows.shape[:-1], -1))

        def operand(block: int, i: int) -> Moments:
            values = in_order(block, lambda own: values_of(own[i]))
            return Moments(values, in_order(block, lambda own: scatters_of(own[i])))

        each = [
            in_order(block, lambda own: reduce(torch.mul, map(verdicts, own)))
            for block in range(len(self._blocks))
            if block not in operands
        ]
        if operands:
            outputs = [(b, i) for b in operands for i in range(len(self._blocks[b][0][0]))]
            scores = formula_scores(self._belief, {own: operand(*own) for own in outputs})
            chances = normal_chances(scores, LINEAR).passing
            each.append(chances if self._belief.has_scatter else chances > 0.5)
        passing = reduce(torch.mul, each)
        nan = 0 * torch.stack(totals).sum(dim=0)  # The comparisons lose it.
        return passing.double().sub_(baselines.unsqueeze(-1) + nan)


def _draw(source: _Source, rows: Tensor, jitter: float) -> Tensor:
    """`... x k x draws` values of f, with a batch's members side by side."""
    process, noise = source.process, source.noise[..., : rows.shape[-2], :]
    if noise.ndim > 2:
        noise = noise.unflatten(0, (-1, *[1] * (rows.ndim - 1)))
        return draw_rows(process, rows, noise, jitter)[:, 0].movedim(0, -2).flatten(-2)
    if is_certain(process):
        return process.marginals(rows).mean.unsqueeze(-1).expand(*rows.shape[:-2], *noise.shape)
    return draw_rows(process.latent, rows, noise, jitter)


def _fits_as_a_batch(posterior: Posterior, rows: int) -> bool:
    return isinstance(posterior, EnsemblePosterior) and (
        rows * rows * posterior.floats_per_pair <= tile_floats(posterior.layout.device)
    )


def _side_by_side(
    members: Tensor, size: int, rows: int, generator: torch.Generator
) -> tuple[Tensor, Tensor]:
    """Each draw's place among `size x width` padded ones, and `size x rows x width` normals."""
    counts = members.bincount(minlength=size).tolist()
    places = torch.empty_like(members)
    noise = torch.zeros(size, rows, width := max(counts), dtype=torch.float64, device="cpu")
    for member, count in enumerate(counts):
        places[members == member] = member * width + torch.arange(count, device="cpu")
        noise[member, :, :count] = normals(generator, noise.device, rows, count)
    return places, noise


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


def draw_outcomes(belief: Belief, X: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """For one output and a `1 x d_x` design, `n` independent values, at the points of w in turn."""
    block, (mean, variance) = belief.snapshot.blocks[0], belief.moments(X)[0]
    members = upload(_drawn_members(block, n, generator), X.device)
    own = members, 0, 0, torch.arange(n, device=X.device) % belief.layout.n_w
    return block.warps[0].inverse(
        mean[own] + variance[own].sqrt() * normals(generator, X.device, n)
    )


def sample_jointly(belief: Belief, X: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """`n x n_x` draws of p(x) that are joint over the designs."""
    layout, parts, left = belief.layout, [], n

    def tile(count: int) -> Tensor:
        passing = X.new_ones(count, len(X), layout.n_w)
        for draws, process, limits in drawn_processes(belief, count, generator):
            values = draw_cells(process.latent, X, len(draws), generator)
            passing[draws] *= cell_passes(process, values, limits, X)
        drawn: dict[tuple[int, int], Moments] = {}
        for draws, process, place in drawn_operands(belief, count, generator):
            own = drawn.setdefault(place, Moments(*passing.new_zeros(2, *passing.shape)))
            own.mean[draws] = draw_cells(process.latent, X, len(draws), generator)
            if process.has_scatter:
                own.variance[draws] = process.surface_scatter(layout, X)
        if drawn:
            passing *= normal_chances(formula_scores(belief, drawn), LINEAR).passing
        return layout.probability(passing)

    step = min(max(1, _CELLS_AT_ONCE // (len(X) * layout.n_w)), n)
    while left:
        try:
            parts.append(tile(min(step, left)))
            left -= len(parts[-1])
        except torch.OutOfMemoryError:
            if not (step := min(step, left) // 2):
                raise
    samples = torch.cat(parts)
    require_numbers(samples, X)
    return samples
