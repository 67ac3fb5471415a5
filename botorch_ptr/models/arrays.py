"""The `n x n` work of a fit: in NumPy, whose calls are the quickest, or in torch on a device."""

from typing import Any

import numpy as np
import torch
from scipy.linalg import lapack
from torch import Tensor

from botorch_ptr.checks import upload


def placed(values: np.ndarray, device: torch.device | None) -> Any:
    """The array itself, or its copy on a device."""
    return values if device is None else upload(values, device)


def fetched(values: Any) -> np.ndarray:
    """An array or a tensor as an array."""
    return values.cpu().numpy() if isinstance(values, Tensor) else values


def library_of(values: Any) -> Any:
    """NumPy or torch."""
    return torch if isinstance(values, Tensor) else np


def invert(matrix: Any) -> tuple[Any, float]:
    """The inverse of a positive definite matrix, and half its log determinant."""
    is_tensor = isinstance(matrix, Tensor)
    factor, failed = torch.linalg.cholesky_ex(matrix) if is_tensor else lapack.dpotrf(matrix, True)
    if failed:
        raise np.linalg.LinAlgError("The covariance is not positive definite.")
    half_log_determinant = float(np.log(fetched(factor.diagonal())).sum())
    if is_tensor:
        return torch.cholesky_inverse(factor), half_log_determinant
    inverse_factor, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return inverse_factor.T @ inverse_factor, half_log_determinant
