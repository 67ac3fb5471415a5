"""The chance that each cell passes, given the moments of f there.

The chances of passing and of failing are computed separately, because one minus either rounds
to zero for very reliable or hopeless designs.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ptr.posterior.base import Moments
from botorch_ptr.posterior.generic import is_certain
from botorch_ptr.reading import Block
from botorch_ptr.reading.warps import SteppedWarp, Warp
from botorch_ptr.specs import Above, Spec

_MAX_Z = 1e100
# The z-score of a known value that lies on a limit: specs are open intervals.
_CERTAIN_FAILURE = -40.0


class Chances(NamedTuple):
    """The probabilities of passing and of failing, or their logarithms."""

    passing: Tensor
    failing: Tensor


class Update(NamedTuple):
    """Further runs move `members x outputs x ...` means by `shifts @ results`.

    Attributes:
        variance: What is left after them.
        shifts: `members x outputs x ... x q` changes for each unit of the runs' whitened results.
        results: `outputs x q x nodes` values of those.
    """

    mean: Tensor
    variance: Tensor
    shifts: Tensor
    results: Tensor


@dataclass(frozen=True)
class Arithmetic:
    """Operations on probabilities, so that each formula serves them and their logarithms."""

    normal_tails: Callable[[Tensor], Chances]
    add: Callable[[Tensor, Tensor], Tensor]
    subtract: Callable[[Tensor, Tensor], Tensor]
    multiply: Callable[[Tensor, Tensor], Tensor]
    average: Callable[[Tensor, Tensor], Tensor]


def _normal_tails(z: Tensor) -> Chances:
    # `ndtr` is zero from −8.4, and `abs` would have no gradient at z = 0.
    positive = z >= 0
    distance = torch.where(positive, z, -z).clamp_max(37) * math.sqrt(0.5)
    tail = 0.5 * torch.erfc(distance)
    bulk = 1 - tail
    return Chances(torch.where(positive, bulk, tail), torch.where(positive, tail, bulk))


def _log_normal_tails(z: Tensor) -> Chances:
    positive = z >= 0
    distance = torch.where(positive, z, -z).clamp_max(_MAX_Z) * math.sqrt(0.5)
    tail = (0.5 * torch.special.erfcx(distance)).log() - distance.square()
    bulk = torch.log1p(-tail.exp())
    return Chances(torch.where(positive, bulk, tail), torch.where(positive, tail, bulk))


LINEAR = Arithmetic(
    normal_tails=_normal_tails,
    add=lambda a, b: (a + b).clamp_max(1),
    subtract=lambda a, b: (a - b).clamp_min(0),
    multiply=torch.mul,
    average=lambda values, weights: (values @ weights).clamp_max(1),
)
LOG = Arithmetic(
    normal_tails=_log_normal_tails,
    add=torch.logaddexp,
    subtract=lambda a, b: a + torch.log(-torch.expm1((b - a).clamp_max(-1e-100))),
    multiply=torch.add,
    average=lambda values, weights: torch.logsumexp(values + weights.log(), dim=-1),
)


@dataclass(frozen=True)
class Limit:
    """One limit of a spec, on the model's Gaussian scale.

    Attributes:
        side: +1 if larger values pass, and −1 if smaller ones do.
        value: The limit.
        shift: With η > 0, the range of means that count as near it, and the limit for those.
    """

    side: int
    value: float
    shift: tuple[float, float, float] | None

    def margin(self, values: Tensor) -> Tensor:
        """How far inside the limit the values lie."""
        return values - self.value if self.side > 0 else self.value - values

    def admits(self, values: Tensor) -> Tensor:
        """Whether the values lie inside the limit."""
        return values > self.value if self.side > 0 else values < self.value

    def shifted_margin(self, mean: Tensor) -> Tensor:
        """The margin after the paper's η shift."""
        if self.shift is None:
            return self.margin(mean)
        low, high, stricter = self.shift
        near = (mean > low) & (mean < high)
        return torch.where(near, self.side * (mean - stricter), self.margin(mean))


