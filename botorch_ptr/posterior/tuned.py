"""The tuned path: an exact GP with RBF or Matérn kernels, computed without building the grid."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior import kronecker
from botorch_ptr.posterior.base import Moments, Path, map_grid
from botorch_ptr.posterior.exact import ExactPosterior, Solved
from botorch_ptr.posterior.features import FourierDraw
from botorch_ptr.posterior.fused.calls import FLOPS_PER_VALUE, FusedKernel
from botorch_ptr.posterior.linalg import normals, solve
from botorch_ptr.posterior.low_rank import LowRankFactor
from botorch_ptr.posterior.polynomials import PolynomialDraws
from botorch_ptr.posterior.priors import SplitPrior
from botorch_ptr.posterior.sites import Sites
from botorch_ptr.posterior.tiles import lasting, map_tiles, needs_grad, with_tiled_gradient
from botorch_ptr.posterior.whitening import Whitener, fastest_whitener, float32_is_ieee

# Below these sizes a shortcut takes longer to set up than it saves.
_MIN_CELLS_PER_OBSERVATION = 16
_MIN_DESIGNS_FOR_LOW_RANK = 24
_MIN_OBSERVATIONS_FOR_BOUND = 8
# Fewer points of w would leave many lanes of the fused kernel's vectors empty.
_MIN_POINTS_IN_LANES = 24
# The fused kernel does this much in about the time that a shortcut takes to set up. On a device
# that setup also waits for the host several times.
MIN_FLOPS_FOR_SHORTCUTS, _DEVICE_FACTOR = 6e9, 4
# The low-rank form does its flops at under half the fused kernel's rate.
_SHARE_TO_BEAT_FUSED = 0.4


def exact_posterior(layout: Layout, solved: Solved, tile_dtype: torch.dtype) -> ExactPosterior:
    """The tuned path, unless the kernel or tolerances keep a distance from splitting."""
    if layout.separable and type(solved.prior) is SplitPrior:
        return TunedPosterior(layout, solved, tile_dtype)
    return ExactPosterior(layout, solved)


class TunedPosterior(ExactPosterior):
    """An exact posterior whose surfaces come from separate parts in x and in w."""

    prior: SplitPrior

    def __init__(self, layout: Layout, solved: Solved, tile_dtype: torch.dtype) -> None:
        super().__init__(layout, solved)
        self._tile_dtype = tile_dtype
        self._is_separable = all(term.separable for term in self.prior.terms)
        self._whiteners: dict[torch.dtype, Whitener] = {}

    @cached_property
    @lasting()
    def w_features(self) -> Tensor:
        return self._w_features(self.layout)

    @cached_property
    @lasting()
    def sites(self) -> Sites:
        return Sites(self.layout, self.prior.terms, self.data.features, self.w_features)

    def x_features(self, X: Tensor) -> Tensor:
        """Pass `n_x x d_x` designs through the input transform."""
        layout = self.layout
        return layout.split(self.prior.features(layout.join(X, layout.points[0])))[0]

    def surface(self, X: Tensor) -> Moments:
        return self._surface(X, len(self.factor))

    def surface_on(self, layout: Layout, X: Tensor) -> Moments:
        if not layout.separable or not self.prior.can_fuse(X):
            return super().surface_on(layout, X)
        return self._fused_surface(layout, X, len(self.factor))

    def has_bound(self, effort: float) -> bool:
        return effort * len(self.factor) >= _MIN_OBSERVATIONS_FOR_BOUND

    def surface_bound(self, X: Tensor, effort: float) -> Moments:
        # Fewer observations can only leave more variance.
        return self._surface(X, int(effort * len(self.factor)))

    def surface_covariance(self, X: Tensor, rows: Tensor, mix: Tensor) -> Tensor:
        if not self._is_separable and rows.ndim == 2 and self.prior.can_fuse(X, rows, mix):
            return super().surface_covariance(X, rows, mix)
        features, x_features = self.prior.features(rows), self.x_features(X)
        others = Sites(self.layout, self.prior.terms, features, self.w_features)
        mix = mix * self.data.spread.square()
        weights = solve(self.factor, self.prior.covariance(self.data.features, features) @ mix)
        prior = others.weighted_sums(others.x_parts(x_features), mix)
        return prior - self.sites.weighted_sums(self.sites.x_parts(x_features), weights)

    def grid_draws(self, X: Tensor, n: int, generator: torch.Generator) -> Tensor | None:
        x_features = self.x_features(X)
        axes = x_features, self.w_features
        prior = kronecker.prior_draws(
            self.layout, self.prior.stationary, self.data, axes, n, generator
        )
        if prior is None:
            return None
        on_grid, at_observations = prior
        for trend in self.prior.trends:
            draws = PolynomialDraws(self.layout, trend, n, generator)
            on_grid += draws.on_grid(*axes)
            at_observations += draws.at(self.data.features)
        weights = self._matheron_weights(at_observations, generator)
        update = self.sites.weighted_sums(self.sites.x_parts(x_features), weights)
        return on_grid.add_(update.transpose(0, 1)).mul_(self.data.spread).add_(self.data.offset)

    def feature_path(self, generator: torch.Generator) -> Path:
        layout, w_features = self.layout, self.w_features
        waves = FourierDraw(layout, self.prior.stationary, self.data, w_features, generator)
        trends = [PolynomialDraws(layout, trend, 1, generator) for trend in self.prior.trends]
        observed = sum((own.at(self.data.features) for own in trends), waves.at_observations[None])
        weights = self._matheron_weights(observed, generator)

        def path(X: Tensor) -> Tensor:
            x_features = self.x_features(X)
            update = self.sites.weighted_sums(self.sites.x_parts(x_features), weights)
            draw = sum((t.on_grid(x_features, w_features)[0] for t in trends), waves(x_features))
            return self.data.offset + self.data.spread * (draw + update.squeeze(-2))

        return path

    def _matheron_weights(self, at_observations: Tensor, generator: torch.Generator) -> Tensor:
        """The `n x draws` kernel weights that turn prior draws into posterior draws."""
        noise = self.data.noise.sqrt() * normals(
            generator, self.layout.device, *at_observations.shape
        )
        return solve(self.factor, (self.residuals - at_observations - noise).T)

    def _surface(self, X: Tensor, used: int) -> Moments:
        """Exact means, and the variances given only the first `used` observations."""
        n, n_w = len(self.factor), self.layout.n_w
        low_rank = self._low_rank_for(X) if used == n else None
        if low_rank is None and self.prior.can_fuse(X):
            return self._fused_surface(self.layout, X, used)
        whitener = self._whitener if self._takes_shortcuts(X) else Whitener(self.factor)

        def block(designs: Tensor) -> Moments:
            x_parts = self.sites.x_parts(x_features := self.x_features(designs))
            if low_rank is None:
                mean, explained = self._tiled_moments(x_parts, whitener, used)
            else:
                mean, explained = self._mean(x_parts), low_rank.explained(x_parts[0], whitener)
            return self.to_outcome(
                mean, self._prior_variance(x_features, self.w_features) - explained
            )

        def blocks(X: Tensor) -> Sequence[Tensor]:
            floats = n if low_rank is None else max(n, len(low_rank.basis) ** 2 / 4)
            return map_tiles(lambda some: block(X[some]), len(X), floats, X, dim=0)

        return Moments(*with_tiled_gradient(blocks, [X], n * n_w, dim=0))

    def _takes_shortcuts(self, X: Tensor) -> bool:
        n, cells = len(self.factor), len(X) * self.layout.n_w
        if needs_grad(X) or cells < _MIN_CELLS_PER_OBSERVATION * n:
            return False
        factor = _DEVICE_FACTOR if X.device.type != "cpu" else int(self.prior.can_fuse(X))
        return cells * n * (n + FLOPS_PER_VALUE) >= factor * MIN_FLOPS_FOR_SHORTCUTS

    def _low_rank_for(self, X: Tensor) -> LowRankFactor | None:
        if len(X) < _MIN_DESIGNS_FOR_LOW_RANK or not self._takes_shortcuts(X):
            return None
        low_rank, most = self._low_rank, _SHARE_TO_BEAT_FUSED if self.prior.can_fuse(X) else 1
        return low_rank if low_rank is not None and low_rank.share_of_work <= most else None

    def _w_features(self, layout: Layout) -> Tensor:
        # The transform treats columns separately, so any design will do beside the points.
        rows = layout.join(layout.points.new_ones(layout.d_x), layout.points)
        return layout.split(self.prior.features(rows))[1]

    def _fused_surface(self, layout: Layout, X: Tensor, used: int) -> Moments:
        if layout.n_w < min(len(X), _MIN_POINTS_IN_LANES):
            return super().surface_on(layout, X)
        x = self.x_features(X)
        w = self.w_features if layout is self.layout else self._w_features(layout)
        kernel, sites = self._x_first
        mean, explained = kernel.moments((sites, self.coefficients, self.factor), x, w, used)
        return self.to_outcome(mean, self._prior_variance(x, w) - explained)

    def _prior_variance(self, x_features: Tensor, w_features: Tensor) -> Tensor | float:
        """That of the `n_x x n_w` cells."""
        total: Tensor | float = 1.0
        for trend in self.prior.trends:
            x_stretch, w_stretch = self.layout.split(trend.stretch)
            in_x = trend.own_part(x_features * x_stretch).unsqueeze(-1)
            total = trend.profile(in_x + trend.own_part(w_features * w_stretch)) + total
        return total

    @cached_property
    def _x_first(self) -> tuple[FusedKernel, Tensor]:
        columns = self.layout.x_columns + self.layout.w_columns
        return FusedKernel(self.prior.terms, columns), self.data.features[:, columns]

    def _mean(self, x_parts: Sequence[Tensor]) -> Tensor:
        return self.sites.weighted_sums(x_parts, self.coefficients).squeeze(-2)

    def _tiled_moments(
        self, x_parts: Sequence[Tensor], whitener: Whitener, used: int
    ) -> Sequence[Tensor]:
        separable = self._is_separable
        # A Matérn's mean needs every tile in full, so it is taken from the same tiles.
        s = used if separable else len(self.factor)

        def tile(designs: slice, points: slice) -> tuple[Tensor, ...]:
            kernel = self.sites.kernel(x_parts, designs, points, s)
            explained = whitener.explained(kernel[:used])
            if separable:
                return (explained,)
            return (self.coefficients.T @ kernel.flatten(1)).view_as(explained), explained

        results = map_grid(tile, x_parts[0], self.layout.n_w, s)
        return [self._mean(x_parts), *results] if separable else results

    @property
    def _whitener(self) -> Whitener:
        # TF32 can be switched on at any time, so this is decided again for each surface.
        dtype = self._tile_dtype if float32_is_ieee(self.layout.device) else torch.float64
        if dtype not in self._whiteners:
            self._whiteners[dtype] = fastest_whitener(self.factor, self.data.noise, dtype)
        return self._whiteners[dtype]

    @cached_property
    def _low_rank(self) -> LowRankFactor | None:
        terms = self.prior.terms
        if len(terms) > 1 or not terms[0].separable:
            return None
        return LowRankFactor.compress(self.sites.w_parts[0], self.data.noise)
