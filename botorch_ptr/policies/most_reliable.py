"""The design with the highest p(x)."""

from dataclasses import replace

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ptr.acquisition.challengers import ChallengerLookahead
from botorch_ptr.acquisition.lookahead import expected_excess
from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.checks import upload
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.doubtful import draw_lots, priority_sample
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.intervals import regret_limit
from botorch_ptr.measure.measures import Measures
from botorch_ptr.optim.evolution import evolve
from botorch_ptr.optim.gradients import climb_from
from botorch_ptr.optim.polishing import polish
from botorch_ptr.optim.search import best_design, best_first, by_score
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.policies.answers import Precision
from botorch_ptr.policies.base import Choice, Policy
from botorch_ptr.policies.plan import Plan, Probing
from botorch_ptr.policies.step import Step
from botorch_ptr.posterior.tiles import search_breadth
from botorch_ptr.tuning import ANSWERING, INTEGRATION, SUGGESTING, Budget


class MostReliable(Policy):
    """Runs settle the contest between the leader and its challengers. Precision bounds regret."""

    def choose(self, level: float = ANSWERING.level) -> Choice:
        return super().choose()  # The highest mean does not depend on the level.

    def _plan(self, step: Step) -> Plan:
        (designs, failure), probing = _contenders(step), None
        if self.expects_rare_failures or (failure < INTEGRATION.rare and self.can_resample):
            step = step.in_the_tails(designs[:1])
            designs, failure = _contenders(step)
            probing = Probing(step, designs[:1], failure)
        effort = SUGGESTING.effort if len(designs) > 1 else SUGGESTING.effort_for_one
        return Plan(step, probing, ChallengerLookahead, choices=designs, effort=effort)

    def _choose(self, level: float) -> Choice:
        ranked, measures = self._shortlist()
        if len(ranked) == 1:
            return Choice(self.space.settable(ranked), measures)
        # Log-spaced ranks, so that the finalists are not all neighbors of the leader.
        n, count = len(ranked), ANSWERING.finalists // (3 if measures.in_the_tails else 1)
        spread = np.geomspace(1, min(n, 8 * ANSWERING.finalists), count).astype(int) - 1
        places = upload(np.union1d(spread, np.arange(min(n, 6))), ranked.device)
        finalists = self.space.settable(ranked[places])
        is_costly = len(finalists) > INTEGRATION.few_designs and search_breadth(ranked.device) == 1
        if is_costly and measures.table is not None:
            means = measures.table.means(finalists)
            last = means.topk(ANSWERING.exact_finalists).values[-1]
            finalists = finalists[means >= last - INTEGRATION.negligible]
        scorer = MomentScorer(measures.full().belief, UpperLimit())
        return Choice(best_design(scorer, finalists)[0], measures)

    def _shortlist(self) -> tuple[Tensor, Measures]:
        """Designs in the order of their means, and the measures to report with."""
        ranked = by_mean(self.measures, self.space)
        if not self.can_resample:
            return ranked, self.measures
        mean, bound = torch.cat(self.measures.quick().belief.tight_estimate(ranked[:1])).tolist()
        if mean <= 1 - INTEGRATION.rare and not self.expects_rare_failures:
            if len(ranked) == 1 or INTEGRATION.typical_deviation * bound**0.5 > INTEGRATION.sure:
                return ranked, self.measures
            measures = replace(self.measures, dense=True)
            return torch.cat([self._polished(measures, ranked[:1]), ranked]), measures
        if len(ranked) == 1:
            return ranked, replace(self.measures, focus=ranked)
        ranked = by_mean(replace(self.measures, focus=ranked[:1]), self.space)
        measures = replace(self.measures, focus=ranked[:1])
        for _ in range(ANSWERING.refocusings):
            ranked = torch.cat([self._polished(measures, ranked[:1]), ranked])
            measures = replace(measures, focus=ranked[:1])
        return ranked, measures

    def _polished(self, measures: Measures, start: Tensor) -> Tensor:
        belief = measures.fine().belief
        top = climb_from(belief.smooth_log_odds, self.space, start, ANSWERING.climbing_steps)
        if len(top):
            return top
        return polish(lambda X: belief.design_chances(X, LOG).failing, self.space, start)

    @torch.no_grad()
    def precision(self, level: float = ANSWERING.level) -> Precision:
        confidence = f"with {100 * level:g}% confidence"
        if self.choose().design.numel() == 0:
            lower, upper = map(float, self.recommend(level).interval)
            return Precision(
                upper - lower, f"The interval is {upper - lower:.2g} wide, {confidence}."
            )
        gap = self._regret(1 - level)
        return Precision(
            gap, f"The recommended design is within {gap:.2g} of the best, {confidence}."
        )

    def _regret(self, tail: float) -> float:
        best, measures = self.choose()
        quick, belief = measures.quick().belief, measures.full().belief
        hopeful = by_score(MomentScorer(quick, UpperLimit(beta=1.0)))
        pool = evolve(hopeful, self.space, self.seed, Budget(first=256))
        tops = climb_from(quick.smooth_log_odds, self.space, pool, ANSWERING.climbing_steps)
        estimate = quick.tight_estimate(pool := torch.cat([tops, pool]))
        excess = _generous_excess(estimate)
        lots = draw_lots(len(pool), pool.device)
        some = pool[priority_sample(excess.sqrt() + 1e-100, lots, ANSWERING.rivals)[0]]
        screened = (measures.table or belief).tight_estimate(some)
        closer = expected_excess(screened, belief.estimate(best).mean)
        challengers = some[closer.topk(min(ANSWERING.challengers, len(some))).indices]
        rivals = torch.cat([best, challengers[(challengers != best).any(dim=-1)]])
        far = _take(pool, _long_shots(self.space, pool, excess, rivals, ANSWERING.long_shots))
        draw_apart = None if measures.table is None else measures.table.draw_apart
        return float(
            regret_limit(belief, rivals, far, tail, self.space.choices is None, draw_apart)
        )


