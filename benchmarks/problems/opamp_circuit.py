"""The op-amp's netlist. As a command, it is the simulator of `opamp.toml`.

It needs only the standard library, so that it starts quickly.
"""

import json
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

_CIRCUIT = """two-stage op-amp
{transistors}
vsupply rail 0 2.5
ibias rail mirror {current}u
cmiller stage out {capacitor}p
cload out 0 2p
vsignal plus 0 1.25 ac 1
lfeedback out minus 1e6
cfeedback minus 0 1
.end
"""
_ANALYSIS = """source {file}
op
let offset=1000*(v(out)-1.25)
let power=-2500*i(vsupply)
print offset power
ac dec 20 1e5 1e9
let lead=180+180/pi*cph(v(out))
meas ac crossing when vdb(out)=0
meas ac margin find lead when vdb(out)=0
echo {end}
remcirc
destroy all
"""
_MEASURED = ("offset", "power", "crossing", "margin")
_END = "end-of-run"
_TRANSISTOR = """.model t{i} {kind}mos level=1 vto={vt} kp={kp} lambda={slope}
+ tox=8n cgso=3e-10 cgdo=3e-10 cj=1e-3
m{i} {nodes} t{i} w={width}u l=1u ad={area}p"""


def simulate(p: Mapping[str, float]) -> dict[str, float]:
    """One run."""
    return simulate_all([p])[0]


def simulate_all(rows: Sequence[Mapping[str, float]]) -> list[dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        for i, p in enumerate(rows):
            Path(folder, f"{i}.cir").write_text(_netlist(p))
        analyses = "".join(_ANALYSIS.format(file=f"{i}.cir", end=_END) for i in range(len(rows)))
        script = f"runs\n.control\nset num_threads=1\n{analyses}quit\n.endc\n.end\n"
        command = ["ngspice", "-b", "-n"]
        done = subprocess.run(
            command, input=script, capture_output=True, text=True, timeout=60, cwd=folder
        )
    logs = done.stdout.split(_END) + [""] * len(rows)
    return [_read(log) for log in logs[: len(rows)]]


def _read(log: str) -> dict[str, float]:
    found = re.findall(rf"^({'|'.join(_MEASURED)})\s*=\s*(\S+)", log, re.MULTILINE)
    if len(results := {name: float(value) for name, value in found}) < len(_MEASURED):
        raise RuntimeError(f"ngspice gave no result:\n{log[-2000:]}")
    return {"bandwidth": results.pop("crossing") / 1e6, **results}


def _netlist(p: Mapping[str, float]) -> str:
    parts = [
        ("n", "load minus tail 0", p["pair"]),
        ("n", "stage plus tail 0", p["pair"]),
        ("p", "load load rail rail", 15.0),
        ("p", "stage load rail rail", 15.0),
        ("n", "tail mirror 0 0", 20.0),
        ("p", "out stage rail rail", p["output"]),
        ("n", "out mirror 0 0", p["output"] * 2 / 3),
        ("n", "mirror mirror 0 0", 20.0),
    ]
    return _CIRCUIT.format(
        transistors="\n".join(_transistor(p, i, *part) for i, part in enumerate(parts, start=1)),
        current=p["bias"] * (1 + 0.05 * p["current"]),
        capacitor=p["miller"] * (1 + 0.05 * p["capacitance"]),
    )


def _transistor(p: Mapping[str, float], i: int, kind: str, nodes: str, width: float) -> str:
    mismatch = width**-0.5  # Pelgrom's law.
    vt = 0.5 + 0.02 * p[f"vt_{kind}"] + 0.009 * mismatch * p[f"vt{i}"]
    kp = (1 + 0.05 * p[f"kp_{kind}"]) * (1 + 0.02 * mismatch * p[f"kp{i}"])
    return _TRANSISTOR.format(
        i=i,
        kind=kind,
        nodes=nodes,
        width=width,
        area=0.6 * width,
        vt=vt if kind == "n" else -vt,
        kp=kp * (170e-6 if kind == "n" else 60e-6),
        slope=0.06 * (1 + 0.03 * p[f"lambda{i}"]),
    )


if __name__ == "__main__":
    print(json.dumps(simulate(json.load(sys.stdin))))