def read_limits(spec: Spec, warp: Warp, eta: float) -> list[Limit]:
    """A spec's one or two limits. Like the spec, η is in the outcome's own units."""
    limits = []
    for side, h in zip((1, -1), spec.limits, strict=True):
        if math.isfinite(h):
            at = warp.on_side(side) if isinstance(warp, SteppedWarp) else warp
            shift = (at(h - eta), at(h + eta), at(h + side * 2 * eta)) if eta > 0 else None
            limits.append(Limit(side, at(h), shift))
    return limits


class PassRule:
    """All specs together, applied to one `members x outputs x ...` set of moments per block.

    Attributes:
        operands: The blocks that have no limits of their own, because formulas read them.
    """

    operands: Sequence[int] = ()

    def __init__(self, blocks: Sequence[Block], specs: Sequence[Spec | None], eta: float) -> None:
        self._blocks, self.specs = blocks, specs
        specs = [*specs, Above(0.0)]  # The last is that of `INTACT`.
        self.limits = [
            [
                read_limits(spec, warp, eta)
                for output, warp in zip(block.outputs, block.warps, strict=True)
                if (spec := specs[output]) is not None
            ]
            for block in blocks
        ]

    def chances(self, moments: Sequence[Moments], arithmetic: Arithmetic = LINEAR) -> Chances:
        """The chances that every spec is met."""
        return self._combine(moments, lambda z: _within(z, arithmetic), arithmetic)

    def formula_scores(self, moments: Any) -> list[Tensor]:
        """Normal scores of the limits on formulas, from the operands' moments by position."""
        return []

    def failing_after(self, updates: Iterable[Update]) -> Tensor:
        """The `... x nodes` chances that some spec fails after each block's update.

        This is the bulk of a look-ahead, so it does all that it can before it spreads the cells
        over the nodes. A small chance of passing does not keep its digits.
        """

        def either(a: Tensor, b: Tensor) -> Tensor:
            return a.lerp(a.new_ones(()), b)

        def of_block(block: Block, limits: Sequence[Sequence[Limit]], update: Update) -> Tensor:
            mean, variance, shifts, results = update
            scales, outputs = (2 * variance).rsqrt(), []
            for i, own in enumerate(limits):
                tails = []
                for limit in own:
                    if limit.shift is None:
                        z = (limit.side * scales[:, i, ..., None] * shifts[:, i]) @ results[i]
                        z = z.add_((limit.margin(mean[:, i]) * scales[:, i]).unsqueeze(-1))
                    else:
                        moved = mean[:, i, ..., None] + shifts[:, i] @ results[i]
                        z = limit.shifted_margin(moved) * scales[:, i, ..., None]
                    if is_certain(block.posterior):
                        z = z.masked_fill(z == 0, _CERTAIN_FAILURE)
                    tails.append(torch.erfc(z.clamp(-6, 6)))
                # A margin η may push two limits past each other.
                total = tails[0] if len(tails) == 1 else torch.add(*tails).clamp_max(2)
                outputs.append(total.mul_(0.5))
            return _mix(reduce(either, outputs), block.weights, LINEAR)

        return reduce(either, (of_block(*own) for own in self._judged(updates)))

    def doubt(self, moments: Sequence[Moments], scatters: Sequence[Tensor]) -> Tensor:
        """A bound on the variance of each cell's chance of passing, given scatters' variances.

        Without scatter that chance is 0 or 1, and its variance is π (1 − π). With it, this is the
        part of π (1 − π) that runs can remove.
        """
        total, passing = (moments[0].mean.new_full((), value) for value in (0.0, 1.0))
        for block, limits, (mean, variance), scatter in self._judged(moments, scatters):
            # Plackett's identity bounds Var Φ, where ρ is the share of the variance that is f's.
            rho = (1 - scatter / variance).clamp(1e-15, 1 - 1e-15)
            members, within = [], total.new_zeros(())
            for i, own in enumerate(limits):
                z = [limit.shifted_margin(mean[:, i]) * variance[:, i].rsqrt() for limit in own]
                members.append(chances := _within(z, LINEAR))
                decay = sum((-score.square() / (2 + 2 * rho[:, i])).exp() for score in z)
                bound = rho[:, i].asin() / (2 * math.pi) * decay**2
                within = within + bound.minimum(chances.passing * chances.failing)
            failing = all_of(members, LINEAR).failing
            mixed = _mix(failing, block.weights, LINEAR)
            own_doubt = _mix(within + (failing - mixed).square(), block.weights, LINEAR)
            total, passing = total * (1 - mixed) + passing * own_doubt, passing * (1 - mixed)
        return total

    def extremes(self, bounds: Sequence[Moments]) -> tuple[Tensor, Tensor]:
        """The least and the greatest chance of passing, over all variances up to those given."""

        def least(z: Sequence[Tensor]) -> Chances:
            passing = _within(z, LINEAR).passing * (reduce(torch.minimum, z) > 0)
            return Chances(passing, 1 - passing)

        def greatest(z: Sequence[Tensor]) -> Chances:
            nearest = reduce(torch.minimum, z)
            passing = _normal_tails(nearest).passing.masked_fill(nearest > 0, 1)
            return Chances(passing, 1 - passing)

        low, high = (self._combine(bounds, rule, LINEAR).passing for rule in (least, greatest))
        return low, high

    def _judged(self, *parts: Iterable[Any]) -> Iterator[Any]:
        """Each block that has limits, with those and with its share of some parts."""
        return (own for own in zip(self._blocks, self.limits, *parts, strict=True) if own[1])

    def _combine(
        self,
        moments: Sequence[Moments],
        one_output: Callable[[Sequence[Tensor]], Chances],
        arithmetic: Arithmetic,
    ) -> Chances:
        parts = []
        for block, limits, (mean, variance) in self._judged(moments):
            precision = variance.rsqrt()
            scores = [
                [limit.shifted_margin(mean[:, i]) * precision[:, i] for limit in own]
                for i, own in enumerate(limits)
            ]
            if is_certain(block.posterior):
                scores = [[z.masked_fill(z == 0, _CERTAIN_FAILURE) for z in own] for own in scores]
            outputs = [one_output(own) for own in scores]
            # A mixture's chance is the average of its members' chances, not Φ of pooled moments.
            members = all_of(outputs, arithmetic)
            parts.append(Chances(*(_mix(part, block.weights, arithmetic) for part in members)))
        return all_of(parts, arithmetic)


