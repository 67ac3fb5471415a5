"""Print the tables of docs/simulators.md on derived quantities."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.reliability import LIMIT, LOADS, cantilever
from benchmarks.runner import Job, Options, Table, command

SEEDS, CHECKS, LEAST_COST, CLOSE = 10, [12, 15, 18, 22, 27, 33, 40, 50], 9.520, 0.01
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(80)
Curves = dict[str, list[float]]


def _failures(b: float, t: float) -> list[float]:
    """The cantilever's true failure probabilities: a normal's tail, and a quadrature over loads."""
    per_load = 600 / (b * t) * np.array([1 / b, 1 / t])
    margin = stats.norm(40000 - per_load @ [500, 1000], np.hypot(2000, 100 * np.hypot(*per_load)))
    loads = {"sideways": 500 + 100 * _NODES[:, None], "downward": 1000 + 100 * _NODES}
    at_unit_modulus = (
        2.2535 - cantilever({"b": b, "t": t, "strength": 0, "modulus": 1, **loads})["g2"]
    )
    too_soft = LOADS["modulus"].cdf(at_unit_modulus / 2.2535)
    return [margin.cdf(0), _MASSES @ too_soft @ _MASSES / _MASSES.sum() ** 2]


def _stress_and_deflection(p: dict[str, float]) -> dict[str, float]:
    margins = cantilever(p)
    return {"stress": p["strength"] - margins["g1"], "deflection": 2.2535 - margins["g2"]}


def run_cantilever(job: Job, options: Options) -> Curves:
    specs, simulate, formulas = {"g1": 0.0, "g2": 0.0}, cantilever, {}
    if job.method == "Derived":
        specs, simulate = {"g1": 0.0, "deflection": ptr.Below(2.2535)}, _stress_and_deflection
        loaded = ["b", "t", "sideways", "downward"]
        formulas["depends"] = {"stress": loaded, "deflection": [*loaded, "modulus"]}
        formulas["derived"] = {"g1": "strength - stress"}
    goal = ptr.MinimizeCost("b * t", dict.fromkeys(specs, 1 - LIMIT))
    question = dict.fromkeys("bt", (1, 10)), LOADS, specs, goal
    study, rows = ptr.Study(*question, seed=job.seed, device=options.device, **formulas), []
    for runs in CHECKS[: 1 if options.quick else None]:
        study.optimize(simulate, runs, progress=False)
        answer = study.recommend()
        rows.append((runs, answer.cost / LEAST_COST - 1, max(_failures(**answer.design)) / LIMIT))
    return pd.DataFrame(rows, columns=["runs", "excess", "failure"]).to_dict("list")


def run_shared(job: Job, options: Options) -> Curves:
    """A shaft must lie between two bores. Its size is normal at each design."""
    sizes = {"small": stats.norm(1.0, 0.1), "large": stats.norm(1.6, 0.15)}
    study = ptr.Study(
        {"feed": (0.5, 2.0)},
        {"heat": stats.norm(), **sizes},
        {"grip": 0.0, "play": 0.0},
        ptr.FindDesignSpace(0.7),
        derived={"grip": "shaft - small", "play": "large - shaft"},
        depends={"shaft": ["feed", "heat"]},
        seed=job.seed,
        device=options.device,
    )
    runs, feeds = 8 if options.quick else 20, np.linspace(0.6, 1.9, 8)
    study.optimize(
        lambda p: p["feed"] + 0.2 * np.sin(2 * p["feed"]) * p["heat"], runs, progress=False
    )
    table, truth = study.predict(pd.DataFrame({"feed": feeds})), []
    for feed in feeds:
        covariance = (0.2 * np.sin(2 * feed)) ** 2 * np.array([[1, -1], [-1, 1]])
        margins = stats.multivariate_normal(cov=covariance + np.diag([0.1, 0.15]) ** 2)
        truth.append(margins.cdf([feed - 1.0, 1.6 - feed]))
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    worst = (table["probability"] - truth).abs().max()
    return {"runs": [runs], "worst": [worst], "covered": [covered.mean()]}


def run(job: Job, options: Options) -> Curves:
    return (run_cantilever if job.problem == "Cantilever" else run_shared)(job, options)


def show(results: pd.DataFrame, folder: Path) -> None:
    beam, shared = (results[results["problem"] == name] for name in ("Cantilever", "Shaft"))
    beam = beam.assign(is_close=(beam["excess"] <= CLOSE) & (beam["failure"] <= 1))
    groups = beam.groupby(["method", "runs"])
    cells = groups["excess"].median().map("{:.1%}".format) + groups["is_close"].sum().map(
        " ({})".format
    )
    title = f"The median excess cost, and the seeds that are truly reliable within {CLOSE:.0%}"
    display.print_table(title, cells.unstack())
    summary = {
        "worst error": f"{shared['worst'].max():.4f}",
        "covered": f"{shared['covered'].mean():.0%}",
    }
    display.print_table("Two specs that share an outcome", pd.DataFrame(summary, index=["Shaft"]))


JOBS = [("Cantilever", "Black box"), ("Cantilever", "Derived"), ("Shaft", "Derived")]
main = command(Table("derived", [(*job, SEEDS) for job in JOBS], run, show))

if __name__ == "__main__":
    main()
