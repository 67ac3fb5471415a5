"""Print the table of docs/benchmarks.md on what each heuristic of the default strategy is worth."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import botorch_ptr as ptr
from benchmarks import display, failures, lookahead
from benchmarks.problems.suite import SUITE
from benchmarks.runner import Job, Options, Table, command
from benchmarks.trace import best_by_mean, trace
from botorch_ptr.policies import base, most_reliable
from botorch_ptr.tuning import EVOLUTION, SUGGESTING

SEEDS, CHECKS = 10, [20, 25, 30, 40, 50, 60]
Curves = dict[str, list[float]]


def _best(name: str, seed: int, options: Options) -> Curves:
    problem = SUITE[name](seed)
    study = problem.study(device=options.device)
    checks = [12] if options.quick else CHECKS
    return trace(study, problem, checks, lambda: {"error": problem.regret(best_by_mean(study))})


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
}


def _set(constants: Any, **values: Any) -> Callable[[], Any]:
    return partial(patch.dict, vars(constants), values)


def _swap(module: Any, name: str, other: Any) -> Callable[[], Any]:
    return partial(patch.object, module, name, other)


# Each with the goal that it serves, and a context in which it is switched off.
HEURISTICS = {
    "Challengers": ("best", _swap(most_reliable, "ChallengerLookahead", ptr.PTRKnowledgeGradient)),
    "The leader's own share": ("best", _set(SUGGESTING, leader_share=1e-9)),
    "A limit on optimism": ("best", _set(SUGGESTING, most_optimism=1e9)),
    "Nearby candidates": ("best", _set(SUGGESTING, candidates=95, nearby_candidates=1)),
    "Differential steps": ("best", _set(EVOLUTION, differential_share=0.0)),
    "Designs on the faces": ("best", _set(EVOLUTION, stretch=1.0)),
    "Past runs as designs": ("best", _set(EVOLUTION, past_runs=1)),
    "An even sample": ("space", _set(SUGGESTING, least_expected_errors=math.inf)),
    "A search for the border": ("space", _set(SUGGESTING, least_expected_errors=0.0)),
    "Probes": ("rare", _set(SUGGESTING, probe_period=10**9)),
    "A wider start": ("rare", _set(SUGGESTING, wider_start=1.0)),
    "The widest GP": ("rare", _swap(base, "widest", lambda model: model)),
}


def run(job: Job, options: Options) -> Curves:
    goal, name = job.problem.split(": ")
    with HEURISTICS.get(job.method, (goal, _set(SUGGESTING)))[1]():
        return GOALS[goal].solve(name, job.seed, options)


def show(results: pd.DataFrame, folder: Path) -> None:
    floors = results["problem"].map(lambda name: GOALS[name.split(": ")[0]].floor)
    logs = np.log(results["error"].clip(lower=0) + floors)
    means = logs.groupby([results[key] for key in ("method", "problem", "seed")]).mean()
    rows = {}
    for name in [name for name in HEURISTICS if name in means]:
        gaps = (means[name] - means["Default"]).dropna()
        ends = np.exp(gaps.mean() + 2 * gaps.sem() * np.array([-1, 1]))
        rows[name] = {
            "goal": HEURISTICS[name][0],
            "error without it": f"{math.exp(gaps.mean()):.2f}",
            "two standard errors": "{:.2f} to {:.2f}".format(*ends),
            "pairs": len(gaps),
        }
    display.print_table("Geometric mean of the errors, over the default's", pd.DataFrame(rows).T)


_METHODS = [*((goal, "Default") for goal in GOALS), *((g, n) for n, (g, _) in HEURISTICS.items())]
PAIRS = [(f"{g}: {name}", method, SEEDS) for g, method in _METHODS for name in GOALS[g].problems]
main = command(Table("ablations", PAIRS, run, show))

if __name__ == "__main__":
    main()
