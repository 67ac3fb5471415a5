"""The cells whose verdict is in doubt, or a weighted sample of them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LOG
from botorch_ptr.posterior.base import Moments
from botorch_ptr.tuning import INTEGRATION


class Doubtful(NamedTuple):
    """The cells in doubt at each of `n_x` designs.

    Attributes:
        mean: The mean of p(x).
        likely: The nominal p(x) if each cell has its likelier verdict.
        grain: The typical weight of a failing point.
        n_cells: The number of cells in doubt, which come first.
        cells: The `n_x x k` positions of the cells' points.
        stakes: What overturning each one adds to p(x). It is negative for a likely pass.
    """

    mean: Tensor
    likely: Tensor
    grain: Tensor
    n_cells: Tensor
    cells: Tensor
    stakes: Tensor

    def draws(self, passing: Tensor) -> Tensor:
        """Turn `n_x x j x n` drawn verdicts of the first `j` cells into `n_x x n` draws of p(x)."""
        stakes = self.stakes[:, : passing.shape[1]]
        overturned = (passing - (stakes < 0).double().unsqueeze(-1)).abs()
        return (self.likely.unsqueeze(-1) + (stakes.unsqueeze(-2) @ overturned)[:, 0]).clamp(0, 1)


def draw_lots(n: int, device: torch.device, seed: int = 0) -> Tensor:
    """`n` uniform numbers in (0, 1] for `priority_sample`."""
    generator = torch.Generator().manual_seed(seed)
    return (1 - torch.rand(n, generator=generator, dtype=torch.float64, device="cpu")).to(device)


def priority_sample(sizes: Tensor, lots: Tensor, k: int) -> Sequence[Tensor]:
    """Sample `k` of the last dimension's items by size. Returns positions and inverse chances.

    Weighted sums over the chosen items are unbiased (Duffield, Lund and Thorup, 2007), and exact
    if at most `k` sizes are above zero. An item of size zero stands for none.
    """
    k = min(k, sizes.shape[-1])
    priorities, chosen = torch.nn.functional.pad(sizes / lots, (0, 1), value=-1.0).topk(k + 1)
    own = sizes.gather(-1, chosen[..., :k])
    return chosen[..., :k], torch.where(own > 0, (priorities[..., k:] / own).clamp_min(1), 0.0)


def doubtful_cells(belief: Belief, X: Tensor, most: int) -> Doubtful:
    """At most `most` cells of each of `n_x x d_x` designs."""
    lots = draw_lots(belief.layout.n_w, X.device)

    def tile(some: Tensor) -> Doubtful:
        return _choose(belief, belief.moments(some), lots, most)

    return Doubtful(*belief.reduce(X, tile))


def _choose(belief: Belief, moments: Sequence[Moments], lots: Tensor, most: int) -> Doubtful:
    layout, weights, chances = belief.layout, belief.layout.weights, belief.rule.chances(moments)
    verdicts, risks = chances.passing > chances.failing, torch.minimum(*chances).nan_to_num()
    risks = risks * (risks > INTEGRATION.settled)
    cells, shares = priority_sample(weights * risks.sqrt(), lots, most)
    stakes = weights[cells] * shares
    for side in (verdicts, ~verdicts):  # A ratio estimator gives draws the exact mean.
        own = side.gather(-1, cells)
        sampled = (stakes * own * risks.gather(-1, cells)).sum(dim=-1)
        ratio = ((risks * side) @ weights / sampled).nan_to_num(1).clamp(0.5, 2)
        stakes = torch.where(own, stakes * ratio.unsqueeze(-1), stakes)
    stakes = torch.where(verdicts.gather(-1, cells), -stakes, stakes)
    mean = layout.probability(chances.passing)
    likely = layout.nominal_probability(verdicts.double())
    return Doubtful(mean, likely, _grain(belief, moments), (shares > 0).sum(dim=-1), cells, stakes)


def _grain(belief: Belief, moments: Sequence[Moments]) -> Tensor:
    weights = belief.layout.weights
    if not belief.layout.sampling.weighted:
        return weights.mean().expand(moments[0].mean.shape[-2])
    # In logarithms, so that where no point fails, those that come nearest to it count.
    failing = belief.rule.chances(moments, LOG).failing
    return (failing + weights.log()).softmax(dim=-1) @ weights
