"""Every design with p(x) ≥ α."""

from typing import Any

import torch
from torch import Tensor

from botorch_ptr.acquisition.lookahead import PTRLevelSetLookahead, misclassification
from botorch_ptr.policies.answers import Precision
from botorch_ptr.policies.most_reliable import MostReliable
from botorch_ptr.policies.plan import Plan, Probing
from botorch_ptr.policies.step import Step
from botorch_ptr.tuning import ANSWERING, SUGGESTING


class LevelSet(MostReliable):
    """Runs go to the designs in doubt. The design that it recommends is the most reliable one."""

    def meets_alpha(self, best: Any) -> bool:
        return bool(best.interval.lower > self.goal.alpha)

    def _plan(self, step: Step) -> Plan:
        return self._plan_for(step, self._doubtful(step))

    def _plan_for(self, step: Step, designs: Tensor) -> Plan:
        """Settle on which side of α some designs lie. The most doubtful come first."""
        alpha, probing = self.goal.alpha, None
        if self.expects_rare_failures:
            probing = Probing(step, designs[:1], self.allowed(alpha))
            stride = max(len(designs) // (2 * SUGGESTING.border_focus), 1)
            step = step.in_the_tails(designs[::stride][: SUGGESTING.border_focus])
        arguments = {"alpha": alpha, "choices": designs, "effort": SUGGESTING.effort}
        return Plan(step, probing, PTRLevelSetLookahead, **arguments)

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

    def precision(self, level: float = ANSWERING.level) -> Precision:
        X = self.space.choices
        X = self.space.spread(ANSWERING.design_space, self.seed) if X is None else X
        verdicts = self.choose().assess(X, level, self.requirements)[2]
        assert verdicts is not None
        share = float(verdicts.undecided.double().mean())
        return Precision(
            share, f"{share:.1%} of the designs are undecided, with {100 * level:g}% confidence."
        )
