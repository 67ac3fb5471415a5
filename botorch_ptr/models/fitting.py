"""Fit one outcome: weigh the kernels, and draw hyperparameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, Self

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import ThreadpoolController
from torch import Tensor

from botorch_ptr.kinds import CONTINUOUS, Binary
from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.evidence import Mode
from botorch_ptr.models.members import SinhWarp
from botorch_ptr.models.mixture import GPMixture
from botorch_ptr.models.regression import Regression
from botorch_ptr.models.selection import Candidate, compare_kernels
from botorch_ptr.models.traits import Traits
from botorch_ptr.tuning import FITTING

_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class FittedOutcome:
    """The candidate kernels for one outcome, each with its mode and its weight."""

    train_X: Tensor
    inputs: Inputs
    values: np.ndarray
    traits: Traits
    warp: SinhWarp
    candidates: Sequence[Candidate]

    @property
    def weights(self) -> np.ndarray:
        losses = np.array([candidate.loss for candidate in self.candidates])
        weights = np.exp((losses.min() - losses) / FITTING.temperature)
        weights[weights < FITTING.least_weight] = 0
        return weights / weights.sum()

    def given(self, train_X: Tensor, inputs: Inputs, values: np.ndarray) -> Self:
        """The same hyperparameters with other runs."""
        return replace(self, train_X=train_X, inputs=inputs, values=values)

    def best(self, with_inflation: bool = True) -> GPMixture:
        """The single most probable GP. Only a search for rare failures needs its inflation."""
        best = self._best.with_members(self._best.members, [1.0])
        best.inflation = self._inflation if with_inflation else 1.0
        return best

    @cached_property
    def _best(self) -> GPMixture:
        evidence, mode = self.candidates[int(self.weights.argmax())]
        with _one_thread():
            members = [evidence.member(mode.theta, self.inputs, self._warped)]
        coded, kind = self.inputs.coded, self.traits.kind
        return GPMixture(self.train_X, members, [1.0], self.warp, None, coded, kind)

    def ensemble(self, size: int, seed: int) -> GPMixture:
        """About `size` GPs that together carry the doubt about kernel and hyperparameters."""
        rng, members, weights = np.random.default_rng(seed), [], []
        size *= FITTING.scatter_members_factor if self.traits.scatter else 1
        with _one_thread():
            for (evidence, mode), weight in zip(self.candidates, self.weights, strict=True):
                count = math.ceil(weight * size)
                for theta in evidence.draws(mode, count, rng) if count else ():
                    members.append(evidence.member(theta, self.inputs, self._warped))
                    weights.append(weight / count)
        # A low-discrepancy sequence spreads the inflation evenly over each kernel's members.
        shares = (0.5 + _GOLDEN_RATIO * np.arange(len(members))) % 1
        best = self.best()
        factors = best.inflation**shares
        members = [member.widened(f) for member, f in zip(members, factors, strict=True)]
        return best.with_members(members, weights, best.members[0])

    @property
    def _warped(self) -> np.ndarray:
        return self.warp(self.traits.observations(self.values))

    @cached_property
    def _inflation(self) -> float:
        """The largest factor on a member's standard deviation, for misfit where runs are few.

        Adaptive runs gather in one region, and the hyperparameters describe that one. The most
        isolated runs stand for the rest, so their leave-one-out errors show if it is rougher.
        """
        # Labels have no scale, so more variance around the same mean would contradict them.
        if np.ptp(self.values) == 0 or isinstance(self.traits.kind, Binary):
            return 1.0
        runs, (mean, deviation) = _witnesses(self.inputs), self._best.leave_one_out()
        ends = self._warped.reshape(len(mean), -1)
        errors = (mean.clip(ends[:, 0], ends[:, -1]) - mean) / deviation
        return float(np.clip(np.mean(errors[runs] ** 2), *FITTING.inflation))


def fit_outcome(
    train_X: Tensor, inputs: Inputs, values: np.ndarray, traits: Traits
) -> FittedOutcome:
    """Fit `n` finite values. The order of the runs does not matter."""
    if traits.kind == CONTINUOUS and np.ptp(values) <= 1e-12 * np.abs(values).max():
        return _fit_constant(train_X, inputs, values, replace(traits, scatter=False))
    observed = traits.observations(values)
    most = FITTING.most_runs if traits.kind == CONTINUOUS else FITTING.most_labels
    runs = _fitted_runs(inputs, values, most)
    some = inputs.take(runs)
    is_large = len(runs) >= FITTING.least_runs_on_a_device and not traits.is_latent
    if is_large and train_X.device.type != "cpu":
        some = replace(some, device=train_X.device)
    with _one_thread():
        warp, candidates = compare_kernels(some, observed[runs], traits)
    return FittedOutcome(train_X, inputs, values, traits, warp, candidates)


def fit_labels(train_X: Tensor, inputs: Inputs, intact: np.ndarray) -> FittedOutcome:
    """Fit a latent outcome that is above zero where runs stay `intact`."""
    return fit_outcome(train_X, inputs, np.where(intact, 1.0, -1.0), Traits(kind=Binary(-1, 1)))


class _PriorOnly(Regression):
    """Equal outcomes would drive the variance to zero, and with it all doubt about elsewhere."""

    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, np.zeros_like(theta)


def _fit_constant(
    train_X: Tensor, inputs: Inputs, values: np.ndarray, traits: Traits
) -> FittedOutcome:
    margin = min(abs(limit - float(values[0])) for limit in traits.limits)
    if margin == math.inf:
        margin = max(abs(float(values[0])), 1.0)
    elif margin == 0:
        values, margin = replace(traits, noise=None).observations(values), FITTING.nudge
    runs = _fitted_runs(inputs, values, FITTING.most_runs)
    kernel = Kernel(inputs.take(runs), FITTING.smoothnesses[0])
    evidence = _PriorOnly(kernel, values[runs], traits.noise or 0.0, spread=margin / 2)
    candidates = [Candidate(evidence, Mode(evidence.prior_mean, 0.0))]
    return FittedOutcome(train_X, inputs, values, traits, SinhWarp(), candidates)


def _witnesses(inputs: Inputs) -> np.ndarray:
    """The most isolated runs, which stand for the whole region as a space-filling start would."""
    distinct, positions = np.unique(inputs.rows, axis=0, return_index=True)
    points = distinct * inputs.membership.sum(axis=0)
    # By the second neighbor, so that a run with one close repeat still counts.
    gaps = KDTree(points).query(points, k=[3])[0][:, 0]
    count = max(2 * len(inputs.variables) + 1, FITTING.least_runs_for_inflation)
    return positions[np.argsort(-gaps, kind="stable")[:count]]


def _fitted_runs(inputs: Inputs, values: np.ndarray, most: int) -> np.ndarray:
    """Runs spread evenly over the outcomes' ranks, so that the extremes are among them."""
    ranks = np.linspace(0, len(values) - 1, min(most, len(values))).round().astype(int)
    return np.lexsort([*inputs.rows.T, values])[ranks]


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> Any:
    # On matrices this small, threads cost more than they save, and they change the rounding.
    return _controller().limit(limits=1, user_api="blas")
