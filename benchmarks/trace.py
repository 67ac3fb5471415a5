"""Follow one study through its checkpoints."""

import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping

import numpy as np
from torch import Tensor

from benchmarks.problems.base import Problem
from botorch_ptr import PTRMeasure, Study
from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.optim.search import by_score
from botorch_ptr.study.search import Search
from botorch_ptr.variables import Columns


def trace(
    study: Study,
    problem: Problem,
    checkpoints: Iterable[int],
    score: Callable[[], Mapping[str, float]],
) -> dict[str, list[float]]:
    """Run the study's loop, and score it at each checkpoint.

    `seconds` is the processor time of fitting and choosing so far, without simulating or scoring.
    """
    curves, seconds = defaultdict(list), 0.0

    def simulate(parameters: dict) -> dict[str, float]:
        nonlocal seconds
        start = time.process_time()
        outcomes = problem.simulate(parameters)
        seconds -= time.process_time() - start
        return outcomes

    for runs in checkpoints:
        start = time.process_time()
        study.optimize(simulate, runs, progress=False)
        _ = study.search_state().model  # Or the next run would get this fit from the scoring.
        seconds += time.process_time() - start
        for name, value in {"runs": runs, "seconds": seconds, **score()}.items():
            curves[name].append(value)
    if failed := [trial for trial in study.trials if trial.status != "completed"]:
        raise RuntimeError(f"A benchmark run failed: {failed[0]}")
    return curves


def measure_of(search: Search) -> PTRMeasure:
    return PTRMeasure(search.model, search.environment, search.specs)


def tried_designs(search: Search) -> Tensor:
    return search.train_X[:, : search.fit.encoding.d_x]


def named(search: Search, designs: Tensor) -> Columns:
    """`n x d_x` model inputs in the problem's units."""
    return search.fit.encoding.decode(designs.cpu().numpy(), search.fit.question.designs.variables)


def f1_score(found: np.ndarray, true: np.ndarray) -> float:
    """1 when both sets are empty."""
    total = found.sum() + true.sum()
    return float(2 * (found & true).sum() / total) if total else 1.0


def best_by_mean(study: Study) -> Columns:
    """The design with the highest mean under the model that the search uses."""
    search = study.search_state()
    ranking = by_score(MomentScorer(measure_of(search).belief, UpperLimit()))
    return named(search, search.explore(ranking, first=128, rounds=6)[:1])
