"""Print the table of docs/performance.md on a study's answers, against an earlier release."""

from pathlib import Path

import pandas as pd

from benchmarks import display
from benchmarks.runner import Job, Options, Table, command
from benchmarks.speed import waits
from benchmarks.speed.timing import median_and_range

PROBLEMS, VERSIONS = 5, ("Now", "Release")


def run(job: Job, options: Options) -> dict[str, list[float]]:
    """Time both versions in turn, each in a fresh process with one thread."""
    assert options.data is not None
    sizes = {"seed": job.seed} | ({"runs": 12, "designs": 9} if options.quick else {})
    curves = {"runs": [float(sizes.get("runs", waits.Problem.runs))]}
    for version, folder in zip(VERSIONS, (Path(__file__).parents[1], options.data), strict=True):
        seconds, megabytes = waits.measure_apart(job.problem, sizes, folder)
        curves |= {f"{version} s": [seconds], f"{version} MB": [megabytes]}
    return curves


def show(results: pd.DataFrame, folder: Path) -> None:
    rows = {}
    for name in filter(set(results["problem"]).__contains__, waits.WORK):
        own = results[results["problem"] == name]
        rows[name] = {
            version: f"{own[f'{version} s'].median():.3g} s, {own[f'{version} MB'].median():.0f} MB"
            for version in VERSIONS
        } | {"Times faster": median_and_range((own["Release s"] / own["Now s"]).tolist())}
    display.print_table("Medians over the problems", pd.DataFrame(rows).T)


PAIRS = [(name, "Default", PROBLEMS) for name in waits.WORK]
main = command(Table("answers", PAIRS, run, show), data="a checkout of the release")

if __name__ == "__main__":
    main()
