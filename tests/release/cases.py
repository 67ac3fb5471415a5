"""The questions and simulators behind the fixtures, in the release's public API.

They stand for programs that users wrote against the release, so they must not follow later changes.
"""

import csv
import math
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import torch
from botorch.models import SingleTaskGP
from click.testing import CliRunner
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.cli import main

FIXTURES = Path(__file__).parent / "fixtures" / "0.1.0"
# With only a few rows, intervals would be so wide that any prediction lay in them.
WEATHER = pd.DataFrame(
    40 * [(4.0, "wet"), (11.5, "wet"), (11.5, "dry"), (19.0, "dry"), (27.5, "dry")],
    columns=["celsius", "sky"],
)


def simulate(p):
    """A beam for every study. Variables that a study lacks have no effect."""
    strength = p.get("width", 5.0) * {"A": 1.0, "B": 1.15}[p.get("alloy", "A")]
    strength *= 1 + 0.03 * math.log(p.get("grain", 1.0)) + 0.02 * p.get("ribs", 0)
    load = p["load"] + 0.5 * p.get("wind", 0) + 0.1 * p.get("gusts", 0) + p.get("snow", 0)
    load += 0.05 * p.get("celsius", 0) + 0.6 * (p.get("site") == "coast")
    mass = p.get("width", 5.0) + 0.1 * p["load"] + 0.1 * p.get("gauge", 0)
    return {"sag": load / strength, "mass": mass, "price": 2 * mass}


def simulate_with_site(p):
    """The same, but it reports the site if that was left open."""
    site = {"site": p.get("site", "coast" if int(1000 * p["load"]) % 3 == 0 else "inland")}
    return simulate(p | site) | site


def width_squared(design):
    return design["width"] ** 2


def own_model(train_X, train_Y):
    model = SingleTaskGP(train_X, train_Y, torch.full_like(train_Y, 1e-5))
    model.covar_module.lengthscale = 0.8
    return model.eval()


class OwnStrategy(ptr.Strategy):
    def suggest(self, search):
        fit = search.model, search.environment, search.specs
        return search.pick(ptr.PTRStraddle(*fit, 0.8, X_pending=search.pending))


_BEAM = {
    "design": {"width": (2.0, 8.0)},
    "environment": {"load": stats.norm(10, 1.5)},
    "specs": {"sag": ptr.Below(2.5)},
}
_TWO_SPECS = {"sag": ptr.Below(2.5), "mass": ptr.Between(3.0, 7.0)}
_HISTOGRAM = stats.rv_histogram(([5, 3, 1], np.array([0.0, 0.2, 0.4, 0.6])), density=False)

# The arguments of each study, as last stated.
STUDIES = {
    "everything": {
        "design": {
            "width": (3.0, 8.0),
            "grain": ptr.Range(0.1, 10.0, log=True),
            "ribs": ptr.Range(0, 4, integer=True),
            "gauge": [0.5, 1.0, 2.5],
            "alloy": ["A", "B"],
        },
        "environment": {
            ("load", "wind"): ptr.GaussianCopula([stats.norm(10, 1.5), stats.gamma(2)], 0.4),
            "gusts": stats.poisson(2),
            "snow": _HISTOGRAM,
            "site": {"coast": 0.3, "inland": 0.7},
            ("celsius", "sky"): WEATHER,
        },
        "specs": {"sag": ptr.Below(2.5), "mass": ptr.Between(3.0, 8.5)},
        "goal": ptr.MinimizeCost("width * sqrt(gauge) + ribs / 4", {"sag": 0.8, "mass": 0.7}),
        "seed": 7,
        "constraints": ["width + 0.5 * ribs <= 9"],
        "limits": {"load": (6.0, 13.0)},
        "observed": ["site"],
        "tolerances": {"width": stats.norm(0, 0.1), "grain": ptr.Relative(stats.norm(0, 0.05))},
        "rho": 0.1,
        "noise": {"sag": 0.01, "mass": 0},
        "initial": 48,
        "strategy": ptr.BPTUCB(beta=3.0, eta=0.01, w_rule="weighted"),
    },
    "maximize": _BEAM | {"specs": {"sag": ptr.Between(1.6, 2.5)}},
    "design_space": {
        "design": {"width": [3.0, 4.0, 4.5, 5.0, 6.0], "alloy": ["A", "B"]},
        "environment": WEATHER.assign(load=40 * [8.0, 12.5, 9.5, 10.0, 11.0]),
        "specs": {"sag": ptr.Below(2.5)},
        "goal": ptr.FindDesignSpace(0.7),
        "noise": 0,
        "strategy": ptr.BPTLSE(beta=2.5, m=3.0),
    },
    "outcome_cost": _BEAM
    | {
        "environment": {
            ("load", "wind"): stats.multivariate_t([10, 1], [[2, 0.5], [0.5, 1]], df=8),
            "snow": (0.0, 0.5),
            "gusts": [0, 2, 5],
        },
        "goal": ptr.MinimizeCost("price", 0.8),
        "seed": 3,
        "initial": 18,
        "strategy": ptr.BPTTS(w_rule="weighted"),
    },
    "own_code": _BEAM
    | {
        "specs": _TWO_SPECS,
        "goal": ptr.MinimizeCost(width_squared, 0.8),
        "initial": 14,
        "strategy": OwnStrategy(),
        "model": own_model,
    },
    "no_design": {
        "design": {},
        "environment": {"load": stats.lognorm(0.15, scale=8)},
        "specs": {"sag": ptr.Above(1.0)},
    },
}
# What a file cannot hold, and `Study.load` takes again.
CODE = {"own_code": {"cost": width_squared, "strategy": OwnStrategy(), "model": own_model}}
AX_STUDY = _BEAM | {
    "design": {"width": (2.0, 8.0), "alloy": ["A", "B"]},
    "specs": _TWO_SPECS,
    "goal": ptr.FindDesignSpace(0.8),
    "seed": 5,
    "initial": 16,
    "strategy": ptr.BPTLSE(),
}

