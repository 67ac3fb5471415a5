"""Fit one outcome: choose a warp, weigh the kernels, and draw hyperparameters."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np
from threadpoolctl import ThreadpoolController
from torch import Tensor

from botorch_ptr.models.classification import Classification
from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.evidence import Evidence, Mode
from botorch_ptr.models.members import SinhWarp
from botorch_ptr.models.mixture import GPMixture
from botorch_ptr.models.regression import Regression, WarpedRegression, starting_warps
from botorch_ptr.tuning import FITTING

_GOLDEN_RATIO = 0.618034


@dataclass(frozen=True)
class FittedOutcome:
    """The candidate kernels for one outcome, each with its mode and its weight."""

    train_X: Tensor
    inputs: Inputs
    values: np.ndarray
    warp: SinhWarp
    candidates: Sequence[tuple[Evidence, Mode]]

    @property
    def weights(self) -> np.ndarray:
        losses = np.array([mode.loss for _, mode in self.candidates])
        weights = np.exp((losses.min() - losses) / FITTING.temperature)
        weights[weights < FITTING.least_weight] = 0
        return weights / weights.sum()

    def given(self, train_X: Tensor, inputs: Inputs, values: np.ndarray) -> Self:
        """The same hyperparameters with other runs."""
        return replace(self, train_X=train_X, inputs=inputs, values=self.warp(values))

    def best(self) -> GPMixture:
        """The single most probable GP, which is quick to search with."""
        evidence, mode = self.candidates[int(self.weights.argmax())]
        with _one_thread():
            member = evidence.member(mode.theta, self.inputs, self.values)
        return GPMixture(self.train_X, [member], [1.0], self.warp, None, self.inputs.coded)

    def ensemble(self, size: int, seed: int) -> GPMixture:
        """About `size` GPs that together carry the doubt about kernel and hyperparameters."""
        rng, members, weights = np.random.default_rng(seed), [], []
        with _one_thread():
            for (evidence, mode), weight in zip(self.candidates, self.weights, strict=True):
                count = math.ceil(weight * size)
                for theta in evidence.draws(mode, count, rng) if count else ():
                    members.append(evidence.member(theta, self.inputs, self.values))
                    weights.append(weight / count)
        # A low-discrepancy sequence spreads the inflation evenly over each kernel's members.
        shares = (0.5 + _GOLDEN_RATIO * np.arange(len(members))) % 1
        best = self.best()
        factors = self._inflation(best) ** shares
        members = [member.widened(f) for member, f in zip(members, factors, strict=True)]
        return GPMixture(
            self.train_X, members, weights, self.warp, best.members[0], self.inputs.coded
        )

    def _inflation(self, best: GPMixture) -> float:
        """The largest factor on a member's standard deviation, for misfit where runs are few.

        Adaptive runs gather in one region, and the hyperparameters describe that one. The first
        runs stand for the rest, so their leave-one-out errors show whether it is rougher.
        """
        if not isinstance(self.candidates[0][0], Regression) or np.ptp(self.values) == 0:
            return 1.0
        first = slice(max(2 * len(self.inputs.variables) + 1, FITTING.least_runs_for_inflation))
        mean, deviation = best.leave_one_out()
        surprise = np.mean(((self.values - mean) / deviation)[first] ** 2)
        return float(np.clip(surprise, *FITTING.inflation))


def fit_outcome(
    train_X: Tensor,
    inputs: Inputs,
    values: np.ndarray,
    noise: float | None,
    limits: tuple[float, float] = (-math.inf, math.inf),
) -> FittedOutcome:
    """Fit finite `values`, whose noise variance is `noise`, or unknown if that is None."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return _fit_constant(train_X, inputs, values, noise, limits)
    values = off_the_limits(values, limits, noise)
    runs = _fitted_runs(values, FITTING.most_runs)
    some, warp, start = inputs.take(runs), SinhWarp(), None
    tied = 1 - len(np.unique(values[runs])) / len(runs)
    with _one_thread():
        if (
            not noise
            and len(runs) >= FITTING.least_runs_to_warp
            and tied <= FITTING.most_tied_share
        ):
            warp, start = _fit_warp(Kernel(some, FITTING.smoothnesses[0]), values[runs], noise)
        warped, candidates = warp(values), []
        for nu in [math.inf] if inputs.discrete else FITTING.smoothnesses:
            evidence = Regression(Kernel(some, nu), warped[runs], noise)
            first = (
                start
                if start is None or inputs.discrete
                else _adapt_start(start, len(inputs.variables), nu)
            )
            candidates.append((evidence, evidence.mode(first)))
            start = candidates[0][1].theta
    return FittedOutcome(train_X, inputs, warped, warp, candidates)


