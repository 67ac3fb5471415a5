"""Gaussian mixtures from which to importance sample w.

They live on *scores*: the standard normal numbers that a quantile map turns into a draw of w.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.tuning import INTEGRATION

_BITS = 30
_LEAST_VARIANCE = 1e-6


class Region(NamedTuple):
    """A Gaussian with a `D` mean, `D x D` principal axes in columns, and `D` deviations."""

    mean: Tensor
    axes: Tensor
    deviations: Tensor
    share: float


@dataclass(frozen=True)
class Proposal:
    """Gaussians fitted to failure regions, mixed with p(w) and wider copies of it.

    Attributes:
        origin: `D` zeros on the device.
        defensive: The share of p(w) and its copies, which bounds the weights (Hesterberg, 1995).
        wide: Whether there are such copies.
        complete: Whether the search for more regions ended because it found none.
        met_failures: Whether any draw of that search failed.
        heavy: The share of each region's draws that are at least as spread out as p(w).
    """

    origin: Tensor
    regions: Sequence[Region] = ()
    defensive: float = INTEGRATION.defensive_share
    wide: bool = True
    complete: bool = True
    met_failures: bool = True
    heavy: float = INTEGRATION.heavy_tailed_share

    def draw(self, n: int, seed: int, repeats: int = 1) -> tuple[Tensor, Tensor]:
        """`n x D` scores in `repeats` independent blocks, and their `n` log density ratios."""
        (deviations, shares), copies = self._components, len(self._copies)
        uniforms = _shifted_sobol(n // repeats, len(self.origin) + 1, seed, repeats)
        uniforms = upload(uniforms, shares.device)
        normals = torch.special.ndtri(uniforms[:, 1:])
        if len(shares) == 1:
            return normals, torch.zeros_like(normals[:, 0])
        own = torch.bucketize(uniforms[:, 0].contiguous(), shares.cumsum(dim=0)[:-1])

        def tile(some: slice) -> tuple[Tensor, Tensor]:
            scores = normals[some] * deviations[own[some]]
            if self.regions:
                (means, axes), region = self._frames, (own[some, None] - copies) // 2
                turned = torch.baddbmm(means, scores.expand(len(axes), -1, -1), axes.mT)
                turned = turned.take_along_dim(region.clamp_min(0)[None], dim=0)[0]
                scores = turned.where(region >= 0, scores)
            return scores, log_standard(scores) - self.log_densities(scores).logsumexp(dim=0)

        scores, log_ratios = map_tiles(tile, len(normals), deviations.numel(), normals, dim=0)
        return scores, log_ratios

    def log_densities(self, scores: Tensor) -> Tensor:
        """Each component's share times its density at `n x D` scores, up to one constant."""
        (deviations, shares), copies = self._components, len(self._copies)
        precisions = deviations**-2
        squared = precisions[:copies] @ scores.square().T
        if self.regions:
            means, axes = self._frames
            pairs = (
                precisions[copies:].unflatten(0, (-1, 2)) @ ((scores - means) @ axes).square().mT
            )
            squared = torch.cat([squared, pairs.flatten(0, 1)])
        return (shares.log() - deviations.log().sum(dim=-1)).unsqueeze(-1) - squared / 2

    def log_region_densities(self, scores: Tensor) -> Tensor:
        """The same for each region: `regions x n`."""
        pairs = self.log_densities(scores)[-2 * len(self.regions) :].unflatten(0, (-1, 2))
        return pairs.logsumexp(dim=1)

    @property
    def _copies(self) -> list[tuple[float, float]]:
        """The scales of p(w) and its copies, with their shares."""
        wide = zip(INTEGRATION.scales, INTEGRATION.scale_shares, strict=True)
        return list(wide) if self.wide else [(1.0, 1.0)]

    @cached_property
    def _frames(self) -> tuple[Tensor, Tensor]:
        """The `regions x 1 x D` means and `regions x D x D` axes, which a pair shares."""
        means, axes = [r.mean for r in self.regions], [r.axes for r in self.regions]
        return torch.stack(means).unsqueeze(-2), torch.stack(axes)

    @cached_property
    def _components(self) -> tuple[Tensor, Tensor]:
        """The deviations and shares of the copies, and then of a pair for each region."""
        ones, total = torch.ones_like(self.origin), sum(region.share for region in self.regions)
        defensive, safe = self.defensive if self.regions else 1.0, self.heavy
        parts = [(scale * ones, defensive * share) for scale, share in self._copies]
        for _, _, deviations, share in self.regions:
            own = (1 - defensive) * share / total
            # A Gaussian that is narrower than p(w) would alone give weights of infinite variance.
            parts += [(deviations, own * (1 - safe)), (deviations.clamp_min(1), own * safe)]
        each, shares = zip(*parts, strict=True)
        return torch.stack(each), upload(np.array(shares), ones.device)


