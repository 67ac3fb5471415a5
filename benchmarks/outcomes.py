"""Print the table of docs/trust.md on tied outcomes and on real scatter."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.runner import Job, Options, Table, command

SEEDS, DESIGNS, CONDITION = 10, np.linspace(0, 1, 21), stats.norm(0, 0.4)
# Each maps the smooth outcome to what is reported, and has a spec.
TIED: dict[str, tuple[Callable[[Any], Any], Any]] = {
    "Clipped": (lambda b: np.maximum(0, 0.4 - b), ptr.Below(0.001)),
    "Capped": (lambda b: np.minimum(100, 90 + 25 * b), ptr.Above(99.9)),
    "Count": (lambda b: np.maximum(0, np.floor(5 * (0.8 - b))), ptr.Below(1)),
    "Binary": (lambda b: 1.0 * (b > 0.4), ptr.Above(0)),
}
# The standard deviation of the scatter at x.
SCATTER: dict[str, Callable[[Any], Any]] = {
    "Constant scatter": lambda x: 0.25 + 0 * x,
    "Varying scatter": lambda x: 0.1 + 0.4 * x,
}


def smooth(x: Any, w: Any) -> Any:
    return np.sin(3 * x) - (w - x / 2) ** 2


def _scores(study: ptr.Study, truth: np.ndarray) -> dict[str, float]:
    table = study.predict(pd.DataFrame({"x": DESIGNS}))
    return {
        "runs": len(study.trials),
        "error": (table["probability"] - truth).abs().mean(),
        "covered": ((table["lower"] - 1e-5 <= truth) & (truth <= table["upper"] + 1e-5)).mean(),
        "width": (table["upper"] - table["lower"]).mean(),
    }


def _tied(job: Job, options: Options) -> list[dict[str, float]]:
    (report, spec), runs = TIED[job.problem], 12 if options.quick else 70
    question = {"x": (0.0, 1.0)}, {"w": CONDITION}, {"y": spec}
    study = ptr.Study(*question, seed=job.seed, device=options.device)
    if job.method == "Space-filling":
        for x, level in stats.qmc.Sobol(2, rng=job.seed).random(128)[:runs]:
            study.add({"x": x, "w": 2.8 * level - 1.4}, float(report(smooth(x, 2.8 * level - 1.4))))
    study.optimize(lambda p: float(report(smooth(p["x"], p["w"]))), runs, progress=False)
    w = CONDITION.ppf((np.arange(10**5) + 0.5) / 10**5)
    return [_scores(study, spec.passes(report(smooth(DESIGNS[:, None], w))).mean(axis=1))]


def _scattered(job: Job, options: Options) -> list[dict[str, float]]:
    deviation, rng, rows = SCATTER[job.problem], np.random.default_rng(job.seed), []
    own = {"scatter": ["y"], "seed": job.seed, "device": options.device}
    study = ptr.Study({"x": (0.0, 1.0)}, {}, {"y": ptr.Above(0.4)}, **own)
    designs = stats.qmc.Sobol(1, rng=job.seed).random(256)[:, 0]
    for runs in [12] if options.quick else [60, 240]:
        for x in designs[len(study.trials) : runs]:
            study.add({"x": x}, np.sin(3 * x) + deviation(x) * rng.standard_normal())
        rows.append(_scores(study, stats.norm.sf(0.4, np.sin(3 * DESIGNS), deviation(DESIGNS))))
    return rows


def run(job: Job, options: Options) -> dict[str, list[float]]:
    rows = (_tied if job.problem in TIED else _scattered)(job, options)
    return pd.DataFrame(rows).astype(float).to_dict("list")


def show(results: pd.DataFrame, folder: Path) -> None:
    groups = results.groupby(["problem", "method", "runs"], sort=False)
    table = groups[["error", "covered", "width"]].mean().round(4).assign(seeds=groups.size())
    display.print_table(
        "Means over 21 designs and the seeds", table.reset_index(["method", "runs"])
    )


PAIRS = [(name, "Space-filling", SEEDS) for name in [*TIED, *SCATTER]]
PAIRS += [(name, "Default", SEEDS) for name in TIED]
main = command(Table("outcomes", PAIRS, run, show))

if __name__ == "__main__":
    main()
