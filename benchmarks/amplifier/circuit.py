"""The simulator. Gain must exceed 12, and distortion must stay under 2%."""

import re
import subprocess
from collections.abc import Mapping, Sequence

from scipy import stats

from botorch_ptr import Above, Below, Environment

# Resistances are in kilohms. `ratio` is the collector's resistor over the emitter's.
DESIGN = {"collector": (0.5, 5.0), "ratio": (14.0, 24.0), "bias": (12.0, 22.0)}
ENVIRONMENT = {
    "celsius": stats.uniform(-20, 105),
    "supply": stats.norm(9, 0.45),
    "beta": stats.lognorm(0.3, scale=200),
}
SPECS = {"gain": Above(12.0), "distortion": Below(2.0)}
# At collector 1.233, ratio 15.79 and bias 22.
BEST_KNOWN = 0.94

_AMPLITUDE = 0.15
_CIRCUIT = """common-emitter stage
vsupply rail 0 9
vsignal source 0 sin(0 {amplitude} 1k)
cinput source base 100u
rupper rail base 100k
rlower base 0 {bias}k
rcollector rail collector {collector}k
remitter emitter 0 {emitter}k
qstage collector base emitter small_signal
coutput collector load 100u
rload load 0 10k
.model small_signal npn(is=6.734f bf=200 vaf=74.03 ikf=66.78m ise=6.734f ne=1.259 xtb=1.5
+ br=0.7371 rb=10 rc=1 cjc=3.638p cje=4.493p tf=301.2p)
.control
set num_threads=1
{runs}
quit
.endc
.end
"""
_RUN = """option temp={celsius}
alter vsupply dc={supply}
altermod small_signal bf={beta}
tran 5u 2m
fourier 1k v(load)
destroy all
"""


def simulate(parameters: Mapping[str, float]) -> dict[str, float]:
    """One run."""
    return sweep(parameters, [parameters])[0]


def sweep(
    design: Mapping[str, float], conditions: Sequence[Mapping[str, float]]
) -> list[dict[str, float]]:
    """One design under several conditions, in one ngspice process."""
    netlist = _CIRCUIT.format(
        amplitude=_AMPLITUDE,
        emitter=design["collector"] / design["ratio"],
        runs="".join(_RUN.format(**condition) for condition in conditions),
        **design,
    )
    command = ["ngspice", "-b", "-n"]
    log = subprocess.run(command, input=netlist, capture_output=True, text=True, timeout=600).stdout
    fundamentals = re.findall(r"^\s*1\s+1000\s+(\S+)", log, re.MULTILINE)
    distortions = re.findall(r"THD:\s*(\S+)", log)
    if len(fundamentals) != len(conditions):
        raise RuntimeError(f"ngspice gave no result:\n{log[-2000:]}")
    return [
        {"gain": float(volts) / _AMPLITUDE, "distortion": float(percent)}
        for volts, percent in zip(fundamentals, distortions, strict=True)
    ]


def true_yield(design: Mapping[str, float], n: int = 2048) -> float:
    """The share of `n` fixed Sobol conditions under which the design meets both specs."""
    points = Environment.from_distributions(list(ENVIRONMENT.values()), n, seed=2020).points
    runs = sweep(design, [dict(zip(ENVIRONMENT, row, strict=True)) for row in points.tolist()])
    return sum(all(spec.passes(run[name]) for name, spec in SPECS.items()) for run in runs) / n
