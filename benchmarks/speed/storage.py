"""How long a study takes to store a result."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks.speed import waits
from benchmarks.speed.timing import seconds
from botorch_ptr import Study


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
