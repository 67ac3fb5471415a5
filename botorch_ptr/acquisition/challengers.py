"""A look-ahead that settles the contest between the leading design and its challengers."""

from dataclasses import replace

import torch
from torch import Tensor

from botorch_ptr.acquisition.lookahead import PTRKnowledgeGradient, Stakes, expected_excess
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.intervals import joint_draws

_DRAWS, _CELLS = 512, 32
_OWN_SHARE = 0.05


class ChallengerLookahead(PTRKnowledgeGradient):
    """The share of the doubt about p(x) − p(leader) that a run removes, summed over challengers.

    Each challenger counts by the part of the expected regret for which it is the best design.
    Knowledge gradient ignores a design that no single run can lift past the leader, and so stays
    at a local optimum. This does not.
    """

    def _relevance(self, estimate: Estimate) -> Tensor:
        return expected_excess(estimate, estimate.mean.max()).sqrt()

    @torch.no_grad()
    def stakes(self, pending: Tensor) -> Stakes:
        stakes, generator = super().stakes(pending), torch.Generator().manual_seed(0)
        draws = joint_draws(self.measure.belief, stakes.designs, _CELLS, _DRAWS, generator)
        leader = stakes.estimate.mean.argmax(dim=0, keepdim=True)
        gaps = draws - draws[leader]
        regrets, winners = gaps.max(dim=0)
        blame = torch.zeros_like(stakes.shares).index_add(0, winners, regrets) / _DRAWS
        blame = blame + 1e-3 * blame.max() + 1e-30
        shares = blame / (gaps.var(dim=1) + 1e-3 * stakes.estimate.gamma2 + 1e-60)
        # The leader's own p(x) is worth knowing too, and with one design it is all there is.
        spread = stakes.estimate.gamma2[leader].sqrt() + 1e-30
        shares = shares.index_copy(0, leader, _OWN_SHARE / spread)
        relevance = blame.index_copy(0, leader, (blame.max() / 2).maximum(_OWN_SHARE * spread))
        return replace(stakes, relevance=relevance, shares=shares)

    def _gain(self, stakes: Stakes, runs: Tensor) -> Tensor:
        changes, chances = stakes.outlooks[0].changes(runs)
        leader = stakes.estimate.mean.argmax(dim=0, keepdim=True)
        gaps = (changes - changes[leader]).index_copy(0, leader, changes[leader])
        return stakes.shares @ (gaps.square() @ chances)
