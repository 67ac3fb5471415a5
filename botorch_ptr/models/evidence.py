"""The posterior of a model's hyperparameters: its mode, and draws from it."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from botorch_ptr.models.covariance import Inputs
from botorch_ptr.models.members import Member
from botorch_ptr.tuning import FITTING

# Hyperparameters stay within this many prior standard deviations.
_REACH = 4.0
_IMPOSSIBLE = 1e10
_HESSIAN_STEP = 0.02
# A slope in the loss, for each prior standard deviation, that no mode has.
_STEEP, _RESTARTS = 3.0, 3


class Mode(NamedTuple):
    """The MAP hyperparameters, and their negative log posterior."""

    theta: np.ndarray
    loss: float


class Evidence(ABC):
    """A likelihood over hyperparameters that have independent normal priors."""

    prior_mean: np.ndarray
    prior_std: np.ndarray

    @abstractmethod
    def likelihood_loss(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """Minus the log marginal likelihood, and its gradient. May raise `LinAlgError`."""

    def likelihood_value(self, theta: np.ndarray) -> float:
        """The same without the gradient."""
        return self.likelihood_loss(theta)[0]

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

    def value(self, scaled: np.ndarray) -> float:
        """The same without the gradient."""
        try:
            value = self.likelihood_value(self.prior_mean + self.prior_std * scaled)
        except np.linalg.LinAlgError:
            return _IMPOSSIBLE
        return value + scaled @ scaled / 2 if np.isfinite(value) else _IMPOSSIBLE

    def mode(self, start: np.ndarray | None = None) -> Mode:
        """Climb from `start`. If the likelihood cannot be computed, the prior's mode is left."""
        origin = np.zeros_like(self.prior_mean)
        first = origin if start is None else (start - self.prior_mean) / self.prior_std
        result = self._climb(first, 1.0)
        # L-BFGS-B's first step is the whole gradient. If that lands on a vast loss, the line search
        # shrinks it to nothing, which passes for convergence.
        for _ in range(_RESTARTS):
            blocked = (np.abs(result.x) > _REACH - 1e-9) & (result.x * result.jac < 0)
            steepness = float(np.abs(result.jac * ~blocked).max())
            if steepness < _STEEP or result.fun >= _IMPOSSIBLE:
                break
            result = self._climb(result.x, steepness)
        best = result.x if result.fun < _IMPOSSIBLE else origin
        return Mode(self.prior_mean + self.prior_std * best, float(result.fun))

    def _climb(self, first: np.ndarray, steepness: float) -> OptimizeResult:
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
            options={"maxfun": 80, "ftol": 1e-5, "gtol": 0.02 * unit, "maxls": 10},
        )
        result.x, result.jac = unit * result.x, result.jac / unit
        return result

    def draws(self, mode: Mode, n: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Draw by preconditioned Crank-Nicolson MCMC around the Laplace approximation."""
        center = (mode.theta - self.prior_mean) / self.prior_std
        slope = self.loss(center)[1]
        steps = _HESSIAN_STEP * np.eye(len(center))
        hessian = np.stack([self.loss(center + step)[1] - slope for step in steps]) / _HESSIAN_STEP
        curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2)
        root = axes / np.sqrt(curvatures.clip(min=1.0))
        state, excess, draws = np.zeros_like(center), mode.loss, []
        for step in range(1, n * FITTING.steps_per_draw + 1):
            stride = rng.uniform(0.4, 1.0)
            proposal = np.sqrt(1 - stride**2) * state + stride * rng.standard_normal(len(state))
            proposed = self.value(center + root @ proposal) - proposal @ proposal / 2
            if rng.exponential() > proposed - excess:
                state, excess = proposal, proposed
            if step % FITTING.steps_per_draw == 0:
                draws.append(self.prior_mean + self.prior_std * (center + root @ state))
        return draws
