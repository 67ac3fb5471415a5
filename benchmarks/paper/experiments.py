"""The paper's methods and metrics. A method's name says which task it is for."""

from typing import Any

import numpy as np

from benchmarks.paper.baselines import CLASSIFIERS, OPTIMIZERS, Baseline, Random
from benchmarks.problems.base import Problem
from benchmarks.problems.paper import PAPER_PROBLEMS
from benchmarks.runner import Job, Options
from benchmarks.trace import f1_score, measure_of, named, trace, tried_designs
from botorch_ptr import BPTLSE, BPTTS, BPTUCB, FindDesignSpace, Strategy, classify
from botorch_ptr.study.search import Search

TRIALS = 50
EPSILON = 0.01
FOR_OPTIMIZING = ["GP draw", "Rosenbrock", "McCormick", "Infection", "Newsvendor"]
FOR_CLASSIFYING = ["GP draw", "Himmelblau", "Goldstein-Price", "Infection"]

OPTIMIZING: dict[str, Strategy] = {
    "BPT-UCB": BPTUCB(),
    "BPT-TS": BPTTS(),
    **OPTIMIZERS,
    "Random": Random(),
}
CLASSIFYING: dict[str, Strategy] = {"BPT-LSE": BPTLSE(), **CLASSIFIERS, "Random set": Random()}
_VARIED = [(0.5, 2), (5, 2), (2, 3), (2, 5)]
VARIED_UCB = {f"BPT-UCB β={beta} m={m}": BPTUCB(beta, m) for beta, m in _VARIED}
VARIED_LSE = {f"BPT-LSE β={beta} m={m}": BPTLSE(beta, m) for beta, m in _VARIED}

PAIRS = [
    (problem, method, TRIALS)
    for problems, methods in [
        (FOR_OPTIMIZING, OPTIMIZING),
        (FOR_CLASSIFYING, CLASSIFYING),
        (FOR_OPTIMIZING[:3], VARIED_UCB),
        (FOR_CLASSIFYING[:3], VARIED_LSE),
    ]
    for problem in problems
    for method in methods
]


def run(job: Job, options: Options) -> dict[str, list[float]]:
    problem = PAPER_PROBLEMS[job.problem](job.seed)
    strategy = (OPTIMIZING | VARIED_UCB).get(job.method)
    arguments: dict[str, Any] = {"strategy": strategy}
    score, checkpoints = _score_design, [10, 15, 20, 25, 30, 35, 40]
    if job.problem != "Newsvendor":
        checkpoints = [3, 6, *checkpoints]
    if strategy is None:
        strategy = (CLASSIFYING | VARIED_LSE)[job.method]
        arguments = {"strategy": strategy, "goal": FindDesignSpace(problem.alpha)}
        score, checkpoints = _score_set, [5, 10, 15, 20, 30, 40, 50, 65, 80]
    study = problem.study(device=options.device, **arguments)
    curves = trace(
        study,
        problem,
        [11] if options.quick else checkpoints,
        lambda: score(problem, strategy, study.search_state()),
    )
    del curves["seconds"]
    return curves


def _score_design(problem: Problem, strategy: Strategy, search: Search) -> dict[str, float]:
    tried = tried_designs(search)
    regrets = problem.best - problem.probability(named(search, tried))
    scores = {
        "regret": regrets[int(measure_of(search)(tried).mean.argmax())],
        "epsilon_sum": (regrets - EPSILON).sum(),
    }
    if isinstance(strategy, Baseline):
        scores["own_regret"] = regrets[int(strategy.merit(search, tried).argmax())]
    return scores


def _score_set(problem: Problem, strategy: Strategy, search: Search) -> dict[str, float]:
    truth = problem.probability(named(search, search.choices))
    true, rule = truth >= problem.alpha, strategy if isinstance(strategy, BPTLSE) else BPTLSE()
    interval = measure_of(search)(search.choices).interval(rule.beta, rule.m)
    above, below, _ = (mask.cpu().numpy() for mask in classify(interval, problem.alpha))
    wrong = np.where(true, below, above)
    scores = {"f1": f1_score(above, true), "loss": (np.abs(truth - problem.alpha) * wrong).max()}
    if isinstance(strategy, Baseline):
        own = strategy.merit(search, search.choices) > search.specs[0].limits[0]
        scores["own_f1"] = f1_score(own.cpu().numpy(), true)
    return scores
