"""Print the table of docs/benchmarks.md on physical formulas, against an earlier release.

It uses only what that release offers, and runs whichever version of the package is imported.
"""

import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.problems.physical import ALPHA, FORMULAS, TUNED_ON
from benchmarks.runner import Job, Options, Table, command

SEEDS, GOALS = 10, ("best", "space")
VERSION = "Now" if Path(ptr.__file__).parents[1] == Path(__file__).parents[1] else "Release"
# Shares of a problem's budget.
CHECKS = (0.3, 0.4, 0.5, 0.6, 0.7, 0.85, 1.0)
_RESAMPLES = 400


def run(job: Job, options: Options) -> dict[str, list[float]]:
    problem, seeks_space = FORMULAS[job.problem], job.method.endswith("space")
    spec = ptr.Above(problem.threshold) if seeks_space else ptr.Between(*problem.window)
    goal = ptr.FindDesignSpace(ALPHA) if seeks_space else None
    study = ptr.Study(
        problem.design, problem.environment, {"y": spec}, goal, seed=job.seed, device=options.device
    )

    def score_space() -> tuple[float, float]:
        designs, truth = problem.near_the_border
        table = study.predict(pd.DataFrame(designs, columns=list(problem.design)))
        covered = (table["lower"] <= truth) & (truth <= table["upper"])
        return (table["probability"] - truth).abs().mean(), covered.mean()

    def score_best() -> tuple[float, float]:
        answer = study.recommend()
        (truth,) = problem.probability(np.array([list(answer.design.values())]), problem.window)
        return problem.best - truth, float(answer.interval[0] <= truth <= answer.interval[1])

    rows, seconds = [], 0.0
    for runs in [8] if options.quick else [round(share * problem.budget) for share in CHECKS]:
        start = time.process_time()
        study.optimize(lambda p: float(problem.f(**p)), runs, progress=False)
        seconds += time.process_time() - start
        rows.append((runs, seconds, *(score_space() if seeks_space else score_best())))
    return pd.DataFrame(rows, columns=["runs", "seconds", "error", "covered"]).to_dict("list")


def runs_needed(errors: pd.Series, level: float) -> float:
    """Where errors by runs fall to a level for good, on a straight line in the logarithms.

    If they never do, it is the next check that there would have been.
    """
    runs, gaps = errors.index.to_numpy(float), np.log(errors.to_numpy().clip(min=1e-9) / level)
    if not len(above := np.flatnonzero(gaps > 0)):
        return float(runs[0])
    if (last := above[-1]) == len(runs) - 1:
        return float(runs[-1] / CHECKS[-2])
    share = gaps[last] / (gaps[last] - gaps[last + 1])
    return float(runs[last] * (runs[last + 1] / runs[last]) ** share)


def _ratio_interval(pairs: list[list[pd.DataFrame]]) -> np.ndarray:
    """A 95% bootstrap interval of the ratios' geometric mean, from errors by runs and seeds."""
    rng = np.random.default_rng(0)

    def ratio(now: pd.DataFrame, release: pd.DataFrame) -> float:
        seeds = rng.choice(both := now.columns.intersection(release.columns), len(both))
        curves = [part[seeds].mean(axis=1) for part in (now, release)]
        return np.divide(*(runs_needed(curve, curves[1].iloc[-1]) for curve in curves))

    means = [stats.gmean([ratio(*pair) for pair in pairs]) for _ in range(_RESAMPLES)]
    return np.quantile(means, [0.025, 0.975])


def show(results: pd.DataFrame, folder: Path) -> None:
    for goal in GOALS:
        rows, ratios, pairs = {}, [], []
        for name, own in results.groupby("problem", sort=False):
            now, release = (own[own["method"] == f"{v}, {goal}"] for v in ("Now", "Release"))
            if now.empty or release.empty:
                continue
            pairs.append([p.pivot_table("error", "runs", "seed") for p in (now, release)])
            curves = [part.mean(axis=1) for part in pairs[-1]]
            needed = [runs_needed(curve, curves[1].iloc[-1]) for curve in curves]
            ratios.append(needed[0] / needed[1])
            errors = (display.at_the_end(part)["error"] for part in (now, release))
            rows[name] = {
                "budget": own["runs"].max(),
                "error": display.mean_and_error(next(errors), 4),
                "the release's": display.mean_and_error(next(errors), 4),
                "runs to match": f"{needed[0]:.0f} ({needed[1]:.0f})",
                "ratio": f"{ratios[-1]:.2f}",
                "covered": f"{now['covered'].mean():.0%} ({release['covered'].mean():.0%})",
                "role": "tuned on" if name in TUNED_ON else "held out",
            }
        mean = "not known"
        if ratios:
            mean = "{:.2f} ({:.2f} to {:.2f})".format(stats.gmean(ratios), *_ratio_interval(pairs))
        table = pd.DataFrame(rows).T.reindex([name for name in FORMULAS if name in rows])
        display.print_table(f"{goal}: the geometric mean of the runs' ratios is {mean}", table)


PAIRS = [(name, f"{VERSION}, {goal}", SEEDS) for name in FORMULAS for goal in GOALS]
main = command(Table("physical", PAIRS, run, show))

if __name__ == "__main__":
    main()
