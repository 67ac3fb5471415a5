"""Two design spaces, from the initial designs of QSI-SUR's own runs.

The problems, the designs and the published errors are from Ait Abdelmalek-Lomenech, Bect,
Chabridon and Vazquez (arXiv:2211.01008), in the repository stk-kriging/qsi-paper-experiments.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from botorch.test_functions import Hartmann
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.runner import Job, Options, Table, command
from benchmarks.trace import measure_of

_DESIGNS, _TRUTH_POINTS, _MODEL_POINTS = 4096, 8192, 2048
_HARTMANN = Hartmann(6)


def branin_mod(p: Mapping[str, Any]) -> Any:
    x, w = p["x"], p["w"]
    valley = (w - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6) ** 2
    branin = valley + 10 * (1 - 1 / (8 * np.pi)) * np.cos(x) + 10
    return branin / 12 + 3 * np.sin(x**1.25) + np.sin(w**1.25)


def hart4(p: Mapping[str, Any]) -> Any:
    z, total = [p[name] for name in ("x1", "x2", "w1", "w2")], 0
    constants = _HARTMANN.ALPHA.tolist(), _HARTMANN.A.tolist(), (_HARTMANN.P * 1e-4).tolist()
    for height, widths, centers in zip(*constants, strict=True):
        total += height * np.exp(-sum(widths[j] * (z[j] - centers[j]) ** 2 for j in range(4)))
    return (1.1 - total) / 0.839


@dataclass(frozen=True)
class Case:
    f: Callable[[Mapping[str, Any]], Any]
    question: tuple[Any, ...]
    runs: int
    published: float


CASES = {
    "branin_mod": Case(
        branin_mod,
        (
            {"x": (0, 10)},
            {"w": stats.beta(7.5, 1.9, scale=15)},
            {"f": ptr.Above(7.5)},
            ptr.FindDesignSpace(0.95),
        ),
        50,
        0.0006,
    ),
    "hart4": Case(
        hart4,
        (
            dict.fromkeys(["x1", "x2"], (0, 1)),
            dict.fromkeys(["w1", "w2"], (0, 1)),
            {"f": ptr.Below(-1.1)},
            ptr.FindDesignSpace(0.4),
        ),
        140,
        0.0121,
    ),
}


def run(job: Job, options: Options) -> dict[str, list[float]]:
    case = CASES[job.problem]
    study = ptr.Study(*case.question, seed=job.seed, device=options.device)
    starts = pd.read_csv(options.data / f"{job.problem}_initial.csv").set_index("run")
    for row in starts.loc[[job.seed + 1]].to_dict("records"):
        study.add(row, case.f(row))
    study.optimize(case.f, len(study.trials) + 1 if options.quick else case.runs, progress=False)
    question, fit = study.question, study.search_state().fit
    designs = question.designs.sample(16 if options.quick else _DESIGNS, seed=2020)
    points = question.conditions.points(_TRUTH_POINTS, seed=2020).columns
    parts = ({n: v[i : i + 256, None] for n, v in designs.items()} for i in range(0, _DESIGNS, 256))
    truth = np.concatenate(
        [question.specs["f"].passes(case.f(part | points)).mean(axis=1) for part in parts]
    )
    X, alpha = fit.features(designs), question.goal.alpha
    means = measure_of(study.search_state())(X).mean
    # Only close calls need the many points of w that the scoring grid can resolve.
    close, (model, specs) = (means - alpha).abs() < 0.04, fit.search_model()
    fine = fit.environment(question.conditions.points(_MODEL_POINTS, job.seed))
    means[close] = ptr.PTRMeasure(model, fine, specs)(X[close]).mean
    wrong = (means.cpu().numpy() >= alpha) != (truth >= alpha)
    return {
        "runs": [len(study.trials)],
        "error": [wrong.mean()],
        "true share": [(truth >= alpha).mean()],
    }


def show(results: pd.DataFrame, folder: Path) -> None:
    groups = results.groupby("problem")
    table = groups["error"].quantile([0.25, 0.5, 0.75]).unstack().add_prefix("quantile ")
    table["QSI-SUR's median"] = pd.Series({name: case.published for name, case in CASES.items()})
    display.print_table(
        "Percent of X misclassified", (100 * table).round(2).assign(seeds=groups.size())
    )


PAIRS = [(name, "Default", 20) for name in CASES]
main = command(
    Table("qsi", PAIRS, run, show),
    data="a folder with branin_mod_initial.csv and hart4_initial.csv",
)

if __name__ == "__main__":
    main()
