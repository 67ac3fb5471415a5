"""The cheapest design with p(x) ≥ α."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.acquisition.cost import PTRCostLookahead, evaluate_cost
from botorch_ptr.measure.adaptive import COARSE, FINE
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.estimate import Estimate, Interval
from botorch_ptr.measure.measures import Measures
from botorch_ptr.optim.evolution import Ranking, evolve, rank
from botorch_ptr.optim.gradients import needs_gradients
from botorch_ptr.optim.polishing import descend, polish
from botorch_ptr.policies.answers import CostRecommendation, Precision
from botorch_ptr.policies.base import Choice, Policy
from botorch_ptr.policies.most_reliable import by_mean
from botorch_ptr.policies.plan import Plan, Probing
from botorch_ptr.policies.step import Step
from botorch_ptr.tuning import ANSWERING, INTEGRATION, SUGGESTING, Budget

Estimator: TypeAlias = Callable[[Belief, Tensor], Estimate]


class Cheapest(Policy):
    """Runs go to designs that may be reliable enough and cheaper. Precision is the saving left."""

    climbs = False

    def costs(self, X: Tensor) -> Tensor:
        """The `n` costs of `n x d_x` designs."""
        return evaluate_cost(self.goal.cost, X, self.measures.search.dtype)

    def recommend(self, level: float = ANSWERING.level) -> CostRecommendation:
        choice = self.choose(level)
        mean, (lower, upper), verdicts = choice.assess(choice.design, level, self.requirements)
        mean, lower, upper = (part.to(self.measures.report.dtype) for part in (mean, lower, upper))
        best = CostRecommendation(choice.design[0].to(mean), mean[0], Interval(lower[0], upper[0]))
        best.cost = self.costs(choice.design)[0].to(mean)
        best.meets_alpha = bool(verdicts and verdicts.above)
        return best

    def meets_alpha(self, best: Any) -> bool:
        return best.meets_alpha

    @torch.no_grad()
    def precision(self, level: float = ANSWERING.level) -> Precision:
        if not (best := self.recommend(level)).meets_alpha:
            subject = "No design is" if self.held is None else "The design being verified is not"
            cause = f"{subject} known to be reliable enough, with {100 * level:g}% confidence."
            return Precision(math.inf, cause)
        beliefs = [self.choose(level).measures.quick(own).belief for own, _ in self.requirements]
        optimistic = self._by_cost(beliefs, -ANSWERING.optimism)
        hopeful = evolve(optimistic, self.space, self.seed, Budget(rounds=10))
        if needs_gradients(self.space):
            leaders = rank(optimistic, torch.cat([self.choose(level).design, hopeful[:1]]))
            hopeful = self._polished(beliefs, -ANSWERING.optimism, self._allowances, leaders)
        saving = max(float(best.cost - self.costs(hopeful[:1])), 0) / (abs(float(best.cost)) or 1.0)
        return Precision(saving, f"More runs might lower the cost by about {saving:.1%}.")

    def _plan(self, step: Step) -> Plan:
        beliefs = [step.belief(outputs) for outputs, _ in self.requirements]
        ranked = step.evolve(self._by_cost(beliefs, 0.0), SUGGESTING.cost_search)
        ranked = self._polished(beliefs, 0.0, self._allowances, ranked)
        designs = torch.cat([ranked[:32], ranked[32::2]]).unique(dim=0)
        rare = self.expects_rare_failures
        probing = Probing(step, ranked[:1], self._allowances.min()) if rare else None
        if self._focuses:
            step = step.in_the_tails(ranked[:1], self._groups)
        arguments = {"alpha": self.goal.alpha, "cost": self.costs(designs), "choices": designs}
        return Plan(step, probing, PTRCostLookahead, **arguments, effort=SUGGESTING.effort)

    def _choose(self, level: float) -> Choice:
        """The cheapest design whose intervals lie above every α, or else the nearest one.

        Intervals are too slow to search with. So it searches by the cheap measure, and corrects
        that measure's limits by the intervals of what it finds.
        """
        allowed, measures = self._allowances, self.measures
        if self.expects_rare_failures:
            measures = replace(measures, focus=torch.empty(0))
        ranked = unchecked = self._search(measures, allowed, None)
        if self._focuses:
            rare = self.expects_rare_failures
            measures = replace(measures, focus=ranked[:1], groups=self._groups, rare=rare)
        found: list[tuple[float, float, int, Tensor]] = []

        def judge(ranked: Tensor) -> np.ndarray:
            """Note the leader, and return the share of each allowance that its interval reaches."""
            design = self.space.settable(ranked[:1])
            lower = self._lower_limits(measures, design, level)[:, 0]
            used = (1 - measures.search.environment.rho / 2 - lower).clip(1e-300) / allowed
            violation = max(math.log(used.max()), 0)
            found.append((violation, float(self.costs(design)), len(found), design))
            return used

        limits, (from_above, from_below) = ANSWERING.first_limit * allowed, ANSWERING.aims
        for attempt in range(ANSWERING.corrections):
            used = judge(ranked := self._search(measures, limits, ranked))
            if used.max() <= 1 and (used.max() > ANSWERING.close_enough or attempt >= 2):
                break
            # A fixed-point iteration, over-relaxed where it is unsafe and damped where it is safe.
            tighter = from_above / used.clip(min=1) ** (1 + attempt / 2)
            looser = np.minimum(from_below / used, 1.2)
            before, limits = limits, limits * np.where(used > 1, tighter, looser)
            if used.max() > 1.5:  # Too far for a local search.
                ranked = self._search(measures, limits, None)
                if used.min() > 1 and self._exceeds(measures, before, ranked[:1]):
                    break  # No design was within the limits, so tighter ones lead to the same.
        if min(found)[0] > 0:  # The cheap measure misled us, so ask the intervals themselves.
            for design in self._by_intervals(measures, level, unchecked)[:3]:
                if judge(design[None]).max() <= 1:
                    break
        return Choice(min(found)[-1], measures)

    @property
    def _focuses(self) -> bool:
        """Whether plain points would blur the border of the reliable designs."""
        return self.can_resample and self._allowances.min() < INTEGRATION.common

    @property
    def _groups(self) -> list[list[int] | None]:
        return [outputs for outputs, _ in self.requirements]

    @property
    def _allowances(self) -> np.ndarray:
        return np.array([self.allowed(alpha) for _, alpha in self.requirements])

    def _search(self, measures: Measures, limits: np.ndarray, near: Tensor | None) -> Tensor:
        """Search everywhere by the quick measure, or `near` some designs by the fine one."""
        measure = measures.quick if near is None else measures.fine
        beliefs = [measure(own).belief for own in self._groups]
        ranking = self._by_cost(beliefs, 1.0, limits)
        if near is None:
            near = evolve(ranking, self.space, self.seed, ANSWERING.cost_search)
            return self._polished(beliefs, 1.0, limits, near)
        start = self._polished(beliefs, 1.0, limits, near[:2], is_last=True)
        return evolve(ranking, self.space, self.seed, ANSWERING.refinement, start)

    def _exceeds(self, measures: Measures, limits: np.ndarray, design: Tensor) -> bool:
        beliefs = [measures.quick(own).belief for own in self._groups]
        return bool(self._by_cost(beliefs, 1.0, limits)(design)[0, 0] < 0)

    def _polished(
        self,
        beliefs: Sequence[Belief],
        caution: float,
        limits: np.ndarray,
        ranked: Tensor,
        is_last: bool = False,
    ) -> Tensor:
        """Ranked designs, and among the first few the local optimum that the leader leads to.

        Gradients miss steps and kinks in a cost, and the edge of a bounded w. So the last search
        always ends with one that needs none.
        """
        # It may end slightly outside its constraints, so it aims inside them.
        aims = torch.special.ndtri(ranked.new_tensor(ANSWERING.aims[1] * limits).clamp_max(0.999))

        def margins(X: Tensor, estimate: Estimator = Belief.tight_estimate) -> Tensor:
            failures = torch.cat([_failures(own, X, caution, estimate)[0] for own in beliefs])
            # Reliability indices are nearly linear in a design.
            return aims - torch.special.ndtri(failures.clamp(1e-16, 1 - 1e-16))

        def values(X: Tensor) -> Tensor:
            return torch.cat([self.costs(X), margins(X)])

        leaders, ranking = ranked[:1], self._by_cost(beliefs, caution, limits)
        blurred = partial(margins, estimate=Belief.smooth_estimate)
        if len(ends := descend(self.costs, margins, blurred, self.space, leaders)):
            leaders = rank(ranking, torch.cat([leaders, ends]))
        if is_last or not len(ends):
            leaders = rank(ranking, torch.cat([leaders, polish(values, self.space, leaders[:1])]))
        return torch.cat([leaders, ranked[1:]])

    def _by_intervals(self, measures: Measures, level: float, ranked: Tensor) -> Tensor:
        """Rank designs from all over the space, and of rising cost among those that look safe."""
        n = ANSWERING.last_resort
        ranks = np.unique(np.geomspace(4, max(len(ranked), 4), 2 * n).astype(int) - 1)
        others = self.space.spread(n, self.seed), by_mean(measures, self.space)[:1]
        X = torch.cat([ranked[ranks[ranks < len(ranked)].tolist()], *others])
        alphas = np.array([[alpha] for _, alpha in self.requirements])
        shortfalls = (alphas - self._lower_limits(measures, X, level)) / self._allowances[:, None]
        return X[np.lexsort([self.costs(X).cpu().numpy(), shortfalls.max(axis=0).clip(0)]).tolist()]

    def _lower_limits(self, measures: Measures, X: Tensor, level: float) -> np.ndarray:
        """The `requirements x n` lower ends of the intervals of `n x d_x` designs."""
        accuracy = FINE if len(X) == 1 else COARSE
        ends = [measures.summed(own)(X, level, accuracy).lower for own in self._groups]
        return torch.stack(ends).double().cpu().numpy()

    def _by_cost(self, beliefs: Sequence[Belief], caution: float, limits: Any = None) -> Ranking:
        """Deb's feasibility rule: rank by the violation of the limits, and then by cost.

        Args:
            beliefs: One for each requirement.
            caution: How many times its spread to add to a failure probability.
            limits: The failure probabilities to allow, if not those of the goal.
        """
        pairs = list(zip(beliefs, self._allowances if limits is None else limits, strict=True))

        def keys(X: Tensor) -> Tensor:
            excess = X.new_zeros(len(X))
            for belief, limit in pairs:
                failure, mean = _failures(belief, X, caution)
                excess += (failure.clamp_min(1e-300) / limit).log().clamp_min(0)
                if (hopeless := mean < 1e-9).any():  # The linear sum is flat here.
                    excess[hopeless] += (-belief.design_chances(X[hopeless], LOG).passing).log1p()
            return -torch.stack([excess, self.costs(X)], dim=-1)

        return keys


def _failures(
    belief: Belief, X: Tensor, caution: float, estimate: Estimator = Belief.tight_estimate
) -> tuple[Tensor, Tensor]:
    """The `n` nominal failure probabilities with `caution` times their spread, and the means."""
    mean, variance = estimate(belief, X)
    return 1 - belief.layout.rho / 2 - mean + caution * variance.sqrt(), mean
