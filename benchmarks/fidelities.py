"""Print the table of docs/simulators.md on what a cheap model saves."""

from pathlib import Path

import numpy as np
import pandas as pd

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.physical import runs_needed
from benchmarks.problems.fidelities import FIDELITY, PAIRS, Pair
from benchmarks.runner import Job, Options, Table, command

SEEDS, ALPHA, TOP_COST = 10, 0.7, 20
# Shares of the spend on the true model alone.
CHECKS = {"True model": (0.3, 0.4, 0.5, 0.7, 1.0), "Both": (0.2, 0.3, 0.4, 0.5, 0.7, 1.0, 1.2)}
_DESIGNS, _POINTS = 24, 2**14


def near_the_border(problem: Pair) -> tuple[pd.DataFrame, np.ndarray]:
    """Evenly spread designs whose true p(x) is within 0.15 of α, and those probabilities."""
    study = ptr.Study(problem.design, problem.environment, {"y": problem.spec})
    designs = pd.DataFrame(study.question.designs.sample(512, seed=2020))
    points = study.question.conditions.points(_POINTS, seed=2020).columns
    rows = (problem.true(**row, **points) for row in designs.to_dict("records"))
    truth = np.array([problem.spec.passes(values).mean() for values in rows])
    near = np.flatnonzero(np.abs(truth - ALPHA) < 0.15)[:_DESIGNS]
    return designs.iloc[near], truth[near]


def run(job: Job, options: Options) -> dict[str, list[float]]:
    problem, goal, both = PAIRS[job.problem], ptr.FindDesignSpace(ALPHA), job.method == "Both"
    question = problem.design, problem.environment, {"y": problem.spec}, goal
    study = ptr.Study(
        *question, seed=job.seed, device=options.device, fidelity=FIDELITY if both else None
    )
    (designs, truth), rows = near_the_border(problem), []
    for share in [0.13] if options.quick else CHECKS[job.method]:
        spend = share * problem.runs * (TOP_COST if both else 1)
        study.optimize(problem.simulate, spend=spend, progress=False)
        table = study.predict(designs)
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        error = (table["probability"] - truth).abs().mean()
        rows.append((share * problem.runs, len(study.trials), error, covered.mean()))
    return pd.DataFrame(rows, columns=["runs", "trials", "error", "covered"]).to_dict("list")


def show(results: pd.DataFrame, folder: Path) -> None:
    rows = {}
    for name in PAIRS:
        own = results[results["problem"] == name]
        alone, both = (own[own["method"] == method] for method in CHECKS)
        if alone.empty or both.empty:
            continue
        curves = [part.groupby("runs")["error"].mean() for part in (alone, both)]
        needed = [runs_needed(curve, curves[0].iloc[-1]) for curve in curves]
        rows[name] = {
            "error on the true model alone": display.mean_and_error(
                display.at_the_end(alone)["error"], 4
            ),
            "share of its spend for that": f"{needed[1] / needed[0]:.2f}",
            "covered": f"{both['covered'].mean():.0%} ({alone['covered'].mean():.0%})",
        }
    display.print_table("With the cheap model", pd.DataFrame(rows).T)


JOBS = [(problem, method, SEEDS) for problem in PAIRS for method in CHECKS]
main = command(Table("fidelities", JOBS, run, show))

if __name__ == "__main__":
    main()
