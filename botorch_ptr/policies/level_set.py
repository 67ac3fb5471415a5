"""Every design with p(x) ≥ α."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_ptr.acquisition.lookahead import PTRLevelSetLookahead, misclassification
from botorch_ptr.measure.measures import Measures
from botorch_ptr.measure.verdicts import classify
from botorch_ptr.policies.answers import Precision
from botorch_ptr.policies.most_reliable import MostReliable, by_mean
from botorch_ptr.policies.step import Step
from botorch_ptr.tuning import ANSWERING, SUGGESTING


class LevelSet(MostReliable):
    """Runs go to the designs in doubt. The design that it recommends is the most reliable one."""

    def meets_alpha(self, best: Any) -> bool:
        return bool(best.interval.lower > self.goal.alpha)

    def _suggest(self, step: Step) -> Tensor:
        designs = self._doubtful(step)
        if self.expects_rare_failures:
            stride = max(len(designs) // (2 * SUGGESTING.border_focus), 1)
            step = step.in_the_tails(designs[::stride][: SUGGESTING.border_focus])
        alpha = self.goal.alpha
        return step.look_ahead(
            PTRLevelSetLookahead, alpha=alpha, choices=designs, effort=SUGGESTING.effort
        )

    def _doubtful(self, step: Step) -> Tensor:
        belief, alpha = step.belief(), self.goal.alpha

        def doubt(X: Tensor) -> Tensor:
            estimate = belief.tight_estimate(X)
            return torch.stack(
                [misclassification(estimate, alpha), -(estimate.mean - alpha).abs()], -1
            )

        if self.space.choices is None:
            designs = step.spread(SUGGESTING.even_sample)
            doubts, order = doubt(designs)[:, 0].topk(min(SUGGESTING.pool, len(designs)))
            if doubts.sum() >= SUGGESTING.least_expected_errors:
                return designs[order]
        return step.evolve(doubt, SUGGESTING.border)[: SUGGESTING.pool]

    def _shortlist(self) -> tuple[Tensor, Measures]:
        ranked, measures = by_mean(self.measures, self.space), self.measures
        if not self.expects_rare_failures:
            return ranked, measures
        # Verdicts need the failures of the designs on the border, not those of the best one.
        X = self.space.spread(ANSWERING.design_space, self.seed)
        wide = replace(measures, focus=ranked[:0])
        failures = 1 - measures.search.environment.rho / 2 - wide.quick()(X).mean
        distances = (failures.clamp_min(1e-300) / self.allowed(self.goal.alpha)).log().abs()
        return ranked, replace(measures, focus=X[distances.argsort()[: ANSWERING.border_focus]])

    def precision(self, level: float = ANSWERING.level) -> Precision:
        X = self.space.choices
        X = self.space.spread(ANSWERING.design_space, self.seed) if X is None else X
        interval = self.choose().measures.full().credible_interval(X, level)
        share = float(classify(interval, self.goal.alpha).undecided.double().mean())
        return Precision(
            share, f"{share:.1%} of the designs are undecided, with {level:.0%} confidence."
        )
