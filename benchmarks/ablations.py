"""Print the table of docs/benchmarks.md on what each heuristic of the default strategy is worth."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy import stats

import botorch_ptr as ptr
from benchmarks import display, failures, lookahead
from benchmarks.problems import many
from benchmarks.problems.base import Problem
from benchmarks.problems.suite import SUITE
from benchmarks.runner import Job, Options, Table, command
from benchmarks.trace import best_by_mean, f1_score, measure_of, trace
from botorch_ptr.policies import base, most_reliable
from botorch_ptr.tuning import EVOLUTION, SUGGESTING, Budget, Effort

SEEDS, CHECKS, BATCH = 10, [20, 25, 30, 40, 50, 60], 8
Curves = dict[str, list[float]]


def _regrets(problem: Problem, checks: list[int], options: Options) -> Curves:
    study, checks = problem.study(device=options.device), [12] if options.quick else checks
    return trace(study, problem, checks, lambda: {"error": problem.regret(best_by_mean(study))})


def _best(name: str, seed: int, options: Options) -> Curves:
    return _regrets(SUITE[name](seed), CHECKS, options)


def _batches(name: str, seed: int, options: Options) -> Curves:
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


def _many(name: str, seed: int, options: Options) -> Curves:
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


def _on_a_budget(name: str, seed: int, options: Options) -> Curves:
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


def _thin(name: str, seed: int, options: Options) -> Curves:
    """A set of about one design in a hundred."""
    problem = SUITE[name](seed)
    designs = problem.study().question.designs.sample(4096, seed=2020)
    problem.alpha = float(np.quantile(problem.probability(designs, 512), 0.99))
    study = problem.study(goal=ptr.FindDesignSpace(problem.alpha), device=options.device)
    checks, n = ([12], 32) if options.quick else ([40, 60], 4096)
    return trace(study, problem, checks, lambda: {"error": 1 - lookahead.f1(study, problem, n)})


def _speck(name: str, seed: int, options: Options) -> Curves:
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


def _space(name: str, seed: int, options: Options) -> Curves:
    problem = SUITE[name](seed)
    study = problem.study(goal=ptr.FindDesignSpace(problem.alpha), device=options.device)
    checks, n = ([12], 32) if options.quick else (CHECKS, 1024)
    return trace(study, problem, checks, lambda: {"error": 1 - lookahead.f1(study, problem, n)})


def _rare(name: str, seed: int, options: Options) -> Curves:
    curves = failures.run(Job(name, "Default", seed), options)
    return {"runs": curves["runs"], "error": np.abs(np.log(curves["mean"])).tolist()}


class Goal(NamedTuple):
    """`floor` is added to each error, so that the scoring's own noise does not count."""

    solve: Callable[[str, int, Options], Curves]
    problems: list[str]
    floor: float


GOALS = {
    "best": Goal(
        _best, ["Kinks 2+1", "Smooth 2+2", "Noisy 3+2", "Resonator 3+3", "Rough 2+2"], 3e-3
    ),
    "space": Goal(_space, ["Kinks 2+1", "Smooth 2+2", "Resonator 3+3"], 5e-3),
    "rare": Goal(_rare, ["Narrow", "RP35", "RP110"], 1e-2),
    "batches": Goal(_batches, ["Kinks 2+1", "Smooth 2+2", "Resonator 3+3"], 3e-3),
    "many": Goal(_many, ["Rod 30", "Waves 30"], 3e-3),
    "budget": Goal(_on_a_budget, ["Rod 30"], 3e-3),
    "cheapest": Goal(_many, ["Rod 4"], 1e-3),
    "thin set": Goal(_thin, ["Kinks 2+1", "Resonator 3+3"], 5e-3),
    "speck": Goal(_speck, ["Speck 4+1"], 5e-3),
    "regions": Goal(_rare, ["RP25", "RP57"], 1e-2),
    "many rare": Goal(_rare, ["RP107"], 1e-2),
}


def _set(constants: Any, **values: Any) -> Callable[[], Any]:
    return partial(patch.dict, vars(constants), values)


def _swap(module: Any, name: str, other: Any) -> Callable[[], Any]:
    return partial(patch.object, module, name, other)


