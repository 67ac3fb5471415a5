"""What further runs would do to the mean of p(x), without fantasy models.

A run at c moves μ by s Z and lowers σ² by s², where Z is standard normal and
s = cov(·, c) / √(σ²(c) + noise) (Chevalier, Ginsbourger and Emery, 2014). The members of an
ensemble are updated one by one, and keep their weights.
"""

import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment.quadrature import normal_nodes
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import Update
from botorch_ptr.measure.doubtful import doubtful_cells
from botorch_ptr.posterior.base import Moments
from botorch_ptr.posterior.linalg import EPS, cholesky, rounding_jitter
from botorch_ptr.posterior.tiles import map_tiles


class Outlook:
    """The cells of some designs, ready to be updated.

    Args:
        belief: The fit, with any pending runs.
        X: `n_x x d_x` designs.
        n_cells: The most doubtful cells to keep for each design.
        n_nodes: The number of values of one result to integrate over.
        surface: Each block's moments on all cells of `X`, if they are known already.
    """

    def __init__(
        self,
        belief: Belief,
        X: Tensor,
        n_cells: int,
        n_nodes: int,
        surface: list[Moments] | None = None,
    ) -> None:
        self.belief, self.surface = belief, surface or belief.moments(X)
        self._designs, self._n_cells, self._n_nodes = X, n_cells, n_nodes
        doubtful = doubtful_cells(belief, X, n_cells, self.surface)
        cells, self._weights = doubtful.cells, doubtful.stakes
        self._rows = belief.layout.join(X.unsqueeze(-2), belief.layout.points[cells])
        self._moments = [
            Moments(*(part.gather(-1, cells.expand(*part.shape[:2], -1, -1)) for part in block))
            for block in self.surface
        ]
        rows = self._rows.flatten(0, 1)
        self._covariances = [belief.against(i, rows) for i in range(len(self.surface))]

    def given(self, pending: Tensor) -> "Outlook":
        """The same with one more pending run, the last, which is a rank-one update."""
        belief = self.belief.given(pending)
        surface = belief.shrink(self._designs, self.surface, skip=len(pending) - 1)
        return Outlook(belief, self._designs, self._n_cells, self._n_nodes, surface)

    def changes(self, runs: Tensor) -> tuple[Tensor, Tensor]:
        """How `b x q x d` runs may change each design's mean.

        Returns:
            The `n_x x b x nodes` changes, and the nodes' probabilities.
        """
        belief, (b, q) = self.belief, runs.shape[:2]
        sizes = [len(block.outputs) for block in belief.snapshot.blocks]
        rule = normal_nodes(q * max(sum(sizes), 1), self._n_nodes)
        nodes, chances = (upload(part, runs.device) for part in rule)
        results = nodes.view(-1, q, len(nodes.T))[: sum(sizes)].split(sizes)
        whitenings = [self._whitening(i, runs) for i in range(len(sizes))]

        def update(i: int, designs: slice) -> Update:
            k = self._rows.shape[1]
            cells = slice(designs.start * k, designs.stop * k)
            shared = self._covariances[i](cells, runs.flatten(0, 1))
            # members x outputs x b x cells x q
            shifts = shared.unflatten(-1, (b, q)).transpose(-3, -2) @ whitenings[i]
            mean, variance = (p[:, :, None, designs].flatten(-2) for p in self._moments[i])
            left = (variance - shifts.square().sum(dim=-1)).maximum(1e-6 * variance)
            return Update(mean, left, shifts, results[i])

        def tile(designs: slice) -> tuple[Tensor]:
            rows = self._rows[designs]
            failing = belief.rule.failing_after(update(i, designs) for i in range(len(sizes)))
            failing = failing.unflatten(1, rows.shape[:2])
            return ((self._weights[designs].unsqueeze(-2) @ failing)[:, :, 0].transpose(0, 1),)

        members = max(block.posterior.scale.numel() for block in belief.snapshot.blocks)
        floats = self._rows.shape[1] * b * len(chances) * members
        (failing,) = map_tiles(tile, len(self._rows), floats, runs, dim=0)
        # The mean is a martingale, so centering the changes removes quadrature error.
        return (failing @ chances).unsqueeze(-1) - failing, chances

    def _whitening(self, block: int, runs: Tensor) -> Tensor:
        """The `... x q x q` inverse Cholesky factor that whitens a batch's results."""
        own, q = self.belief.snapshot.blocks[block], runs.shape[-2]
        covariance = self.belief.covariance(block, runs, runs) + own.result_noise(runs).diag_embed()
        scale = own.posterior.scale[..., None, None]
        factor = cholesky(covariance, max(rounding_jitter(q), 64 * EPS), scale)
        identity = torch.eye(q, dtype=runs.dtype, device=runs.device)
        return torch.linalg.solve_triangular(factor, identity, upper=False).mT
