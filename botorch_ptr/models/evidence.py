"""The posterior of a model's hyperparameters: its mode, and draws from it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.members import Member
from botorch_ptr.tuning import FITTING

# Hyperparameters stay within this many prior standard deviations.
_REACH = 4.0
_IMPOSSIBLE = 1e10
_HESSIAN_STEP, _DIVERGENT = 0.02, 30.0
# A slope in the loss, for each prior standard deviation, that no mode has.
_STEEP, _RESTARTS = 3.0, 3
_TOLERANCE = 0.02


class Mode(NamedTuple):
    """The MAP hyperparameters, and their negative log posterior."""

    theta: np.ndarray
    loss: float


class Evidence(ABC):
    """A likelihood over hyperparameters that have independent normal priors."""

    kernel: Kernel
    prior_mean: np.ndarray
    prior_std: np.ndarray

    @abstractmethod
    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log marginal likelihood, and its gradient. May raise `LinAlgError`."""

    @abstractmethod
    def member(self, theta: np.ndarray, inputs: Inputs, values: np.ndarray) -> Member:
        """The GP with these hyperparameters, given all runs."""

    def loss(self, scaled: np.ndarray) -> tuple[float, np.ndarray]:
        """The negative log posterior and its gradient, in units of the prior."""
        try:
            value, gradient = self.likelihood_loss(self.prior_mean + self.prior_std * scaled)
        except np.linalg.LinAlgError:
            return _IMPOSSIBLE, scaled
        if not np.isfinite(value + gradient.sum()):
            return _IMPOSSIBLE, scaled
        return value + scaled @ scaled / 2, gradient * self.prior_std + scaled

    def mode(self, start: np.ndarray | None = None, tolerance: float = _TOLERANCE) -> Mode:
        """Climb from `start`. If the likelihood cannot be computed, the prior's mode is left.

        Args:
            tolerance: It ends where no slope is steeper, for each prior standard deviation.
        """
        origin = np.zeros_like(self.prior_mean)
        first = origin if start is None else (start - self.prior_mean) / self.prior_std
        result = self._climb(first, 1.0, tolerance)
        # L-BFGS-B's first step is the whole gradient. If that lands on a vast loss, the line search
        # shrinks it to nothing, which passes for convergence.
        for _ in range(_RESTARTS):
            blocked = (np.abs(result.x) > _REACH - 1e-9) & (result.x * result.jac < 0)
            steepness = float(np.abs(result.jac * ~blocked).max())
            if steepness < _STEEP or result.fun >= _IMPOSSIBLE:
                break
            result = self._climb(result.x, steepness, tolerance)
        best = result.x if result.fun < _IMPOSSIBLE else origin
        return Mode(self.prior_mean + self.prior_std * best, float(result.fun))

    def _climb(self, first: np.ndarray, steepness: float, tolerance: float) -> OptimizeResult:
        """L-BFGS-B, in units in which its first step is the gradient over `steepness`."""
        unit = steepness**-0.5

        def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.loss(unit * position)
            return value, unit * gradient

        result = minimize(
            loss,
            first / unit,
            jac=True,
            method="L-BFGS-B",
            bounds=[(-_REACH / unit, _REACH / unit)] * len(first),
            options={"maxfun": 80, "ftol": 1e-5, "gtol": tolerance * unit, "maxls": 10},
        )
        result.x, result.jac = unit * result.x, result.jac / unit
        return result

    def draws(self, mode: Mode, n: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Draw by Hamiltonian Monte Carlo, split around the Laplace approximation.

        The normal part moves exactly, and only the rest is integrated (Shahbaba et al., 2014).
        """
        center, slope, curvatures, axes = self._laplace(mode)
        # Leaps must be short where the loss curves steeply, in either sense.
        root = axes / np.sqrt(np.abs(curvatures).clip(min=1.0))

        def point(position: np.ndarray) -> _Point:
            loss, gradient = self.loss(center + root @ position)
            return _Point(position, loss, root.T @ gradient - position)

        state, angle, draws = _Point(0 * center, mode.loss, root.T @ slope), FITTING.leap, []
        for _ in range(FITTING.burn_in + n):
            proposal, chance = _trajectory(point, state, rng.standard_normal(len(center)), angle)
            state = proposal if rng.random() < chance else state
            angle = min(angle * math.exp(chance - FITTING.acceptance), FITTING.leap)
            draws.append(self.prior_mean + self.prior_std * (center + root @ state.position))
        return draws[FITTING.burn_in :]

    def _laplace(self, mode: Mode) -> tuple[np.ndarray, ...]:
        """In units of the prior: the mode, and there the slope and the Hessian's eigenpairs."""
        center = (mode.theta - self.prior_mean) / self.prior_std
        slope = self.loss(center)[1]
        steps = _HESSIAN_STEP * np.eye(len(center))
        hessian = np.stack([self.loss(center + step)[1] - slope for step in steps]) / _HESSIAN_STEP
        return center, slope, *np.linalg.eigh((hessian + hessian.T) / 2)


class _Point(NamedTuple):
    """A whitened position, its loss, and the gradient of that loss less the normal part's."""

    position: np.ndarray
    loss: float
    rest: np.ndarray


def _trajectory(
    point: Callable[[np.ndarray], _Point], start: _Point, momentum: np.ndarray, angle: float
) -> tuple[_Point, float]:
    """Its end, and the chance with which to accept that."""
    energy, end = start.loss + momentum @ momentum / 2, start
    cosine, sine = math.cos(angle), math.sin(angle)
    for _ in range(FITTING.leaps_per_draw):
        momentum, before = momentum - angle / 2 * end.rest, end.position
        end = point(cosine * before + sine * momentum)
        momentum = cosine * momentum - sine * before - angle / 2 * end.rest
        if (error := end.loss + momentum @ momentum / 2 - energy) > _DIVERGENT:
            return start, 0.0
    return end, math.exp(-max(error, 0.0))
