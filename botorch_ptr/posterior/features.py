"""A prior draw over continuous x, from importance-sampled Fourier features.

With little noise, the posterior variance lies in frequencies so rare that plain sampling picks
none of them, which makes most draws too narrow. Here half of the features go to the tail of the
spectrum, evenly in the logarithm of its mass, and their amplitudes undo that bias.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.exact import Observations
from botorch_ptr.posterior.kernels import Term
from botorch_ptr.posterior.tiles import map_tiles

_MIN_FREQUENCIES = 1024


class FourierDraw:
    """One prior draw, as a function from `n_x x d_x` features to `n_x x n_w` values."""

    def __init__(
        self,
        layout: Layout,
        terms: Sequence[Term],
        data: Observations,
        w_features: Tensor,
        generator: torch.Generator,
    ) -> None:
        rng = np.random.default_rng(
            int(torch.randint(2**62, (), generator=generator, device="cpu"))
        )
        count = max(_MIN_FREQUENCIES, 2 * len(data.targets))
        spectra = [_sample_waves(term, count, float(data.noise.min()), rng) for term in terms]
        frequencies, amplitudes, phases = (torch.cat(parts) for parts in zip(*spectra, strict=True))
        self.at_observations = torch.cos(data.features @ frequencies.T + phases) @ amplitudes
        self._x_frequencies, w_frequencies = layout.split(frequencies)
        # cos(a + b) = cos a cos b − sin a sin b turns the grid into one matrix product.
        angles = w_features @ w_frequencies.T + phases
        self._w_waves = torch.cat([angles.cos() * amplitudes, angles.sin() * -amplitudes], -1).T

    def __call__(self, x_features: Tensor) -> Tensor:
        def tile(designs: slice) -> tuple[Tensor]:
            angles = x_features[designs] @ self._x_frequencies.T
            return (torch.cat([angles.cos(), angles.sin()], dim=-1) @ self._w_waves,)

        return map_tiles(tile, len(x_features), len(self._w_waves), x_features, dim=0)[0]


def _sample_waves(
    term: Term, count: int, noise: float, rng: np.random.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """Sample the frequencies, amplitudes and phases of waves that sum to a draw of `term`."""
    active = (term.inverse_lengthscales != 0).cpu().numpy()
    dim, half = max(int(active.sum()), 1), count // 2
    # Rough kernels leave so much variance between runs that their far tail never matters.
    rarest = min(max(1e-3 * noise, 10 ** (-5 * term.nu), 1e-14), 1e-2)
    strata = (np.arange(half) + 1 - rng.random((2, half))) / half
    tail_mass = np.concatenate([strata[0], rarest ** strata[1]])
    density = 0.5 + 0.5 * (tail_mass >= rarest) / (tail_mass * -math.log(rarest))
    if term.separable:
        radii = np.sqrt(stats.chi2.isf(tail_mass, dim))
    else:
        radii = np.sqrt(dim * stats.f.isf(tail_mass, dim, 2 * term.nu))
    directions = rng.standard_normal((2 * half, len(active))) * active
    directions /= np.linalg.norm(directions, axis=-1, keepdims=True).clip(min=1e-300)
    # A Rayleigh amplitude and a uniform phase make each wave Gaussian.
    amplitudes = rng.rayleigh(np.sqrt(term.variance / (2 * half * density)))
    waves = directions * radii[:, None], amplitudes, rng.uniform(0, 2 * math.pi, 2 * half)
    device = term.inverse_lengthscales.device
    frequencies, amplitude, phases = (torch.from_numpy(part).to(device) for part in waves)
    return frequencies * term.inverse_lengthscales, amplitude, phases
