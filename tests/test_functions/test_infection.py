import numpy as np
import pytest
import scipy.stats
import torch
from scipy.integrate import solve_ivp

from botorch_ptr.test_functions import InfectionControl

G = scipy.stats.gamma(5, scale=4)
SLOWEST, FASTEST = 0.5 / (1 + G.ppf([0.9995, 0.0005]))


def risk_by_scipy(x, w):
    b, recovery = 0.055 + 0.045 * x, np.interp(w, [-1, 1], [SLOWEST, FASTEST])

    def slope(_, state):
        S, infected = state
        return [-b * S * infected / 500, b * S * infected / 500 - recovery * infected]

    solution = solve_ivp(slope, (0, 100), [490, 10], rtol=1e-10, atol=1e-10, dense_output=True)
    return solution.sol(np.linspace(0, 100, 10_001))[1].max() - 150 * x


def test_risk_matches_an_adaptive_solver():
    # The corners have their peaks on the first day, on the last day and in between.
    rows = [[-1, -1], [-1, 1], [1, -1], [1, 1], *np.random.default_rng(0).uniform(-1, 1, (20, 2))]
    expected = [risk_by_scipy(*row) for row in rows]
    np.testing.assert_allclose(InfectionControl().evaluate_true(rows), expected, atol=2e-3, rtol=0)


def test_weights_follow_the_distribution_of_the_recovery_rate():
    assert pytest.approx((0.00783, 0.14164), abs=5e-6) == (SLOWEST, FASTEST)
    rates = np.linspace(SLOWEST, FASTEST, 50)
    mass = G.sf(0.5 / (rates + 1e-7) - 1) - G.sf(0.5 / (rates - 1e-7) - 1)
    np.testing.assert_allclose(InfectionControl().environment.weights, mass / mass.sum(), rtol=1e-5)


def test_grid_references():
    problem = InfectionControl()
    probability = problem.true_probability(problem.choices)
    assert probability.max().item() == pytest.approx(0.976, abs=5e-4)
    assert (probability > problem.alpha).sum() == 19


def test_reference_for_a_continuous_recovery_rate():
    problem = InfectionControl()
    rates = 0.5 / (1 + G.ppf((np.arange(2000) + 0.5) / 2000))
    w = torch.from_numpy(np.interp(rates, [SLOWEST, FASTEST], [-1, 1]))
    x = torch.linspace(-0.99, -0.27, 25, dtype=torch.float64)
    risk = problem.evaluate_true(torch.cartesian_prod(x, w)).view(25, -1)
    probability = (risk < 135).double().mean(-1)
    assert probability.max().item() == pytest.approx(0.986, abs=1e-3)
    assert x[probability.argmax()].item() == pytest.approx(-0.63, abs=0.06)
