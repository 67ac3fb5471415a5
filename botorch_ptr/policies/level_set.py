"""Every design with p(x) ≥ α."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_ptr.acquisition.lookahead import PTRLevelSetLookahead, misclassification
from botorch_ptr.measure.measures import Measures
from botorch_ptr.measure.verdicts import classify
from botorch_ptr.optim.evolution import Budget
from botorch_ptr.policies.answers import Precision
from botorch_ptr.policies.base import EFFORT, LEVEL, POOL
from botorch_ptr.policies.most_reliable import MostReliable, by_mean
from botorch_ptr.policies.step import Step

DESIGN_SPACE_SIZE = 256
_EVEN_SAMPLE, _SEARCH_FOCUS, _REPORT_FOCUS = 320, 6, 8
# With fewer expected errors in the even sample, it is too coarse to find what is still in doubt.
_ENOUGH_DOUBT = 0.3


class LevelSet(MostReliable):
    """Runs go to the designs in doubt. The design that it recommends is the most reliable one."""

    def meets_alpha(self, best: Any) -> bool:
        return bool(best.interval.lower > self.goal.alpha)

    def _suggest(self, step: Step) -> Tensor:
        designs = self._doubtful(step)
        if self.expects_rare_failures:
            stride = max(len(designs) // (2 * _SEARCH_FOCUS), 1)
            step = step.in_the_tails(designs[::stride][:_SEARCH_FOCUS])
        alpha = self.goal.alpha
        return step.look_ahead(PTRLevelSetLookahead, alpha=alpha, choices=designs, effort=EFFORT)

    def _doubtful(self, step: Step) -> Tensor:
        belief, alpha = step.belief(), self.goal.alpha

        def doubt(X: Tensor) -> Tensor:
            estimate = belief.tight_estimate(X)
            return torch.stack(
                [misclassification(estimate, alpha), -(estimate.mean - alpha).abs()], -1
            )

        if self.space.choices is None:
            # An even sample weighs each border by its volume in doubt. A search would crowd one.
            designs = step.spread(_EVEN_SAMPLE)
            doubts, order = doubt(designs)[:, 0].topk(min(POOL, len(designs)))
            if doubts.sum() >= _ENOUGH_DOUBT:
                return designs[order]
        return step.evolve(doubt, Budget(first=192, rounds=2, brood=32))[:POOL]

    def _shortlist(self) -> tuple[Tensor, Measures]:
        ranked, measures = by_mean(self.measures, self.space), self.measures
        if not self.expects_rare_failures:
            return ranked, measures
        # Verdicts need the failures of the designs on the border, not those of the best one.
        X, wide = (
            self.space.spread(DESIGN_SPACE_SIZE, self.seed),
            replace(measures, focus=ranked[:0]),
        )
        failures = 1 - measures.search.environment.rho / 2 - wide.quick()(X).mean
        distances = (failures.clamp_min(1e-300) / self.allowed(self.goal.alpha)).log().abs()
        return ranked, replace(measures, focus=X[distances.argsort()[:_REPORT_FOCUS]])

    def precision(self, level: float = LEVEL) -> Precision:
        X = self.space.choices
        X = self.space.spread(DESIGN_SPACE_SIZE, self.seed) if X is None else X
        interval = self.choose().measures.full().credible_interval(X, level)
        share = float(classify(interval, self.goal.alpha).undecided.double().mean())
        return Precision(
            share, f"{share:.1%} of the designs are undecided, with {level:.0%} confidence."
        )