# Each with the goal that it serves, and a context in which it is switched off. A size cannot be
# switched off, so it is cut to a quarter.
HEURISTICS = {
    "Challengers": ("best", _swap(most_reliable, "ChallengerLookahead", ptr.PTRKnowledgeGradient)),
    "Long shots": ("best", _set(SUGGESTING, long_shots=0)),
    "The leader's own share": ("best", _set(SUGGESTING, leader_share=1e-9)),
    "Nearby candidates": ("best", _set(SUGGESTING, candidates=95, nearby_candidates=1)),
    "Differential steps": ("best", _set(EVOLUTION, differential_share=0.0)),
    "Designs on the faces": ("best", _set(EVOLUTION, stretch=1.0)),
    "Past runs as designs": ("best", _set(EVOLUTION, past_runs=1)),
    "An even sample": ("space", _set(SUGGESTING, least_expected_errors=math.inf)),
    "A search for the border": ("space", _set(SUGGESTING, least_expected_errors=0.0)),
    "Probes": ("rare", _set(SUGGESTING, probe_period=10**9)),
    "A wider start": ("rare", _set(SUGGESTING, wider_start=1.0)),
    "The widest GP": ("rare", _swap(base, "widest", lambda model: model)),
    "Several parents": ("best", _set(EVOLUTION, elites=1)),
    "Shrinking steps": ("best", _set(EVOLUTION, steps=(0.06, 0.06))),
    "Contenders": ("best", _set(SUGGESTING, contenders=Budget(24, 3, 6))),
    "Look-ahead effort": ("best", _set(SUGGESTING, effort=Effort(6, 12, 3))),
    "Candidates": ("best", _set(SUGGESTING, candidates=16, nearby_candidates=8)),
    "Regret draws": ("best", _set(SUGGESTING, regret_draws=128, regret_cells=5)),
    "Size of the even sample": ("space", _set(SUGGESTING, even_sample=80)),
    "A margin for probes": ("rare", _set(SUGGESTING, probe_margin=0.0)),
    "A least gap for probes": ("rare", _set(SUGGESTING, least_probe_gap=0.0)),
    "Effort for one design": ("rare", _set(SUGGESTING, effort_for_one=Effort(2, 64, 3))),
    "A wider start, regions": ("regions", _set(SUGGESTING, wider_start=1.0)),
    "The widest GP, regions": ("regions", _swap(base, "widest", lambda model: model)),
    "A start within the mass": ("many rare", _set(SUGGESTING, start_excess=1e9)),
    "A shared search": ("batches", _set(SUGGESTING, most_shared_picks=1, later_share=1.0)),
    "The gradient climb": ("many", _set(EVOLUTION, least_variables_to_climb=10**9)),
    "The gradient climb, budget": ("budget", _set(EVOLUTION, least_variables_to_climb=10**9)),
    "The short start": ("many", _set(SUGGESTING, start=(6, 10**9))),
    "The cost search": ("cheapest", _set(SUGGESTING, cost_search=Budget(16, 6, 4))),
    "A search for a thin border": ("thin set", _set(SUGGESTING, least_expected_errors=0.0)),
    "A search for a speck": ("speck", _set(SUGGESTING, least_expected_errors=0.0)),
}


def run(job: Job, options: Options) -> Curves:
    goal, name = job.problem.split(": ")
    with HEURISTICS.get(job.method, (goal, _set(SUGGESTING)))[1]():
        return GOALS[goal].solve(name, job.seed, options)


def show(results: pd.DataFrame, folder: Path) -> None:
    floors = results["problem"].map(lambda name: GOALS[name.split(": ")[0]].floor)
    logs = np.log(results["error"].clip(lower=0) + floors)
    studies = logs.groupby([results[key] for key in ("method", "problem", "seed")])
    means, lasts = studies.mean(), studies.last()

    def ratio(errors: pd.Series, name: str) -> str:
        gaps = (errors[name] - errors["Default"]).dropna()
        ends = np.exp(gaps.mean() + 2 * gaps.sem() * np.array([0, -1, 1]))
        return "{:.2f} ({:.2f} to {:.2f})".format(*ends)

    rows = {
        name: {
            "goal": goal,
            "over all checks": ratio(means, name),
            "at the last": ratio(lasts, name),
            "pairs": len(means[name]),
        }
        for name, (goal, _) in HEURISTICS.items()
        if name in means
    }
    display.print_table("Geometric mean of the errors, over the default's", pd.DataFrame(rows).T)


def _seeds(goal: str, method: str) -> int:
    is_baseline = method == "Default" and any(HEURISTICS[name][0] == goal for name in _IN_DOUBT)
    return 3 * SEEDS if is_baseline or method in _IN_DOUBT else SEEDS


# Ten seeds could not tell whether these help or harm.
_IN_DOUBT = [
    "The leader's own share",
    "Nearby candidates",
    "The gradient climb",
    "The gradient climb, budget",
]
_METHODS = [*((goal, "Default") for goal in GOALS), *((g, n) for n, (g, _) in HEURISTICS.items())]
PAIRS = [
    (f"{goal}: {name}", method, _seeds(goal, method))
    for goal, method in _METHODS
    for name in GOALS[goal].problems
]
main = command(Table("ablations", PAIRS, run, show))

if __name__ == "__main__":
    main()
