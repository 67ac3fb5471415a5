"""Whole studies, and their errors after some numbers of runs."""

import math
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import failures, lookahead
from benchmarks.problems import many
from benchmarks.problems.base import Problem
from benchmarks.problems.suite import SUITE
from benchmarks.runner import Job, Options
from benchmarks.trace import best_by_mean, f1_score, measure_of, trace

CHECKS, BATCH = [20, 25, 30, 40, 50, 60], 8
Curves = dict[str, list[float]]


def _regrets(problem: Problem, checks: list[int], options: Options) -> Curves:
    study, checks = problem.study(device=options.device), [12] if options.quick else checks
    return trace(study, problem, checks, lambda: {"error": problem.regret(best_by_mean(study))})


def best(name: str, seed: int, options: Options) -> Curves:
    return _regrets(SUITE[name](seed), CHECKS, options)


def batches(name: str, seed: int, options: Options) -> Curves:
    problem = SUITE[name](seed)
    curves: Curves = {"runs": [], "error": []}
    study = problem.study(device=options.device)
    while len(study.trials) < (2 if options.quick else 7) * BATCH:
        for trial in study.ask(BATCH):
            study.tell(trial, problem.simulate(trial.parameters))
        if options.quick or len(study.trials) >= CHECKS[0]:
            curves["runs"].append(len(study.trials))
            curves["error"].append(problem.regret(best_by_mean(study)))
    return curves


def with_many_variables(name: str, seed: int, options: Options) -> Curves:
    """The error is the cost over the least, less 1, or for the best design the regret."""
    kind, variables = name.split()[0], int(name.split()[1])
    rod, checks = many.Rod(variables // 2), [12] if options.quick else [45, 70]
    if kind == "Waves":
        return _regrets(many.Waves(seed, variables), checks, options)
    goal = ptr.MinimizeCost(" + ".join(rod.design), many.ALPHA)
    study = ptr.Study(
        rod.design, rod.environment, rod.specs, goal, seed=seed, device=options.device
    )
    errors = []
    for runs in checks:
        study.optimize(rod.simulate, runs, progress=False)
        errors.append(abs(study.recommend().cost / rod.least_area - 1))
    return {"runs": list(checks), "error": errors}


def on_a_budget(name: str, seed: int, options: Options) -> Curves:
    """The most reliable rod of the least area for α, so the best p(x) is α."""
    rod = many.Rod(int(name.split()[1]) // 2)
    budget = f"{' + '.join(rod.design)} <= {rod.least_area}"
    question = rod.design, rod.environment, rod.specs
    study = ptr.Study(*question, constraints=[budget], seed=seed, device=options.device)
    errors = []
    for runs in (checks := [12] if options.quick else [45, 70]):
        study.optimize(rod.simulate, runs, progress=False)
        errors.append(many.ALPHA - rod.probability(study.recommend().design))
    return {"runs": list(checks), "error": errors}


def thin(name: str, seed: int, options: Options) -> Curves:
    """A set of about one design in a hundred."""
    problem = SUITE[name](seed)
    designs = problem.study().question.designs.sample(4096, seed=2020)
    problem.alpha = float(np.quantile(problem.probability(designs, 512), 0.99))
    study = problem.study(goal=ptr.FindDesignSpace(problem.alpha), device=options.device)
    checks, n = ([12], 32) if options.quick else ([40, 60], 4096)
    return trace(study, problem, checks, lambda: {"error": 1 - lookahead.f1(study, problem, n)})


def speck(name: str, seed: int, options: Options) -> Curves:
    """A ball of one design in 2,000, which the even sample mostly misses."""
    rng, names, radius = np.random.default_rng(seed), list("abcd"), 0.1
    center = rng.uniform(0.25, 0.75, len(names))

    def simulate(p: dict[str, float]) -> float:
        return math.exp(-np.sum(([p[n] for n in names] - center) ** 2) / 0.15) + 0.03 * p["w"]

    limit = math.exp(-(radius**2) / 0.15) - 0.03 * stats.norm.ppf(0.8)
    question = dict.fromkeys(names, (0, 1)), {"w": stats.norm()}, {"y": limit}
    study = ptr.Study(*question, ptr.FindDesignSpace(0.8), seed=seed, device=options.device)
    offsets, errors = rng.uniform(-1.5, 1.5, (2048, len(names))) * radius, []
    for runs in (checks := [12] if options.quick else [40, 60]):
        study.optimize(simulate, runs, progress=False)
        search = study.search_state()
        X = search.fit.features(dict(zip(names, (center + offsets).T, strict=True)))
        found = measure_of(search)(X).mean.cpu().numpy() >= 0.8
        errors.append(1 - f1_score(found, np.linalg.norm(offsets, axis=1) <= radius))
    return {"runs": list(checks), "error": errors}


def space(name: str, seed: int, options: Options) -> Curves:
    problem = SUITE[name](seed)
    study = problem.study(goal=ptr.FindDesignSpace(problem.alpha), device=options.device)
    checks, n = ([12], 32) if options.quick else (CHECKS, 1024)
    return trace(study, problem, checks, lambda: {"error": 1 - lookahead.f1(study, problem, n)})


def rare(name: str, seed: int, options: Options) -> Curves:
    curves = failures.run(Job(name, "Default", seed), options)
    return {"runs": curves["runs"], "error": np.abs(np.log(curves["mean"])).tolist()}


def rare_space(name: str, seed: int, options: Options) -> Curves:
    """The designs that fail less than once in 10,000, of a limit that bends in x and in w."""
    design, alpha = {"a": (0.0, 1.0), "b": (0.0, 1.0)}, 1 - 1e-4
    environment = {"u": stats.norm(), "v": stats.norm(), "s": stats.norm()}

    def reach(a: Any, b: Any) -> Any:
        return 2.2 + 2.5 * a * np.sin(3 * b) + 0.8 * b

    def simulate(p: dict[str, float]) -> float:
        angle = 3 * p["b"]  # Each design fails in a direction of its own.
        load = math.cos(angle) * p["u"] + math.sin(angle) * p["v"]
        return math.exp(0.3 * reach(p["a"], p["b"])) - math.exp(0.3 * (0.96 * load + 0.28 * p["s"]))

    goal = ptr.FindDesignSpace(alpha)
    study = ptr.Study(design, environment, {"g": 0.0}, goal, seed=seed, device=options.device)
    designs = pd.DataFrame(stats.qmc.Sobol(2, rng=0).random_base2(8), columns=list(design))
    indices = reach(designs["a"], designs["b"])
    border = (indices - stats.norm.ppf(alpha)).abs().nsmallest(2 if options.quick else 8).index
    errors = []
    for runs in (checks := [12] if options.quick else [50]):
        study.optimize(simulate, runs, progress=False)
        failing = 1 - study.predict(designs.loc[border])["probability"].to_numpy()
        errors.append(np.abs(np.log(failing / stats.norm.sf(indices[border]))).mean())
    return {"runs": list(checks), "error": errors}