def fit_labels(train_X: Tensor, inputs: Inputs, intact: np.ndarray) -> FittedOutcome:
    """Fit a latent outcome that is above zero where runs stay `intact`."""
    labels = np.where(intact, 1.0, -1.0)
    runs = _fitted_runs(labels, FITTING.most_labels)
    evidence = Classification(Kernel(inputs.take(runs), FITTING.smoothnesses[0]), labels[runs])
    with _one_thread():
        return FittedOutcome(train_X, inputs, labels, SinhWarp(), [(evidence, evidence.mode())])


class _PriorOnly(Regression):
    """Equal outcomes would drive the variance to zero, and with it all doubt about elsewhere."""

    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        return 0.0, np.zeros_like(theta)


def _fit_constant(
    train_X: Tensor,
    inputs: Inputs,
    values: np.ndarray,
    noise: float | None,
    limits: tuple[float, float],
) -> FittedOutcome:
    margin = min(abs(limit - float(values[0])) for limit in limits)
    if margin == math.inf:
        margin = max(abs(float(values[0])), 1.0)
    elif margin == 0:
        values, margin = off_the_limits(values, limits, None), FITTING.nudge
    runs = _fitted_runs(values, FITTING.most_runs)
    kernel = Kernel(inputs.take(runs), FITTING.smoothnesses[0])
    evidence = _PriorOnly(kernel, values[runs], noise or 0.0, spread=margin / 2)
    candidates = [(evidence, Mode(evidence.prior_mean, 0.0))]
    return FittedOutcome(train_X, inputs, values, SinhWarp(), candidates)


def _fit_warp(
    kernel: Kernel, values: np.ndarray, noise: float | None
) -> tuple[SinhWarp, np.ndarray]:
    options = [WarpedRegression(kernel, values, noise, warp) for warp in starting_warps(values)]
    evidence = min(options, key=lambda option: option.loss(0 * option.prior_mean)[0])
    start = evidence.prior_mean.copy()
    start[-3] = math.log(1e-2)  # Tiny noise is a local optimum, which interpolates real noise.
    theta = evidence.mode(start).theta
    return evidence.warp(theta), theta[:-2]


def _adapt_start(theta: np.ndarray, n_variables: int, nu: float) -> np.ndarray:
    """Carry a Matérn-5/2's mode over to a kernel whose length scales mean something else."""
    start = theta.copy()
    start[:n_variables] += {1.5: 0.3, 2.5: 0.0, math.inf: -0.6}[nu]
    return start


def off_the_limits(
    values: np.ndarray, limits: tuple[float, float], noise: float | None
) -> np.ndarray:
    """Move exact values that lie on a limit to its failing side."""
    scale = 0.0 if noise else float(values.std()) or 1.0
    return values + FITTING.nudge * scale * (
        (values == limits[1]).astype(float) - (values == limits[0])
    )


def _fitted_runs(values: np.ndarray, most: int) -> np.ndarray:
    """Runs spread evenly over the outcomes' ranks, so that the extremes are among them."""
    if len(values) <= most:
        return np.arange(len(values))
    ranks = np.linspace(0, len(values) - 1, most).round().astype(int)
    return np.sort(np.argsort(values, kind="stable")[ranks])


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> Any:
    # On matrices this small, threads cost more than they save, and they change the rounding.
    return _controller().limit(limits=1, user_api="blas")