def log_standard(scores: Tensor) -> Tensor:
    """The standard normal log density of `... x D` scores, without its constant."""
    return -scores.square().sum(dim=-1) / 2


def effective_size(weights: Tensor) -> float:
    """Kish's effective sample size."""
    return float(weights.sum().square() / weights.square().sum())


def fit_regions(
    scores: Tensor, weights: Tensor, most: int = INTEGRATION.most_clusters
) -> list[Region]:
    """Cover `n x D` weighted scores by Gaussians, with as few as their shape allows.

    A standard normal on a convex region has a variance of at most one in every direction
    (Brascamp and Lieb, 1976). So a cluster with more is cut in two along that direction.
    """
    kept = weights > 1e-6 * weights.max()
    queue, regions = [(scores[kept], weights[kept] / weights.sum())], list[Region]()
    while queue:
        points, own = queue.pop(0)
        region, elongated = _fit_one(points, own)
        room = len(regions) + len(queue) + 2 <= min(most, INTEGRATION.most_clusters)
        side = _two_means(points, own, region) if elongated and room else None
        if side is None or side.all() or not side.any():
            regions.append(region)
        else:
            queue += [(points[side], own[side]), (points[~side], own[~side])]
    return regions


def _fit_one(points: Tensor, weights: Tensor) -> tuple[Region, bool]:
    """A spiked covariance (Johnstone, 2001): eigenvalues that differ by chance are pooled."""
    share, size, dimension = float(weights.sum()), effective_size(weights), points.shape[-1]
    mean = weights @ points / share
    centered = (points - mean) * (weights / share).sqrt().unsqueeze(-1)
    variances, axes = torch.linalg.eigh(centered.T @ centered)
    # The edges of the Marchenko-Pastur law.
    root, slack = math.sqrt(dimension / size), INTEGRATION.eigenvalue_slack
    low, high = (1 - root) ** 2 / slack, (1 + root) ** 2 * slack
    bulk = variances.median()
    elongated = bool(variances[-1] > high * (bulk.clamp_min(1) if dimension > 8 else 1))
    if size < 2 * dimension + 4:
        return Region(mean, axes, torch.ones_like(mean), share), elongated
    pooled = (variances >= low * bulk) & (variances <= high * bulk)
    variances = torch.where(pooled, (variances * pooled).sum() / pooled.sum(), variances)
    return Region(mean, axes, variances.clamp_min(_LEAST_VARIANCE).sqrt(), share), elongated


def _two_means(points: Tensor, weights: Tensor, region: Region) -> Tensor:
    side = (points - region.mean) @ region.axes[:, -1] > 0
    for _ in range(3):
        first, second = ((weights * s) @ points / (weights * s).sum() for s in (side, ~side))
        side = (points - (first + second) / 2) @ (first - second) > 0
    return side


def _shifted_sobol(n: int, dimension: int, seed: int, repeats: int) -> Tensor:
    """Copies of one Sobol net, each under a random digital shift."""
    shifts = np.random.default_rng(seed).integers(2**_BITS, size=(repeats, 1, dimension))
    digits = (_sobol_digits(n, dimension) ^ shifts).reshape(-1, dimension)
    return torch.from_numpy((digits + 0.5) / 2**_BITS)


@lru_cache(maxsize=8)
def _sobol_digits(n: int, dimension: int) -> np.ndarray:
    net = qmc.Sobol(dimension, bits=_BITS, rng=0).random_base2((n - 1).bit_length())[:n]
    return (net * 2**_BITS).astype(np.int32)
