"""What a user waits for, timed in a process of its own. It runs on any release of the package.

Run as a script with a name from `WORK` and a seed, it prints the seconds and the added megabytes.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP, SingleTaskMultiFidelityGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import botorch_ptr as ptr

_CONDITION, _WAVES = stats.norm(0.5, 0.15), 8


@dataclass(frozen=True)
class Problem:
    """Random smooth outcomes, with limits that the best design meets with a chance near `best`."""

    seed: int
    runs: int = 100
    d_x: int = 3
    d_w: int = 2
    specs: int = 1
    best: float = 0.9
    designs: int = 1000

    def outcomes(self, rows: np.ndarray) -> np.ndarray:
        rng, d = np.random.default_rng(self.seed), rows.shape[-1]
        slopes = rng.normal(0, 4 / d**0.5, (self.specs, _WAVES, d))
        slopes[..., : self.d_x] /= 3  # So that p(x) lies between 0 and 1 in much of the box.
        phases = rng.uniform(0, 2 * np.pi, (self.specs, _WAVES))
        each = np.sin(np.einsum("...d,swd->...sw", rows, slopes) + phases).sum(axis=-1)
        # All outcomes favor the same region, so that some design meets every spec.
        return each + 3 * (self.specs > 1) * each[..., :1]

    def limits(self) -> np.ndarray:
        rng = np.random.default_rng(self.seed)
        x, w = (
            rng.uniform(-0.2, 1.2, (512, 1, self.d_x)).clip(0, 1),
            _CONDITION.rvs((1, 256, self.d_w), rng),
        )
        grid = np.concatenate([x.repeat(256, 1), w.repeat(512, 0)], axis=-1)
        # In parts, so that it adds nothing to the peak memory.
        values = np.concatenate(list(map(self.outcomes, np.split(grid, 32))))
        score = stats.norm.ppf(1 - (1 - self.best) / self.specs**0.5)
        lows = values.mean(axis=1) - score * values.std(axis=1)
        return lows[lows[:, 0].argmax()]

    def rows(self) -> np.ndarray:
        return stats.qmc.LatinHypercube(self.d_x + self.d_w, rng=self.seed).random(self.runs)

    def study(self, goal: Any = None, **options: Any) -> ptr.Study:
        x, w = [f"x{i}" for i in range(self.d_x)], [f"w{i}" for i in range(self.d_w)]
        specs = {f"y{i}": limit for i, limit in enumerate(self.limits().tolist())}
        study = ptr.Study(
            dict.fromkeys(x, (0.0, 1.0)), dict.fromkeys(w, _CONDITION), specs, goal, **options
        )
        for row, values in zip(rows := self.rows(), self.outcomes(rows), strict=True):
            study.add(dict(zip(x + w, row, strict=True)), dict(zip(specs, values, strict=True)))
        return study


def _predict(problem: Problem) -> Callable[[], object]:
    study, rng = problem.study(), np.random.default_rng(problem.seed)
    designs = pd.DataFrame(rng.random((problem.designs, problem.d_x))).add_prefix("x")
    return lambda: study.predict(designs)


def _design_space(problem: Problem) -> Callable[[], object]:
    study = problem.study(ptr.FindDesignSpace(1 - 3 * (1 - problem.best)))
    return lambda: study.design_space(n=problem.designs)


def _answer(problem: Problem) -> Callable[[], object]:
    study = problem.study()
    return lambda: (study.recommend(), study.precision())


def _ask(problem: Problem, n: int) -> Callable[[], object]:
    study = problem.study()
    return lambda: study.ask(n)


def _loop(problem: Problem, n: int) -> Callable[[], object]:
    study = problem.study()

    def loop() -> None:
        for _ in range(n):
            (trial,) = study.ask(1)
            values = problem.outcomes(np.array([*trial.parameters.values()]))
            study.tell(trial, {f"y{i}": value for i, value in enumerate(values)})

    return loop


def _report(problem: Problem, goal: Any = None) -> Callable[[], object]:
    study = problem.study(goal)

    def write() -> None:
        with tempfile.TemporaryDirectory() as folder:
            ptr.write_report(study, Path(folder) / "report.html")

    return write


def _fidelity_gradient(problem: Problem) -> Callable[[], object]:
    rows = torch.from_numpy(problem.rows())
    values = torch.from_numpy(problem.outcomes(problem.rows()))
    model = SingleTaskMultiFidelityGP(rows, values, data_fidelities=[problem.d_x - 1]).eval()
    environment = ptr.Environment.from_distributions([_CONDITION] * problem.d_w, 256, seed=0)
    choices = rows[:64, : problem.d_x].index_fill(1, torch.tensor([problem.d_x - 1]), 1.0)
    gain = ptr.PTRKnowledgeGradient(model, environment, float(problem.limits()[0]), choices)
    runs = rows[:8, None].mul(0.9).requires_grad_()
    gain(runs).sum().backward()  # The first one also samples what is at stake.
    return lambda: gain(runs).sum().backward()


def ucb_over_a_box(problem: Problem, device: torch.device) -> Callable[[], object]:
    """One BPT-UCB suggestion on BoTorch's default GP. Its operations on a device are counted."""
    rows = torch.from_numpy(problem.rows())
    model = SingleTaskGP(rows, torch.from_numpy(problem.outcomes(problem.rows())))
    torch.manual_seed(0)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    environment = ptr.Environment.from_distributions([_CONDITION] * problem.d_w, 256, seed=0)
    fit = model.to(device), environment, float(problem.limits()[0])
    bounds = rows.new_tensor([[0.0], [1.0]]).repeat(1, problem.d_x).to(device)
    return lambda: ptr.optimize_two_stage(ptr.PTRUpperConfidenceBound(*fit), bounds)


