"""Sobol points from scipy and torch distributions, and nodes for standard normals."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy import special
from scipy.stats import qmc
from torch import Tensor
from torch.distributions import Distribution, Independent, TransformedDistribution

from botorch_ptr.environment.copula import as_copula, draws_of
from botorch_ptr.environment.inverses import quantile_function
from botorch_ptr.errors import InputError

_EMPIRICAL_DRAWS = 2**20


def sobol_uniforms(n: int, dim: int, seed: int) -> np.ndarray:
    """Return `n x dim` scrambled Sobol points strictly inside the unit cube."""
    engine = qmc.Sobol(dim, bits=30, rng=seed)
    # Half a step keeps the points off zero, where quantiles are infinite.
    return engine.random_base2((n - 1).bit_length())[:n] + 2.0**-31


def count_levels(distributions: Sequence[Any]) -> int:
    """The number of uniform numbers that one draw from independent distributions takes."""
    return sum(_width(position, item) for position, item in enumerate(distributions))


def has_quantiles(distribution: Any) -> bool:
    """Whether its points come from a quantile function, which reaches into the tails."""
    if as_copula(distribution) is not None:
        return True
    if not isinstance(distribution, Distribution):
        return draws_of(distribution, 1, 0) is None
    base = _unwrap(distribution)
    while isinstance(base, TransformedDistribution):
        base = base.base_dist
    return type(base).icdf is not Distribution.icdf


def points_at(distributions: Sequence[Any], levels_of_all: np.ndarray, seed: int) -> Tensor:
    """Map `n x count_levels` uniform numbers to `n x d_w` draws from independent distributions."""
    n, widths = len(levels_of_all), [_width(*pair) for pair in enumerate(distributions)]
    uniforms = torch.from_numpy(levels_of_all).split(widths, dim=-1)
    columns = []
    for position, (distribution, levels) in enumerate(zip(distributions, uniforms, strict=True)):
        if (copula := as_copula(distribution)) is not None:
            joined = torch.from_numpy(copula.levels(levels.numpy())).split(1, dim=-1)
            pairs = zip(copula.marginals, joined, strict=True)
            values = torch.cat([_scipy_quantiles(position, *pair) for pair in pairs], dim=-1)
        elif (draws := draws_of(distribution, n, seed + position)) is not None:
            values = torch.from_numpy(draws)
        elif isinstance(distribution, Distribution):
            values = _torch_quantiles(_unwrap(distribution), levels, seed)
        else:
            values = _scipy_quantiles(position, distribution, levels)
        if not values.isfinite().all():
            raise InputError(
                f"Distribution {position} has NaN or infinite quantiles. Check its parameters; "
                "a scale, for example, must be positive."
            )
        columns.append(values)
    return torch.cat(columns, dim=-1)


def _unwrap(distribution: Distribution) -> Distribution:
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


def _width(position: int, distribution: Any) -> int:
    if (copula := as_copula(distribution)) is not None:
        return copula.dimension
    if draws_of(distribution, 1, 0) is not None:
        return 1
    if isinstance(distribution, Distribution) and not _unwrap(distribution).event_shape:
        return _unwrap(distribution).batch_shape.numel()
    invertible = hasattr(distribution, "ppf") or hasattr(distribution, "icdf")
    if invertible and not isinstance(distribution, Distribution):
        medians = _scipy_quantiles(position, distribution, torch.full((1,), 0.5, device="cpu"))
        if medians.ndim != 1:
            raise InputError(
                f"Distribution {position} has parameters of shape {tuple(medians.shape)}. Give it "
                "numbers or flat lists, with one entry for each variable."
            )
        return len(medians)
    raise InputError(
        f"Distribution {position} ({type(distribution).__name__}) is not a scipy or univariate "
        "torch distribution. Pass one such as scipy.stats.norm(0, 1) for each variable, or draw "
        "points yourself and pass them to Environment(points)."
    )


def _scipy_quantiles(position: int, distribution: Any, levels: Tensor) -> Tensor:
    try:
        quantile = quantile_function(distribution)
        return torch.from_numpy(np.asarray(quantile(levels.numpy()), dtype=np.float64))
    except TypeError as error:
        raise InputError(
            f"Distribution {position} lacks parameters ({error}). Call it with them first, as in "
            "scipy.stats.gamma(2, scale=0.5)."
        ) from None


def _torch_quantiles(distribution: Distribution, levels: Tensor, seed: int) -> Tensor:
    # Forking would start CUDA, and `manual_seed` would reseed it whenever it starts later.
    gpus = range(torch.cuda.device_count() if torch.cuda.is_initialized() else 0)
    with torch.random.fork_rng(gpus, device_type="cuda"):
        torch.default_generator.manual_seed(seed)
        if gpus:
            torch.cuda.manual_seed_all(seed)
        device = distribution.sample().device
        try:
            shaped = levels.to(device).reshape(-1, *distribution.batch_shape)
            return distribution.icdf(shaped).detach().reshape(levels.shape).double().cpu()
        except NotImplementedError:
            # torch has no quantile function for Gamma, Beta or any discrete family.
            draws = distribution.sample((_EMPIRICAL_DRAWS,)).reshape(_EMPIRICAL_DRAWS, -1)
    ordered = draws.double().cpu().sort(dim=0).values
    return ordered.gather(0, (levels * _EMPIRICAL_DRAWS).long())


# One normal is integrated by the trapezoid rule, over at most this many standard deviations.
# Several use antithetic Sobol points, importance sampled from a normal that is this much wider.
_REACH, _STRETCH = 5.5, 1.35


@cache
def normal_nodes(dimension: int, n: int) -> tuple[np.ndarray, np.ndarray]:
    """`dimension x nodes` values of standard normals, and their probabilities."""
    if dimension == 1:
        nodes = np.linspace(-1, 1, n)[None] * min(2.6 + n**0.5 / 3.5, _REACH)
        density = np.exp(-(nodes[0] ** 2) / 2)
    else:
        stretch = _STRETCH ** (2 / dimension)
        half = stretch * special.ndtri(sobol_uniforms(n, dimension, seed=0)).T
        nodes = np.hstack([half, -half])
        density = np.exp(-(nodes**2).sum(axis=0) * (1 - stretch**-2) / 2)
    chances = density / density.sum()
    return nodes / np.sqrt(nodes**2 @ chances)[:, None], chances
