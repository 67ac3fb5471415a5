"""Print the table of docs/trust.md on the sum over w alone, with no model to doubt."""

from pathlib import Path

import pandas as pd
import torch
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.problems.exact import SHAPES, exact_measure
from benchmarks.runner import Job, Options, Table, command
from botorch_ptr.measure.adaptive import AdaptiveSum

SEEDS, DIMENSIONS = 10, [2, 10, 30, 100]


def run(job: Job, options: Options) -> dict[str, list[float]]:
    d = 2 if options.quick else int(job.method)
    (g, truth), laws = SHAPES[job.problem](d), [stats.norm()] * d
    environment = ptr.Environment.from_distributions(laws, seed=job.seed)
    summary = AdaptiveSum(exact_measure(g, environment, d), job.seed)(
        torch.zeros(1, 0).double(), 0.95
    )
    mean, upper, lower = ((1 - part.item()) / truth for part in summary[:3])
    return {"runs": [0], "error": [abs(mean - 1)], "covered": [float(lower <= 1 <= upper)]}


def show(results: pd.DataFrame, folder: Path) -> None:
    rows = results.assign(variables=results["method"].astype(int))
    table = rows.pivot_table("error", "problem", "variables", aggfunc="max").map("{:.1%}".format)
    display.print_table("The largest error over the seeds", table)
    print(f"Covered: {rows['covered'].mean():.1%} of {len(rows)} sums.")


main = command(Table("sums", [(n, str(d), SEEDS) for n in SHAPES for d in DIMENSIONS], run, show))

if __name__ == "__main__":
    main()
