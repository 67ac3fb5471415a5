"""Choose x and w together, by a look-ahead."""

import torch
from torch import Tensor

from botorch_ptr.acquisition.lookahead import LookaheadAcquisitionFunction, Stakes
from botorch_ptr.measure.doubtful import draw_lots, priority_sample
from botorch_ptr.optim.spending import Spending
from botorch_ptr.second_stage import SecondStage
from botorch_ptr.tuning import SUGGESTING

# A gain this far below the designs' own doubt is rounding.
_NOTHING = 1e-9


def pick_jointly(
    acquisition: LookaheadAcquisitionFunction,
    stakes: Stakes,
    stage: SecondStage,
    pending: Tensor,
    designs: Tensor | None,
    share: float,
    spending: Spending | None = None,
) -> tuple[Tensor, Tensor] | None:
    """The best `1 x d` row and its value, or None if no run promises anything.

    It tries doubtful cells of the designs at stake, and then more cells near the best of those.

    Args:
        designs: Those that may be run, or None for the ones at stake.
        share: That of the usual number of cells to try.
        spending: With it, each cell is tried at every fidelity, and valued for its cost.
    """
    layout, outlook = stage.belief.layout, stakes.outlooks[0]
    X, promise = _runnable_designs(stakes, designs)
    is_known = designs is None and outlook.belief.snapshot is stage.belief.snapshot
    surface = outlook.surface if is_known else stage.belief.given(pending).moments(X)
    passing, failing = stage.belief.rule.chances(surface)
    weights = layout.weights if stage.runnable is None else layout.weights * stage.runnable
    sizes = promise[:, None] * weights * (passing * failing).sqrt().clamp_min(1e-12)
    sizes = sizes.masked_fill(stage.taken(X, pending), 0.0)
    lots = draw_lots(sizes.numel(), X.device, len(pending))
    runs = stage.belief.snapshot.training_rows

    def value_of(rows: Tensor) -> tuple[Tensor, Tensor]:
        """The best version of each of `k x d` rows, and its value."""
        if spending is None:
            return rows, acquisition.value(stakes, rows.unsqueeze(-2))
        earlier = pending if runs is None else torch.cat([runs, pending])
        options, costs = spending.options(layout, rows, earlier)
        values = acquisition.value(stakes, (flat := options.flatten(0, 1)).unsqueeze(-2))
        values = values.masked_fill(stage.are_taken(flat, pending), -torch.inf).view_as(costs)
        values, best = (values / costs).max(dim=0)
        return options.take_along_dim(best[None, :, None], dim=0)[0], values

    def attempt(sizes: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        cells, shares = priority_sample(sizes.flatten(), lots, round(share * count))
        rows, values = value_of(
            stage.runs(X[cells // layout.n_w], layout.points[cells % layout.n_w])
        )
        return cells, rows, values.masked_fill(shares == 0, -torch.inf)

    cells, rows, values = attempt(sizes, SUGGESTING.candidates)
    if sizes.numel() > len(cells):
        leaders = rows[values.topk(SUGGESTING.leading_candidates).indices]
        if layout.fidelity_columns:
            leaders[:, layout.fidelity_columns] = layout.top_fidelities
        nearby = _closeness(layout.grid(X), leaders) * sizes.flatten().index_fill(0, cells, 0.0)
        _, more, their_values = attempt(nearby, SUGGESTING.nearby_candidates)
        rows, values = torch.cat([rows, more]), torch.cat([values, their_values])
    value, best = values.max(dim=0, keepdim=True)
    if not value > _NOTHING * stakes.estimate.gamma2.max().sqrt().clamp_min(1e-12):
        return None
    return rows[best], value


def _runnable_designs(stakes: Stakes, designs: Tensor | None) -> tuple[Tensor, Tensor]:
    """The runnable design nearest to each one at stake, and its tempered relevance."""
    promise = (stakes.relevance / stakes.relevance.max()).sqrt().clamp_min(1e-3)
    if designs is None:
        return stakes.designs, promise
    span = (designs.amax(dim=0) - designs.amin(dim=0)).clamp_min(1e-300)
    return designs[torch.cdist(stakes.designs / span, designs / span).argmin(dim=-1)], promise


def _closeness(cells: Tensor, leaders: Tensor) -> Tensor:
    """A Student-t kernel from `n_x x n_w x d` cells to the nearest leader, flattened."""
    rows = cells.flatten(end_dim=1)
    spread = rows.std(dim=0).clamp_min(1e-300)
    distances = torch.cdist(rows / spread, leaders / spread).amin(dim=-1)
    return (0.25 + distances.square()) ** -min(rows.shape[-1] / 2 + 1, 8)
