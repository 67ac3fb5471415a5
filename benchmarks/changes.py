"""Compare a benchmark's stored results with those of another commit, seed by seed."""

from pathlib import Path

import click
import pandas as pd

from benchmarks import display
from benchmarks.runner import RESULTS, read_results

_JOB = ["method", "problem", "seed"]


def paired_changes(now: pd.DataFrame, then: pd.DataFrame, metric: str) -> pd.DataFrame:
    """The change in a metric for each method and problem, over the seeds and runs in both."""
    both = now.merge(then, on=[*_JOB, "runs"]).dropna(subset=[f"{metric}_x", f"{metric}_y"])
    both["change"] = both[f"{metric}_x"] - both[f"{metric}_y"]
    changes = {
        "at the end": display.at_the_end(both).set_index(_JOB)["change"],
        "over all checks": both.groupby(_JOB)["change"].mean(),
    }
    table = pd.DataFrame(changes).groupby(_JOB[:2]).agg(display.mean_and_error, digits=4)
    return table.set_axis(table.index.map(": ".join))


@click.command(help="Print today's METRIC less that in EARLIER, a results file of the same name.")
@click.argument("earlier", type=click.Path(exists=True, dir_okay=False, path_type=Path))
@click.argument("metric")
def main(earlier: Path, metric: str) -> None:
    now, then = read_results(RESULTS / earlier.name), read_results(earlier)
    if metric not in now or metric not in then:
        raise click.UsageError(f"{RESULTS / earlier.name} and {earlier} must both hold {metric}.")
    display.print_table(f"The change in {metric}", paired_changes(now, then, metric))


if __name__ == "__main__":
    main()
