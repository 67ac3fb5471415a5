"""Cholesky factors and normal draws."""

from collections.abc import Callable

import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.errors import InputError
from botorch_ptr.posterior.tiles import is_transformed, map_tiles, needs_grad

EPS = torch.finfo(torch.float64).eps
_MAX_JITTER = 1e-3


def with_least_jitter(attempt: Callable[[float], Tensor], jitter: float = 0.0) -> Tensor:
    """Call `attempt` with a relative jitter that grows from `jitter`, until it returns no NaN."""
    while jitter <= _MAX_JITTER:
        result = attempt(jitter)
        if not result.isnan().any():
            return result
        jitter = max(16 * jitter, 4 * EPS)
    raise InputError(
        "The model's covariance is NaN or not positive definite. Check its training data and "
        "hyperparameters for NaN, and fit it again in float64."
    )


def try_cholesky(matrix: Tensor, jitter: Tensor | float) -> Tensor:
    """Factor `... x k x k` covariances plus a diagonal. Failures give NaN, and no host sync."""
    shifted = matrix.clone()
    shifted.diagonal(dim1=-2, dim2=-1).add_(jitter)
    factor, failures = torch.linalg.cholesky_ex(shifted)
    if matrix.device.type == "cpu" and not is_transformed() and not failures.any():
        return factor
    fill = factor.masked_fill if factor.requires_grad else factor.masked_fill_
    return fill(failures[..., None, None] > 0, torch.nan)


def try_cholesky_in_place(matrix: Tensor, jitter: Tensor) -> Tensor:
    """The same for one matrix, which is given up. The factor is contiguous."""
    if needs_grad(matrix, jitter) or is_transformed():
        return try_cholesky(matrix, jitter).contiguous()
    matrix = matrix.contiguous()
    matrix.diagonal().add_(jitter)
    # LAPACK's upper factor in column order is the lower one in row order.
    columns, failed = matrix.mT, matrix.new_empty((), dtype=torch.int32)
    torch.linalg.cholesky_ex(columns, upper=True, out=(columns, failed))
    matrix[-1:, -1:].masked_fill_(failed > 0, torch.nan)
    return matrix


def cholesky(matrix: Tensor, jitter: float = 0.0, scale: Tensor | float = 1.0) -> Tensor:
    """Factor covariances, adding at least `jitter * scale` to their diagonal and more if needed."""
    return with_least_jitter(lambda relative: try_cholesky(matrix, relative * scale), jitter)


def rounding_jitter(k: int) -> float:
    """A relative jitter that outweighs the rounding errors in a `k x k` covariance."""
    return 16 * EPS * k**0.5


def solve_lower(factor: Tensor, right: Tensor) -> Tensor:
    """Return `factor⁻¹ right` for `... x n x k` right-hand sides, without copying the factor."""
    columns = right.movedim(-2, 0)
    solved = torch.linalg.solve_triangular(factor, columns.flatten(1), upper=False)
    return solved.reshape(columns.shape).movedim(0, -2)


def solve(factor: Tensor, right: Tensor) -> Tensor:
    """Return `(factor factorᵀ)⁻¹ right` for `... x n x k` right-hand sides."""
    columns = solve_lower(factor, right).movedim(-2, 0)
    solved = torch.linalg.solve_triangular(factor.mT, columns.flatten(1), upper=True)
    return solved.reshape(columns.shape).movedim(0, -2)


def inverse_diagonal(factor: Tensor) -> Tensor:
    """The diagonal of `(factor factorᵀ)⁻¹`, without holding that inverse."""
    positions = torch.arange(n := len(factor), device=factor.device)

    def tile(some: slice) -> tuple[Tensor]:
        identity = (positions.unsqueeze(-1) == positions[some]).to(factor)
        return (solve_lower(factor, identity).square_().sum(dim=0),)

    return map_tiles(tile, n, n, factor)[0]


def normals(generator: torch.Generator, device: torch.device, *shape: int) -> Tensor:
    """Draw standard normals on the CPU, so that a seed means the same on every device."""
    # float32 is drawn several times faster, and its resolution is far below any sampling error.
    draws = torch.randn(shape, generator=generator, dtype=torch.float32, device="cpu")
    return upload(draws, device).double()
