"""Variables that vary together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError

_EDGE = 1e-15


class GaussianCopula:
    """Univariate distributions, joined so that their normal scores have a given correlation.

    Args:
        marginals: A scipy distribution for each variable.
        correlation: Their correlation matrix, or one number for every pair.
        df: Makes it a t copula with these degrees of freedom, whose extremes come together.
    """

    def __init__(self, marginals: Sequence[Any], correlation: Any, df: float | None = None) -> None:
        self.marginals, k = tuple(marginals), len(marginals)
        self.df = None if df is None else as_number("df", df, minimum=0.1)
        try:
            matrix = np.array(correlation, dtype=np.float64)
        except (TypeError, ValueError):
            matrix = np.zeros(0)
        if matrix.ndim == 0:
            matrix = np.where(np.eye(k), 1.0, matrix)
        valid = matrix.shape == (k, k) and k > 0 and np.allclose(matrix, matrix.T)
        if (
            not valid
            or not np.allclose(matrix.diagonal(), 1)
            or np.linalg.eigvalsh(matrix)[0] < -1e-9
        ):
            raise InputError(
                f"correlation must be a symmetric, positive semidefinite {k} x {k} matrix with "
                f"ones on its diagonal, but it is {correlation!r}. Check for a covariance matrix."
            )
        self.correlation = matrix
        self._root = np.linalg.cholesky((matrix + 2e-9 * np.eye(k)) / (1 + 2e-9))

    @property
    def dimension(self) -> int:
        """How many uniform numbers one draw takes."""
        return len(self.marginals) + (self.df is not None)

    def levels(self, uniforms: np.ndarray) -> np.ndarray:
        """Map `n x dimension` independent uniforms to the marginals' dependent levels."""
        uniforms = uniforms.clip(_EDGE, 1 - _EDGE)
        scores = special.ndtri(uniforms[:, : len(self.marginals)]) @ self._root.T
        if self.df is None:
            return special.ndtr(scores).clip(_EDGE, 1 - _EDGE)
        scales = np.sqrt(stats.chi2.ppf(uniforms[:, -1:], self.df) / self.df)
        return stats.t.cdf(scores / scales, self.df).clip(_EDGE, 1 - _EDGE)


def as_copula(given: Any) -> GaussianCopula | None:
    """Read a copula, or a multivariate normal or t distribution. Anything else gives None."""
    kind, df = type(given).__name__, None
    if isinstance(given, GaussianCopula):
        return given
    if isinstance(given, torch.distributions.MultivariateNormal) and not given.batch_shape:
        center, spread = (
            p.detach().double().cpu().numpy() for p in (given.mean, given.covariance_matrix)
        )
    elif kind == "multivariate_normal_frozen":
        center, spread = given.mean, given.cov
    elif kind == "multivariate_t_frozen":
        center, spread, df = given.loc, given.shape, given.df
    else:
        return None
    scales = np.sqrt(spread.diagonal())
    family = stats.norm if df is None else lambda *place: stats.t(df, *place)
    marginals = [family(*place) for place in zip(center, scales, strict=True)]
    return GaussianCopula(marginals, spread / np.outer(scales, scales), df)


def draws_of(given: Any, n: int, seed: int) -> np.ndarray | None:
    """`n x k` random draws from any other multivariate scipy distribution, or None."""
    if not type(given).__module__.startswith("scipy.stats._multivariate"):
        return None
    return np.asarray(given.rvs(size=n, random_state=seed), dtype=np.float64).reshape(n, -1)
