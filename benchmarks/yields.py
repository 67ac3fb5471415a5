"""What the benchmarks of circuits record and print about a recommended design."""

from pathlib import Path

import pandas as pd

from benchmarks import display
from botorch_ptr.study.answers import Answer


def reported(best: Answer) -> dict[str, list[float]]:
    lower, upper = best.interval
    return {"reported": [best.probability], "lower": [lower], "upper": [upper]}


def show(results: pd.DataFrame, folder: Path) -> None:
    table = results.drop(columns=["problem", "method"]).set_index("seed").sort_index()
    display.print_table(f"Median true yield {table['true yield'].median():.3f}", table.round(3))