PREDICT, FIRST_CALL = "`predict`, 1,000 designs", "`ask`, as a process's first call"
# Each prepares its work, which is then timed. That includes the fit.
WORK: dict[str, Callable[[Problem], Callable[[], object]]] = {
    PREDICT: _predict,
    "`design_space`, 1,000 designs": _design_space,
    "The same, failures near 1e-5": lambda p: _design_space(replace(p, best=1 - 1e-5)),
    "`recommend` and `precision`": _answer,
    "The same, 2,000 runs": lambda p: _answer(replace(p, runs=20 * p.runs)),
    "`recommend`, 10 specs": lambda p: replace(p, specs=10).study().recommend,
    "`ask`": lambda p: _ask(p, 1),
    "`ask`, 34 variables": lambda p: _ask(replace(p, d_x=4, d_w=30), 1),
    FIRST_CALL: lambda p: _ask(p, 1),
    "`ask` and `tell`, 20 times": lambda p: _loop(p, 20),
    "The same, 34 variables": lambda p: _loop(replace(p, d_x=4, d_w=30), 20),
    "`ask`, 10 specs": lambda p: _ask(replace(p, specs=10), 1),
    "`ask(32)`": lambda p: _ask(p, 32),
    "A report": _report,
    "A report on the cheapest design": lambda p: _report(p, ptr.MinimizeCost("x0 + x1 + x2", 0.7)),
    "A report with 34 variables": lambda p: _report(replace(p, d_x=17, d_w=17)),
    "A look-ahead's gradient, multi-fidelity GP": _fidelity_gradient,
}


def measure(name: str, problem: Problem) -> tuple[float, float]:
    """The seconds that some work takes, and the megabytes that it adds to the peak."""
    with warnings.catch_warnings(action="ignore"):
        if name != FIRST_CALL:  # That one also loads libraries, so another study makes it.
            replace(problem, seed=problem.seed + 1, runs=min(problem.runs, 80)).study().ask(1)
        work = WORK[name](problem)
        before, start = psutil.Process().memory_info().rss, time.perf_counter()
        work()
        seconds = time.perf_counter() - start
    return seconds, (_peak_bytes() - before) / 1e6


def _peak_bytes() -> int:
    if sys.platform == "linux":  # There, getrusage starts from the parent's peak.
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def measure_apart(name: str, sizes: dict[str, int], checkout: Path) -> list[float]:
    """The same for some checkout's package, in a fresh process with one thread."""
    own = {"PYTHONPATH": str(checkout.resolve()), "OMP_NUM_THREADS": "1"}
    arguments = [sys.executable, "-P", __file__, name, json.dumps(sizes)]
    return json.loads(subprocess.check_output(arguments, env=os.environ | own))


if __name__ == "__main__":
    print(json.dumps(measure(sys.argv[1], Problem(**json.loads(sys.argv[2])))))
