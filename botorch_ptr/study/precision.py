"""How far a study is from done."""

from dataclasses import dataclass

import torch

from botorch_ptr.acquisition.lookahead import expected_excess
from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.measure.doubtful import draw_lots, priority_sample
from botorch_ptr.measure.intervals import regret_limit
from botorch_ptr.problem.goals import FindDesignSpace
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.explore import by_score, explore

DESIGN_SPACE_SIZE = 256
_LEAST_RUNS, _RUNS_PER_VARIABLE = 10, 5
_POOL, _CHALLENGERS = 48, 11


@dataclass(frozen=True)
class Precision:
    """A number that falls to zero as the study learns, and the sentence that explains it.

    Attributes:
        value: By how much the best design may beat the recommended one, or for a design space,
            the share of the designs that is undecided.
    """

    value: float
    statement: str

    def __str__(self) -> str:
        return self.statement


@dataclass
class Stopper:
    """Checks the precision now and then, because that costs more than choosing a run."""

    target: float
    _due: int = 0
    _reached: bool = False

    def is_reached(self, answers: Answers) -> bool:
        runs, variables = len(answers.fit.trials), len(answers.fit.question.variables)
        # A model of very few runs can be sure of itself only because it has seen no surprise yet.
        if not self._reached and runs >= max(
            self._due, _LEAST_RUNS + _RUNS_PER_VARIABLE * variables
        ):
            value = find_precision(answers, 0.95).value
            self._reached = value <= self.target
            self._due = runs + max(2, runs // (4 if value > 3 * self.target else 10))
        return self._reached


@torch.no_grad()
def find_precision(answers: Answers, level: float) -> Precision:
    fit = answers.fit
    goal, designs = fit.question.goal, fit.question.designs
    if isinstance(goal, FindDesignSpace):
        some = designs.listed or designs.sample(DESIGN_SPACE_SIZE, fit.seed)
        share = float((answers.verdicts(some, level, goal.alpha) == "undecided").mean())
        return Precision(
            share, f"{share:.1%} of the designs are undecided at {level:.0%} confidence."
        )
    gap = _regret(answers, 1 - level)
    return Precision(
        gap, f"The recommended design is within {gap:.2g} of the best, with {level:.0%} confidence."
    )


def _regret(answers: Answers, tail: float) -> float:
    fit, belief = answers.fit, answers.measure().belief
    if not fit.question.designs.variables:
        return 0.0
    hopeful = by_score(MomentScorer(answers.quick_measure.belief, UpperLimit(beta=1.0)))
    pool, best = (
        fit.features(explore(fit, hopeful, fit.seed, first=256)),
        fit.features(answers.best),
    )
    estimate = answers.quick_measure.belief.estimate(pool)
    excess = expected_excess(estimate, estimate.mean.max()).clamp_min(1e-300)
    pool = pool[priority_sample(excess.sqrt(), draw_lots(len(pool), pool.device), _POOL)[0]]
    excess = expected_excess(belief.estimate(pool), belief.estimate(best).mean)
    challengers = pool[excess.topk(min(_CHALLENGERS, len(pool))).indices]
    challengers = challengers[(challengers != best).any(dim=-1)]
    return float(regret_limit(belief, torch.cat([best, challengers]), tail))
