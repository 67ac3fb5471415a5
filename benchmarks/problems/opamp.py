"""A two-stage Miller op-amp in ngspice, with 4 design variables and 30 random ones.

The random ones are standard normal: three mismatches for each of eight transistors, and six shifts
of the whole process. The best yield that we know is 0.92.
"""

from collections.abc import Mapping

from scipy import stats

from benchmarks.problems.opamp_circuit import simulate_all
from botorch_ptr import Above, Below, Between, Environment

# The widths of the input pair and the output transistor in µm, a capacitor in pF, a current in µA.
DESIGN = {"pair": (5.0, 120.0), "output": (20.0, 300.0), "miller": (0.8, 4.0), "bias": (8.0, 40.0)}
_MISMATCHES = [f"{name}{i}" for i in range(1, 9) for name in ("vt", "kp", "lambda")]
_SHIFTS = ["vt_n", "vt_p", "kp_n", "kp_p", "capacitance", "current"]
ENVIRONMENT = {name: stats.norm() for name in _MISMATCHES + _SHIFTS}
# In MHz, degrees, mV and mW.
SPECS = {
    "bandwidth": Above(19.0),
    "margin": Above(60.0),
    "offset": Between(-6.0, 6.0),
    "power": Below(0.5),
}

# Starting ngspice takes far longer than one circuit does.
_CIRCUITS_A_CALL = 256


def true_yield(design: Mapping[str, float], n: int) -> float:
    """The share of `n` fixed Sobol conditions under which the design meets all specs."""
    points = Environment.from_distributions(list(ENVIRONMENT.values()), n, seed=2020).points
    passes = 0
    for some in points.split(_CIRCUITS_A_CALL):
        rows = [{**design, **dict(zip(ENVIRONMENT, w, strict=True))} for w in some.tolist()]
        for run in simulate_all(rows):
            passes += all(spec.passes(run[name]) for name, spec in SPECS.items())
    return passes / n
