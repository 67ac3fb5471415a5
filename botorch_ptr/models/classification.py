"""Where runs break: a GP whose sign is observed, by expectation propagation (Minka, 2001).

EP replaces each label by a Gaussian pseudo-observation, so the result is an exact GP to every
other part of the package. Scatter in the latent value lets runs break at random.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr

from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.evidence import Evidence, invert
from botorch_ptr.models.members import Member
from botorch_ptr.tuning import PRIORS

_MIN_SCATTER = 1e-6
_MIN_PRECISION = 1e-8
_DAMPING, _MAX_SWEEPS, _TOLERANCE = 0.6, 40, 1e-3


class _Sites(NamedTuple):
    precisions: np.ndarray
    # The precisions times the pseudo-observations.
    shifts: np.ndarray


class Classification(Evidence):
    """Labels of +1 and −1. The last hyperparameter is the log variance of the scatter."""

    def __init__(self, kernel: Kernel, labels: np.ndarray) -> None:
        self.kernel, self._labels = kernel, labels
        self.prior_mean = np.r_[kernel.prior_mean, PRIORS.log_label_scatter.mean]
        self.prior_std = np.r_[
            np.minimum(kernel.prior_std, PRIORS.label_log_std), PRIORS.log_label_scatter.std
        ]
        # A warm start for the next evaluation.
        self._sites = _Sites(np.full(len(labels), _MIN_PRECISION), np.zeros(len(labels)))

    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        covariance, pull_back = self.kernel.matrix(theta[:-1])
        scatter = math.exp(theta[-1])
        covariance += PRIORS.label_bias_variance + (scatter + _MIN_SCATTER) * np.eye(
            len(covariance)
        )
        self._sites, loss, slope = _propagate(covariance, self._labels, self._sites)
        return loss, np.append(pull_back(slope), slope.trace() * scatter)

    def member(self, theta: np.ndarray, inputs: Inputs, values: np.ndarray) -> Member:
        full = self
        if len(values) > len(self._labels):
            full = Classification(Kernel(inputs, self.kernel.nu), values)
        full.likelihood_loss(theta)
        variances, inverse_lengthscales = self.kernel.terms(theta[:-1])
        (precisions, shifts), scatter = full._sites, math.exp(theta[-1]) + _MIN_SCATTER
        return Member(
            np.append(variances, PRIORS.label_bias_variance),
            np.vstack([inverse_lengthscales, np.zeros(inverse_lengthscales.shape[-1])]),
            self.kernel.nu,
            0.0,
            shifts / precisions,
            1 / precisions + scatter,
            scatter,
        )


def _propagate(
    covariance: np.ndarray, labels: np.ndarray, sites: _Sites
) -> tuple[_Sites, float, np.ndarray]:
    """Damped parallel EP. Also returns the negative log evidence and its `n x n` gradient in K."""
    previous = None
    for _ in range(_MAX_SWEEPS):
        noise, targets = 1 / sites.precisions, sites.shifts / sites.precisions
        inverse, half_log_determinant = invert(covariance + np.diag(noise))
        coefficients = inverse @ targets
        # The cavity distributions, in a form that stays accurate where a site's precision is tiny.
        explained = inverse @ covariance
        variance = np.maximum(explained.diagonal() / inverse.diagonal(), _MIN_SCATTER)
        mean = covariance @ coefficients - variance * coefficients
        z = labels * mean / np.sqrt(variance)
        log_mass = log_ndtr(z)
        if previous is not None and np.abs(log_mass - previous).max() < _TOLERANCE:
            break
        previous = log_mass
        # Match the moments of the truncated normal, by the inverse Mills ratio.
        ratio = np.exp(-z * z / 2 - log_mass) / math.sqrt(2 * math.pi)
        shrink = (ratio * (z + ratio)).clip(0, 1 - 1e-6)
        precisions = np.maximum(shrink / (1 - shrink) / variance, _MIN_PRECISION)
        step = labels * ratio * np.sqrt(variance)
        shifts = precisions * (mean + step) + step / variance
        sites = _Sites(
            *(
                old + _DAMPING * (new - old)
                for old, new in zip(sites, (precisions, shifts), strict=True)
            )
        )
    total = variance + noise
    corrections = log_mass + np.log(total) / 2 + (mean - targets) ** 2 / total / 2
    loss = half_log_determinant + coefficients @ targets / 2 - corrections.sum()
    return sites, float(loss), (inverse - np.outer(coefficients, coefficients)) / 2
