"""Limits on formulas that share outcomes, as equivalent independent normals.

Each limit gets the normal score of its chance to hold, given that the ones before it do. By the
chain rule those chances multiply, so the rest of a measure can treat them like separate outcomes
(Hohenbichler and Rackwitz, 1983).
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment.quadrature import normal_nodes, sobol_uniforms
from botorch_ptr.formulas.nodes import Node, evaluate_tensors
from botorch_ptr.measure.chances import Update
from botorch_ptr.measure.lines import Lines, shape_of
from botorch_ptr.posterior.base import Moments
from botorch_ptr.posterior.tiles import tile_floats
from botorch_ptr.reading import Block
from botorch_ptr.tuning import LINES

_TINY, _HUGE = 1e-30, 1e50
# About the mass beyond the ends of a line.
_LEAST_TAIL = 1e-15


class Operand(NamedTuple):
    """One process of some block, and the map from its latent values to its own units."""

    block: int
    output: int
    decode: Callable[[Tensor], Tensor]


class Scores(NamedTuple):
    """A system's `members x limits x ...` normal scores.

    Attributes:
        directions: For each uncertain operand, the scores' slopes in its standardized value.
    """

    values: Tensor
    directions: Mapping[str, Tensor]


class System:
    """Margins that must all be positive. One that is not defined fails.

    Attributes:
        weights: Those of its members, each of which joins a member of every block that it reads.
    """

    def __init__(
        self, blocks: Sequence[Block], operands: Mapping[str, Operand], margins: Sequence[Node]
    ) -> None:
        self.operands, self.margins = operands, margins
        self._outcomes = [name for name, own in operands.items() if blocks[own.block].outputs]
        read = sorted({operand.block for operand in operands.values()})
        weights, members = _coupled([blocks[i].weights.cpu().numpy() for i in read])
        self._device = device = blocks[0].weights.device
        self._members = {i: upload(own, device) for i, own in zip(read, members, strict=True)}
        self._shapes = [shape_of(margins[: i + 1], self._outcomes) for i in range(len(margins))]
        grid = np.union1d(LINES.grid, LINES.periodic_grid if self._shapes[-1].is_periodic else [])
        self.weights, self._grid = upload(weights, device), upload(grid, device)

    def scores(self, moments: Any) -> Scores:
        """From the `members x outputs x ...` moments of the blocks, by their positions."""
        means, variances = dict[str, Tensor](), dict[str, Tensor]()
        for name, operand in self.operands.items():
            means[name], variances[name] = (
                _guarded(self._of(name, p)) for p in moments[operand.block]
            )
        are_uncertain = torch.stack([(own > 0).any() for own in variances.values()]).tolist()
        uncertain = [name for name, is_so in zip(variances, are_uncertain, strict=True) if is_so]
        uncertain.sort(key=lambda name: name not in self._outcomes)
        deviations = {name: variances[name].clamp_min(1e-300).sqrt() for name in uncertain}
        limits = (self._limit(i, means, deviations) for i in range(len(self.margins)))
        scores, slopes = zip(*limits, strict=True)
        values, directions = torch.stack(scores, dim=1), torch.stack(slopes, dim=2)
        nan = 0 * reduce(torch.add, means.values()).detach()  # A model's NaN must not be lost.
        return Scores(values + nan.unsqueeze(1), dict(zip(uncertain, directions, strict=True)))

    def scatter(self, scores: Scores, moments: Any, scatters: Sequence[Tensor]) -> Tensor:
        """The part of the scores' unit variance that comes from each block's `scatters`."""
        total = torch.zeros_like(scores.values)
        for name, direction in scores.directions.items():
            block = self.operands[name].block
            share = scatters[block] / moments[block].variance.clamp_min(1e-300)
            total = total + direction.square() * self._of(name, share).unsqueeze(1)
        return total

    def update(self, updates: Sequence[Update]) -> Update:
        """What further runs do to the scores, to first order."""
        moments = [
            Moments(mean, (left + shifts.square().sum(dim=-1))[:, :, :1].detach())
            for mean, left, shifts, _ in updates
        ]
        scores, (*_, shifts, results) = self.scores(moments), updates[0]
        parts = [shifts.new_zeros(*scores.values.shape[:2], *shifts.shape[2:-1], 0)]
        drivers = [results.new_zeros(0, results.shape[-1])]
        for name, direction in scores.directions.items():
            block, output, _ = self.operands[name]
            shifts = updates[block].shifts * moments[block].variance.rsqrt().unsqueeze(-1)
            parts.append(direction.unsqueeze(-1) * self._of(name, shifts).unsqueeze(1))
            drivers.append(updates[block].results[output])
        shifts, results = torch.cat(parts, dim=-1), torch.cat(drivers)
        left = (1 - shifts.square().sum(dim=-1)).clamp_min(1e-6)
        return Update(scores.values, left, shifts, results.expand(len(self.margins), -1, -1))

    def _of(self, name: str, values: Tensor) -> Tensor:
        """An operand's part of its block's `members x outputs x ...` values."""
        block, output, _ = self.operands[name]
        own = values[:, output]
        return own if len(own) == 1 else own.index_select(0, self._members[block])

    def _limit(
        self, position: int, means: Mapping[str, Tensor], deviations: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor]:
        """One limit's `members x ...` scores, and its `uncertain x members x ...` direction."""
        center, slopes, sizes, is_irregular = self._linearized(position, means, deviations)
        direction = (slopes / slopes.norm(dim=0)).nan_to_num(max(len(slopes), 1) ** -0.5)
        # Far from the limit, only the order of the scores matters.
        linear = (center.nan_to_num(-_HUGE) / sizes.clamp_min(_TINY)).clamp(-_HUGE, _HUGE)
        scores = linear.abs().clamp_min(LINES.grid[-1]) * torch.where(center > 0, 1, -1)
        cells = (is_irregular | ((linear.abs() < LINES.settled) & (sizes > 0))).nonzero()
        offsets, weights = self._offsets(deviations, len(center), position)
        step = max(int(tile_floats(self._device)) // (len(weights) * len(self._grid)), 1)
        for some in (own.unbind(dim=-1) for own in cells.split(step) if len(own)):
            at_means, at_deviations = (
                {name: own.expand_as(center)[some] for name, own in part.items()}
                for part in (means, deviations)
            )
            lines = self._lines(at_means, at_deviations, direction[:, *some], offsets[:, some[0]])
            masses = lines.masses(self.margins[: position + 1], self._shapes[position], self._grid)
            passing, failing = (own.view(-1, len(weights)) @ weights for own in masses)
            tail = passing.minimum(failing) / (passing + failing).clamp_min(1e-100)
            distance = -torch.special.ndtri(tail.clamp_min(_LEAST_TAIL))
            distance = distance.where(tail > _LEAST_TAIL, scores[some].abs())
            scores = scores.index_put(some, distance.where(passing >= failing, -distance))
        return scores, direction

    def _linearized(
        self, position: int, means: Mapping[str, Tensor], deviations: Mapping[str, Tensor]
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """A margin at the means, its slopes, the steepest one, and where a pole or gap is near."""
        shape = np.broadcast_shapes(*(own.shape for own in (*means.values(), *deviations.values())))
        margin = self.margins[position]
        values = {name: self.operands[name].decode(means[name]) for name in margin.names}
        center = evaluate_tensors(margin, values).expand(shape)
        slopes = center.new_zeros(len(deviations), *shape)
        is_irregular = torch.full_like(center, self._shapes[position].is_periodic, dtype=torch.bool)
        poles = [own for own in self._shapes[position].poles if values.keys() >= {*own.names}]
        signs = [evaluate_tensors(pole, values) > 0 for pole in poles]

        @torch.no_grad()
        def probe(steps: Mapping[str, float]) -> Tensor:
            latent = {
                name: means[name] + LINES.probe * own * deviations[name]
                for name, own in steps.items()
            }
            moved = values | {name: self.operands[name].decode(own) for name, own in latent.items()}
            end = evaluate_tensors(margin, moved)
            is_irregular.logical_or_(end.isnan() != center.isnan())
            for pole, sign in zip(poles, signs, strict=True):
                is_irregular.logical_or_((evaluate_tensors(pole, moved) > 0) != sign)
            return (end - center).nan_to_num(0).clamp(-_HUGE, _HUGE) / LINES.probe

        for i, name in ((i, name) for i, name in enumerate(deviations) if name in values):
            up, down = probe({name: 1.0}), probe({name: -1.0})
            # The steeper side, since a central difference is zero at the bottom of a kink.
            slopes[i] = up.abs().maximum(down.abs()).copysign(up - down)
        sizes, read = (
            slopes.norm(dim=0),
            [n for n in deviations if n in values and n in self._outcomes],
        )
        # A product of two outcomes near zero changes only off the axes.
        for step in (len(read) ** -0.5, -(len(read) ** -0.5)) if len(read) > 1 else ():
            sizes = sizes.maximum(probe(dict.fromkeys(read, step) | {read[0]: abs(step)}).abs())
        return center, slopes, sizes, is_irregular

    def _offsets(
        self, uncertain: Collection[str], members: int, position: int
    ) -> tuple[Tensor, Tensor]:
        """`uncertain x members x lines` normals across the first operand, and their weights."""
        across, nodes = (
            sum(name in self._outcomes for name in uncertain) - 1,
            np.zeros((0, members, 1)),
        )
        weights, pairs = np.ones(1), LINES.pairs_of_a_member[position > 0]
        if across > 0 and 2 * pairs * members < LINES.count:
            own, weights = normal_nodes(across, LINES.count)
            nodes = own[:, None].repeat(members, axis=1)
        elif across > 0:  # The members are much alike, so they share one antithetic Sobol sample.
            half = special.ndtri(sobol_uniforms(members * pairs, across, seed=0)).T
            half = half.reshape(across, members, pairs) / np.sqrt((half**2).mean(1))[:, None, None]
            nodes, weights = np.concatenate([half, -half], axis=-1), np.full(2 * pairs, 0.5 / pairs)
        offsets = np.zeros((len(uncertain), members, len(weights)))
        offsets[1 : 1 + len(nodes)] = nodes
        return upload(offsets, self._device), upload(weights, self._device)

    def _lines(
        self,
        means: Mapping[str, Tensor],
        deviations: Mapping[str, Tensor],
        direction: Tensor,
        offsets: Tensor,
    ) -> Lines:
        """Parallel lines for each of `n` cells, along an `uncertain x n` direction."""
        # Householder's reflection turns the first axis into the direction.
        normal = torch.cat(
            [direction[:1] + torch.ones_like(direction[:1]).copysign(direction[:1]), direction[1:]]
        )
        loads = 2 * ((normal / normal.square().sum(dim=0)).unsqueeze(-1) * offsets).sum(dim=0)
        count = offsets.shape[-1]
        origins = {name: own.unsqueeze(-1).expand(-1, count) for name, own in means.items()}
        steps = {}
        for i, (name, deviation) in enumerate(deviations.items()):
            across = offsets[i] - normal[i].unsqueeze(-1) * loads
            origins[name] = origins[name] + deviation.unsqueeze(-1) * across
            steps[name] = (deviation * direction[i]).unsqueeze(-1).expand(-1, count).flatten()
        decoders = {name: own.decode for name, own in self.operands.items()}
        return Lines({name: own.flatten() for name, own in origins.items()}, steps, decoders)


def _guarded(values: Tensor) -> Tensor:
    """The same values, to which a formula that is not defined gives no gradient, and not NaN."""
    if values.requires_grad:
        (values := values.clone()).register_hook(lambda slopes: slopes.nan_to_num(0, 0, 0))
    return values


def _coupled(weights: Sequence[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Few combinations of members in which each keeps its weight: those, and each block's picks."""
    orders = [np.random.default_rng(i).permutation(len(own)) for i, own in enumerate(weights)]
    totals = [own[order].cumsum() / own.sum() for own, order in zip(weights, orders, strict=True)]
    edges = np.unique(np.concatenate([[0.0], *totals]).round(12))
    middles = (edges[1:] + edges[:-1]) / 2
    picks = [
        order[np.searchsorted(own, middles)] for own, order in zip(totals, orders, strict=True)
    ]
    return np.diff(edges), picks
