"""The likelihood of measured outcomes, and of the warp that makes them most like a GP."""

import math
from typing import Any, NamedTuple

import numpy as np

from botorch_ptr.models.arrays import fetched, invert, placed
from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.evidence import Evidence
from botorch_ptr.models.members import Member, SinhWarp
from botorch_ptr.tuning import PRIORS

# The nugget, as a share of the prior variance. It keeps the factorization accurate.
_NUGGET = 1e-10
# A warp that is this many standard deviations wide is nearly straight.
MILD_WIDTH = 2.0


class _Solution(NamedTuple):
    loss: float
    gradient: np.ndarray
    # The gradient in the targets.
    coefficients: np.ndarray


class Regression(Evidence):
    """Outcomes with Gaussian noise. The last hyperparameter is the log noise variance.

    Args:
        values: The `n` outcomes, already warped.
        noise: Their known noise variance, or None to infer it.
        spread: The scale of the outcomes, if not their standard deviation.
    """

    def __init__(
        self, kernel: Kernel, values: np.ndarray, noise: float | None, spread: float | None = None
    ) -> None:
        self.kernel, self._noise = kernel, noise
        self._center, self._spread = float(values.mean()), spread or float(values.std())
        self._targets = (values - self._center) / self._spread
        self.prior_mean = np.r_[kernel.prior_mean, PRIORS.log_noise.mean]
        self.prior_std = np.r_[kernel.prior_std, PRIORS.log_noise.std]

    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return self.solve(theta, self._targets)[:2]

    def solve(self, theta: np.ndarray, targets: np.ndarray) -> _Solution:
        """Evaluate the likelihood of standardized targets, with the best constant mean."""
        covariance, pull_back = self.kernel.matrix(theta[:-1])
        inverse, half_log_determinant = invert(self._add_noise(covariance, theta))
        values = placed(targets, self.kernel.inputs.device)
        coefficients = inverse @ (values - _best_mean(inverse, values))
        slope = (inverse - coefficients[:, None] * coefficients) / 2
        trace, coefficients = float(slope.trace()), fetched(coefficients)
        slope.ravel()[:: len(slope) + 1] += _NUGGET * trace / len(slope)
        in_noise = trace * self._noise_variance(theta) if self._noise is None else 0.0
        loss = half_log_determinant + coefficients @ targets / 2
        gradient = np.append(pull_back(slope), in_noise)
        return _Solution(float(loss), gradient, coefficients)

    def _add_noise(self, covariance: Any, theta: np.ndarray) -> Any:
        diagonal = covariance.ravel()[:: len(covariance) + 1]
        diagonal += self._noise_variance(theta) + _NUGGET * diagonal.mean()
        return covariance

    def member(self, theta: np.ndarray, inputs: Inputs, values: np.ndarray) -> Member:
        covariance = self.kernel.matrix(theta[:-1])[0]
        prior_variance = float(covariance.diagonal().mean())
        try:
            inverse = invert(self._add_noise(covariance, theta))[0]
            mean = float(_best_mean(inverse, placed(self._targets, self.kernel.inputs.device)))
        except np.linalg.LinAlgError:
            mean = 0.0
        standardized = Member(
            mean=self._center + self._spread * mean,
            targets=values,
            noise=np.full(len(values), self._noise_variance(theta) + _NUGGET * prior_variance),
            one_hot=inputs.discrete,
            **self.kernel.fields(theta[:-1]),
        )
        return standardized.widened(self._spread)

    def _noise_variance(self, theta: np.ndarray) -> float:
        return math.exp(theta[-1]) if self._noise is None else self._noise / self._spread**2


class WarpedRegression(Regression):
    """Two more hyperparameters move the center and scale the width of a warp."""

    def __init__(
        self, kernel: Kernel, values: np.ndarray, noise: float | None, start: SinhWarp
    ) -> None:
        assert start.width is not None
        super().__init__(kernel, values, noise)
        self._start = start.center, start.width
        self._values = (values - start.center) / start.width
        self.prior_mean = np.r_[self.prior_mean, 0.0, 0.0]
        self.prior_std = np.r_[self.prior_std, PRIORS.warp_std]

    def warp(self, theta: np.ndarray) -> SinhWarp:
        center, width = self._start
        return SinhWarp(center + width * float(theta[-2]), width * math.exp(theta[-1]))

    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        n, stretch = len(self._values), math.exp(-theta[-1])
        u = (self._values - theta[-2]) * stretch
        warped, squared_slope = np.arcsinh(u), 1 / (1 + u * u)
        deviation = warped.std()
        targets = (warped - warped.mean()) / deviation
        loss, gradient, coefficients = self.solve(theta[:-2], targets)
        # The Jacobian makes the likelihoods of different warps comparable.
        unit = self._start[1] / self._spread
        loss += n * math.log(deviation * unit / stretch) - np.log(squared_slope).sum() / 2
        in_warped = coefficients - coefficients.mean() + targets * (1 - coefficients @ targets / n)
        in_u = in_warped / deviation * np.sqrt(squared_slope) + u * squared_slope
        return loss, np.r_[gradient, -stretch * in_u.sum(), n - in_u @ u]


def _best_mean(inverse: Any, targets: Any) -> Any:
    totals = inverse.sum(0)
    return totals @ targets / (totals.sum() + PRIORS.mean_precision)


def starting_warps(values: np.ndarray, power_law: bool = False) -> list[SinhWarp]:
    """Nearly no warp, one that tames both tails, and a logarithm if the outcomes keep one sign.

    A `power_law` needs a true logarithm, however little the outcomes vary.
    """
    median = float(np.median(values))
    typical = float(np.median(np.abs(values - median)))
    warps = [SinhWarp(median, MILD_WIDTH * float(values.std())), SinhWarp(median, 2 * typical)]
    if (values > 0).all() or (values < 0).all():
        smallest, largest = np.abs(values).min(), np.abs(values).max()
        if power_law or largest > 4 * smallest:
            warps.append(SinhWarp(0.0, float(smallest) * (0.3 if power_law else 1)))
    return warps
