"""Print the table of docs/sign-off.md on verification by importance sampling."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.runner import Job, Options, Table, command

SEEDS, RUNS = 20, 300
Margin = Callable[[Mapping[str, float]], float]
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(60)


class Case(NamedTuple):
    """The model learns `believed` in `search` runs, and the verification runs `real`."""

    variables: int
    believed: Margin
    real: Margin
    truth: float
    search: int


def _bent(failure: float) -> Margin:
    """A curved limit in six normal variables, which fails this often."""

    def excess(reach: float) -> float:
        return stats.norm.sf(reach - 0.05 * _NODES**2) @ _MASSES / _MASSES.sum() - failure

    reach = optimize.brentq(excess, 0, 8)
    return lambda p: reach - sum(p[f"w{i}"] for i in range(5)) / 5**0.5 - 0.05 * p["w5"] ** 2


def _sides(failure: float, names: list[str]) -> Margin:
    """Each of some variables can fail it alone."""
    reach = stats.norm.ppf((1 - failure) ** (1 / len(names)))
    return lambda p: reach - max(p[name] for name in names)


def _one_side(p: Mapping[str, float]) -> float:
    return _sides(1e-2, ["w0", "w1"])({"w0": p["w0"], "w1": -np.inf})


CASES = {
    "Curved": Case(6, _bent(1e-5), _bent(1e-5), 1e-5, 30),
    "Two modes": Case(2, *[_sides(1e-5, ["w0", "w1"])] * 2, 1e-5, 40),
    "Shifted": Case(6, _bent(1e-6), _bent(1e-5), 1e-5, 30),
    "Blind": Case(2, _one_side, _sides(1e-2, ["w0", "w1"]), 1e-2, 15),
}


def run(job: Job, options: Options) -> dict[str, list[float]]:
    case, rows = CASES[job.problem], []
    environment: Any = {f"w{i}": stats.norm() for i in range(case.variables)}
    study = ptr.Study({}, environment, {"g": 0.0}, seed=job.seed, device=options.device)
    study.optimize(case.believed, 10 if options.quick else case.search, progress=False)
    found = study.verify(
        case.real, 20 if options.quick else RUNS, method="importance", progress=False
    )
    ends = np.array([found.failure_probability, *found.failure_interval]) / case.truth
    rows.append((found.runs, *ends, getattr(found, "degenerate", False)))
    table = pd.DataFrame(rows, columns=["runs", "mean", "lower", "upper", "degenerate"])
    return table.astype(float).to_dict("list")


def show(results: pd.DataFrame, folder: Path) -> None:
    rows = {}
    for name, own in results.groupby("problem", sort=False):
        holds, ratios = (own["lower"] <= 1) & (own["upper"] >= 1), own["upper"] / own["lower"]
        rows[name] = {
            "estimate over the truth": display.mean_and_error(own["mean"], 2),
            "holds": f"{holds.sum()} of {len(own)}",
            "upper over lower end": f"{ratios.median():.2f} ({ratios.max():.2f})",
            "degenerate": int(own["degenerate"].sum()),
        }
    display.print_table(f"Verification in {RUNS} runs", pd.DataFrame(rows).T)


# One seed says little about a bias, since a few heavy runs decide it.
JOBS = [(name, "Importance", 5 * SEEDS if name == "Blind" else SEEDS) for name in CASES]
main = command(Table("importance", JOBS, run, show))

if __name__ == "__main__":
    main()
