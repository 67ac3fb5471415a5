"""The chance that formulas of a few independent normals are positive, by line sampling.

Lines run along a formula's steepest direction (Koutsourelakis, Pradlwarter and Schuëller, 2004). On
each one the roots are found, and the normal mass between them is exact. So one uncertain operand
needs one line, and small chances keep their digits.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.formulas.nodes import Node, evaluate_tensors
from botorch_ptr.measure.chances import Chances
from botorch_ptr.tuning import LINES

_TRACE, _BESIDE = 1e-20, 1e-3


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

    def masses(
        self, margins: Sequence[Node], turns: Sequence[Node], poles: Sequence[Node], grid: Tensor
    ) -> Chances:
        """The `n` masses on which all margins are positive, and on which all but the last are.

        Args:
            turns: Formulas at whose roots a margin may turn back, as at the kink of `abs`.
            poles: Denominators, beside whose roots a margin jumps.
            grid: Rising places, with zero among them. Each gap has at most one root.
        """
        places = grid.expand(len(next(iter(self.origins.values()))), -1)
        with torch.no_grad():
            more = [self._nearest_root(turn, places) for turn in turns]
            for root in (self._nearest_root(pole, places) for pole in poles):
                more += [root - _BESIDE, root + _BESIDE]
        places = torch.cat([places, *more], dim=-1).sort().values if more else places
        left, right = starts, stops = places[:, :-1], places[:, 1:]
        for margin in margins:
            earlier, (roots, is_positive) = (starts, stops), self._roots(margin, places)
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
        roots, is_positive = self._roots(formula, places)
        roots = roots.where(is_positive[:, :-1] != is_positive[:, 1:], places[:, -1:])
        return roots.gather(-1, roots.abs().argmin(dim=-1, keepdim=True))

    def _roots(self, formula: Node, places: Tensor) -> tuple[Tensor, Tensor]:
        """The root in each gap, or else its end, and where the formula is positive."""
        with torch.no_grad():
            is_positive = self.values(formula, places) > 0
            lines, gaps = (is_positive[:, :-1] != is_positive[:, 1:]).nonzero(as_tuple=True)
            a, b, at_a = places[lines, gaps], places[lines, gaps + 1], is_positive[lines, gaps]
            for _ in range(LINES.bisections):
                middle = (a + b) / 2
                is_as_a = (self.values(formula, middle[:, None], lines)[:, 0] > 0) == at_a
                a, b = middle.where(is_as_a, a), b.where(is_as_a, middle)
        # The last step interpolates, which also gives a root its gradient.
        first, second = self.values(formula, torch.stack([a, b], dim=-1), lines).unbind(dim=-1)
        shares = (first / (first - second)).nan_to_num(0.5).clamp(0, 1)
        return places[:, 1:].index_put((lines, gaps), a.lerp(b, shares)), is_positive


def _mass(starts: Tensor, stops: Tensor) -> Tensor:
    """Of intervals that do not hold zero inside, and may be empty."""
    near, far = (torch.erfc(own.abs() / math.sqrt(2)) for own in (starts, stops.maximum(starts)))
    return (near - far).abs() / 2
