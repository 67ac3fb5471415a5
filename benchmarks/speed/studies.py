"""How long a study takes to suggest a run, and to store a result."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from scipy import stats

from benchmarks.speed.cases import response
from benchmarks.speed.timing import seconds
from botorch_ptr import Study

_QUESTION = {
    "design": dict.fromkeys("abc", (0.0, 1.0)),
    "environment": dict.fromkeys("uv", stats.norm(0.5, 0.15)),
}


def study_times(device: torch.device, quick: bool) -> Iterator[tuple[str, float]]:
    """Each `ask` is the first of a new study, so it includes the whole fit."""
    for runs, outcomes in [(20, 2)] if quick else [(100, 1), (200, 2), (2000, 2)]:
        studies = [_filled(runs, outcomes, device=device) for _ in range(1 if runs > 500 else 3)]
        took = seconds(lambda left=studies: left.pop().ask(), device, len(studies))
        yield f"`ask`, {runs:,} trials, {outcomes} outcome(s)", took
    with tempfile.TemporaryDirectory() as folder:
        path, runs = Path(folder) / "study.json", 20 if quick else 10_000
        study = _filled(runs, 2, path=path)
        last = study.trials[-1]
        yield (
            f"`add`, {runs:,} trials",
            seconds(lambda: study.add(last.parameters, last.outcomes), device, 21),
        )
        yield f"`Study.load`, {runs:,} trials", seconds(lambda: Study.load(path), device, 3)


def _filled(runs: int, outcomes: int, **options: object) -> Study:
    study = Study(**_QUESTION, specs=dict.fromkeys("yz"[:outcomes], 1.5), **options)
    for row in torch.from_numpy(np.random.default_rng(0).random((runs, 5))):
        values = response(row).item(), response(1 - row.flip(0)).item()
        study.add(
            dict(zip("abcuv", row.tolist(), strict=True)), dict(zip("yz", values, strict=True))
        )
    return study
