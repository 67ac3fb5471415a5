"""Print the table of docs/sign-off.md on acceptable ranges."""

import time
from pathlib import Path

import numpy as np
import pandas as pd

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.problems.ranges import BOX_PROBLEMS
from benchmarks.runner import Job, Options, Table, command

SEEDS = 20


def run(job: Job, options: Options) -> dict[str, list[float]]:
    problem, rows = BOX_PROBLEMS[job.problem], []
    question = problem.design, problem.environment, problem.specs
    goal = ptr.FindAcceptableRanges(problem.alpha)
    study = ptr.Study(*question, goal, seed=job.seed, device=options.device)
    for runs in [12] if options.quick else [problem.runs // 2, problem.runs]:
        study.optimize(problem.simulate, runs, progress=False)
        start = time.process_time()
        box = np.array(list(study.acceptable_ranges().ranges.values())).T
        seconds = time.process_time() - start
        volume = np.ptp(box, axis=0).prod() / problem.largest_volume if box.size else 0.0
        # The failures at the weakest design, over those that α allows.
        used = (1 - problem.weakest(box)) / (1 - problem.alpha) if box.size else 0.0
        rows.append((runs, volume, used, seconds))
    return pd.DataFrame(rows, columns=["runs", "volume", "used", "seconds"]).to_dict("list")


def show(results: pd.DataFrame, folder: Path) -> None:
    rows = {}
    for (name, runs), own in results.groupby(["problem", "runs"]):
        rows[f"{name}, {runs} runs"] = {
            "no box": (own["volume"] == 0).sum(),
            "wholly reliable": f"{((own['used'] <= 1) & (own['volume'] > 0)).sum()} of {len(own)}",
            "median volume": f"{own['volume'].median():.0%}",
            "least": f"{own['volume'].min():.0%}",
            "worst failures over the allowed": f"{own['used'].max():.2f}",
            "seconds": f"{own['seconds'].median():.0f}",
        }
    display.print_table("Boxes, against the largest true one", pd.DataFrame(rows).T)


main = command(Table("ranges", [(name, "Default", SEEDS) for name in BOX_PROBLEMS], run, show))

if __name__ == "__main__":
    main()