def by_mean(measures: Measures, space: DesignSpace) -> Tensor:
    """Designs in the order of their means under the quick measure."""
    scorer = MomentScorer(measures.quick().belief, UpperLimit())
    final = measures.search is measures.report and not measures.in_the_tails
    return best_first(scorer, space, measures.seed, ANSWERING.search, only_best=final)


def _contenders(step: Step) -> tuple[Tensor, float]:
    """The leader and the designs that may beat it, and the leader's failure probability."""
    belief, seen = step.belief(), []

    def hopeful(X: Tensor) -> Tensor:
        seen.append((X, *(estimate := belief.tight_estimate(X))))
        return (estimate.mean + estimate.gamma2.sqrt()).unsqueeze(-1)

    ranked = step.evolve(hopeful, SUGGESTING.contenders)
    tops = climb_from(belief.smooth_log_odds, step.space, ranked, SUGGESTING.climbing_steps)
    if len(tops):
        hopeful(tops)
    X, means, variances = map(torch.cat, zip(*seen, strict=True))
    failure = 1 - (highest := float(means.max()))
    if len(X) == 1:
        return X, failure
    if not 1e-9 < highest < 1 - 1e-12:
        # The means have rounded to 0 or 1, so rank in logarithms.
        ranked = step.evolve(by_score(MomentScorer(belief, UpperLimit(2.0))), Budget())
        return ranked[: SUGGESTING.pool], failure
    return _leader_and_challengers(step.space, X, Estimate(means, variances)), failure


def _leader_and_challengers(space: DesignSpace, X: Tensor, estimate: Estimate) -> Tensor:
    """A few of `n x d_x` designs, with the leader first.

    A sample by promise alone holds little but the leader's neighbors, so a second peak would never
    get a run. Some places go to long shots instead.
    """
    X, copies = X.unique(dim=0, return_inverse=True)
    lowest = X.new_full((len(X),), -torch.inf)
    estimate = Estimate(*(lowest.scatter_reduce(0, copies, part, "amax") for part in estimate))
    sizes = expected_excess(estimate, estimate.mean.max()).sqrt() + 1e-100
    sample = priority_sample(sizes, draw_lots(len(X), X.device), places := SUGGESTING.rivals)[0]
    close = list(dict.fromkeys(torch.cat([estimate.mean.argmax()[None], sample]).tolist()))
    rivals = close[: places - SUGGESTING.long_shots]
    far = _long_shots(space, X, _generous_excess(estimate), _take(X, rivals), SUGGESTING.long_shots)
    return _take(X, list(dict.fromkeys(rivals + far + close))[:places])


def _take(X: Tensor, positions: list[int]) -> Tensor:
    return X[upload(np.array(positions, dtype=int), X.device)]


def _generous_excess(estimate: Estimate) -> Tensor:
    """With twice the deviation, as p(x) has a longer tail than a normal where runs are few."""
    return expected_excess(Estimate(estimate.mean, 4 * estimate.gamma2), estimate.mean.max())


def _long_shots(
    space: DesignSpace, X: Tensor, promise: Tensor, rivals: Tensor, most: int
) -> list[int]:
    """Farthest-point sampling of `n x d_x` designs. Their small chances of winning add up."""
    # One transfer, as each makes the host wait for the device.
    parts = space.scaled(X), space.scaled(rivals), promise
    flat = torch.cat([part.flatten() for part in parts]).cpu().numpy()
    points, taken = np.split(flat[: -len(X)].reshape(-1, X.shape[1]), [len(X)])
    weights = (flat[-len(X) :] + 1e-100) ** 0.1
    gaps, chosen = cdist(points, taken).min(axis=1), list[int]()
    while len(chosen) < most and (apart := gaps > ANSWERING.long_shot_gap).any():
        chosen.append(int((weights * gaps * apart).argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen
