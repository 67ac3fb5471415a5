"""Print the tables of docs/trust.md on failure probabilities and on reliable designs."""

import time
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.problems import failures as problems
from benchmarks.problems.failures import LIMIT_STATES
from benchmarks.runner import Job, Options, Table, command

SEEDS, BRACKET_LIMIT, BRACKET_COST = 10, stats.norm.sf(2), 1391.0
# Each has its function, ranges, and the standard deviations of its tolerances.
TOLERANCED = {
    "Bowl": (problems.bowl, [(0.0, 1.0), (0.0, 1.0)], [0.06, 0.06]),
    "Camel": (problems.camel, [(-3.0, 3.0), (-2.0, 2.0)], [0.2, 0.1]),
}
BEST_FAILURE = {"Bowl": 3.73e-6, "Camel": 5.2e-9}
# A further check, at about the runs that other tools need.
PEERS_RUNS = {"RP107": 25, "RP63": 202}
# Its errors vary so much between seeds that a median of ten is unsteady.
MORE_SEEDS = {"Rarer damped": 30}
Scores = Mapping[str, float]


def _trace(
    study: ptr.Study, simulate: Any, checks: list[int], score: Callable[[Any], Scores]
) -> dict[str, list[float]]:
    rows, start = [], time.process_time()
    for runs in checks:
        study.optimize(simulate, runs, progress=False)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ptr.StudyWarning)
            answer = study.recommend()
        warned = any(issubclass(warning.category, ptr.StudyWarning) for warning in caught)
        seconds = time.process_time() - start
        rows.append({"runs": runs, "seconds": seconds, "warned": warned, **score(answer)})
    return pd.DataFrame(rows).astype(float).to_dict("list")


def _over(truth: float, answer: Any) -> dict[str, float]:
    ends = (answer.failure_probability, *answer.failure_interval)
    return {name: end / truth for name, end in zip(("mean", "lower", "upper"), ends, strict=True)}


def setup(name: str, **options: Any) -> tuple[ptr.Study, Any, int, Callable[[Any], Scores]]:
    """A problem's study, its simulator, its budget, and the scores of an answer."""
    if name in LIMIT_STATES:
        problem = LIMIT_STATES[name]
        environment = {f"w{i}": law for i, law in enumerate(problem.laws)}
        study = ptr.Study({}, environment, {"g": 0.0}, **options)
        return (
            study,
            lambda p: float(problem.g(*p.values())),
            problem.budget,
            lambda answer: _over(problem.truth, answer),
        )
    return _bracket(**options) if name == "Bracket" else _toleranced(name, **options)


def _toleranced(name: str, **options: Any) -> Any:
    g, ranges, deviations = TOLERANCED[name]
    tolerances = {n: stats.norm(0, s) for n, s in zip("ab", deviations, strict=True)}
    design = dict(zip("ab", ranges, strict=True))
    study = ptr.Study(design, {}, {"g": 0.0}, tolerances=tolerances, **options)

    def failure(x: Any) -> float:
        return problems.failure_on_a_grid(g, x, deviations)

    def score(answer: Any) -> Scores:
        truth = failure(list(answer.design.values()))
        return _over(truth, answer) | {"over the best": truth / BEST_FAILURE[name]}

    return study, lambda p: g(**p), 50, score


def _bracket(**options: Any) -> Any:
    laws, names, errors = problems.BRACKET_LAWS, ["bending", "buckling"], stats.norm(0, 0.05)
    cost = "3.93 * t * (4 * 3 ** 0.5 * a / 9 + c)"
    goal = ptr.MinimizeCost(cost, dict.fromkeys(names, 1 - BRACKET_LIMIT))
    design, tolerances = (
        dict.fromkeys("act", (5.0, 30.0)),
        dict.fromkeys("act", ptr.Relative(errors)),
    )
    study = ptr.Study(
        design, laws, dict.fromkeys(names, 0.0), goal, tolerances=tolerances, **options
    )

    def score(answer: Any) -> Scores:
        levels = stats.qmc.Sobol(8, rng=0).random_base2(21).T
        run = {
            n: x * (1 + errors.ppf(u))
            for (n, x), u in zip(answer.design.items(), levels, strict=False)
        }
        run |= {n: law.ppf(u) for (n, law), u in zip(laws.items(), levels[3:], strict=True)}
        failing = np.array([margin <= 0 for margin in problems.bracket(run).values()])
        return _over(failing.any(axis=0).mean(), answer) | {
            "over the best": answer.cost / BRACKET_COST,
            "over its limit": failing.mean(axis=1).max() / BRACKET_LIMIT,
        }

    return study, problems.bracket, 107, score


def run(job: Job, options: Options) -> dict[str, list[float]]:
    study, simulate, budget, score = setup(job.problem, seed=job.seed, device=options.device)
    checks = sorted({budget // 2, PEERS_RUNS.get(job.problem, budget), budget})
    return _trace(study, simulate, [4] if options.quick else checks, score)


def show(results: pd.DataFrame, folder: Path) -> None:
    rows = results.assign(
        error=(results["mean"] - 1).abs(),
        covered=(results["lower"] <= 1) & (results["upper"] >= 1),
        half_width=(results["upper"] - results["lower"]) / 2 / results["mean"],
        silent_miss=((results["lower"] > 3) | (results["upper"] < 1 / 3))
        & (results["warned"] == 0),
    )
    medians = ["mean", "error", "half_width", "over the best"]
    counts = ["covered", "warned", "silent_miss"]
    groups = rows.groupby(["problem", "runs"], sort=False)
    table = groups[[c for c in medians if c in rows]].median().map("{:.3g}".format)
    table = table.join(groups[counts].sum().astype(int)).assign(seeds=groups.size())
    display.print_table("Medians over the truth, and counts of seeds", table.reset_index("runs"))
    good = rows[rows["error"] <= 0.15]
    print(f"Covered: {rows['covered'].mean():.1%} of {len(rows)} answers.")
    print(f"More than three times outside the interval, unwarned: {rows['silent_miss'].sum()}.")
    print(f"Warned: {good['warned'].mean():.1%} of the {len(good)} answers within 15%.")


PAIRS = [
    (name, "Default", MORE_SEEDS.get(name, SEEDS))
    for name in [*LIMIT_STATES, *TOLERANCED, "Bracket"]
]
main = command(Table("failures", PAIRS, run, show))

if __name__ == "__main__":
    main()
