"""Joint draws of one process, by the cheapest method that suits it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_ptr.posterior.base import Path, Posterior
from botorch_ptr.posterior.linalg import (
    EPS,
    normals,
    rounding_jitter,
    solve_lower,
    try_cholesky,
    with_least_jitter,
)
from botorch_ptr.posterior.tiles import map_tiles, with_tiled_gradient

# The most rows whose covariance is factored whole: 134 MB.
MAX_DENSE_ROWS = 4096
_ANCHORS = 768
_MAX_GROUP = 1024
_PATH_ANCHORS = 256


def draw_surfaces(process: Posterior, X: Tensor, n: int, generator: torch.Generator) -> Tensor:
    """Draw f jointly on all cells of `n_x x d_x` designs: `n x n_x x n_w`."""
    layout = process.layout
    cells = len(X) * layout.n_w
    # A dense factor costs more to set up, but far less for each further draw.
    dense_is_cheaper = cells <= MAX_DENSE_ROWS and n > (cells / 256) ** 2
    if not dense_is_cheaper:
        draws = process.grid_draws(X, n, generator)
        if draws is not None:
            return draws
        if (first := process.feature_path(generator)) is not None:
            rest = (draw_path(process, X, generator)(X) for _ in range(n - 1))
            return torch.stack([first(X), *rest])
    rows = layout.grid(X).flatten(end_dim=-2)
    noise = normals(generator, layout.device, cells, n)
    group = min(layout.n_w, _MAX_GROUP)
    draws = with_least_jitter(lambda jitter: draw_rows(process, rows, noise, jitter, group))
    return draws.T.reshape(n, len(X), layout.n_w)


def draw_rows(
    process: Posterior, rows: Tensor, noise: Tensor, jitter: float, group: int = 128
) -> Tensor:
    """Turn `k x n` standard normals into `... x k x n` joint draws at `... x k x d` rows.

    Beyond `MAX_DENSE_ROWS`, the draws are exact on a random subset of *anchors* together with
    any one `group` of consecutive rows. The groups are independent given the anchors.
    The draws are NaN where the covariance needs more than the relative `jitter`.
    """
    k = rows.shape[-2]
    if k <= MAX_DENSE_ROWS:
        mean, covariance = process.joint(rows)
        return (_root(process, covariance, jitter) @ noise).add_(mean.unsqueeze(-1))
    order = torch.randperm(k, generator=torch.Generator().manual_seed(0), device="cpu")
    chosen = order[:_ANCHORS].to(rows.device)
    anchors, anchor_noise = rows.index_select(-2, chosen), noise[chosen]
    root = covariance_root(process, anchors, jitter)
    # The last row is repeated to fill its group, and a triangular root ignores later rows.
    groups = torch.arange(k + -k % group, device=rows.device).clamp_max(k - 1).view(-1, group)

    def tile(some: slice) -> tuple[Tensor]:
        members = rows[..., groups[some], :]
        covariance = process.covariance(anchors, members.flatten(-3, -2))
        loadings = torch.linalg.solve_triangular(root, covariance, upper=False)
        loadings = loadings.mT.unflatten(-2, (-1, group))
        rest = (
            covariance_root(process, members, jitter, loadings @ loadings.mT) @ noise[groups[some]]
        )
        return (process.marginals(members).mean.unsqueeze(-1) + loadings @ anchor_noise + rest,)

    floats = _ANCHORS / 2 * group * rows.shape[:-2].numel()
    return map_tiles(tile, len(groups), floats, rows, dim=-3)[0].flatten(-3, -2)[..., :k, :]


def draw_path(process: Posterior, typical: Tensor, generator: torch.Generator) -> Path:
    """Draw f as one function of continuous x.

    Without a known spectrum, the draw is exact at anchors among the `typical` designs. What the
    anchors leave open is one more normal for each environment point, scaled so that every cell
    has its exact variance.
    """
    if (path := process.feature_path(generator)) is not None:
        return path
    layout = process.layout
    points = torch.randint(layout.n_w, (_PATH_ANCHORS,), generator=generator, device="cpu")
    anchors = layout.join(_blend(typical, generator), layout.points[points.to(layout.device)])
    identity = torch.eye(_PATH_ANCHORS, dtype=anchors.dtype, device=layout.device)
    root = with_least_jitter(lambda jitter: covariance_root(process, anchors, jitter))
    mix = solve_lower(root, identity).T
    anchor_noise = normals(generator, layout.device, _PATH_ANCHORS)
    point_noise = normals(generator, layout.device, layout.n_w)

    floats = _PATH_ANCHORS * layout.n_w

    def values(X: Tensor) -> Sequence[Tensor]:
        def tile(designs: slice) -> tuple[Tensor]:
            mean, variance = process.surface(X[designs])
            loadings = process.surface_covariance(X[designs], anchors, mix)
            rest = (variance - loadings.square().sum(dim=-2)).clamp_min(EPS * process.scale)
            return (mean + anchor_noise @ loadings + rest.sqrt() * point_noise,)

        return map_tiles(tile, len(X), floats, X, dim=0)

    return lambda X: with_tiled_gradient(values, [X], floats, dim=0)[0]


def covariance_root(
    process: Posterior, rows: Tensor, jitter: float, explained: Tensor | None = None
) -> Tensor:
    """The Cholesky factor at `... x k x d` rows, or NaN where it needs more relative `jitter`."""
    return _root(process, process.covariance(rows, rows), jitter, explained)


def _root(
    process: Posterior, covariance: Tensor, jitter: float, explained: Tensor | None = None
) -> Tensor:
    # So small a share of each variance changes no result, and saves most second attempts.
    harmless = 1e-9 * covariance.diagonal(dim1=-2, dim2=-1).abs()
    relative = rounding_jitter(covariance.shape[-1]) + jitter
    remaining = covariance if explained is None else covariance - explained
    scale = process.scale.reshape(*process.shape, *[1] * (covariance.ndim - len(process.shape) - 1))
    return try_cholesky(remaining, harmless + relative * scale)


def _blend(designs: Tensor, generator: torch.Generator) -> Tensor:
    """Make designs between random pairs of `designs`, leaving whole-number columns whole."""
    pairs = torch.randint(len(designs), (2, _PATH_ANCHORS), generator=generator, device="cpu")
    first, second = designs[pairs.to(designs.device)]
    share = torch.rand(first.shape, generator=generator, dtype=first.dtype, device="cpu")
    return first + (second - first) * share.to(first.device) * (designs != designs.round()).any(
        dim=0
    )
