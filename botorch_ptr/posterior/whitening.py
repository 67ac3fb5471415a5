"""The variance that the observations explain, ‖L⁻¹k‖², which is most of a surface's cost."""

from itertools import pairwise

import torch
from torch import Tensor

from botorch_ptr.posterior.linalg import solve_lower

# The relative error allowed in a variance. A probability moves by at most a quarter of it.
_FLOAT64_TOLERANCE = 1e-7
_FLOAT32_TOLERANCE = 1e-2
_PROBES = 256
_MIN_STRIP, _MAX_STRIPS = 20, 8


class Whitener:
    """Applies the inverse of a Cholesky factor by triangular solves. It is differentiable."""

    def __init__(self, factor: Tensor) -> None:
        self.factor = factor

    def whiten(self, kernel: Tensor) -> Tensor:
        """Map the kernel of the first `s` observations, `s x ...`, to `L⁻¹k` of the same shape."""
        s = len(kernel)
        return solve_lower(self.factor[:s, :s], kernel.flatten(1)).reshape(kernel.shape)

    def explained(self, kernel: Tensor) -> Tensor:
        """Map an `s x ...` kernel to the `...` explained variances."""
        return self.whiten(kernel).square().sum(dim=0)


class StripWhitener(Whitener):
    """Multiplies by strips of the explicit inverse, which skips its zeros at full GEMM speed."""

    def __init__(self, factor: Tensor, dtype: torch.dtype) -> None:
        super().__init__(factor)
        identity = torch.eye(len(factor), dtype=factor.dtype, device=factor.device)
        self.inverse = solve_lower(factor, identity).to(dtype).contiguous()

    def whiten(self, kernel: Tensor) -> Tensor:
        s = len(kernel)
        columns = kernel.flatten(1).to(self.inverse.dtype)
        whitened = columns.new_empty(columns.shape)
        strips = min(max(s // _MIN_STRIP, 1), _MAX_STRIPS)
        edges = [4 * (s * strip // strips // 4) for strip in range(strips)]
        for start, stop in pairwise([*edges, s]):
            torch.mm(self.inverse[start:stop, :stop], columns[:stop], out=whitened[start:stop])
        return whitened.reshape(kernel.shape)

    def explained(self, kernel: Tensor) -> Tensor:
        return self.whiten(kernel).square_().sum(dim=0).double()


def fastest_whitener(factor: Tensor, noise: Tensor, tile_dtype: torch.dtype) -> Whitener:
    """Pick the fastest whitener that reproduces the variance at the observations.

    There the variance is smallest and cancellation is worst.
    """
    solver = Whitener(factor)
    probes = noise.argsort()[:: max(len(noise) // _PROBES, 1)]
    kernel = factor @ factor[probes].T - noise.diag_embed()[:, probes]
    expected = solver.explained(kernel)
    variance = kernel.gather(0, probes.unsqueeze(0))[0] - expected
    candidates = [(torch.float64, _FLOAT64_TOLERANCE)]
    if tile_dtype == torch.float32:
        candidates.insert(0, (torch.float32, _FLOAT32_TOLERANCE))
    for dtype, tolerance in candidates:
        whitener = StripWhitener(factor, dtype)
        if ((whitener.explained(kernel) - expected).abs() <= tolerance * variance).all():
            return whitener
    return solver


def float32_is_ieee(device: torch.device) -> bool:
    """Whether float32 matrix products keep all their bits, rather than TF32's or bfloat16's."""
    backend = torch.backends.mkldnn if device.type == "cpu" else torch.backends.cuda
    try:
        return backend.matmul.fp32_precision in ("ieee", "none")
    except AttributeError:  # Before torch 2.9 there was one setting for all backends.
        return torch.get_float32_matmul_precision() == "highest"
