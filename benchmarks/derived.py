"""Print the tables of docs/simulators.md on derived quantities."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.reliability import LIMIT, LOADS, cantilever
from benchmarks.runner import Job, Options, Table, command

SEEDS, CHECKS, LEAST_COST, CLOSE = 10, [14, 16, 18, 20, 22, 24, 27, 30, 34, 40], 9.520, 0.01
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
    runs, feeds = 8 if options.quick else 20, np.linspace(0.6, 1.9, 8)
    study = ptr.Study(
        {"feed": (0.5, 2.0)},
        {"heat": stats.norm(), **sizes},
        {"grip": 0.0, "play": 0.0},
        ptr.FindDesignSpace(0.7),
        derived={"grip": "shaft - small", "play": "large - shaft"},
        depends={"shaft": ["feed", "heat"]},
        seed=job.seed,
        device=options.device,
        initial=runs if job.method == "Space-filling" else None,
    )
    study.optimize(
        lambda p: p["feed"] + 0.2 * np.sin(2 * p["feed"]) * p["heat"], runs, progress=False
    )
    table, truth = study.predict(pd.DataFrame({"feed": feeds})), []
    for feed in feeds:
        covariance = (0.2 * np.sin(2 * feed)) ** 2 * np.array([[1, -1], [-1, 1]])
        margins = stats.multivariate_normal(cov=covariance + np.diag([0.1, 0.15]) ** 2)
        truth.append(margins.cdf([feed - 1.0, 1.6 - feed]))
    covered = (table["lower"] <= truth) & (truth <= table["upper"])
    errors = (table["probability"] - truth).abs()
    scores = {"runs": runs, "worst": errors.max(), "covered": covered.mean()}
    scores["worst near alpha"] = errors[np.abs(np.array(truth) - 0.7) < 0.3].max()
    return {name: [value] for name, value in scores.items()}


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
    last_far = beam[~beam["is_close"]].groupby(["method", "seed"])["runs"].max()
    last_far = last_far.reindex(beam.groupby(["method", "seed"]).size().index, fill_value=0)
    needed = last_far.map(lambda runs: min([n for n in CHECKS if n > runs], default=2 * runs))
    summary = needed.groupby("method").agg(display.mean_and_error, digits=1).to_frame("runs")
    display.print_table("Runs from which a seed stays that close", summary)
    worst = shared.groupby("method")[["worst", "worst near alpha"]].max().round(4)
    worst["covered"] = shared.groupby("method")["covered"].mean().map("{:.0%}".format)
    display.print_table("Errors of two specs that share an outcome", worst)


JOBS = [("Cantilever", "Black box"), ("Cantilever", "Derived")]
JOBS += [("Shaft", "Aimed at the border"), ("Shaft", "Space-filling")]
main = command(Table("derived", [(*job, SEEDS) for job in JOBS], run, show))

if __name__ == "__main__":
    main()
