"""Print the comparison with stock BoTorch in docs/benchmarks.md."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks import display
from benchmarks.models import stock_matern
from benchmarks.problems.amplifier import AmplifierMargin
from benchmarks.problems.suite import SUITE
from benchmarks.runner import Job, Options, Table, command
from benchmarks.stock.methods import METHODS
from benchmarks.trace import best_by_mean, trace
from botorch_ptr.variables import Columns, to_columns

# Each problem with the size of the start that the methods share.
PROBLEMS = {
    "Valley 1+1": (SUITE["Valley 1+1"], 6),
    "Kinks 2+1": (SUITE["Kinks 2+1"], 7),
    "Smooth 2+2": (SUITE["Smooth 2+2"], 9),
    "Amplifier 3+3": (AmplifierMargin, 13),
}
CHECKPOINTS, EARLY = [10, 12, 16, 20, 25, 32, 40, 50, 64, 80], 32
# A study as it comes, with its own start, model and `recommend()`.
WHOLE = "Whole product"
# Knowledge gradient takes seconds for each run.
SEEDS = dict.fromkeys([WHOLE, *METHODS], 10) | {"qKG aimed": 5, "qKG": 3}
DRAWN = {
    WHOLE: "botorch-ptr",
    "qKG aimed": "qKG, aimed at p(x)",
    "qLogEI aimed": "qLogEI, aimed at p(x)",
    "qLogEI": "qLogEI, out of the box",
}


def run(job: Job, options: Options) -> dict[str, list[float]]:
    kind, start = PROBLEMS[job.problem]
    problem = kind(job.seed)
    if job.method == WHOLE:
        study = problem.study(device=options.device)
    else:
        shared = {"model": stock_matern, "initial": start, "device": options.device}
        study = problem.study(strategy=METHODS[job.method], **shared)

    def reported() -> Columns:
        if job.method == WHOLE:
            return to_columns([study.recommend().design], list(study.question.designs.variables))
        return best_by_mean(study)

    stops = [start + 1] if options.quick else [runs for runs in CHECKPOINTS if runs > start]
    return trace(study, problem, stops, lambda: {"regret": problem.regret(reported())})


def show(results: pd.DataFrame, folder: Path) -> None:
    last, job = display.at_the_end(results), ["problem", "method", "seed"]
    regrets = last.pivot(index=["problem", "seed"], columns="method", values="regret")
    gaps = regrets.sub(regrets["Default"], axis=0).stack().rename("gap").reset_index()
    # Seed 0 of all methods is run on one machine, so that their times compare.
    spans = results[results["seed"] == 0].groupby(job)[["seconds", "runs"]].agg(np.ptp)
    paces = (spans["seconds"] / spans["runs"]).rename("each").reset_index()
    for title, rows, metric in [
        (f"Regret after {EARLY} runs", results[results["runs"] == EARLY], "regret"),
        ("Regret at the end", last, "regret"),
        ("That less the regret of Default, seed by seed", gaps, "gap"),
    ]:
        table = display.by_method_and_problem(rows, metric, list(SEEDS), list(PROBLEMS))
        display.print_table(title, table)
    table = paces.pivot(index="method", columns="problem", values="each").map("{:.2f}".format)
    table = table.reindex(index=list(SEEDS), columns=list(PROBLEMS))
    display.print_table("Seconds for one suggestion, with the fit", table)
    _draw(results, folder / "stock.png")


def _draw(results: pd.DataFrame, path: Path) -> None:
    figure, panels = display.panels(len(PROBLEMS), len(PROBLEMS))
    for axes, problem in zip(panels, PROBLEMS, strict=True):
        own = results[results["problem"] == problem]
        own = own.assign(method=own["method"].map(DRAWN))
        display.plot_curves(axes, own, list(DRAWN.values()), "regret", bands=False)
        axes.lines[0].set(linewidth=2.6, zorder=3)
        axes.set(title=problem, ylim=(0, None))
    panels[0].set_ylabel("shortfall from the best probability")
    display.save(figure, path)


PAIRS = [(problem, method, seeds) for problem in PROBLEMS for method, seeds in SEEDS.items()]
main = command(Table("stock", PAIRS, run, show))

if __name__ == "__main__":
    main()
