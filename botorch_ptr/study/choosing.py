"""Which design to recommend, and on which points of w to report."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.optim.ranking import best_design
from botorch_ptr.problem.designs import count
from botorch_ptr.problem.variables import Columns, stack, take
from botorch_ptr.study.costs import by_cost, costs_of
from botorch_ptr.study.explore import by_score, explore
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.measures import Measures
from botorch_ptr.study.tails import RARE, expects_rare_failures

_FINALISTS, _FOCUS = 24, 8
_MAX_CORRECTIONS = 6
# A design that uses this much of a limit leaves nothing worth saving.
_CLOSE_ENOUGH = 0.9


class Choice(NamedTuple):
    """One design, and the measures to report it with."""

    design: Columns
    measures: Measures


@torch.no_grad()
def most_reliable(fit: Fit) -> Choice:
    """The design with the highest mean."""
    measures = Measures(fit)
    ranked = _by_mean(measures)
    leader = fit.features(take(ranked, [0]))
    rare = fit.question.conditions.support is None and measures.quick()(leader).mean > 1 - RARE
    if rare and not fit.question.requirements:
        ranked = _by_mean(Measures(fit, True, leader))
        measures = Measures(fit, True, fit.features(take(ranked, [0])))
    elif expects_rare_failures(fit.question):
        measures = _along_the_border(fit)
    # Ranks that spread out, so that the finalists are not all neighbours of the leader.
    n = count(ranked)
    spread = np.geomspace(1, min(n, 8 * _FINALISTS), _FINALISTS // (1 + 2 * measures.in_the_tails))
    finalists = take(ranked, np.union1d(spread.astype(int) - 1, np.arange(min(n, 6))))
    finalists = fit.question.designs.tidy(finalists)
    X = fit.features(finalists)
    winner, _ = best_design(MomentScorer(measures.full().belief, UpperLimit()), X)
    return Choice(take(finalists, [int((winner == X).all(dim=-1).int().argmax())]), measures)


@torch.no_grad()
def cheapest(fit: Fit, requirements: Sequence[tuple[list[str], float]], level: float) -> Choice:
    """The cheapest design whose intervals lie above every α, or else the nearest one.

    Intervals are too slow to search with. So it searches by the most probable model, and corrects
    that model's limits by the intervals of what it finds.
    """
    allowed = np.array([fit.question.allowance(alpha) for _, alpha in requirements])
    rare = fit.question.conditions.support is None and allowed.min() < RARE

    def search(measures: Measures, limits: np.ndarray, start: Columns | None) -> Columns:
        measure = measures.quick if start is None else measures.fine
        beliefs = [measure(names).belief for names, _ in requirements]
        ranking = by_cost(fit, list(zip(beliefs, limits, strict=True)), caution=1.0)
        if start is None:
            return explore(fit, ranking, fit.seed, _effort(fit), rounds=10, brood=24)
        return explore(fit, ranking, fit.seed, 0, rounds=6, brood=10, start=take(start, slice(4)))

    ranked = search(Measures(fit, rare), allowed, None)
    measures = Measures(fit, rare, fit.features(take(ranked, [0])))
    found: list[tuple[float, float, int, Columns]] = []

    def judge(ranked: Columns) -> np.ndarray:
        """Note the leader, and return the share of each allowance that its interval reaches."""
        X = fit.features(design := fit.question.designs.tidy(take(ranked, [0])))
        lower = [
            float(measures.full(own).credible_interval(X, level).lower) for own, _ in requirements
        ]
        used = (1 - fit.question.conditions.rho / 2 - np.array(lower)).clip(1e-300) / allowed
        found.append((max(math.log(used.max()), 0), float(costs_of(fit, X)), len(found), design))
        return used

    limits = 0.8 * allowed
    for attempt in range(_MAX_CORRECTIONS):
        used = judge(ranked := search(measures, limits, ranked))
        if used.max() <= 1 and (used.max() > _CLOSE_ENOUGH or attempt >= 2):
            break
        tighter, looser = 0.93 / used ** (1 + attempt / 2), np.minimum(0.97 / used, 1.2)
        limits = limits * np.where(used > 1, tighter, looser)
        if used.max() > 1.5:  # Small steps may not get there.
            ranked = search(measures, limits, None)
    if min(found)[0] > 0:  # The most probable model misled us, so ask the intervals themselves.
        judge(_cheapest_by_intervals(measures, requirements, level))
    return Choice(min(found)[-1], measures)


def _cheapest_by_intervals(
    measures: Measures, requirements: Sequence[tuple[list[str], float]], level: float
) -> Columns:
    fit = measures.fit
    designs = stack(
        [fit.question.designs.sample(_FINALISTS, fit.seed), take(_by_mean(measures), [0])]
    )
    X, shortfall = fit.features(designs), np.zeros(count(designs))
    for names, alpha in requirements:
        lower = measures.full(names).credible_interval(X, level).lower.cpu().numpy()
        shortfall = np.maximum(shortfall, (alpha - lower) / fit.question.allowance(alpha))
    return take(designs, np.lexsort([costs_of(fit, X).cpu().numpy(), shortfall]))


def _by_mean(measures: Measures) -> Columns:
    ranking = by_score(MomentScorer(measures.quick().belief, UpperLimit()))
    return explore(measures.fit, ranking, measures.fit.seed, _effort(measures.fit), rounds=7)


def _along_the_border(fit: Fit) -> Measures:
    designs = fit.question.designs
    alpha = max((alpha for _, alpha in fit.question.requirements), default=0.5)
    X = fit.features(designs.sample(256, fit.seed))
    failures = 1 - fit.question.conditions.rho / 2 - Measures(fit, True).quick()(X).mean
    distances = (failures.clamp_min(1e-300) / fit.question.allowance(alpha)).log().abs()
    return Measures(fit, True, X[distances.argsort()[:_FOCUS]])


def _effort(fit: Fit) -> int:
    listed = fit.question.designs.listed
    return 256 if listed is None else count(listed)
