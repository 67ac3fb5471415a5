"""How long a study takes: to answer, against an earlier release, and to store a result."""

import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import pandas as pd
import torch

from benchmarks.speed import waits
from benchmarks.speed.timing import median_and_range, seconds
from botorch_ptr import Study


def against_release(
    release: Path, names: Sequence[str], problems: int, quick: bool
) -> Iterator[pd.Series]:
    """A row for each work. The two versions take turns, each in a fresh process."""
    for name in names:
        pairs = [
            [_wait(folder, name, seed, quick) for folder in (Path(__file__).parents[2], release)]
            for seed in range(problems)
        ]
        ours, theirs = (
            pd.DataFrame(each, columns=["s", "MB"]) for each in zip(*pairs, strict=True)
        )
        cells = {
            title: "{:.3g} s, {:.0f} MB".format(*table.median())
            for title, table in [("Now", ours), ("Release", theirs)]
        }
        ratios = median_and_range((theirs["s"] / ours["s"]).tolist())
        yield pd.Series(cells | {"Times faster": ratios}, name=name)


def _wait(folder: Path, name: str, seed: int, quick: bool) -> list[float]:
    sizes = {"seed": seed} | ({"runs": 12, "designs": 9} if quick else {})
    command = [sys.executable, "-P", waits.__file__, name, json.dumps(sizes)]
    environment = os.environ | {"PYTHONPATH": str(folder.resolve())}
    return json.loads(subprocess.check_output(command, env=environment))


def storage_times(quick: bool) -> Iterator[tuple[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        path, runs, cpu = Path(folder) / "study.json", 20 if quick else 10_000, torch.device("cpu")
        study = waits.Problem(0, runs, specs=2).study(path=path)
        last = study.trials[-1]
        yield (
            f"`add`, {runs:,} trials",
            seconds(lambda: study.add(last.parameters, last.outcomes), cpu, 21),
        )
        yield f"`Study.load`, {runs:,} trials", seconds(lambda: Study.load(path), cpu, 3)