MODEL_SPECS = [ptr.Below(2.5), ptr.Below(6.5)]
MODEL_DESIGNS = torch.tensor([[3.6], [4.0], [4.6], [5.5]], dtype=torch.float64)
MODEL_ENVIRONMENT = ptr.Environment(torch.linspace(7, 13, 64, dtype=torch.float64)[:, None])


def plain_trials(study):
    """A study's trials in a form that JSON holds and `==` compares."""

    def outcome(value):
        if isinstance(value, str):
            return {"text": value}
        return "broken" if value is ptr.BROKEN else value if math.isfinite(value) else str(value)

    return [
        {
            "id": trial.id,
            "status": trial.status,
            "purpose": trial.purpose,
            "parameters": trial.parameters,
            "outcomes": {name: outcome(value) for name, value in trial.outcomes.items()},
            "error": trial.error,
            "verifies": trial.verifies and trial.verifies["design"],
        }
        for trial in study.trials
    ]


def plain_verification(result):
    counts = {name: getattr(result, name) for name in ("design", "runs", "passes", "unknown")}
    return counts | {"specs": {name: part.passes for name, part in result.specs.items()}}


def rows_of(name):
    """The cells of a runs file, header included, as another program reads them."""
    if name.endswith(".csv"):
        return list(csv.reader(Path(name).read_text(encoding="utf-8-sig").splitlines()))
    return [list(row) for row in openpyxl.load_workbook(name).active.values]


def invoke(line):
    """Run a command in the current folder."""
    return CliRunner().invoke(main, line.split(), env=_with_python(), catch_exceptions=False)


def exit_code(situation):
    """Bring about one of `SITUATIONS` in the current folder, which must be empty."""
    script, line = SITUATIONS[situation]
    Path("p.toml").write_text(_SMALL_PROBLEM.format(script))
    if situation != "interrupted":
        return invoke(line).exit_code
    # A job in the background inherits an ignored SIGINT, unlike one in a terminal.
    start = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        "from botorch_ptr.cli import main; main()"
    )
    command = [sys.executable, "-c", start, *line.split()]
    with subprocess.Popen(command, env=os.environ | _with_python()) as process:
        try:
            deadline = time.monotonic() + 120
            while process.poll() is None and not Path("started").exists():
                assert time.monotonic() < deadline, "The simulator never started."
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            return process.wait(60)
        finally:
            process.kill()


def _with_python():
    """Problem files name `python`, since a full path would tie them to one machine."""
    return {"PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])}


_SMALL_PROBLEM = """
design.x = {{ min = 0, max = 1 }}
environment.w = {{ min = 0, max = 1 }}
specs.y = {{ above = 1 }}
simulator.command = ["python", "-S", "-c", '''{}''']
"""
_VERIFY, _RUN = "verify p.toml runs.csv -n 3 --alpha 0.9 --design x=0.5", "run p.toml runs.csv"
# The simulator's code and the command line for each.
SITUATIONS = {
    "success": ("""print('{"y": 2}')""", _VERIFY),
    "refuted": ("""print('{"y": 0}')""", _VERIFY),
    "bad input": ("pass", "report missing.toml runs.csv"),
    "bad usage": ("pass", _RUN),
    "file trouble": ("pass", "init missing/p.toml"),
    "simulator trouble": ("raise SystemExit(1)", f"{_RUN} --budget 3"),
    "interrupted": ("import time; open('started', 'w'); time.sleep(60)", f"{_RUN} --budget 1"),
}
