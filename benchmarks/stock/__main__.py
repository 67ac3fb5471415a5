"""Print the comparison with stock BoTorch in docs/benchmarks.md."""

from pathlib import Path

import pandas as pd

from benchmarks import display
from benchmarks.models import stock_matern
from benchmarks.problems.amplifier import AmplifierMargin
from benchmarks.problems.suite import SUITE
from benchmarks.runner import Job, Options, Table, command
from benchmarks.stock.methods import AIMED, METHODS, OURS, PLAIN
from benchmarks.trace import best_by_mean, trace

SEEDS = 10
# Each problem with its checkpoints. The first one is the size of the shared start.
PROBLEMS = {
    "Valley 1+1": (SUITE["Valley 1+1"], [6, 8, 10, 12, 15]),
    "Kinks 2+1": (SUITE["Kinks 2+1"], [7, 10, 14, 18, 22]),
    "Smooth 2+2": (SUITE["Smooth 2+2"], [9, 15, 21, 27, 33]),
    "Amplifier 3+3": (AmplifierMargin, [13, 21, 29, 37]),
}


def run(job: Job, options: Options) -> dict[str, list[float]]:
    kind, checkpoints = PROBLEMS[job.problem]
    problem = kind(job.seed)
    options_of_all = {"model": stock_matern, "initial": checkpoints[0], "device": options.device}
    study = problem.study(strategy=METHODS[job.method], **options_of_all)
    stops = [checkpoints[0] + 1] if options.quick else checkpoints[1:]
    return trace(study, problem, stops, lambda: {"regret": problem.regret(best_by_mean(study))})


def show(results: pd.DataFrame, folder: Path) -> None:
    last, methods, problems = display.at_the_end(results), list(METHODS), list(PROBLEMS)
    starts = last["problem"].map({name: stops[0] for name, (_, stops) in PROBLEMS.items()})
    regrets = last.pivot(index=["problem", "seed"], columns="method", values="regret")
    leader = methods[0]
    gaps = regrets.sub(regrets[leader], axis=0).stack().rename("gap").reset_index()
    last = last.assign(each=last["seconds"] / (last["runs"] - starts))
    for title, rows, metric in [
        ("Regret at the end", last, "regret"),
        (f"Regret less that of {leader}, seed by seed", gaps, "gap"),
        ("Seconds for one suggestion, with the fit", last, "each"),
    ]:
        display.print_table(title, display.by_method_and_problem(rows, metric, methods, problems))
    for name, shown, axis_names in [
        ("stock", [*OURS, *AIMED], ["runs", "seconds"]),
        ("stock_plain", [*OURS, *PLAIN], ["runs", "seconds"]),
    ]:
        figure, panels = display.panels(len(axis_names) * len(problems), len(problems))
        for i, axes in enumerate(panels):
            problem, x = problems[i % len(problems)], axis_names[i // len(problems)]
            display.plot_curves(axes, results[results["problem"] == problem], shown, "regret", x)
            axes.set(xscale="log" if x == "seconds" else "linear", title=problem * (x == "runs"))
            axes.set(ylabel="true regret" * (problem == problems[0]), ylim=(-0.01, None))
        display.save(figure, folder / f"{name}.png")


PAIRS = [(problem, method, SEEDS) for problem in PROBLEMS for method in METHODS]
main = command(Table("stock", PAIRS, run, show))

if __name__ == "__main__":
    main()
