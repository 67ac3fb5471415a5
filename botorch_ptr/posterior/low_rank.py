"""An RBF's factor in w has low rank, so a design needs a few solves instead of `n_w`."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from botorch_ptr.posterior.linalg import normals
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.posterior.whitening import Whitener

# The relative error allowed in a variance. A probability moves by under an eighth of it.
_TOLERANCE = 8e-6
_MAX_RANK = 192
# The last product is efficient only on large tiles, whose arrays need not stay in the cache.
_LARGE_TILE = 1 / 4


@dataclass(frozen=True)
class LowRankFactor:
    """The `n x n_w` factor in w as `coefficients @ basis`, of sizes `n x r` and `r x n_w`."""

    coefficients: Tensor
    basis: Tensor

    @classmethod
    def compress(cls, w_part: Tensor, noise: Tensor) -> Self | None:
        """Find the lowest rank whose error is provably small, or None if it would save no time.

        With c = K⁻¹k, an error e in the kernel k moves the variance v by 2 c·e to first order.
        Since noise ‖c‖² ≤ v and v ≥ noise / (noise + ‖k‖²), that is at most
        2 ‖e‖ √(noise + ‖k‖²) / noise relative to v. The factor in x only shrinks e and k.
        """
        n, n_w = w_part.shape
        ranks = range(1, min(n, n_w, _MAX_RANK) + 1)
        max_rank = sum(_flops(n, n_w, rank) < 0.9 * _flops(n, n_w, None) for rank in ranks)
        if max_rank == 0:
            return None
        # Two QR sweeps order the basis nearly as an SVD would, at a fraction of its cost.
        sketch = normals(torch.Generator().manual_seed(0), w_part.device, n_w, max_rank)
        basis = torch.linalg.qr(w_part.T @ torch.linalg.qr(w_part @ sketch).Q).Q.T
        coefficients = w_part @ basis.T
        least_noise = noise.min()
        allowed = _TOLERANCE / 2 * least_noise / (least_noise + w_part.square().sum(0)).sqrt()

        def suffices(rank: int) -> bool:
            error = torch.addmm(w_part, coefficients[:, :rank], basis[:rank], alpha=-1)
            return bool((error.square_().sum(dim=0) <= allowed.square()).all())

        if not suffices(max_rank):
            return None
        rank = max_rank
        for step in (64, 32, 16, 8, 4, 2):
            rank = rank - step if suffices(max(rank - step, 0)) and rank > step else rank
        return cls(coefficients[:, :rank].contiguous(), basis[:rank].contiguous())

    @property
    def share_of_work(self) -> float:
        """Its flops over those of solving for every cell."""
        (n, rank), n_w = self.coefficients.shape, self.basis.shape[-1]
        return _flops(n, n_w, rank) / _flops(n, n_w, None)

    def explained(self, x_part: Tensor, whitener: Whitener) -> Tensor:
        """Map the `n_x x n` factor in x to the `n_x x n_w` explained variances."""
        n, rank = self.coefficients.shape
        first, second = upper_pairs(rank, x_part.device)
        upper = first * rank + second

        def grams(designs: slice) -> tuple[Tensor]:
            kernel = x_part[designs].T.contiguous().unsqueeze(-1) * self.coefficients.unsqueeze(1)
            whitened = whitener.whiten(kernel).double().transpose(0, 1)
            return (torch.bmm(whitened.mT, whitened).flatten(1).index_select(1, upper),)

        (packed,) = map_tiles(grams, len(x_part), n * rank, x_part, dim=0)
        return quadratic_forms(packed, self.basis)


def upper_pairs(size: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """The row and column numbers of a matrix's upper triangle."""
    first, second = torch.triu_indices(size, size, device=device)
    return first, second


def quadratic_forms(packed: Tensor, vectors: Tensor) -> Tensor:
    """Evaluate vᵀGv for the upper triangles of `n_x` symmetric G and `r x n_w` vectors v."""
    first, second = upper_pairs(len(vectors), vectors.device)
    multiplicity = (1.0 + (first != second).double()).unsqueeze(-1)

    def tile(points: slice) -> tuple[Tensor]:
        some = vectors[:, points]
        return (packed @ some.index_select(0, first).mul_(some[second]).mul_(multiplicity),)

    return map_tiles(tile, vectors.shape[-1], len(first) * _LARGE_TILE, packed)[0]


def _flops(n: int, n_w: int, rank: int | None) -> float:
    """The cost of one design. Forming and squaring a kernel entry counts as 40 flops."""
    per_solve = 1.2 * n * n + 40 * n
    if rank is None:
        return n_w * per_solve
    return rank * per_solve + 2 * n * rank**2 + n_w * rank**2
