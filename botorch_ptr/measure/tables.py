"""Means and intervals of many designs under an ensemble, for about the cost of two of its GPs.

The most probable GP is a control variate. It alone sees every point of w, and says which cells are
in doubt. The members correct it on a weighted sample of those. In a draw each member has its own
means and variances, and all have the correlations of the most probable GP.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce

import torch
from scipy import special
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.measure.belief import Belief, require_numbers
from botorch_ptr.measure.chances import LINEAR, Limit, normal_chances
from botorch_ptr.measure.doubtful import Doubtful, doubtful_cells
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.intervals import Summary, draws_for, interval_ends, summary_of
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.base import Moments, Posterior
from botorch_ptr.posterior.draws import covariance_root
from botorch_ptr.posterior.generic import is_certain
from botorch_ptr.posterior.linalg import normals, with_least_jitter
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.reading.interfaces import most_probable
from botorch_ptr.tuning import INTEGRATION

_CELLS = INTEGRATION.cells_in_a_table
# The rows at which the members' variances are compared.
_COMPARED = 128
# Keeps a z-score finite in float32.
_MOST_SCORE = 1e9


class Table:
    """An ensemble's belief, and that of its most probable GPs on the same points."""

    def __init__(self, belief: Belief, mode: Belief) -> None:
        self._belief, self._mode = belief, mode

    def means(self, X: Tensor) -> Tensor:
        """The means of p(x) at `n_x x d_x` designs."""
        return self._mode.reduce(X, lambda some: (self._sample(some)[0].mean,))[0]

    def tight_estimate(self, X: Tensor) -> Estimate:
        """Those means, and the bound on their variances that `Belief.tight_estimate` gives."""
        belief = self._belief

        def tile(some: Tensor) -> Estimate:
            doubtful, rows, moments = self._sample(some)
            doubt = torch.mul(*belief.rule.chances(moments))
            if belief.has_scatter:
                scatters = [block.posterior.scatter(rows) for block in belief.snapshot.blocks]
                doubt = belief.rule.doubt(moments, scatters).minimum(doubt)
            return Estimate(doubtful.mean, (doubtful.stakes * doubt.sqrt()).sum(dim=-1).square())

        return Estimate(*self._mode.reduce(X, tile))

    def limits(self, X: Tensor, tail: float) -> Summary:
        """Also the quantiles that cut off `tail` each."""
        layout, (blur, sources) = self._belief.layout, self._sources(draws_for(tail))

        def summarize(some: Tensor) -> Summary:
            def ends(draws: Tensor, grain: Tensor) -> Tensor:
                return interval_ends(layout, draws, grain, blur, tail)

            return summary_of(layout, *self._map_draws(some, sources, ends))

        return Summary(*self._mode.reduce(X, summarize))

    def draw_apart(self, X: Tensor, n: int, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        """`n_x x n` draws that are independent between a few designs, and their grains."""
        doubtful, draws = self._map_draws(X, self._sources(n)[1], lambda draws, _: draws)
        shuffled = normals(generator, X.device, *draws.shape).argsort(dim=-1, stable=True)[:, :n]
        return draws.gather(-1, shuffled), doubtful.grain

    def _sources(self, n: int) -> tuple[Tensor, list["_Draws"]]:
        """For at least `n` draws: normals for the sum's own error, and each block's verdicts."""
        sizes = [1 + len(block.outputs) * _CELLS for block in self._belief.snapshot.blocks]
        # All designs share the draws, so chance in those would bias a whole table.
        levels = sobol_uniforms((n + 1) // 2, 2 + sum(sizes), seed=0)
        blur, *parts = upload(special.ndtri(levels).T, self._belief.layout.device).split(
            [2, *sizes]
        )
        sources = [_Draws(self._belief, self._mode, *each) for each in enumerate(parts)]
        return torch.cat([blur, -blur], dim=-1), sources

    def _map_draws(
        self, X: Tensor, sources: Sequence["_Draws"], compute: Callable[[Tensor, Tensor], Tensor]
    ) -> tuple[Doubtful, Tensor]:
        """The cells in doubt, and a function of tiles of the designs' draws and grains."""
        doubtful, rows, moments = self._sample(X)
        # An exact sum may be exactly 1 or α, and rounding must not tip it over.
        dtype = torch.float64 if self._belief.layout.is_exact else torch.float32

        def tile(some: slice) -> tuple[Tensor]:
            own, each = doubtful.at(some), zip(sources, moments, strict=True)
            passing = _product(
                draw(rows[some], Moments(mean[:, :, some], variance[:, :, some]))
                for draw, (mean, variance) in each
            )
            # Summing the overturned verdicts alone keeps a small change's digits.
            overturned = passing.to(dtype).sub_(own.baselines.to(dtype).unsqueeze(-1))
            changes = (own.stakes.to(dtype).unsqueeze(-2) @ overturned)[:, :, 0].movedim(0, 1)
            return (compute((own.likely[:, None] + changes.flatten(1)).clamp(0, 1), own.grain),)

        return doubtful, map_tiles(tile, len(X), rows.shape[1] * sources[0].pairs / 2, X, dim=0)[0]

    def _sample(self, X: Tensor) -> tuple[Doubtful, Tensor, list[Moments]]:
        """The cells in doubt, their `n_x x k x d` rows, and each block's moments there."""
        belief, layout = self._belief, self._belief.layout
        # An exact sum has no error of its own that would hide that of a sample.
        if is_whole := layout.is_exact or layout.n_w <= _CELLS:
            doubtful = doubtful_cells(belief, X, _CELLS)
        else:
            pairs = zip(self._mode.deciding_moments(X), self.widenings, strict=True)
            pilot = [Moments(mean, variance * factor) for (mean, variance), factor in pairs]
            doubtful = doubtful_cells(self._mode, X, _CELLS, pilot)
        doubtful = doubtful.first(max(int(doubtful.n_cells.max()), 1))
        rows = layout.join(X.unsqueeze(-2), layout.points[doubtful.cells])
        moments = _where_needed(belief, rows, doubtful.stakes > 0)
        if not is_whole:
            changes = (belief.rule.chances(moments).passing - doubtful.baselines).unsqueeze(-1)
            doubtful = doubtful._replace(mean=layout.worst_case(doubtful.draws(changes)[:, 0]))
        require_numbers(doubtful.mean, X)
        return doubtful, rows, moments

    @cached_property
    def widenings(self) -> list[Tensor]:
        """For each block, the ensemble's typical variance over that of its most probable GP."""
        snapshot, layout = self._belief.snapshot, self._belief.layout
        steps, designs = torch.arange(_COMPARED, device=layout.device), snapshot.typical_designs
        rows = layout.join(designs[steps % len(designs)], layout.points[steps % layout.n_w])
        factors = []
        for block, alone in zip(snapshot.blocks, self._mode.snapshot.blocks, strict=True):
            members, mode = block.posterior.marginals(rows), alone.posterior.marginals(rows)
            ratios = (members.variance + (members.mean - mode.mean).square()) / mode.variance
            factors.append((ratios.movedim(0, -1) @ block.weights).median())
        return factors


def table_of(measure: PTRMeasure) -> Table | None:
    """A measure's table, if it has ensembles of this package whose members are much alike."""
    belief = measure.belief
    ensembles = [block for block in belief.snapshot.blocks if len(block.weights) > 1]
    least_runs = INTEGRATION.table_runs + INTEGRATION.table_runs_per_input * belief.layout.d
    if not ensembles or any(own.rows is None or len(own.rows) < least_runs for own in ensembles):
        return None
    # Labels leave the length scales so open that one GP's correlations shorten the lower tail.
    if any(block.has_labels for block in ensembles) or belief.rule.operands:
        return None
    mode = measure.replace(model=most_probable(measure.model)).belief
    if any(len(own.weights) > 1 or is_certain(own.posterior) for own in mode.snapshot.blocks):
        return None
    table = Table(belief, mode)
    return table if torch.stack(table.widenings).max() <= INTEGRATION.most_widening else None


def _product(parts: Iterable[Tensor]) -> Tensor:
    return reduce(Tensor.mul_, parts)


def _where_needed(belief: Belief, rows: Tensor, needed: Tensor) -> list[Moments]:
    """Each block's moments at `n_x x k x d` rows. Those not `needed` repeat some other row's."""
    kept = needed.flatten().index_fill(0, needed.new_zeros(1, dtype=torch.long), True)
    some, places = rows.flatten(0, 1)[kept], (kept.cumsum(dim=0) - 1).view_as(needed)

    def marginals(posterior: Posterior) -> Sequence[Tensor]:
        floats = posterior.floats_per_row
        return map_tiles(lambda tile: posterior.marginals(some[tile]), len(some), floats, some)

    each = (marginals(block.posterior) for block in belief.snapshot.blocks)
    return [Moments(mean[..., places], variance[..., places]) for mean, variance in each]


class _Draws:
    """Antithetic pairs of draws of one block's verdicts.

    Args:
        scores: Standard normals for each pair: one to pick its member, and one for each cell.
    """

    def __init__(self, belief: Belief, mode: Belief, block: int, scores: Tensor) -> None:
        own, device = belief.snapshot.blocks[block], belief.layout.device
        self._posterior, self._limits = own.posterior, belief.rule.limits[block]
        self._mode = mode.snapshot.blocks[block].posterior
        self.pairs = scores.shape[-1]
        self._noise = scores[1:].float().unflatten(0, (-1, _CELLS)).contiguous()
        members = torch.bucketize(
            torch.special.ndtr(scores[0]).contiguous(), own.weights.cumsum(dim=0)[:-1]
        )
        self._members = (torch.arange(len(own.weights), device=device)[:, None] == members).float()

    def __call__(self, rows: Tensor, moments: Moments) -> Tensor:
        """Map `n_x x k x d` rows to `2 x n_x x k x pairs` verdicts, or chances under scatter."""
        scatters = self._posterior.scatter(rows) if self._posterior.has_scatter else None

        def each() -> Iterator[Tensor]:
            for output, limits in enumerate(self._limits):
                own, z = Moments(*(p[:, output] for p in moments)), self._correlated(rows, output)
                if scatters is None:
                    yield from (self._verdicts(own, limit, z) for limit in limits)
                else:
                    yield self._chances(own, scatters[:, output], limits, z)

        return _product(each())

    def _verdicts(self, moments: Moments, limit: Limit, z: Tensor) -> Tensor:
        margins = self._for_each_pair(limit.margin(moments.mean) * moments.variance.rsqrt())
        passes = z.new_empty(2, *z.shape)
        torch.gt(margins, z, out=passes[int(limit.side > 0)])
        torch.lt(margins.neg_(), z, out=passes[int(limit.side < 0)])
        return passes

    def _chances(
        self, moments: Moments, scatter: Tensor, limits: Sequence[Limit], z: Tensor
    ) -> Tensor:
        shift = z * self._for_each_pair((moments.variance / scatter - 1).clamp_min(0).sqrt())
        shifts = torch.stack([shift, -shift])
        scores = [
            self._for_each_pair(limit.margin(moments.mean) / scatter.sqrt()) + limit.side * shifts
            for limit in limits
        ]
        return normal_chances([scores], LINEAR).passing

    def _for_each_pair(self, values: Tensor) -> Tensor:
        """Map the members' `members x n_x x k` values to `n_x x k x pairs`."""
        return values.clamp(-_MOST_SCORE, _MOST_SCORE).float().movedim(0, -1) @ self._members

    def _correlated(self, rows: Tensor, output: int) -> Tensor:
        """`n_x x k x pairs` standard normals."""
        process = self._mode.process(0, output).latent
        root = with_least_jitter(lambda jitter: covariance_root(process, rows, jitter))
        root = (root / root.norm(dim=-1, keepdim=True)).float()
        return root @ self._noise[output, : rows.shape[-2]]
