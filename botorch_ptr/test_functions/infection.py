"""Choosing an infection rate when the recovery rate is uncertain."""

import math

import scipy.stats
import torch
from torch import Tensor

from botorch_ptr.specs import Below
from botorch_ptr.test_functions.grid import GridProblem, stretch

_POPULATION = 500.0
_FIRST_INFECTED = 10.0
_DAYS = 100
_INFECTION_RATES = (0.01, 0.1)
# The recovery rate is 0.5/(1 + G), and its range is the central 99.9% of that.
_G = scipy.stats.gamma(5, scale=4)
_RECOVERY_RATES = (0.5 / (1 + float(_G.ppf(0.9995))), 0.5 / (1 + float(_G.ppf(0.0005))))


class InfectionControl(GridProblem):
    """The risk of an SIR epidemic: the peak number of infected people, less 150x.

    x in [−1, 1] stands for an infection rate from 0.01 to 0.1 a day, and w in [−1, 1] for a
    recovery rate from 0.00783 to 0.14164. Low risks pass.
    """

    spec = Below(135.0)
    alpha = 0.9
    lengthscale, prior_std, noise_std = 0.5, 250.0, math.sqrt(0.025)

    def _density(self, w: Tensor) -> Tensor:
        rate = stretch(w, *_RECOVERY_RATES).numpy()
        return torch.from_numpy(_G.pdf(0.5 / rate - 1) / rate**2)

    def _evaluate(self, rows: Tensor) -> Tensor:
        x, w = rows.unbind(-1)
        peak = _peak_infected(stretch(x, *_INFECTION_RATES), stretch(w, *_RECOVERY_RATES))
        return peak - 150 * x


def _peak_infected(infection_rate: Tensor, recovery_rate: Tensor) -> Tensor:
    """Integrate the SIR equations by fourth-order Runge-Kutta, a day at a step."""
    contact_rate = infection_rate / _POPULATION

    def slope(state: Tensor) -> Tensor:
        susceptible, infected = state.unbind()
        new_cases = contact_rate * susceptible * infected
        return torch.stack([-new_cases, new_cases - recovery_rate * infected])

    peak = torch.full_like(infection_rate, _FIRST_INFECTED)
    state = torch.stack([_POPULATION - peak, peak])
    k1 = slope(state)
    for _ in range(_DAYS):
        k2 = slope(state + k1 / 2)
        k3 = slope(state + k2 / 2)
        k4 = slope(state + k3)
        infected, growth = state[1], k1[1]
        state = state + (k1 + 2 * (k2 + k3) + k4) / 6
        k1 = slope(state)
        # The peak falls between two steps; a parabola with both slopes finds its height.
        turns = (growth > 0) & (k1[1] <= 0)
        rise = torch.where(turns, growth**2 / (2 * torch.where(turns, growth - k1[1], 1.0)), 0.0)
        peak = torch.maximum(peak, infected + rise)
    return torch.maximum(peak, state[1])
