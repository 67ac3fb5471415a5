"""The default kernel as a function of its hyperparameters, with its gradient."""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.spatial.distance import cdist

from botorch_ptr.models.arrays import fetched, library_of, placed
from botorch_ptr.models.powers import Region
from botorch_ptr.tuning import PRIORS, Normal

# At this inverse length scale, a term is an indicator of equal categories.
_DISTINCT = 20.0


@dataclass(frozen=True)
class Inputs:
    """Where the runs were made.

    Attributes:
        rows: The `n x d` inputs.
        widths: The `d` widths of the region of interest.
        variables: The columns of each variable: one, or one for each of its categories.
        discrete: Whether every variable is a category.
        coded: The columns that hold the codes of categories, in place of one column for each.
        device: Where a kernel's matrices are computed, if not in NumPy.
        box: The region of interest, if it is not the box around the runs.
    """

    rows: np.ndarray
    widths: np.ndarray
    variables: Sequence[Sequence[int]]
    discrete: bool = False
    coded: tuple[int, ...] = ()
    device: torch.device | None = None
    box: Region | None = None

    def take(self, runs: np.ndarray) -> "Inputs":
        return replace(self, rows=self.rows[runs], box=self.region)

    def only(self, columns: Collection[int], discrete: bool) -> "Inputs":
        """For an outcome that depends on the variables in some columns alone."""
        variables = [own for own in self.variables if own[0] in columns]
        is_read = np.isin(np.arange(len(self.widths)), list(columns))
        box = replace(self.region, log_ratios=self.region.log_ratios * is_read)
        return replace(self, variables=variables, discrete=discrete, box=box)

    @property
    def read_rows(self) -> np.ndarray:
        """The runs in the variables' columns alone."""
        return self.rows[:, [column for own in self.variables for column in own]]

    @cached_property
    def region(self) -> Region:
        return self.box or Region.between(self.rows.min(axis=0), self.rows.max(axis=0))

    @cached_property
    def membership(self) -> np.ndarray:
        """A `variables x d` matrix that spreads a value over its variable's scaled columns."""
        matrix = np.zeros((len(self.variables), len(self.widths)))
        for row, columns in zip(matrix, self.variables, strict=True):
            # Two categories are as far apart as the ends of a range.
            row[columns] = 1 / self.widths[columns] / math.sqrt(min(len(columns), 2))
        return matrix

    @cached_property
    def distances(self) -> np.ndarray:
        """The `variables x n²` squared distances."""
        parts = (self.rows[:, scales > 0] * scales[scales > 0] for scales in self.membership)
        metrics = ("hamming" if own[0] in self.coded else "sqeuclidean" for own in self.variables)
        return np.stack(
            [cdist(p, p, metric).ravel() for p, metric in zip(parts, metrics, strict=True)]
        )


class Kernel:
    """A Matérn or RBF term with a length scale for each variable.

    On discrete inputs it is the interaction, and it is joined by a main effect for each variable
    and a term for each single combination. The parameters are the logarithms of the length
    scales, and then of the terms' variances.
    """

    # Whether it has no trend or main effects, whether it is linear in logarithms, and whether a
    # warp is fitted with it.
    is_plain, is_power_law, fits_a_warp = True, False, True

    def __init__(self, inputs: Inputs, nu: float) -> None:
        self.inputs, self.nu = inputs, nu
        self._count = k = len(inputs.variables)
        self._effects = np.vstack([np.eye(k), np.ones(k)]) if inputs.discrete else np.zeros((0, k))
        if inputs.discrete:
            effects = k + 2
            lengths = np.full(k, math.log(PRIORS.category_lengthscale))
            self.prior_mean = np.r_[lengths, np.full(effects, -math.log(effects))]
            self.prior_std = np.full(k + effects, PRIORS.category_log_std)
        else:
            lengths = np.full(k, math.log(PRIORS.lengthscale * math.sqrt(k)))
            self.prior_mean = np.r_[lengths, PRIORS.log_variance.mean]
            self.prior_std = np.r_[np.full(k, PRIORS.log_lengthscale_std), PRIORS.log_variance.std]

    def _add(self, *priors: Normal) -> None:
        self.prior_mean = np.r_[self.prior_mean, [prior.mean for prior in priors]]
        self.prior_std = np.r_[self.prior_std, [prior.std for prior in priors]]

    @cached_property
    def _distances(self) -> Any:
        return placed(self.inputs.distances, self.inputs.device)

    @cached_property
    def _matches(self) -> Any:
        matches = self._effects @ self.inputs.distances == 0
        return placed(matches.astype(np.float64), self.inputs.device)

    def matrix(self, theta: np.ndarray) -> tuple[Any, Callable[[Any], np.ndarray]]:
        """The `n x n` covariance, and its vector-Jacobian product with respect to `theta`."""
        precisions, variances = np.exp(-2 * theta[: self._count]), np.exp(theta[self._count :])
        device = self.inputs.device
        correlation, slope = profile(placed(precisions, device) @ self._distances, self.nu)
        covariance = float(variances[0]) * correlation
        if len(self._effects):
            covariance += placed(variances[1:], device) @ self._matches

        def pull_back(gradient: Any) -> np.ndarray:
            flat = gradient.ravel()
            lengths = variances[0] * precisions * fetched(self._distances @ (flat * slope))
            sums = np.append(fetched(flat @ correlation), fetched(self._matches @ flat))
            return np.concatenate([lengths, variances * sums])

        return covariance.reshape(len(self.inputs.rows), -1), pull_back

    def matrix_on(self, inputs: Inputs, theta: np.ndarray) -> np.ndarray:
        """The covariance of other runs in the same region."""
        return type(self)(inputs, self.nu).matrix(theta)[0]

    def terms(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The `t` variances and `t x d` inverse length scales."""
        inverse = np.vstack([np.exp(-theta[: self._count]), _DISTINCT * self._effects])
        return np.exp(theta[self._count :]), inverse @ self.inputs.membership

    def fields(self, theta: np.ndarray) -> dict[str, Any]:
        """Those of a `Member` that describe its kernel."""
        variances, inverse_lengthscales = self.terms(theta)
        return {"variances": variances, "inverse_lengthscales": inverse_lengthscales, "nu": self.nu}


def profile(squared: Any, nu: float) -> tuple[Any, Any]:
    """The correlation at squared distances, and −2 times its derivative in them."""
    library = library_of(squared)
    if math.isinf(nu):
        correlation = library.exp((-0.5 * squared).clip(min=-200))
        return correlation, correlation
    r = library.sqrt(2 * nu * squared)
    decay = library.exp(-r.clip(max=200))
    linear = (1 + r) * decay
    if nu == 1.5:
        return linear, 3 * decay
    return linear + 5 / 3 * squared * decay, 5 / 3 * linear
