"""The likelihood of outcomes that are known only as intervals, or whose scatter is real."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.evidence import Evidence, Mode
from botorch_ptr.models.members import Member
from botorch_ptr.models.propagation import Sites, propagate
from botorch_ptr.tuning import PRIORS

# As a share of the prior variance. EP's cavities need a larger one than regression does.
_NUGGET = 1e-8


class LatentRegression(Evidence):
    """A GP with noise, of which each run shows an interval or the exact value.

    After the kernel's hyperparameters come the log variance of the noise, and then the
    coefficients of any change in that logarithm with the inputs.

    Args:
        intervals: `n x 2` limits, already warped.
        noise: The known variance of measurement noise, or None.
        scatter: Whether the inferred noise is real. Otherwise it is inferred only if none is known.
        labels: Whether every run shows just a side of one border. That leaves the scale free, so
            the scatter is constant and the priors are tighter.
    """

    def __init__(
        self,
        kernel: Kernel,
        intervals: np.ndarray,
        noise: float | None,
        scatter: bool,
        labels: bool = False,
    ) -> None:
        self.kernel, self._scatter = kernel, scatter or labels
        ends = intervals[np.isfinite(intervals)]
        self._center, self._spread = float(ends.mean()), float(np.ptp(ends) and ends.std()) or 1.0
        self._intervals = (intervals - self._center) / self._spread
        self._known = 0.0 if labels else (noise or 0.0) / self._spread**2
        self._inferred = self._scatter or noise is None
        self._field = _Field(kernel.inputs, varies=scatter and not labels)
        self._basis = self._field.basis(kernel.inputs.rows)
        prior = PRIORS.log_scatter if scatter else PRIORS.log_noise
        prior, flat = PRIORS.log_label_scatter if labels else prior, self._basis[0, 1:]
        self.prior_mean = np.r_[kernel.prior_mean, prior.mean, 0 * flat]
        widest = PRIORS.label_log_std if labels else np.inf
        self.prior_std = np.r_[kernel.prior_std.clip(max=widest), prior.std, np.ones_like(flat)]
        # A warm start for the next evaluation.
        self._sites: Sites | None = None

    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        own, coefficients = np.split(theta, [len(self.kernel.prior_mean)])
        covariance, pull_back = self.kernel.matrix(own)
        noise = self._inferred * np.exp(self._basis @ coefficients)
        covariance = self._with_noise(covariance, noise)
        sites, loss, slope = propagate(covariance, self._intervals, self._sites)
        self._sites = sites if math.isfinite(loss) else None
        in_noise = (slope.diagonal() * noise) @ self._basis
        slope[np.diag_indices_from(slope)] += _NUGGET * slope.trace() / len(slope)
        return loss, np.r_[pull_back(slope), in_noise]

    def draws(self, mode: Mode, n: int, rng: np.random.Generator) -> list[np.ndarray]:
        self._sites = None  # The draws for a seed must not depend on earlier calls.
        return super().draws(mode, n, rng)

    def member(self, theta: np.ndarray, inputs: Inputs, values: np.ndarray) -> Member:
        """The GP given `n x 2` intervals. A constant term carries the doubt about its mean."""
        own, coefficients = np.split(theta, [len(self.kernel.prior_mean)])
        noise = self._inferred * np.exp(self._field.basis(inputs.rows) @ coefficients)
        intervals = (values - self._center) / self._spread
        sites = Sites(intervals[:, 0], 0 * noise)
        if (values[:, 0] < values[:, 1]).any():
            covariance = self._with_noise(self.kernel.matrix_on(inputs, own), noise)
            sites = propagate(covariance, intervals, None)[0]
        measured = self._known + _NUGGET * self.kernel.matrix(own)[0].diagonal().mean()
        fields = self.kernel.fields(own)
        fields["variances"] = np.append(fields["variances"], PRIORS.constant_variance)
        fields["inverse_lengthscales"] = np.pad(fields["inverse_lengthscales"], [(0, 1), (0, 0)])
        member = Member(
            mean=self._center,
            targets=self._center + self._spread * sites.targets,
            noise=sites.noise + noise + measured,
            one_hot=inputs.discrete,
            run_noise=measured + (0 if self._scatter else noise.mean()),
            **fields,
        ).widened(self._spread)
        if not self._scatter:
            return member
        scatter = self._spread**2 * math.exp(coefficients[0])
        return replace(member, scatter=scatter, scatter_field=self._field.terms(coefficients[1:]))

    def _with_noise(self, covariance: np.ndarray, noise: np.ndarray) -> np.ndarray:
        diagonal = noise + self._known + _NUGGET * covariance.diagonal().mean()
        return covariance + PRIORS.constant_variance + np.diag(diagonal)


class _Field:
    """A low-rank GP for a log variance: the leading eigenfunctions of an RBF kernel (Nyström)."""

    def __init__(self, inputs: Inputs, varies: bool) -> None:
        k = len(inputs.variables)
        self._scales = inputs.membership.sum(axis=0) / (PRIORS.scatter_lengthscale * math.sqrt(k))
        rank = min(2 * k + 4, PRIORS.most_scatter_terms) * varies
        self._anchors = inputs.rows[_spread_out(inputs, 2 * rank)]
        values, vectors = np.linalg.eigh(self._kernel(self._anchors))
        kept = np.flatnonzero(values > 1e-6)[::-1][:rank]
        self._root = PRIORS.log_scatter_change * vectors[:, kept] / np.sqrt(values[kept])

    def basis(self, rows: np.ndarray) -> np.ndarray:
        """A constant and the eigenfunctions at `n x d` rows."""
        return np.column_stack([np.ones(len(rows)), self._kernel(rows) @ self._root])

    def terms(self, coefficients: np.ndarray) -> np.ndarray:
        """The form that `Member.scatter_field` takes."""
        scales = np.broadcast_to(self._scales, self._anchors.shape)
        return np.column_stack([self._root @ coefficients, self._anchors, scales])

    def _kernel(self, rows: np.ndarray) -> np.ndarray:
        squared = cdist(rows * self._scales, self._anchors * self._scales, "sqeuclidean")
        return np.exp(-squared / 2)


def _spread_out(inputs: Inputs, count: int) -> list[int]:
    """The positions of up to `count` distinct runs, by farthest-point sampling in any order."""
    order = np.lexsort(inputs.rows.T)
    points = inputs.rows[order] * inputs.membership.sum(axis=0)
    gaps, chosen = np.full(len(points), np.inf), list[int]()
    at = int(cdist(points, np.median(points, axis=0, keepdims=True)).argmin())
    while len(chosen) < count and gaps[at] > 0:
        chosen.append(int(order[at]))
        gaps = np.minimum(gaps, cdist(points, points[[at]])[:, 0])
        at = int(gaps.argmax())
    return chosen
