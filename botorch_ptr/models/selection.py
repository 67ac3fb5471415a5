"""Choose an outcome's warp and the structure of its kernel, by their evidence."""

import math
from typing import NamedTuple

import numpy as np

from botorch_ptr.kinds import Binary
from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.evidence import Evidence, Mode
from botorch_ptr.models.latent import LatentRegression
from botorch_ptr.models.members import SinhWarp
from botorch_ptr.models.regression import MILD_WIDTH, Regression, WarpedRegression, starting_warps
from botorch_ptr.models.structure import structures
from botorch_ptr.models.traits import Traits
from botorch_ptr.tuning import FITTING


class Candidate(NamedTuple):
    """A kernel's likelihood, and its most probable hyperparameters."""

    evidence: Evidence
    mode: Mode

    @property
    def loss(self) -> float:
        """Comparable between kernels."""
        return self.mode.loss + (
            0.0 if self.evidence.kernel.is_plain else FITTING.structure_penalty
        )


def compare_kernels(
    inputs: Inputs, observed: np.ndarray, traits: Traits
) -> tuple[SinhWarp, list[Candidate]]:
    """Fit each structure with a warp of its own. The best one's warp then serves them all.

    That structure is fitted with every smoothness, and any close rival with the first.
    """
    if traits.is_latent:
        return _compare_latent(inputs, observed, traits)
    fits = [
        _with_own_warp(structure(inputs, FITTING.smoothnesses[0]), observed, traits.noise)
        for structure in structures(inputs)
    ]
    leader, *others = sorted(fits, key=lambda fit: fit.loss)
    warp, start = _warp_and_rest(leader)
    # No width makes a warp quite straight, and the least bend spoils an exact sum of terms.
    if warp.width is not None and warp.width > MILD_WIDTH * observed.std():
        straight = _without_warp(leader, observed, traits.noise)
        warp, start = _warp_and_rest(min(straight, leader, key=lambda fit: fit.loss))

    def fitted(kernel: Kernel, start: np.ndarray) -> Candidate:
        evidence = Regression(kernel, warp(observed), traits.noise)
        return Candidate(evidence, evidence.mode(start, FITTING.tolerance))

    if inputs.discrete:
        return warp, [fitted(Kernel(inputs, math.inf), start)]
    candidates = [fitted(kernel := leader.evidence.kernel, start)]
    for nu in FITTING.smoothnesses[1:]:
        start = _adapt_start(candidates[0].mode.theta, len(inputs.variables), nu)
        candidates.append(fitted(type(kernel)(inputs, nu), start))
    reach = -FITTING.temperature * math.log(FITTING.least_weight)
    rivals = [fit for fit in others if fit.loss < leader.loss + reach]
    return warp, candidates + [fitted(r.evidence.kernel, _warp_and_rest(r)[1]) for r in rivals]


def _compare_latent(
    inputs: Inputs, intervals: np.ndarray, traits: Traits
) -> tuple[SinhWarp, list[Candidate]]:
    """The same, but expectation propagation is slow, so the warp is chosen beforehand."""
    warp, labels = _latent_warp(inputs, intervals, traits), isinstance(traits.kind, Binary)

    def fitted(kernel: Kernel, start: np.ndarray | None = None) -> Candidate:
        evidence = LatentRegression(kernel, warp(intervals), traits.noise, traits.scatter, labels)
        return Candidate(evidence, evidence.mode(start))

    first, *others = [math.inf] if inputs.discrete else FITTING.smoothnesses
    if labels:  # They say too little to tell kernels apart.
        return warp, [fitted(Kernel(inputs, first))]
    candidates = [fitted(structure(inputs, first)) for structure in structures(inputs)]
    leader = min(candidates, key=lambda candidate: candidate.loss)
    for nu in others:
        start = _adapt_start(leader.mode.theta, len(inputs.variables), nu)
        candidates.append(fitted(type(leader.evidence.kernel)(inputs, nu), start))
    return warp, candidates


def _latent_warp(inputs: Inputs, intervals: np.ndarray, traits: Traits) -> SinhWarp:
    """A warp of the exact values, if it gains much."""
    exact = np.flatnonzero(intervals[:, 0] == intervals[:, 1])
    if not _can_warp(values := intervals[exact, 0], traits.noise):
        return SinhWarp()
    some, noise = inputs.take(exact), None if traits.scatter else traits.noise
    kernels = [structure(some, FITTING.smoothnesses[0]) for structure in structures(some)]
    fit = min((_with_own_warp(k, values, noise) for k in kernels), key=lambda fit: fit.loss)
    if not isinstance(fit.evidence, WarpedRegression):
        return SinhWarp()
    gain = _without_warp(fit, values, noise).loss - fit.loss
    return _warp_and_rest(fit)[0] if gain >= FITTING.least_warp_gain else SinhWarp()


def _can_warp(values: np.ndarray, noise: float | None) -> bool:
    if noise or len(values) < FITTING.least_runs_to_warp:
        return False
    return 1 - len(np.unique(values)) / len(values) <= FITTING.most_tied_share


def _with_own_warp(kernel: Kernel, values: np.ndarray, noise: float | None) -> Candidate:
    if not kernel.fits_a_warp or not _can_warp(values, noise):
        evidence = Regression(kernel, values, noise)
        return Candidate(evidence, evidence.mode(None, FITTING.tolerance))
    warps = starting_warps(values, kernel.is_power_law)
    options = [WarpedRegression(kernel, values, noise, warp) for warp in warps]
    likeliest = min(options, key=lambda option: option.loss(0 * option.prior_mean)[0])
    fits = []
    # A narrow warp that calls the rest noise can be a local optimum, so the plain kernel, which
    # every trend has to beat, also starts from the mildest.
    for option in dict.fromkeys([likeliest, options[0] if kernel.is_plain else likeliest]):
        start = option.prior_mean.copy()
        start[-3] = math.log(1e-2)  # Tiny noise is one too, which interpolates real noise.
        fits.append(Candidate(option, option.mode(start, FITTING.tolerance)))
    return fits[-1] if fits[-1].loss < fits[0].loss - FITTING.least_warp_gain else fits[0]


def _without_warp(fit: Candidate, values: np.ndarray, noise: float | None) -> Candidate:
    evidence = Regression(fit.evidence.kernel, values, noise)
    return Candidate(evidence, evidence.mode(_warp_and_rest(fit)[1], FITTING.tolerance))


def _warp_and_rest(fit: Candidate) -> tuple[SinhWarp, np.ndarray]:
    """A fit's warp, and the hyperparameters from which a regression can go on."""
    if isinstance(fit.evidence, WarpedRegression):
        return fit.evidence.warp(fit.mode.theta), fit.mode.theta[:-2]
    return SinhWarp(), fit.mode.theta


def _adapt_start(theta: np.ndarray, n_variables: int, nu: float) -> np.ndarray:
    """Carry a Matérn-5/2's mode over to a kernel whose length scales mean something else."""
    start = theta.copy()
    start[:n_variables] += {1.5: 0.3, math.inf: -0.6}[nu]
    return start
