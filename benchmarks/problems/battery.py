"""A three-step fast charge of a 5 Ah cell from 10% to 80%, with PyBaMM's Chen2020 set."""

import os
import time
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, stats

# The charging rates, in capacities an hour.
DESIGN = {"c1": (0.8, 3.0), "c2": (0.6, 2.2), "c3": (0.4, 1.6)}
# The air in °C, the share of the anode that is lost, and the heat transfer in W/m²K.
ENVIRONMENT = {
    "air": stats.norm(25, 5),
    "wear": stats.beta(2, 5, scale=0.15),
    "cooling": stats.lognorm(0.2, scale=30),
}
MINUTES, HOTTEST = "15 / c1 + 15 / c2 + 12 / c3", 42.0
_SAMPLES = 120


@cache
def _simulation(model: str) -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"
    import pybamm

    given = {name: pybamm.InputParameter(name) for name in (*DESIGN, *ENVIRONMENT)}
    rate, switch = given["c1"], 0.0
    for before, after in [("c1", "c2"), ("c2", "c3")]:
        switch += 900 / given[before]
        # The solver needs a smooth step.
        rate += (given[after] - given[before]) * (1 + pybamm.tanh((pybamm.t - switch) / 2)) / 2
    values = pybamm.ParameterValues("Chen2020")
    values.set_initial_state(0.1)
    values.update(
        {
            "Ambient temperature [K]": given["air"] + 273.15,
            "Initial temperature [K]": given["air"] + 273.15,
            "Total heat transfer coefficient [W.m-2.K-1]": given["cooling"],
            "Negative electrode active material volume fraction": 0.75 * (1 - given["wear"]),
            "Upper voltage cut-off [V]": 4.4,
            "Current function [A]": -5 * rate,
        }
    )
    physics = getattr(pybamm.lithium_ion, model)({"thermal": "lumped", "heat of mixing": "false"})
    solver = pybamm.IDAKLUSolver(rtol=1e-4, atol=1e-6)
    return pybamm.Simulation(physics, parameter_values=values, solver=solver)


def charge(run: Mapping[str, Any]) -> dict[str, Any]:
    """The cell's temperature and its anode's potential over time, by the run's `model` or DFN."""
    simulation = _simulation(run.get("model", "DFN"))
    end, start = 900 / run["c1"] + 900 / run["c2"] + 720 / run["c3"], time.process_time()
    inputs = {name: float(run[name]) for name in (*DESIGN, *ENVIRONMENT)}
    solution = simulation.solve([0, end], t_interp=np.linspace(0, end, _SAMPLES), inputs=inputs)
    potential = "Negative electrode surface potential difference at separator interface [V]"
    return {
        "celsius": solution["Volume-averaged cell temperature [C]"].entries,
        "anode": solution[potential].entries,
        "completed": solution.t[-1] > end - 1,
        "seconds": time.process_time() - start,
    }


def true_probability(design: Mapping[str, float], nodes: int) -> float:
    """The chance that DFN ends the charge, cool and without plating.

    Cold air plates and warm air overheats, so the air that passes lies between two roots. Those
    are found at each of `nodes` x `nodes` Gauss-Hermite points of the other two conditions.
    """
    scores, masses = np.polynomial.hermite_e.hermegauss(nodes)
    air, wear, cooling = ENVIRONMENT.values()
    levels, total = stats.norm.cdf(scores), 0.0
    for i, j in np.ndindex(nodes, nodes):
        others = {**design, "wear": wear.ppf(levels[i]), "cooling": cooling.ppf(levels[j])}
        run = cache(lambda celsius, others=others: charge(others | {"air": celsius}))
        coldest = _root(lambda t, run=run: run(t)["anode"].min() if run(t)["completed"] else -0.05)
        hottest = _root(lambda t, run=run: run(t)["celsius"].max() - HOTTEST)
        total += masses[i] * masses[j] * max(air.cdf(hottest) - air.cdf(coldest), 0)
    return total / masses.sum() ** 2


def _root(rising: Callable[[float], float]) -> float:
    """The air at which a function crosses zero, or the nearer end of four standard deviations."""
    if rising(5.0) >= 0:
        return 5.0
    return 45.0 if rising(45.0) <= 0 else optimize.brentq(rising, 5.0, 45.0, xtol=0.01)
