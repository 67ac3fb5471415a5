"""A look-ahead that settles the contest between the leading design and its challengers."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_ptr.acquisition.lookahead import PTRKnowledgeGradient, Stakes, expected_excess
from botorch_ptr.measure.doubtful import doubtful_cells
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.intervals import joint_draws
from botorch_ptr.tuning import INTEGRATION, SUGGESTING


class ChallengerLookahead(PTRKnowledgeGradient):
    """The relative fall in the variance of p(x) − p(leader), summed over challengers.

    Each challenger counts by the part of the expected regret for which it is the best design.
    Knowledge gradient ignores a design that no single run can lift past the leader, and so stays
    at a local optimum. This does not.
    """

    def _relevance(self, estimate: Estimate) -> Tensor:
        return expected_excess(estimate, estimate.mean.max()).sqrt()

    @torch.no_grad()
    def stakes(self, pending: Tensor) -> Stakes:
        stakes, generator = super().stakes(pending), torch.Generator().manual_seed(0)
        n, own = SUGGESTING.regret_draws, SUGGESTING.leader_share
        # The draws leave pending runs out, so they can use the outlook's surface only without any.
        belief, surface = self.measure.belief, None if len(pending) else stakes.outlooks[0].surface
        doubtful = doubtful_cells(belief, stakes.designs, SUGGESTING.regret_cells, surface)
        draws = joint_draws(belief, stakes.designs, doubtful, n, generator)
        leader = stakes.estimate.mean.argmax(dim=0, keepdim=True)
        gaps = draws - draws[leader]  # designs x draws
        regrets = gaps.amax(dim=0)
        # Draws often tie, and rounding must not pick their winner.
        winners = (gaps >= regrets - INTEGRATION.negligible).double().argmax(dim=0)
        # Split the expected regret by the design that is best in each draw, with a floor for all.
        regret_parts = torch.zeros_like(stakes.shares).index_add(0, winners, regrets) / n
        regret_parts = regret_parts + 1e-3 * regret_parts.max() + 1e-30
        shares = regret_parts / (gaps.var(dim=1) + 1e-3 * stakes.estimate.gamma2 + 1e-60)
        spread = stakes.estimate.gamma2[leader].sqrt() + 1e-30
        shares = shares.index_copy(0, leader, own / spread)
        relevance = regret_parts.index_copy(
            0, leader, (regret_parts.max() / 2).maximum(own * spread)
        )
        return replace(stakes, relevance=relevance, shares=shares)

    def _gain(self, stakes: Stakes, runs: Tensor) -> Tensor:
        changes, chances = stakes.outlooks[0].changes(runs)
        leader = stakes.estimate.mean.argmax(dim=0, keepdim=True)
        gaps = (changes - changes[leader]).index_copy(0, leader, changes[leader])
        return stakes.shares @ (gaps.square() @ chances)
