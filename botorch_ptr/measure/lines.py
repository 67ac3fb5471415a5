"""The chance that formulas of a few independent normals are positive, by line sampling.

Lines run along a formula's steepest direction (Koutsourelakis, Pradlwarter and Schuëller, 2004). On
each one the roots are found, and the normal mass between them is exact. So one uncertain operand
needs one line, and small chances keep their digits.
"""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ptr.formulas.nodes import (
    NUMBER,
    Node,
    difference,
    evaluate_tensors,
    in_order,
    is_linear,
)
from botorch_ptr.measure.chances import Chances
from botorch_ptr.tuning import LINES

_TRACE, _BESIDE = 1e-20, 1e-3


class Shape(NamedTuple):
    """Where some margins may change direction along a line.

    Attributes:
        turns: Formulas at whose roots a margin may turn back, as at the kink of `abs`.
        poles: Denominators, beside whose roots a margin jumps.
        tangled: Margins whose turns only their slopes show, as that of y (1 − y).
        is_periodic: Whether one may turn any number of times.
    """

    turns: list[Node]
    poles: list[Node]
    tangled: list[Node]
    is_periodic: bool


def shape_of(margins: Sequence[Node], outcomes: Collection[str]) -> Shape:
    """That of margins in which these names are uncertain."""

    def read(node: Node) -> set[str]:
        return {*node.names} & {*outcomes}

    def waves(node: Node) -> bool:
        return node.operation in ("sin", "cos", "tan") and bool(read(node))

    def tangles(node: Node) -> bool:
        is_arithmetic = len(node.operands) == 2 and node.operation not in ("maximum", "minimum")
        is_shared = is_arithmetic and read(node.operands[0]) & read(node.operands[1])
        return waves(node) or (bool(is_shared) and not is_linear(node))

    turns, poles = dict[Any, Node](), dict[Any, Node]()
    for node in in_order(margins):
        if node.operation in ("maximum", "minimum"):
            turns[node.operands] = difference(*node.operands)
        elif node.operation == "power" and node.operands[1].operation != NUMBER:
            poles[node.operands[0]] = node.operands[0]  # The exponent may be negative.
        elif node.operation in ("abs", "power"):
            turns[node.operands[0]] = node.operands[0]
        elif node.operation == "divide":
            poles[node.operands[1]] = node.operands[1]
        elif node.operation == "tan":
            poles[node] = Node("cos", node.operands)
    uncertain = (list(filter(read, own.values()))[: LINES.most_turns] for own in (turns, poles))
    tangled = [margin for margin in margins if any(map(tangles, in_order([margin])))]
    return Shape(next(uncertain), next(uncertain), tangled, any(map(waves, in_order(margins))))


class Lines(NamedTuple):
    """`n` lines through the operands' latent values, in steps of one standard deviation.

    Attributes:
        steps: Those of the uncertain operands only.
        decoders: Map latent values to the operands' own units.
    """

    origins: Mapping[str, Tensor]
    steps: Mapping[str, Tensor]
    decoders: Mapping[str, Callable[[Tensor], Tensor]]

    def values(self, formula: Node, places: Tensor, lines: Tensor | slice = slice(None)) -> Tensor:
        """A formula at `n x k` places on some lines."""
        operands = {}
        for name in formula.names:
            latent = self.origins[name][lines, None]
            if name in self.steps:
                latent = torch.addcmul(latent, self.steps[name][lines, None], places)
            operands[name] = self.decoders[name](latent)
        return evaluate_tensors(formula, operands).expand_as(places)

    def masses(self, margins: Sequence[Node], shape: Shape, grid: Tensor) -> Chances:
        """The `n` masses on which all margins are positive, and on which all but the last are.

        Args:
            grid: Rising places, with zero among them. Each gap has at most one root.
        """
        places = grid.expand(len(next(iter(self.origins.values()))), -1)
        with torch.no_grad():
            more = [self._nearest_root(turn, places) for turn in shape.turns]
            more += [self._roots(partial(self._rise, own), places)[0] for own in shape.tangled]
            for root in (self._nearest_root(pole, places) for pole in shape.poles):
                more += [root - _BESIDE, root + _BESIDE]
        places = torch.cat([places, *more], dim=-1).sort().values if more else places
        left, right = starts, stops = places[:, :-1], places[:, 1:]
        for margin in margins:
            earlier, (roots, is_positive) = (
                (starts, stops),
                self._roots(partial(self.values, margin), places),
            )
            own = left.where(is_positive[:, :-1], roots), right.where(is_positive[:, 1:], roots)
            starts, stops = starts.maximum(own[0]), stops.minimum(own[1])
        passing = _mass(starts, stops)
        masses = [passing, (_mass(*earlier) - passing).clamp_min(0)]
        if len(margins) > 1:  # Where the others fail all along a line, the last stands alone.
            alone = _mass(*own)
            masses[0] = masses[0] + _TRACE * alone
            masses[1] = masses[1] + _TRACE * (_mass(left, right) - alone).clamp_min(0)
        return Chances(*(part.sum(dim=-1) for part in masses))

    def _nearest_root(self, formula: Node, places: Tensor) -> Tensor:
        roots, is_positive = self._roots(partial(self.values, formula), places)
        roots = roots.where(is_positive[:, :-1] != is_positive[:, 1:], places[:, -1:])
        return roots.gather(-1, roots.abs().argmin(dim=-1, keepdim=True))

    def _rise(self, formula: Node, places: Tensor, lines: Tensor | slice = slice(None)) -> Tensor:
        after, before = (self.values(formula, places + step, lines) for step in (_BESIDE, -_BESIDE))
        return after - before

    def _roots(self, values: Callable[..., Tensor], places: Tensor) -> tuple[Tensor, Tensor]:
        """The root in each gap, or else its end, and where the values are positive."""
        with torch.no_grad():
            is_positive = values(places) > 0
            lines, gaps = (is_positive[:, :-1] != is_positive[:, 1:]).nonzero(as_tuple=True)
            a, b, at_a = places[lines, gaps], places[lines, gaps + 1], is_positive[lines, gaps]
            for _ in range(LINES.bisections):
                middle = (a + b) / 2
                is_as_a = (values(middle[:, None], lines)[:, 0] > 0) == at_a
                a, b = middle.where(is_as_a, a), b.where(is_as_a, middle)
        # The last step interpolates, which also gives a root its gradient.
        first, second = values(torch.stack([a, b], dim=-1), lines).unbind(dim=-1)
        shares = (first / (first - second)).nan_to_num(0.5).clamp(0, 1)
        return places[:, 1:].index_put((lines, gaps), a.lerp(b, shares)), is_positive


def _mass(starts: Tensor, stops: Tensor) -> Tensor:
    """Of intervals that do not hold zero inside, and may be empty."""
    near, far = (torch.erfc(own.abs() / math.sqrt(2)) for own in (starts, stops.maximum(starts)))
    return (near - far).abs() / 2
