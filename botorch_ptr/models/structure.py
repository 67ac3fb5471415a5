"""Kernels with a trend or with main effects beside the stationary term, and their gradients.

Under a trend, each variable has one relevance, which all terms share up to a small factor. So one
that does not matter leaves them all at once: Agrawal et al. (2019), "The kernel interaction trick".
"""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch

from botorch_ptr.models.arrays import fetched, placed
from botorch_ptr.models.covariance import Inputs, Kernel, profile
from botorch_ptr.models.powers import Features, Powers
from botorch_ptr.tuning import FITTING, PRIORS, Normal

# One over the mean square of a uniform number in ±1/2, and over the variance of its square.
_PER_SQUARE, _PER_FOURTH = 12.0, 180.0


class _Slopes(NamedTuple):
    """A loss's gradient in the `n x d` features, and in the hyperparameters that kernels share."""

    features: np.ndarray
    theta: np.ndarray


class TrendKernel(Kernel):
    """The stationary term, a constant, and all linear terms and products of two features.

    After the stationary term's hyperparameters come the logarithms of the linear and the quadratic
    variance, and of each variable's factor in the trend. A subclass adds its own.
    """

    is_plain = False

    def __init__(self, inputs: Inputs, nu: float) -> None:
        super().__init__(inputs, nu)
        k = self._count
        self.prior_mean, self.prior_std = self.prior_mean[:k], self.prior_std[:k]
        self._add(PRIORS.log_rest_variance, PRIORS.log_linear_variance)
        self._add(PRIORS.log_quadratic_variance, *[PRIORS.log_trend_factor] * k)
        self._shared = len(self.prior_mean)
        self._belongs, self._units = inputs.membership > 0, inputs.membership.sum(axis=0)

    @abstractmethod
    def matrix(self, theta: np.ndarray) -> tuple[Any, Callable[[Any], np.ndarray]]: ...

    def fields(self, theta: np.ndarray) -> dict[str, Any]:
        k = self._count
        return super().fields(theta[: k + 1]) | {
            "center": self.inputs.region.center[None],
            "trend_variances": np.array([[1.0, *np.exp(theta[k + 1 : k + 3])]]),
            "trend_scales": np.sqrt(self._weights(theta)[None]),
        }

    def _shares(self, theta: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Each variable's share of a term's variance."""
        sizes = np.exp(2 * (factors - theta[: self._count]))
        return sizes / sizes.sum()

    def _in_factors(self, shares: np.ndarray, in_log_weights: np.ndarray) -> np.ndarray:
        """Pull a gradient in the columns' log weights back to the variables' log factors."""
        sums = self._belongs @ in_log_weights
        return 2 * (sums - shares * sums.sum())

    def _weights(self, theta: np.ndarray) -> np.ndarray:
        """Those of the columns in the dot product."""
        shares = self._shares(theta, theta[self._count + 3 : self._shared])
        return _PER_SQUARE * (shares @ self._belongs) * self._units**2

    def _matrix_of(
        self, features: np.ndarray, theta: np.ndarray
    ) -> tuple[Any, Callable[[Any], _Slopes]]:
        k, device = self._count, self.inputs.device
        rest, linear, quadratic = np.exp(theta[k : k + 3]).tolist()
        precisions = (np.exp(-theta[:k]) @ self.inputs.membership) ** 2
        weights, points = self._weights(theta), placed(features, device)
        norms = placed(features**2 @ precisions, device)
        squared = placed(-2 * features * precisions, device) @ points.T + norms + norms[:, None]
        correlation, slope = profile(squared.clip(min=0), self.nu)
        products = placed(features * weights, device) @ points.T
        squares = products * products

        def pull_back(gradient: Any) -> _Slopes:
            steep = gradient * slope
            pulls = rest * (fetched(steep.sum(1))[:, None] * features - fetched(steep @ points))
            loads = linear * gradient @ points + 2 * quadratic * (gradient * products) @ points
            loads, flat = fetched(loads) * weights, gradient.ravel()
            sums = [float(flat @ part.ravel()) for part in (correlation, products, squares)]
            shares = self._shares(theta, theta[k + 3 : self._shared])
            factors = self._in_factors(shares, (loads * features).sum(axis=0))
            lengths = self._belongs @ (2 * precisions * (pulls * features).sum(axis=0))
            variances = np.multiply(sums, [rest, linear, quadratic])
            in_theta = np.concatenate([lengths - factors, variances, factors])
            return _Slopes(2 * (loads - pulls * precisions), in_theta)

        return rest * correlation + linear * products + quadratic * squares + 1, pull_back


class PolynomialKernel(TrendKernel):
    """The trend is in the inputs as they are, and has a further term for the square of each.

    Its own hyperparameters are the logarithms of that term's variance, and of its factors.
    """

    def __init__(self, inputs: Inputs, nu: float) -> None:
        super().__init__(inputs, nu)
        self._add(PRIORS.log_quadratic_variance, *[PRIORS.log_square_factor] * self._count)
        self._features = inputs.rows - inputs.region.center
        self._squares = placed(self._features**2, inputs.device)

    def matrix(self, theta: np.ndarray) -> tuple[Any, Callable[[Any], np.ndarray]]:
        covariance, pull_back_shared = self._matrix_of(self._features, theta)
        weights = math.exp(theta[self._shared]) * self._square_weights(theta)
        covariance += (self._squares * placed(weights, self.inputs.device)) @ self._squares.T

        def pull_back(gradient: Any) -> np.ndarray:
            in_weights = weights * fetched(((gradient @ self._squares) * self._squares).sum(0))
            factors = self._in_factors(self._shares(theta, theta[self._shared + 1 :]), in_weights)
            shared = pull_back_shared(gradient).theta
            shared[: self._count] -= factors
            return np.concatenate([shared, [in_weights.sum()], factors])

        return covariance, pull_back

    def fields(self, theta: np.ndarray) -> dict[str, Any]:
        fields, variances = super().fields(theta), [0.0, math.exp(theta[self._shared]), 0.0]
        return fields | {
            "trend_variances": np.vstack([fields["trend_variances"], variances]),
            "trend_scales": np.vstack(
                [fields["trend_scales"], self._square_weights(theta) ** 0.25]
            ),
        }

    def _square_weights(self, theta: np.ndarray) -> np.ndarray:
        shares = self._shares(theta, theta[self._shared + 1 :])
        return _PER_FOURTH * (shares @ self._belongs) * self._units**4


class PowerLawKernel(TrendKernel):
    """All terms act on a power of each positive input, which starts as its logarithm.

    Its own hyperparameters are a power that those inputs share, and what each adds to it.
    """

    is_power_law = True

    def __init__(self, inputs: Inputs, nu: float) -> None:
        super().__init__(inputs, nu)
        self._powers = Powers(inputs.region, inputs.rows)
        self._columns = self._powers.columns
        self._add(PRIORS.shared_power, *[PRIORS.own_power] * len(self._columns))
        self._spans = inputs.region.log_ratios[self._columns].clip(max=PRIORS.widest_power_span)

    def matrix(self, theta: np.ndarray) -> tuple[Any, Callable[[Any], np.ndarray]]:
        features = self.inputs.rows.copy()
        features[:, self._columns], in_bends = self._powers.of_the_runs(self._bends(theta))
        covariance, pull_back_shared = self._matrix_of(features - self.inputs.region.center, theta)

        def pull_back(gradient: Any) -> np.ndarray:
            slopes = pull_back_shared(gradient)
            powers = self._spans * (slopes.features[:, self._columns] * in_bends).sum(axis=0)
            return np.concatenate([slopes.theta, [powers.sum()], powers])

        return covariance, pull_back

    def matrix_on(self, inputs: Inputs, theta: np.ndarray) -> np.ndarray:
        # Other runs may lie below a power's floor.
        table, rows = self._powers.table(self._bends(theta)), torch.from_numpy(inputs.rows)
        features = Features(self.inputs.region.center, table, rows.device)(rows)
        return self._matrix_of(features.numpy(), theta)[0]

    def fields(self, theta: np.ndarray) -> dict[str, Any]:
        return super().fields(theta) | {"powers": self._powers.table(self._bends(theta))}

    def _bends(self, theta: np.ndarray) -> np.ndarray:
        return self._spans * (theta[self._shared] + theta[self._shared + 1 :])


class AdditiveKernel(Kernel):
    """Beside the stationary term, a main effect of each variable (Duvenaud et al., 2011).

    Its own hyperparameters are the logarithms of their length scales, and of their variances.
    """

    is_plain = False
    # A narrow warp would pass off the least of several margins as a sum, and be sure of its kinks.
    fits_a_warp = False

    def __init__(self, inputs: Inputs, nu: float) -> None:
        super().__init__(inputs, nu)
        k, length, variance = self._count, PRIORS.log_effect_lengthscale, PRIORS.log_effect_variance
        self._add(*[length] * k, *[Normal(variance.mean - math.log(k), variance.std)] * k)

    def matrix(self, theta: np.ndarray) -> tuple[Any, Callable[[Any], np.ndarray]]:
        shared, lengths, log_variances = self._parts(theta)
        covariance, pull_back_shared = super().matrix(shared)
        variances, device = np.exp(log_variances), self.inputs.device
        squared = placed(np.exp(-2 * lengths)[:, None], device) * self._distances
        correlations, slopes = profile(squared, self.nu)
        covariance += (placed(variances, device) @ correlations).reshape(covariance.shape)

        def pull_back(gradient: Any) -> np.ndarray:
            sums = (fetched(part @ gradient.ravel()) for part in (squared * slopes, correlations))
            return np.concatenate([pull_back_shared(gradient), *(variances * s for s in sums)])

        return covariance, pull_back

    def terms(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        shared, lengths, log_variances = self._parts(theta)
        variance, inverse = super().terms(shared)
        effects = np.exp(-lengths)[:, None] * self.inputs.membership
        return np.r_[variance, np.exp(log_variances)], np.vstack([inverse, effects])

    def _parts(self, theta: np.ndarray) -> list[np.ndarray]:
        return np.split(theta, [self._count + 1, 2 * self._count + 1])


def structures(inputs: Inputs) -> list[type[Kernel]]:
    """The kinds of kernel that suit some inputs, from the simplest."""
    if inputs.discrete or inputs.coded:
        return [Kernel]
    has_powers = len(Powers(inputs.region, inputs.rows).columns) > 0
    is_small = 1 < len(inputs.variables) <= FITTING.most_additive_variables
    return [Kernel, PolynomialKernel, *[PowerLawKernel] * has_powers, *[AdditiveKernel] * is_small]
