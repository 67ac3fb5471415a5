"""How far a study is from done."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ptr.acquisition.lookahead import expected_excess
from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.decisions import classify
from botorch_ptr.measure.doubtful import draw_lots, priority_sample
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.intervals import regret_limit
from botorch_ptr.problem.goals import FindDesignSpace, MinimizeCost
from botorch_ptr.problem.variables import take
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.costs import by_cost, costs_of
from botorch_ptr.study.explore import by_score, explore

DESIGN_SPACE_SIZE = 256
_LEAST_RUNS, _RUNS_PER_VARIABLE = 10, 5
_POOL, _CHALLENGERS, _LONG_SHOTS = 48, 11, 24
_LEAST_GAP = 0.1


@dataclass(frozen=True)
class Precision:
    """A number that falls to zero as the study learns, and the sentence that explains it.

    Attributes:
        value: By how much the best design may beat the recommended one. For a design space it is
            the share of the designs that is undecided, and for a cost the possible saving.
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
    fit, confidence = answers.fit, f"{level:.0%} confidence"
    goal, designs = fit.question.goal, fit.question.designs
    if isinstance(goal, MinimizeCost):
        saving = _possible_saving(answers, level)
        if math.isinf(saving):
            return Precision(
                saving, f"No design is known to be reliable enough, with {confidence}."
            )
        return Precision(saving, f"More runs might lower the cost by about {saving:.1%}.")
    if isinstance(goal, FindDesignSpace):
        X = fit.features(designs.listed or designs.sample(DESIGN_SPACE_SIZE, fit.seed))
        interval = answers.choice.measures.full().credible_interval(X, level)
        share = float(classify(interval, goal.alpha).undecided.double().mean())
        return Precision(share, f"{share:.1%} of the designs are undecided, with {confidence}.")
    if not designs.variables:
        lower, upper = answers.recommend(level).interval
        return Precision(
            upper - lower, f"The interval is {upper - lower:.2g} wide, with {confidence}."
        )
    gap = _regret(answers, 1 - level)
    return Precision(
        gap, f"The recommended design is within {gap:.2g} of the best, with {confidence}."
    )


def _regret(answers: Answers, tail: float) -> float:
    fit, (design, measures) = answers.fit, answers.choice
    quick, belief, best = measures.quick().belief, measures.full().belief, fit.features(design)
    hopeful = by_score(MomentScorer(quick, UpperLimit(beta=1.0)))
    pool = fit.features(explore(fit, hopeful, fit.seed, first=256))
    estimate = quick.tight_estimate(pool)
    excess = expected_excess(Estimate(estimate.mean, 4 * estimate.gamma2), estimate.mean.max())
    lots = draw_lots(len(pool), pool.device)
    some = pool[priority_sample(excess.sqrt() + 1e-100, lots, _POOL)[0]]
    closer = expected_excess(belief.tight_estimate(some), belief.estimate(best).mean)
    challengers = some[closer.topk(min(_CHALLENGERS, len(some))).indices]
    rivals = torch.cat([best, challengers[(challengers != best).any(dim=-1)]])
    has_neighbors = fit.question.designs.listed is None
    return float(
        regret_limit(belief, rivals, _long_shots(pool, excess, rivals), tail, has_neighbors)
    )


def _long_shots(X: Tensor, promise: Tensor, rivals: Tensor) -> Tensor:
    """Promising designs far from the rivals and from each other. Their small chances add up."""
    gaps, chosen = torch.cdist(X, rivals).amin(dim=-1), X[:0]
    while len(chosen) < _LONG_SHOTS and (apart := gaps > _LEAST_GAP).any():
        next_one = X[((promise + 1e-100) ** 0.1 * gaps * apart).argmax(dim=0, keepdim=True)]
        chosen, gaps = torch.cat([chosen, next_one]), gaps.minimum((X - next_one).norm(dim=-1))
    return chosen


def _possible_saving(answers: Answers, level: float) -> float:
    fit, answer = answers.fit, answers.recommend(level)
    if not answer.meets_alpha or answer.cost is None:
        return math.inf
    quick = answers.choice.measures.quick
    limits = [
        (quick(names).belief, fit.question.allowance(alpha))
        for names, alpha in fit.question.requirements
    ]
    hopeful = explore(fit, by_cost(fit, limits, caution=-0.5), fit.seed, rounds=10)
    least = float(costs_of(fit, fit.features(take(hopeful, [0]))))
    return max(answer.cost - least, 0) / (abs(answer.cost) or 1.0)
