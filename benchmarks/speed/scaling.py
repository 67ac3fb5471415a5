"""How the cost of a surface and of a study's table grows with the work."""

from collections.abc import Iterator
from pathlib import Path

import torch

from benchmarks.speed import waits
from benchmarks.speed.cases import Case, make_case
from benchmarks.speed.races import Sizes
from benchmarks.speed.timing import seconds
from botorch_ptr import PTRMeasure


def growth(device: torch.device, sizes: Sizes) -> Iterator[tuple[str, list[float]]]:
    """Yield each size's name, and its seconds for an RBF and for a Matérn kernel."""
    (n_x, n_w), n = sizes.grid, sizes.runs[0]
    for runs, shape in [
        (n, (n_x, n_w)),
        (n, (10 * n_x, n_w)),
        (n, (n_x, 10 * n_w)),
        (10 * n, (n_x, n_w)),
        (50 * n, (n_x // 16, n_w)),
    ]:
        cases = (make_case(kernel, runs, device, shape) for kernel in ("RBF", "Matérn"))
        repeats = 3 if runs == n else 1
        name = "{:,} designs × {:,} w, n = {:,}".format(*shape, runs)
        yield name, [_time(case, repeats) for case in cases]


def study_growth(quick: bool) -> Iterator[tuple[str, list[float]]]:
    """Yield each size's name, and the seconds and megabytes of a study's fit and `predict`."""
    base = {"designs": 200, "specs": 1, "runs": 100}
    changes = [{}, *({name: 10 * size} for name, size in base.items()), {"runs": 5000}]
    for change in [{"designs": 9, "runs": 12}] if quick else changes:
        sizes = {"seed": 0} | base | change
        name = "Designs {designs:,}, specs {specs}, runs {runs:,}".format(**sizes)
        yield name, waits.measure_apart(waits.PREDICT, sizes, Path(__file__).parents[2])


def _time(case: Case, repeats: int) -> float:
    def surface() -> object:
        return PTRMeasure(case.model, case.environment, case.threshold)(case.designs)

    return seconds(surface, case.designs.device, repeats)
