"""The interface that every way of reading a model implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.tiles import map_tiles, with_tiled_gradient

# One draw of f as a function: `n_x x d_x` designs to `n_x x n_w` values.
Path: TypeAlias = Callable[[Tensor], Tensor]

# Maps a slice of some fixed rows, and `j x d` others, to their covariances.
Against: TypeAlias = Callable[[slice, Tensor], Tensor]

# Beyond this many standard deviations, a normal has less than 1e-32.
SETTLED = 12.0


class Moments(NamedTuple):
    """The posterior mean and variance of the latent f."""

    mean: Tensor
    variance: Tensor


class Posterior(ABC):
    """Gaussian processes over (x, w), in float64.

    Every result starts with the dimensions `shape`: none for one process, or
    `members x outputs`. A *cell* is a design paired with an environment point.
    """

    layout: Layout
    shape: tuple[int, ...] = ()
    # The magnitude of f's variance, with `shape`: rounding errors are relative to it.
    scale: Tensor
    # Floats of temporary storage that evaluating one row takes.
    floats_per_row: int
    # Whether runs also have a random part of their own that counts toward the spec.
    has_scatter = False

    @abstractmethod
    def marginals(self, rows: Tensor) -> Moments:
        """Map `... x k x d` rows to `shape x ... x k` moments."""

    @abstractmethod
    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        """Map `... x k x d` and `... x j x d` rows to `shape x ... x k x j` covariances."""

    def joint(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """The means and the covariances of `... x k x d` rows."""
        return self.marginals(rows).mean, self.covariance(rows, rows)

    def against(self, rows: Tensor) -> Against:
        """`covariance` with its work on `k x d` rows done once. Those get no gradient."""
        return lambda some, others: self.covariance(rows[some], others)

    @abstractmethod
    def noise(self, rows: Tensor) -> Tensor:
        """Map `... x k x d` rows to the `shape x ... x k` noise variances of new runs there."""

    @property
    def latent(self) -> "Posterior":
        """One process without its scatter."""
        return self

    def scatter(self, rows: Tensor) -> Tensor:
        """Map `... x k x d` rows to the `shape x ... x k` variances of that scatter."""
        return rows.new_zeros(*self.shape, *rows.shape[:-1])

    def surface_scatter(self, layout: Layout, X: Tensor) -> Tensor:
        """The same on the cells of `n_x x d_x` designs in a layout."""

        def tile(designs: slice, points: slice) -> tuple[Tensor]:
            return (self.scatter(layout.join(X[designs].unsqueeze(-2), layout.points[points])),)

        return map_grid(tile, X, layout.n_w, self.floats_per_row)[0]

    def process(self, member: int, output: int) -> "Posterior":
        """One of the processes."""
        return self

    def surface(self, X: Tensor) -> Moments:
        """Map `n_x x d_x` designs to the `shape x n_x x n_w` moments of their cells."""

        def moments(X: Tensor) -> list[Tensor]:
            return self._map_cells(X, self.floats_per_row, lambda rows, _: self.marginals(rows))

        floats = self.floats_per_row * self.layout.n_w
        return Moments(*with_tiled_gradient(moments, [X], floats, dim=-2))

    def surface_on(self, layout: Layout, X: Tensor) -> Moments:
        """The same on the points of another layout, without gradients."""

        def tile(designs: slice, points: slice) -> Moments:
            return self.marginals(layout.join(X[designs].unsqueeze(-2), layout.points[points]))

        return Moments(*map_grid(tile, X, layout.n_w, self.floats_per_row))

    def surface_near(self, layout: Layout, X: Tensor, levels: Sequence[Sequence[float]]) -> Moments:
        """The surface, whose variance may be an upper bound where that decides no verdict.

        Args:
            levels: Those of each output. A bound puts its mean `SETTLED` deviations from them all.
        """
        return self.surface(X) if layout is self.layout else self.surface_on(layout, X)

    def has_bound(self, effort: float) -> bool:
        """Whether `surface_bound` is cheaper than `surface`."""
        return False

    def surface_bound(self, X: Tensor, effort: float) -> Moments:
        """The surface's means, and upper bounds on its variances from that share of the data."""
        return self.surface(X)

    def surface_covariance(self, X: Tensor, rows: Tensor, mix: Tensor) -> Tensor:
        """The covariance of every cell with `j` linear combinations of f at `k` rows.

        Args:
            X: `n_x x d_x` designs.
            rows: `k x d` rows, or `n_x x k x d` to give each design its own.
            mix: The `shape x [n_x] x k x j` coefficients of the combinations.

        Returns:
            A `shape x n_x x j x n_w` tensor.
        """
        if rows.ndim == 2:
            rows, mix = rows.expand(len(X), -1, -1), mix.unsqueeze(-3)
        mix = mix.expand(*self.shape, len(X), -1, -1).movedim(-3, 0)
        floats = self.floats_per_row + rows.shape[-2]

        def covariances(X: Tensor, rows: Tensor, mix: Tensor) -> list[Tensor]:
            def combine(cells: Tensor, designs: slice) -> tuple[Tensor]:
                mixed = mix[designs].movedim(0, -3).mT @ self.covariance(rows[designs], cells)
                return (mixed.movedim(-2, -3),)

            return self._map_cells(X, floats, combine)

        per_design = floats * self.layout.n_w
        (covariance,) = with_tiled_gradient(covariances, [X, rows, mix], per_design, dim=-2)
        return covariance.movedim(-3, -2)

    def grid_draws(self, X: Tensor, n: int, generator: torch.Generator) -> Tensor | None:
        """`n x n_x x n_w` exact joint draws of one process, if its structure makes them cheap."""
        return None

    def feature_path(self, generator: torch.Generator) -> Path | None:
        """One draw of one process as a function, if its kernel has a known spectrum."""
        return None

    def _map_cells(
        self, X: Tensor, floats: int, compute: Callable[[Tensor, slice], tuple[Tensor, ...]]
    ) -> list[Tensor]:
        layout = self.layout

        def tile(designs: slice, points: slice) -> tuple[Tensor, ...]:
            return compute(layout.join(X[designs].unsqueeze(-2), layout.points[points]), designs)

        return map_grid(tile, X, layout.n_w, floats)


def map_grid(
    compute: Callable[[slice, slice], tuple[Tensor, ...]],
    X: Tensor,
    n_w: int,
    floats_per_cell: float,
) -> list[Tensor]:
    """Tile designs × points, where `compute` returns tensors that end in those two dimensions."""

    def row_of_tiles(designs: slice) -> list[Tensor]:
        floats = floats_per_cell * (designs.stop - designs.start)
        return list(map_tiles(lambda points: compute(designs, points), n_w, floats, X))

    return list(map_tiles(row_of_tiles, len(X), floats_per_cell * n_w, X, dim=-2))
