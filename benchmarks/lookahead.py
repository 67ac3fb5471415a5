"""Print the tables on a study's default: runs saved, intervals, and stops.

Hyperparameters are fitted throughout, and every method uses the default model.
"""

from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.models import known_gp
from benchmarks.problems.base import Problem
from benchmarks.problems.suite import SUITE, TUNED_ON, Formula, Rough4
from benchmarks.runner import Job, Options, Table, command
from benchmarks.trace import best_by_mean, f1_score, measure_of, trace
from botorch_ptr.variables import to_columns

CHECKPOINTS, CALIBRATED_AT = [22, 30, 40, 50, 60, 80, 100, 120], [30, 60, 120]
REGRET, F1, EPSILON = 0.01, 0.95, 0.02
LEVELS, ALL_LEVELS_AT = [0.5, 0.8, 0.95], 60
# Each with whether it seeks a design space, and its number of seeds.
METHODS = {
    "Default": (None, False, 20),
    "BPT-UCB": (ptr.BPTUCB(), False, 10),
    "Default set": (None, True, 10),
    "BPT-LSE": (ptr.BPTLSE(), True, 10),
}
TRUE_KERNEL = "True kernel"
_RANDOM_DESIGNS, _CLASSIFIED_DESIGNS, _PLOTTED_SEEDS = 24, 1024, 6
# About that of a sum over a problem's `fine_points`.
_TRUTH_ERROR = 2.5e-4


def run(job: Job, options: Options) -> dict[str, list[float]]:
    if job.method == TRUE_KERNEL:
        return _with_the_true_kernel(Rough4(job.seed), options)
    problem, (strategy, seeks_set, _) = SUITE[job.problem](job.seed), METHODS[job.method]
    goal = ptr.FindDesignSpace(problem.alpha) if seeks_set else None
    study = problem.study(strategy=strategy, goal=goal, device=options.device)

    bounds: list[float] = []

    def score() -> dict[str, float]:
        if seeks_set:
            return {"f1": f1(study, problem, 32 if options.quick else _CLASSIFIED_DESIGNS)}
        scores = {"regret": problem.regret(best_by_mean(study))}
        if strategy is None:
            due = options.quick or len(study.trials) in CALIBRATED_AT
            scores |= _calibration(study, problem) if due else dict.fromkeys(_CALIBRATION, np.nan)
            stopped = any(bound <= EPSILON for bound in bounds)
            bounds.append(study.precision().value if due and not stopped else np.nan)
            scores["bound"] = bounds[-1]
        return scores

    return trace(study, problem, [12] if options.quick else CHECKPOINTS, score)


def _with_the_true_kernel(problem: Rough4, options: Options) -> dict[str, list[float]]:
    """What is left of the regret when the model is right."""
    # A study scales each condition by its central 98%.
    spans = [1.0] * problem.d_x + [np.ptp(w.ppf([0.01, 0.99])) for w in problem.sources]
    model = partial(known_gp, problem.length / np.array(spans), 1.0, 1e-4, nu=problem.nu)
    study = problem.study(model=model, device=options.device)
    checks = [12] if options.quick else CHECKPOINTS
    return trace(study, problem, checks, lambda: {"regret": problem.regret(best_by_mean(study))})


def f1(study: ptr.Study, problem: Problem, n: int) -> float:
    search, designs = study.search_state(), study.question.designs.sample(n, seed=2020)
    found = measure_of(search)(search.fit.features(designs)).mean.cpu().numpy() >= problem.alpha
    return f1_score(found, problem.probability(designs) >= problem.alpha)


_CALIBRATION = [
    *(f"covered {level}" for level in LEVELS),
    "covered at best",
    "width",
    "paper's width",
    "missed by",
]


