"""The default strategy."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from botorch_ptr.acquisition.challengers import ChallengerLookahead
from botorch_ptr.acquisition.cost import PTRCostLookahead
from botorch_ptr.acquisition.lookahead import (
    Effort,
    LookaheadAcquisitionFunction,
    PTRLevelSetLookahead,
    expected_excess,
    misclassification,
)
from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.errors import NothingLeftError
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.optim.two_stage import optimize_two_stage
from botorch_ptr.problem.goals import FindDesignSpace, MaximizeProbability, MinimizeCost
from botorch_ptr.study.costs import by_cost, costs_of
from botorch_ptr.study.explore import by_score
from botorch_ptr.study.search import Search
from botorch_ptr.study.strategies import BPTUCB, Strategy
from botorch_ptr.study.tails import RARE, expects_rare_failures

_POOL, _FOCUS, _EVEN_SAMPLE = 96, 6, 320
# With fewer expected errors in the even sample, it is too coarse to find what is still in doubt.
_ENOUGH_DOUBT = 0.3
_EFFORT = Effort(designs=24, points=48, nodes=12)
# One design can afford many more cells.
_EFFORT_FOR_ONE = Effort(designs=2, points=256, nodes=12)


@dataclass(frozen=True)
class Lookahead(Strategy):
    """Picks x and w together, by what the run may change about the answer."""

    @torch.no_grad()
    def suggest(self, search: Search) -> Tensor:
        if expects_rare_failures(search.fit.question):
            search = search.in_the_tails(None)
        search, acquisition = _BY_GOAL[type(search.goal)](search)
        try:
            return optimize_two_stage(acquisition, search.bounds, X_avoid=search.avoid)[0]
        except NothingLeftError:  # The designs at stake are used up, but others may not be.
            return BPTUCB().suggest(search)


def _for_the_best(search: Search) -> tuple[Search, LookaheadAcquisitionFunction]:
    designs, failure = _contenders(search)
    if failure < RARE and search.fit.question.conditions.support is None:
        search = search.in_the_tails(designs[:1])
        designs, _ = _contenders(search)
    effort = _EFFORT if len(designs) > 1 else _EFFORT_FOR_ONE
    fit = search.model, search.environment, search.specs
    return search, ChallengerLookahead(*fit, designs, search.pending, effort=effort)


def _contenders(search: Search) -> tuple[Tensor, float]:
    """The leader and the designs that may beat it, and the leader's failure probability."""
    belief, seen = _belief(search), []

    def hopeful(X: Tensor) -> Tensor:
        seen.append((X, estimate := belief.tight_estimate(X)))
        # However doubtful a design is, it cannot gain more than all of its failures.
        hope = estimate.mean + estimate.gamma2.sqrt().minimum(0.9 * (1 - estimate.mean))
        return hope.unsqueeze(-1)

    designs = search.explore(hopeful, first=96, rounds=3, brood=24)
    if not seen:
        return designs, 1 - float(belief.estimate(designs).mean)
    X = torch.cat([X for X, _ in seen])
    means, variances = map(torch.cat, zip(*(e for _, e in seen), strict=True))
    if not 1e-9 < means.max() < 1 - 1e-12:
        return search.explore(by_score(MomentScorer(belief, UpperLimit(2.0))))[:_POOL], 1 - float(
            means.max()
        )
    leader = X[means.argmax(dim=0, keepdim=True)]
    excess = expected_excess(Estimate(means, variances), means.max())
    others = X[excess.argsort(descending=True)[:_POOL]].unique(dim=0)
    return torch.cat([leader, others[(others != leader).any(dim=-1)]]), 1 - float(means.max())


def _for_a_design_space(search: Search) -> tuple[Search, LookaheadAcquisitionFunction]:
    belief, ((_, alpha),) = _belief(search), search.fit.question.requirements

    def doubt(X: Tensor) -> Tensor:
        estimate = belief.tight_estimate(X)
        return torch.stack([misclassification(estimate, alpha), -(estimate.mean - alpha).abs()], -1)

    # An even sample weighs each border by the volume in doubt. A search would crowd the known ones.
    designs = search.sample_designs(_EVEN_SAMPLE)
    doubts, order = doubt(designs)[:, 0].topk(min(_POOL, len(designs)))
    if search.choices is None and doubts.sum() >= _ENOUGH_DOUBT:
        designs = designs[order]
    else:
        designs = search.explore(doubt, first=192, rounds=2, brood=32)[:_POOL]
    if expects_rare_failures(search.fit.question):
        search = search.in_the_tails(designs[:: max(len(designs) // (2 * _FOCUS), 1)][:_FOCUS])
    fit = search.model, search.environment, search.specs, alpha
    return search, PTRLevelSetLookahead(*fit, designs, search.pending, effort=_EFFORT)


def _for_the_cheapest(search: Search) -> tuple[Search, LookaheadAcquisitionFunction]:
    fit, requirements = search.fit, search.fit.question.requirements
    limits = [
        (_belief(search, names), fit.question.allowance(alpha)) for names, alpha in requirements
    ]
    hopeful = search.explore(by_cost(fit, limits, caution=-0.3), first=64, rounds=2, brood=16)
    careful = search.explore(by_cost(fit, limits, caution=0.3), first=32, rounds=6, brood=16)
    designs = torch.cat([careful[:32], careful[32::4], hopeful[:32]]).unique(dim=0)
    if expects_rare_failures(fit.question):
        search = search.in_the_tails(torch.cat([careful[:2], hopeful[:1]]))
    levels = [alpha for _, alpha in requirements]
    # With a level for each spec, broken parts get the strictest one.
    each = levels + [max(levels)] * (len(search.specs) - len(levels))
    arguments = search.model, search.environment, search.specs, each if levels[1:] else levels[0]
    costs = costs_of(fit, designs)
    return search, PTRCostLookahead(*arguments, costs, designs, search.pending, effort=_EFFORT)


def _belief(search: Search, names: list[str] | None = None) -> Belief:
    model, specs = search.fit.search_model(names)
    return PTRMeasure(model, search.environment, specs).belief.given(search.pending)


_BY_GOAL: dict[type, Callable[[Search], tuple[Search, LookaheadAcquisitionFunction]]] = {
    MaximizeProbability: _for_the_best,
    FindDesignSpace: _for_a_design_space,
    MinimizeCost: _for_the_cheapest,
}
