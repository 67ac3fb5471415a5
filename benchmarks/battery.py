"""Print the table of docs/simulators.md on charging a battery. It needs PyBaMM."""

from pathlib import Path

import pandas as pd

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.problems import battery
from benchmarks.runner import Job, Options, Table, command

SEEDS, RUNS, SHARE, TRUTH_NODES = 5, 60, 0.6, 5
# SPM takes a fifteenth of the time or less. Stated costs keep the runs the same on every machine.
FIDELITY = ptr.Fidelity({"SPM": 1 / 15, "DFN": 1})


def run(job: Job, options: Options) -> dict[str, list[float]]:
    both = job.method == "SPM and DFN"
    study = ptr.Study(
        battery.DESIGN,
        battery.ENVIRONMENT,
        {"peak": ptr.Below(battery.HOTTEST), "plating": ptr.Above(0)},
        ptr.MinimizeCost(battery.MINUTES, 0.9),
        derived={"peak": "max(celsius)", "plating": "min(anode)"},
        fidelity={"model": FIDELITY} if both else None,
        seed=job.seed,
        device=options.device,
    )
    spend = 4 if options.quick else RUNS * (1 if job.method == "DFN" else SHARE)
    study.optimize(battery.charge, spend=spend, progress=False)
    answer = study.recommend()
    truth = battery.true_probability(answer.design, 1 if options.quick else TRUTH_NODES)
    scores = {"runs": len(study.trials), "spent": study.spent, "minutes": answer.cost}
    scores |= {"truth": truth, **answer.interval._asdict()}
    return {name: [value] for name, value in scores.items()}


def show(results: pd.DataFrame, folder: Path) -> None:
    groups = results.groupby("method")
    table = groups[["runs", "spent"]].median().round(1)
    table["minutes"] = groups["minutes"].agg(display.mean_and_error, digits=1)
    table["true probability"] = groups["truth"].agg(lambda p: f"{p.min():.3f} to {p.max():.3f}")
    display.print_table("The shortest charge", table)


JOBS = [("Battery", method, SEEDS) for method in ("DFN", "SPM and DFN", "DFN for less")]
main = command(Table("battery", JOBS, run, show))

if __name__ == "__main__":
    main()