def _calibration(study: ptr.Study, problem: Formula) -> dict[str, float]:
    names, search = list(study.question.designs.variables), study.search_state()
    designs = pd.DataFrame(problem.rng.random((_RANDOM_DESIGNS, len(names))), columns=names)
    points = problem.fine_points
    truth = problem.probability({name: designs[name].to_numpy() for name in names}, points)

    def covered(lower: np.ndarray, upper: np.ndarray, true: np.ndarray) -> float:
        return float(np.mean((lower - _TRUTH_ERROR <= true) & (true <= upper + _TRUTH_ERROR)))

    plotted = len(study.trials) == ALL_LEVELS_AT and problem.seed < _PLOTTED_SEEDS
    levels = LEVELS if plotted else LEVELS[-1:]
    tables = [study.predict(designs, level) for level in levels]
    best, X = study.recommend(), search.fit.tensor(designs.to_numpy())
    true_at_best = problem.probability(chosen := to_columns([best.design], names), points)
    lower, upper = (end.clamp(0, 1) for end in measure_of(search)(X).interval(beta=2.0))
    values = [
        *[np.nan] * (len(LEVELS) - len(levels)),
        *(covered(table["lower"], table["upper"], truth) for table in tables),
        covered(*best.interval, true_at_best),
        (tables[-1]["upper"] - tables[-1]["lower"]).mean(),
        float((upper - lower).mean()),
        problem.regret(chosen),
    ]
    return dict(zip(_CALIBRATION, values, strict=True))


def show(results: pd.DataFrame, folder: Path) -> None:
    halves = {name: "tuned on" if name in TUNED_ON else "held out" for name in SUITE}
    curves = results.groupby(["problem", "method", "runs"])[["regret", "f1"]].mean().reset_index()
    reached = curves[(curves["regret"] <= REGRET) | (curves["f1"] >= F1)]
    runs = reached.groupby(["problem", "method"])["runs"].min().unstack()
    runs = runs.reindex(index=list(SUITE), columns=list(METHODS)).map(
        lambda n: "over 120" if pd.isna(n) else f"{n:.0f}"
    )
    runs = runs.assign(role=pd.Series(halves))
    display.print_table(f"Runs to a mean regret of {REGRET} or a mean F1 of {F1}", runs)
    for metric in ("regret", "f1"):
        last = display.at_the_end(results)
        display.print_table(
            f"{metric} at the end",
            display.by_method_and_problem(last, metric, list(METHODS), list(SUITE)).T,
        )
    known = display.mean_and_error(last.loc[last["method"] == TRUE_KERNEL, "regret"])
    print(f"\nThe default's regret on Rough with the true kernel: {known}")
    _show_calibration(results.dropna(subset="width"), folder)


def _show_calibration(rows: pd.DataFrame, folder: Path) -> None:
    groups = rows.groupby("problem")
    stops = rows[rows["bound"] <= EPSILON].groupby(["problem", "seed"]).first()
    table = rows.pivot_table("covered 0.95", "problem", "runs").add_prefix("random designs, n = ")
    table["at the best"] = groups["covered at best"].mean()
    table["p-value"] = groups["covered at best"].agg(
        lambda hits: stats.binomtest(int(hits.sum()), len(hits), 0.9, "less").pvalue
    )
    table["width over the paper's"] = groups["width"].mean() / groups["paper's width"].mean()
    table["seeds"] = groups["seed"].nunique()
    table["seeds that stop"] = stops.groupby("problem").size()
    table["wrong stops"] = (stops["missed by"] > EPSILON).groupby("problem").sum()
    table = table.reindex(list(SUITE)).fillna(0).round(2).map("{:g}".format)
    display.print_table(f"95% intervals, and stops at ε = {EPSILON}", table)
    figure, (axes,) = display.panels(1, 1)
    figure.set_size_inches(9.5, 5)
    some = rows.dropna(subset=f"covered {LEVELS[0]}")
    levels = pd.concat(
        some.assign(runs=level, coverage=some[f"covered {level}"], method=some["problem"])
        for level in LEVELS
    )
    display.plot_curves(axes, levels, list(SUITE), "coverage")
    axes.plot([0.45, 1], [0.45, 1], color="gray", linewidth=0.8)
    axes.set(xlabel="level of the interval", ylabel="share of random designs covered")
    display.save(figure, folder / "calibration.png")


PAIRS = [(problem, method, seeds) for problem in SUITE for method, (*_, seeds) in METHODS.items()]
PAIRS.append(("Rough 2+2", TRUE_KERNEL, 10))
main = command(Table("lookahead", PAIRS, run, show))

if __name__ == "__main__":
    main()
