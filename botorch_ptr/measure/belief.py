"""The posterior of the pass/fail pattern over cells, with or without pending runs."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import InputError
from botorch_ptr.measure.chances import LINEAR, LOG, Arithmetic, Chances, PassRule
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.posterior.base import Against, Moments, Posterior
from botorch_ptr.posterior.pending import Pending
from botorch_ptr.posterior.tiles import MAX_KEPT_TILES, map_tiles, tile_floats
from botorch_ptr.reading import Snapshot
from botorch_ptr.tuning import INTEGRATION


class Belief:
    """Works on checked float64 designs, of shape `n_x x d_x`.

    Args:
        snapshot: The fit.
        rule: The specs.
        pending: Runs to count as made, with results equal to the posterior mean: `k x d` rows,
            or `n_x x k x d` to give each design of one untiled call its own.
    """

    def __init__(self, snapshot: Snapshot, rule: PassRule, pending: Tensor | None = None) -> None:
        self.snapshot, self.rule, self.layout = snapshot, rule, snapshot.layout
        self._pending: list[Pending] = []
        if pending is not None and pending.shape[-2] > 0:
            self._pending = [
                Pending(b.posterior, pending, b.result_noise(pending)) for b in snapshot.blocks
            ]

    @property
    def floats_per_design(self) -> int:
        return self.layout.n_w * sum(
            block.posterior.scale.numel() for block in self.snapshot.blocks
        )

    def given(self, pending: Tensor) -> "Belief":
        """The same fit with other pending runs."""
        return Belief(self.snapshot, self.rule, pending)

    def on(self, environment: Environment) -> "Belief":
        """The same fit on other points of w, without pending runs. It factors nothing again."""
        other = Belief(self.snapshot, self.rule)
        other.layout = Layout(environment, self.layout.d, self.layout.device)
        return other

    def moments(self, X: Tensor) -> list[Moments]:
        """Each block's moments on the cells of `X`."""
        if (batch := self._batch_for(X)) is None:
            return self.shrink(X, [self._surface(b.posterior, X) for b in self.snapshot.blocks])
        sizes = [len(block.weights) for block in self.snapshot.blocks]
        return self.shrink(X, [*map(Moments, *(p.split(sizes) for p in self._surface(batch, X)))])

    def _surface(self, posterior: Posterior, X: Tensor) -> Moments:
        is_own = self.layout is self.snapshot.layout
        return posterior.surface(X) if is_own else posterior.surface_on(self.layout, X)

    def _batch_for(self, X: Tensor) -> Posterior | None:
        """Beyond one tile, each block's own operations fill the device."""
        if (batch := self.snapshot.batch) is None:
            return None
        floats = len(X) * self.layout.n_w * batch.floats_per_row
        return batch if floats <= tile_floats(X.device) else None

    def deciding_moments(self, X: Tensor) -> list[Moments]:
        """Moments that give the same chances to within 1e-32. With many runs they cost far less."""
        limits, moments = self.rule.limits, []
        is_shifted = any(limit.shift for block in limits for own in block for limit in own)
        if is_shifted or self.rule.operands or self._batch_for(X) is not None:
            return self.moments(X)
        for block, own in zip(self.snapshot.blocks, limits, strict=True):
            levels = [[limit.value for limit in output] for output in own]
            moments.append(block.posterior.surface_near(self.layout, X, levels))
        return self.shrink(X, moments)

    def shrink(self, X: Tensor, moments: list[Moments], skip: int = 0) -> list[Moments]:
        """Apply the pending runs to moments that already count the first `skip` of them."""
        if not self._pending:
            return moments
        pairs = zip(self._pending, moments, strict=True)
        return [pending.shrink(X, surface, skip) for pending, surface in pairs]

    def covariance(self, block: int, rows: Tensor, others: Tensor) -> Tensor:
        """One block's covariance between `... x k x d` and `... x j x d` rows."""
        if self._pending:
            return self._pending[block].covariance(rows, others)
        return self.snapshot.blocks[block].posterior.covariance(rows, others)

    def against(self, block: int, rows: Tensor) -> Against:
        """The same for fixed `k x d` rows, whose work is kept if it takes little memory."""
        posteriors = [own.posterior for own in self.snapshot.blocks]
        floats = len(rows) * sum(own.floats_per_row * own.scale.numel() for own in posteriors)
        if floats > MAX_KEPT_TILES * tile_floats(rows.device):
            return lambda some, others: self.covariance(block, rows[some], others)
        return (self._pending[block] if self._pending else posteriors[block]).against(rows)

    @property
    def has_scatter(self) -> bool:
        return any(block.posterior.has_scatter for block in self.snapshot.blocks)

    def doubt(self, X: Tensor, moments: Sequence[Moments], chances: Chances) -> Tensor:
        """π (1 − π) on the cells of `X`, less any part that is scatter, which no run removes."""
        doubt = chances.passing * chances.failing
        if not self.has_scatter:
            return doubt
        scatters = [b.posterior.surface_scatter(self.layout, X) for b in self.snapshot.blocks]
        return self.rule.doubt(moments, scatters).minimum(doubt)

    def summarize(
        self, X: Tensor, moments: Sequence[Moments], arithmetic: Arithmetic = LINEAR
    ) -> Estimate:
        """Reduce the moments on the cells of `X` to mean(x) and γ²(x), or their logarithms."""
        passing, failing = chances = self.rule.chances(moments, arithmetic)
        doubt = self.doubt(X, moments, chances) if arithmetic is LINEAR else passing + failing
        weights = self.layout.weights
        if arithmetic is LINEAR:
            return Estimate(self.layout.probability(passing), doubt @ weights)
        return Estimate(arithmetic.average(passing, weights), arithmetic.average(doubt, weights))

    def tight_estimate(self, X: Tensor) -> Estimate:
        """mean(x), and (Σ p(w) √(π (1 − π)))², a bound on the variance that is below γ².

        γ falls like the root of the true standard deviation, and this bound in proportion to it.
        """

        def tile(some: Tensor) -> Estimate:
            chances = self.rule.chances(moments := self.deciding_moments(some))
            spread = self.doubt(some, moments, chances).sqrt() @ self.layout.weights
            return Estimate(self.layout.probability(chances.passing), spread.square())

        return Estimate(*self.reduce(X, tile))

    def estimate(self, X: Tensor, arithmetic: Arithmetic = LINEAR) -> Estimate:
        """mean(x) and γ²(x), or their logarithms."""
        moments = self.deciding_moments if arithmetic is LINEAR else self.moments
        return Estimate(
            *self.reduce(X, lambda some: self.summarize(some, moments(some), arithmetic))
        )

    def design_chances(self, X: Tensor, arithmetic: Arithmetic) -> Chances:
        """The posterior means of p(x) and of 1 − p(x)."""

        def tile(some: Tensor) -> list[Tensor]:
            cells = self.rule.chances(self.moments(some), arithmetic)
            return [arithmetic.average(part, self.layout.weights) for part in cells]

        return Chances(*self.reduce(X, tile))

    def smooth_log_odds(self, X: Tensor) -> Tensor:
        """The log odds of passing blurred limits. A sure model's own p(x) is a staircase."""
        passing, failing = self.rule.chances(self._blurred(X), LOG)
        return LOG.average(passing, self.layout.weights) - LOG.average(failing, self.layout.weights)

    def smooth_estimate(self, X: Tensor) -> Estimate:
        """`tight_estimate` under those limits, with finite gradients."""
        chances = self.rule.chances(moments := self._blurred(X))
        spread = self.doubt(X, moments, chances).clamp_min(1e-100).sqrt() @ self.layout.weights
        return Estimate(self.layout.probability(chances.passing), spread.square())

    def _blurred(self, X: Tensor) -> list[Moments]:
        shares, blurred = (self.layout.weights / self.layout.weights.sum()).unsqueeze(-1), []
        for mean, variance in self.moments(X):
            # The mean deviation, since far points of an importance sample would rule a variance.
            spread = (mean - mean @ shares).detach().abs() @ shares
            blurred.append(Moments(mean, variance.maximum((INTEGRATION.blur * spread).square())))
        return blurred

    def reduce(self, X: Tensor, compute: Callable[[Tensor], Sequence[Tensor]]) -> Sequence[Tensor]:
        """Apply `compute` to tiles of `X`, so that only one tile's cells exist at a time."""
        results = map_tiles(lambda some: compute(X[some]), len(X), self.floats_per_design, X, dim=0)
        require_numbers(results[0], X)
        return results


def require_numbers(values: Tensor, X: Tensor) -> None:
    """Refuse NaN results, which would otherwise win every comparison."""
    if torch.isnan(values).any():
        if not X.isfinite().all():
            raise InputError("X contains NaN or infinity. Remove or replace those values.")
        raise InputError(
            "The model predicts NaN at some of these designs. Check its training data and "
            "hyperparameters, and that x and w lie where its input transform is defined."
        )
