"""Print the table of docs/benchmarks.md on 10, 30 and 100 variables."""

import time
from pathlib import Path

import pandas as pd

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.problems.many import ALPHA, Rod, Waves
from benchmarks.runner import Job, Options, Table, command
from botorch_ptr.variables import to_columns

# The seeds and the checkpoints for each number of variables.
SIZES = {10: (10, [40, 80]), 30: (10, [60, 120]), 100: (10, [120, 240])}


def run(job: Job, options: Options) -> dict[str, list[float]]:
    kind, variables = job.problem.split()[0], int(job.problem.split()[1])
    problem: Rod | Waves
    if kind == "Rod":
        problem = rod = Rod(variables // 2)
        goal = ptr.MinimizeCost(" + ".join(rod.design), ALPHA)
        question = rod.design, rod.environment, rod.specs, goal
        study = ptr.Study(*question, seed=job.seed, device=options.device)
    else:
        problem = Waves(job.seed, variables)
        study = problem.study(device=options.device)
    rows, seconds = [], 0.0
    for runs in [12] if options.quick else SIZES[variables][1]:
        start = time.process_time()
        study.optimize(problem.simulate, runs, progress=False)
        seconds, best = seconds + time.process_time() - start, study.recommend()
        if isinstance(problem, Rod):
            truth = problem.probability(best.design)
            error = sum(best.design.values()) / problem.least_area - 1
        else:
            truth = problem.probability(to_columns([best.design], list(best.design))).item()
            error = problem.best - truth
        rows.append((runs, seconds, error, truth, *best.interval))
    columns = ["runs", "seconds", "error", "truth", "lower", "upper"]
    return pd.DataFrame(rows, columns=columns).to_dict("list")


def show(results: pd.DataFrame, folder: Path) -> None:
    rows = {}
    for name in [name for name, *_ in PAIRS]:
        for runs, own in results[results["problem"] == name].groupby("runs"):
            covered = own["truth"].between(own["lower"], own["upper"])
            rows[f"{name}, {runs} runs"] = {
                "median error": f"{own['error'].median():.3f}",
                "worst": f"{own['error'].max():.3f}",
                "width": f"{(own['upper'] - own['lower']).median():.3f}",
                "covered": f"{covered.sum()} of {len(own)}",
                "seconds a run": f"{own['seconds'].median() / runs:.2f}",
            }
    display.print_table("Cost over the least, less 1, and regret", pd.DataFrame(rows).T)


PAIRS = [(f"{kind} {d}", "Default", SIZES[d][0]) for kind in ("Rod", "Waves") for d in SIZES]
main = command(Table("variables", PAIRS, run, show))

if __name__ == "__main__":
    main()
