"""Print the table of docs/reliability.md: cheap reliable designs, and rare failures."""

import importlib.util
import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from botorch.utils.sampling import draw_sobol_samples
from scipy import stats
from torch import Tensor

import botorch_ptr as ptr
from benchmarks import display
from benchmarks.runner import Job, Options, Table, command
from botorch_ptr.decisions import CostRecommendation

SEEDS, LIMIT = 10, 1.35e-3
_TRUTH_DRAWS = 4_000_000
_NORMAL = {"u": stats.norm(), "v": stats.norm()}
LOADS = {
    "strength": stats.norm(40000, 2000),
    "modulus": stats.norm(2.9e7, 1.45e6),
    "sideways": stats.norm(500, 100),
    "downward": stats.norm(1000, 100),
}
Values = Mapping[str, Any]


def youn_choi(p: Values) -> dict[str, Any]:
    a, b = p["a"], p["b"]
    return {
        "g1": a**2 * b / 20 - 1,
        "g2": (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120 - 1,
        "g3": 80 / (a**2 + 8 * b + 5) - 1,
    }


def cantilever(p: Values) -> dict[str, Any]:
    b, t, sideways, downward = p["b"], p["t"], p["sideways"], p["downward"]
    deflection = 4e6 * np.hypot(downward / t**2, sideways / b**2) / (p["modulus"] * b * t)
    return {
        "g1": p["strength"] - 600 * (downward / t + sideways / b) / (b * t),
        "g2": 2.2535 - deflection,
    }


def four_branch(p: Values) -> Any:
    along, across = abs(p["u"] + p["v"]) / math.sqrt(2), abs(p["u"] - p["v"])
    return np.minimum(3 + 0.1 * across**2 - along, 6 / math.sqrt(2) - across)


def overload(p: Values) -> float:
    """A lognormal capacity less a product of two lognormal loads."""
    return p["capacity"] - p["load"] * p["impact"]


def _cheapest(
    study: ptr.Study, simulate: Callable[[Values], Any], runs: int, best: float
) -> Values:
    study.optimize(simulate, runs, progress=False)
    answer, conditions = study.recommend(), study.question.conditions
    levels = np.random.default_rng(0).random((_TRUTH_DRAWS // 8, 8, conditions.dimension))
    design = {name: np.array([value]) for name, value in answer.design.items()}
    parts = (simulate(conditions.runs(design, conditions.quantile(levels[:, i]))) for i in range(8))
    failures = np.mean([[(g <= 0).mean() for g in part.values()] for part in parts], axis=0)
    return {
        "cost over the best": answer.cost / best,
        "failure over its limit": failures.max() / LIMIT,
    }


def _rare(study: ptr.Study, simulate: Callable[[Values], Any], runs: int, truth: float) -> Values:
    study.optimize(simulate, runs, progress=False)
    answer = study.recommend()
    lower, upper = answer.failure_interval
    return {
        "estimate over the truth": answer.failure_probability / truth,
        "covered": lower <= truth <= upper,
    }


def run_youn_choi(runs: int, **options: Any) -> Values:
    names = ["g1", "g2", "g3"]
    goal = ptr.MinimizeCost("a + b", dict.fromkeys(names, 1 - LIMIT))
    design, tolerances = dict.fromkeys("ab", (0, 10)), dict.fromkeys("ab", stats.norm(0, 0.3))
    study = ptr.Study(design, {}, dict.fromkeys(names, 0.0), goal, tolerances=tolerances, **options)
    return _cheapest(study, youn_choi, runs, 6.729)


def run_cantilever(runs: int, **options: Any) -> Values:
    goal = ptr.MinimizeCost("b * t", {"g1": 1 - LIMIT, "g2": 1 - LIMIT})
    study = ptr.Study(dict.fromkeys("bt", (1, 10)), LOADS, {"g1": 0.0, "g2": 0.0}, goal, **options)
    return _cheapest(study, cantilever, runs, 9.520)


def cantilever_loop(runs: int, seed: int, device: str = "cpu") -> CostRecommendation:
    """The cantilever without a study. docs/reliability.md shows the same loop."""

    def f(rows: Tensor) -> Tensor:
        margins = cantilever(dict(zip(["b", "t", *LOADS], rows.cpu().numpy().T, strict=True)))
        return rows.new_tensor(np.column_stack(list(margins.values())))

    torch.manual_seed(seed)
    environment = ptr.Environment.from_distributions(list(LOADS.values()))
    bounds = torch.tensor([[1.0, 1.0], [10.0, 10.0]], dtype=torch.float64, device=device)
    goal = ptr.MinimizeCost(lambda X: X[:, 0] * X[:, 1], alpha=[1 - LIMIT] * 2)
    X = torch.cat([draw_sobol_samples(bounds, 13, 1)[:, 0], environment.points[:13].to(device)], -1)
    Y = f(X)
    while len(X) < runs:
        model = ptr.fit_model(X, Y, members=1)
        new = ptr.suggest(model, environment, [0.0, 0.0], bounds, goal=goal, X_avoid=X)
        X, Y = torch.cat([X, new]), torch.cat([Y, f(new)])
    measure = ptr.PTRMeasure(ptr.fit_model(X, Y), environment, [0.0, 0.0])
    return ptr.recommend(measure, bounds, goal=goal)


def run_cantilever_loop(runs: int, seed: int, device: str) -> Values:
    best, rng = cantilever_loop(runs, seed, device), np.random.default_rng(0)
    loads = {name: load.rvs(_TRUTH_DRAWS, random_state=rng) for name, load in LOADS.items()}
    margins = cantilever(dict(zip("bt", best.x.tolist(), strict=True)) | loads)
    return {
        "cost over the best": float(best.cost) / 9.520,
        "failure over its limit": max((g <= 0).mean() for g in margins.values()) / LIMIT,
    }


def run_four_branch(runs: int, **options: Any) -> Values:
    study = ptr.Study({}, _NORMAL, {"g": 0.0}, **options)
    scores = _rare(study, four_branch, runs, 4.46e-3)
    failed = study.to_dataframe().query("g <= 0")
    quadrants = np.arctan2(failed["v"], failed["u"]) // (np.pi / 2)
    return {**scores, "regions found": quadrants.nunique()}


def run_overload(runs: int, **options: Any) -> Values:
    spreads = {"capacity": 0.1, "load": 0.25, "impact": 0.15}
    environment = {
        n: stats.lognorm(s, scale=4.3 if n == "capacity" else 1) for n, s in spreads.items()
    }
    truth = stats.norm.sf(math.log(4.3) / math.hypot(*spreads.values()))
    return _rare(ptr.Study({}, environment, {"g": 0.0}, **options), overload, runs, truth)


def run_two_sided(runs: int, **options: Any) -> Values:
    theta, spec = stats.norm(1, math.sqrt(0.3)), ptr.Between(0.2, 0.75)
    question = dict.fromkeys("ab", (-1, 1)), {"theta": theta}, {"y": spec}
    study = ptr.Study(*question, ptr.FindDesignSpace(0.9), **options)
    study.optimize(lambda p: p["theta"] * p["a"] ** 2 + p["b"], runs, progress=False)
    table = study.design_space(n=1024 if runs > 20 else 16)
    low, high = (theta.cdf((limit - table["b"]) / table["a"] ** 2) for limit in spec.limits)
    return {"share misclassified": ((high - low >= 0.9) != (table["probability"] >= 0.9)).mean()}


def run_openturns(seed: int) -> Values:
    """Four-branch by OpenTURNS' subset sampling, with 2,000 draws a level."""
    import openturns as ot

    ot.RandomGenerator.SetSeed(seed)
    g = ot.PythonFunction(2, 1, lambda w: [four_branch({"u": w[0], "v": w[1]})])
    output = ot.CompositeRandomVector(g, ot.RandomVector(ot.Normal(2)))
    algorithm = ot.SubsetSampling(ot.ThresholdEvent(output, ot.LessOrEqual(), 0.0))
    algorithm.setMaximumOuterSampling(2000)
    algorithm.run()
    estimate = algorithm.getResult().getProbabilityEstimate()
    return {"runs": g.getEvaluationCallsNumber(), "estimate over the truth": estimate / 4.46e-3}


PROBLEMS = {
    "Youn-Choi": (run_youn_choi, 60),
    "Cantilever": (run_cantilever, 100),
    "Four-branch": (run_four_branch, 100),
    "Overload": (run_overload, 150),
    "Two-sided": (run_two_sided, 60),
}


def run(job: Job, options: Options) -> dict[str, list[float]]:
    solve, runs = PROBLEMS[job.problem]
    runs = 14 if options.quick else runs
    if job.method == "OpenTURNS":
        scores = run_openturns(job.seed)
    else:
        solve = run_cantilever_loop if job.method == "Plain loop" else solve
        scores = {"runs": runs, **solve(runs, seed=job.seed, device=options.device)}
    return {name: [float(value)] for name, value in scores.items()}


def show(results: pd.DataFrame, folder: Path) -> None:
    scores = results.melt(["problem", "method", "seed"], var_name="measure").dropna()
    groups = scores.groupby(["problem", "method", "measure"])["value"]
    table = (
        groups.agg(["median", "min", "max", "count"]).round(4).reset_index().set_index("problem")
    )
    display.print_table("Over the seeds", table)


PAIRS = [(name, "Default", SEEDS) for name in PROBLEMS] + [("Cantilever", "Plain loop", SEEDS)]
if importlib.util.find_spec("openturns"):
    PAIRS.append(("Four-branch", "OpenTURNS", SEEDS))
main = command(Table("reliability", PAIRS, run, show))

if __name__ == "__main__":
    main()
