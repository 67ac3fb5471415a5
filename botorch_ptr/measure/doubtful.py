"""The cells whose verdict is in doubt, or a weighted sample of them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LOG
from botorch_ptr.posterior.base import Moments
from botorch_ptr.tuning import INTEGRATION

# A smaller chance of failing may have been cut off.
_UNDERFLOW = 1e-250


class Doubtful(NamedTuple):
    """The cells in doubt at each of `n_x` designs.

    Attributes:
        mean: The mean of p(x).
        likely: The nominal p(x) if each cell has its baseline.
        grain: The variance of the sum over w, divided by the failure probability.
        n_cells: The number of cells in doubt, which come first.
        cells: The `n_x x k` positions of the cells' points.
        stakes: Their weights in p(x), with those of the cells that they stand for.
        baselines: Their likelier verdicts, or their chances of passing where scatter decides.
    """

    mean: Tensor
    likely: Tensor
    grain: Tensor
    n_cells: Tensor
    cells: Tensor
    stakes: Tensor
    baselines: Tensor

    def at(self, designs: Tensor | slice) -> "Doubtful":
        """Those of some of the designs."""
        return Doubtful(*(part[designs] for part in self))

    def first(self, k: int) -> "Doubtful":
        """The same with only the first `k` cells of each design."""
        return Doubtful(*(part[:, :k] if part.ndim > 1 else part for part in self))

    def draws(self, changes: Tensor) -> Tensor:
        """Turn `n_x x k x n` changes from the cells' baselines into `n_x x n` draws of p(x)."""
        return (self.likely.unsqueeze(-1) + (self.stakes.unsqueeze(-2) @ changes)[:, 0]).clamp(0, 1)


def draw_lots(n: int, device: torch.device, seed: int = 0) -> Tensor:
    """`n` uniform numbers in (0, 1] for `priority_sample`."""
    generator = torch.Generator().manual_seed(seed)
    lots = 1 - torch.rand(n, generator=generator, dtype=torch.float64, device="cpu")
    return upload(lots, device)


def priority_sample(sizes: Tensor, lots: Tensor, k: int) -> Sequence[Tensor]:
    """Sample `k` of the last dimension's items by size. Returns positions and inverse chances.

    Weighted sums over the chosen items are unbiased (Duffield, Lund and Thorup, 2007), and exact
    if at most `k` sizes are above zero. An item of size zero stands for none.
    """
    k = min(k, sizes.shape[-1])
    priorities, chosen = torch.nn.functional.pad(sizes / lots, (0, 1), value=-1.0).topk(k + 1)
    own = sizes.gather(-1, chosen[..., :k])
    return chosen[..., :k], torch.where(own > 0, (priorities[..., k:] / own).clamp_min(1), 0.0)


def doubtful_cells(
    belief: Belief, X: Tensor, most: int, moments: Sequence[Moments] | None = None
) -> Doubtful:
    """At most `most` cells of each of `n_x x d_x` designs, whose moments may be known."""
    lots = draw_lots(belief.layout.n_w, X.device)
    if moments is not None:
        return _choose(belief, X, moments, lots, most)

    def tile(some: Tensor) -> Doubtful:
        return _choose(belief, some, belief.deciding_moments(some), lots, most)

    return Doubtful(*belief.reduce(X, tile))


def _choose(
    belief: Belief, X: Tensor, moments: Sequence[Moments], lots: Tensor, most: int
) -> Doubtful:
    layout, weights, chances = belief.layout, belief.layout.weights, belief.rule.chances(moments)
    verdicts, risks = chances.passing > chances.failing, torch.minimum(*chances).nan_to_num()
    sizes = risks = risks * (risks > INTEGRATION.settled)
    baselines = verdicts.double()
    if belief.has_scatter:
        doubt = belief.doubt(X, moments, chances).nan_to_num()
        scattered = 2 * doubt < chances.passing * chances.failing
        baselines = chances.passing.where(scattered, baselines)
        sizes, risks = doubt.where(scattered, risks), risks * ~scattered
    cells, shares = priority_sample(weights * sizes.sqrt(), lots, most)
    stakes = weights[cells] * shares
    for side in (verdicts, ~verdicts):  # A ratio estimator gives draws the exact mean.
        own = (risks * side).gather(-1, cells)
        ratio = ((risks * side) @ weights / (stakes * own).sum(dim=-1)).nan_to_num(1).clamp(0.5, 2)
        stakes = torch.where(own > 0, stakes * ratio.unsqueeze(-1), stakes)
    return Doubtful(
        layout.probability(chances.passing),
        layout.nominal_probability(baselines),
        _grain(belief, moments, chances.failing),
        (shares > 0).sum(dim=-1),
        cells,
        stakes,
        baselines.gather(-1, cells),
    )


def _grain(belief: Belief, moments: Sequence[Moments], failing: Tensor) -> Tensor:
    weights = belief.layout.weights
    if not belief.layout.sampling.weighted:
        return weights.mean().expand(moments[0].mean.shape[-2])
    shares = failing * weights
    if (shares.sum(dim=-1) < _UNDERFLOW).any():  # Then the points that come nearest to it count.
        shares = (belief.rule.chances(moments, LOG).failing + weights.log()).softmax(dim=-1)
    grain = shares @ weights / shares.sum(dim=-1)
    if (repeats := getattr(belief.layout.sampling.of_the_sum, "repeats", 1)) == 1:
        return grain
    sums = repeats * (failing * weights).unflatten(-1, (repeats, -1)).sum(dim=-1)
    binomial = (sums.mean(dim=-1) * (1 - sums.mean(dim=-1))).clamp_min(1e-300)
    measured = INTEGRATION.repeats_factor**2 * sums.var(dim=-1) / repeats / binomial
    # Repeats may agree by chance, but each can be off by one point.
    floor = grain / (1 + binomial / grain.clamp_min(1e-300) / repeats)
    return measured.clamp_max(1).maximum(floor).clamp_min(1e-300)