def normal_chances(z: Sequence[Sequence[Tensor]], arithmetic: Arithmetic) -> Chances:
    """The chances that independent normals, with these z-scores at their limits, all pass."""
    return all_of([_within(scores, arithmetic) for scores in z], arithmetic)


def all_of(events: Sequence[Chances], arithmetic: Arithmetic) -> Chances:
    """The chances that independent events all pass."""

    def both(a: Chances, b: Chances) -> Chances:
        failing = arithmetic.add(a.failing, arithmetic.multiply(a.passing, b.failing))
        return Chances(arithmetic.multiply(a.passing, b.passing), failing)

    return reduce(both, events)


def _within(z: Sequence[Tensor], arithmetic: Arithmetic) -> Chances:
    if len(z) == 1:
        return arithmetic.normal_tails(z[0])
    # Subtracting the far tail from the near one keeps both sides of the window accurate.
    near = arithmetic.normal_tails(torch.minimum(*z))
    beyond = arithmetic.normal_tails(torch.maximum(*z)).failing
    return Chances(arithmetic.subtract(near.passing, beyond), arithmetic.add(near.failing, beyond))


def _mix(members: Tensor, weights: Tensor, arithmetic: Arithmetic) -> Tensor:
    return members[0] if len(members) == 1 else arithmetic.average(members.movedim(0, -1), weights)
