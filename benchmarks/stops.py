"""Print the table of docs/trust.md on stops, as `optimize` itself makes them."""

from pathlib import Path

import pandas as pd

from benchmarks import display
from benchmarks.failures import SEEDS, setup
from benchmarks.runner import Job, Options, Table, command

RELATIVE = 0.1
SMOOTH = ["Narrow", "RP8", "RP22", "RP28", "RP107", "Oscillator", "Rarer oscillator"]
KINKED = ["RP25", "RP35", "RP110"]


def run(job: Job, options: Options) -> dict[str, list[float]]:
    study, simulate, budget, score = setup(job.problem, seed=job.seed, device=options.device)
    budget = 4 if options.quick else budget
    study.optimize(simulate, budget, relative_precision=RELATIVE, progress=False)
    runs, ratio = len(study.trials), score(study.recommend())["mean"]
    wrong = runs < budget and abs(ratio - 1) > RELATIVE * ratio
    return {"runs": [runs], "stopped": [float(runs < budget)], "wrong": [float(wrong)]}


def show(results: pd.DataFrame, folder: Path) -> None:
    groups = results.groupby("problem", sort=False)
    table = groups[["stopped", "wrong"]].sum().astype(int)
    table = table.assign(runs=groups["runs"].median(), seeds=groups.size())
    display.print_table(f"Stops at a relative precision of {RELATIVE}, and median runs", table)


main = command(Table("stops", [(name, "Default", SEEDS) for name in SMOOTH + KINKED], run, show))

if __name__ == "__main__":
    main()
