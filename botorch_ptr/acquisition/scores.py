"""The paper's scores of a design, as functions of mean(x) and γ²(x)."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from scipy.special import logit
from torch import Tensor

from botorch_ptr.acquisition.base import Scorer
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.estimate import Estimate

_ROUNDED = 1e-4


class Score(ABC):
    """A score that rises with γ², and falls as the mean moves away from a target."""

    beta: float
    # The mean that scores best.
    target: float

    @abstractmethod
    def __call__(self, estimate: Estimate) -> Tensor: ...


@dataclass(frozen=True)
class UpperLimit(Score):
    """The interval's upper limit u. With β = 0 it is the mean."""

    beta: float = 0.0
    m: float = 2.0
    target: float = 1.0

    def __call__(self, estimate: Estimate) -> Tensor:
        return estimate.interval(self.beta, self.m).upper


@dataclass(frozen=True)
class Straddle(Score):
    """min(u − α, α − l), which is positive while the interval holds α, the target."""

    beta: float
    m: float
    target: float

    def __call__(self, estimate: Estimate) -> Tensor:
        lower, upper = estimate.interval(self.beta, self.m)
        return torch.minimum(upper - self.target, self.target - lower)


@dataclass(frozen=True)
class MomentScorer(Scorer):
    """Applies a score to a belief."""

    belief: Belief
    score: Score

    def value(self, X: Tensor) -> Tensor:
        return self.score(self.belief.estimate(X))

    def probability(self, X: Tensor) -> Tensor:
        return self.belief.estimate(X).mean

    def tiebreak(self, X: Tensor) -> Tensor:
        # As γ² vanishes, its root outweighs every other difference between designs.
        if self.score.beta > 0 or self.score.target < 1:
            return self.belief.estimate(X, LOG).gamma2
        passing, failing = self.belief.design_chances(X, LOG)
        return passing - failing

    def guide(self, X: Tensor) -> Tensor:
        odds, target = self.belief.smooth_log_odds(X), self.score.target
        return -(odds - logit(target)).abs() if 0 < target < 1 else odds

    def needs_tiebreak(self, value: Tensor) -> bool:
        # A mean away from its ends has all its digits, so its log odds would tie too.
        is_mean, highest = self.score == UpperLimit(), 1 - self.belief.layout.rho / 2
        return not (is_mean and _ROUNDED < float(value) < highest - _ROUNDED)

    def upper_bound(self, X: Tensor, effort: float) -> Tensor | None:
        """Pending runs only lower variances, so the bound holds with any of them."""
        belief, weights = self.belief, self.belief.layout.weights
        posteriors = [block.posterior for block in belief.snapshot.blocks]
        have_bounds = all(posterior.has_bound(effort) for posterior in posteriors)
        if belief.layout.rho or belief.rule.operands or not have_bounds:
            return None

        def tile(some: Tensor) -> tuple[Tensor]:
            low, high = belief.rule.extremes([p.surface_bound(some, effort) for p in posteriors])
            most_doubtful = high.clamp_max(0.5).maximum(low)
            least, greatest = belief.layout.probability(low), belief.layout.probability(high)
            mean = greatest.clamp_max(self.score.target).maximum(least)
            return (self.score(Estimate(mean, (most_doubtful * (1 - most_doubtful)) @ weights)),)

        return belief.reduce(X, tile)[0]
