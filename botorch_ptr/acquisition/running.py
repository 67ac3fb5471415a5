"""Scores of fixed choices through the picks of a batch."""

import torch
from torch import Tensor

from botorch_ptr.acquisition.scores import MomentScorer
from botorch_ptr.measure.belief import Belief, require_numbers
from botorch_ptr.posterior.base import Moments

_EFFORT = 1 / 12
# A bound must fall this far short before a design is left out, which covers its own rounding.
_MARGIN = 1e-5
_LEAST_ADMITTED = 48


class RunningScores:
    """Keeps the surfaces of the designs that can still win, and updates them by rank-one terms.

    Designs are admitted in the order of an upper bound that holds whatever is pending.
    """

    def __init__(self, scorer: MomentScorer, choices: Tensor) -> None:
        self._belief, self._score = scorer.belief, scorer.score
        bounds = scorer.upper_bound(choices, _EFFORT)
        if bounds is None:
            bounds = choices.new_full((len(choices),), torch.inf)
        self._bounds, self._order = bounds.sort(descending=True, stable=True)
        self._designs = choices[self._order]
        self._admitted, self._counted = 0, 0
        self._moments: list[Moments] = []

    def __call__(self, pending: Tensor, allowed: Tensor) -> Tensor:
        """Score the choices numbered `allowed`. Those that cannot be the best may get −∞."""
        believed = self._belief.given(pending)
        if self._admitted:
            kept = self._designs[: self._admitted]
            self._moments = believed.shrink(kept, self._moments, self._counted)
        else:
            self._admit(believed, 0)
        self._counted = len(pending)
        values = self._values(allowed)
        contenders = int((self._bounds >= values.max() - _MARGIN).sum())
        if contenders <= self._admitted:
            return values
        self._admit(believed, contenders)
        return self._values(allowed)

    def _admit(self, believed: Belief, count: int) -> None:
        stop = min(max(count, self._admitted + _LEAST_ADMITTED), len(self._designs))
        new = believed.moments(self._designs[self._admitted : stop])
        if self._admitted:
            new = [
                Moments(*(torch.cat(parts, dim=-2) for parts in zip(*block, strict=True)))
                for block in zip(self._moments, new, strict=True)
            ]
        self._moments, self._admitted = new, stop

    def _values(self, allowed: Tensor) -> Tensor:
        scores = self._score(self._belief.summarize(self._designs[: self._admitted], self._moments))
        require_numbers(scores, self._designs)
        values = torch.full_like(self._bounds, -torch.inf)
        return values.index_copy(0, self._order[: self._admitted], scores)[allowed]
