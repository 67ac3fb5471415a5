"""One part of the product at a time, on runs that the default strategy chose.

Whole studies differ mostly by the luck of their runs. With the same runs, far smaller effects show.
"""

from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import Any
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from scipy import stats

import botorch_ptr as ptr
from benchmarks import failures, sums
from benchmarks.ablations.studies import Curves
from benchmarks.problems import many
from benchmarks.problems.base import Problem
from benchmarks.problems.exact import exact_measure
from benchmarks.problems.physical import ALPHA, FORMULAS
from benchmarks.problems.suite import SUITE
from benchmarks.runner import Job, Options
from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.optim.evolution import evolve
from botorch_ptr.optim.gradients import climb_from
from botorch_ptr.optim.search import by_score
from botorch_ptr.tuning import SUGGESTING, Budget

_SEARCHES, _JUDGED_DESIGNS, _LEVEL = 4, 4, 0.95
_ALL_CANDIDATES = 2048


class Recording:
    """A study's runs, and the means to make the study again.

    Args:
        truth: Maps the problem's designs, or an answer, to what is true of them.
    """

    def __init__(
        self, make: Callable[[], ptr.Study], simulate: Any, checks: list[int], truth: Any
    ) -> None:
        self._make, self.checks, self.truth, self.study = make, checks, truth, make()
        self.study.optimize(simulate, checks[-1], progress=False)

    def replay(self, runs: int) -> ptr.Study:
        """A study of the first `runs`, with nothing fitted yet."""
        study = self._make()
        for trial in self.study.trials[:runs]:
            study.add(trial.parameters, trial.outcomes)
        return study


class Searches(Recording):
    """With the highest mean that a far longer search finds."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.top = self.highest_mean(Budget(first=1024, rounds=16, brood=64), 30, seed=_SEARCHES)

    @torch.no_grad()
    def highest_mean(self, budget: Budget, steps: int, seed: int) -> float:
        step = self._step
        belief = step.belief()
        ranked = evolve(by_score(MomentScorer(belief, UpperLimit())), step.space, seed, budget)
        tops = climb_from(belief.smooth_log_odds, step.space, ranked, steps)
        return float(belief.estimate(torch.cat([tops, ranked[:1]])).mean.max())

    @cached_property
    def _step(self) -> Any:
        return self.study.search_state().step


def _checks(options: Options, *checks: int) -> list[int]:
    return [12] if options.quick else list(checks)


def _problem(name: str, seed: int) -> Problem:
    return SUITE[name](seed) if name in SUITE else many.Waves(seed, int(name.split()[1]))


def _rod(name: str, seed: int, options: Options, on_a_budget: bool) -> Any:
    rod = many.Rod(int(name.split()[1]) // 2)
    area = " + ".join(rod.design)
    aim: dict[str, Any] = {"goal": ptr.MinimizeCost(area, many.ALPHA)}
    if on_a_budget:
        aim = {"constraints": [f"{area} <= {rod.least_area}"]}
    question = rod.design, rod.environment, rod.specs
    return rod, lambda: ptr.Study(*question, **aim, seed=seed, device=options.device)


# Jobs come seed by seed, so these hold one seed's problems.
@lru_cache(16)
def record_searches(name: str, seed: int, options: Options) -> Searches:
    if name.startswith("Rod"):
        rod, make = _rod(name, seed, options, on_a_budget=True)
        return Searches(make, rod.simulate, _checks(options, 45), None)
    problem, checks = _problem(name, seed), _checks(options, 40)
    return Searches(lambda: problem.study(device=options.device), problem.simulate, checks, None)


def search(recording: Searches) -> Curves:
    """How far the search for contenders stays below the model's highest mean."""
    effort = SUGGESTING.contenders, SUGGESTING.climbing_steps
    found = np.array([recording.highest_mean(*effort, seed) for seed in range(_SEARCHES)])
    return {"runs": recording.checks, "error": [(recording.top - found).clip(0).mean()]}


class Choices(Recording):
    """With the look-ahead at each check, and the value of the best of very many candidate runs."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._plans = [self.replay(runs).search_state().plan for runs in self.checks]
        for plan in self._plans:
            plan._probing = None  # A probe has no candidates.
        with patch.dict(vars(SUGGESTING), candidates=_ALL_CANDIDATES):
            self.tops = self.values()

    @torch.no_grad()
    def values(self) -> np.ndarray:
        """Those of the runs that the look-aheads choose."""
        chosen = [(plan, plan.next_run()[None]) for plan in self._plans]
        return np.array([float(plan._acquisition.value(plan._stakes, row)) for plan, row in chosen])


@lru_cache(16)
def record_choices(name: str, seed: int, options: Options) -> Choices:
    problem, checks = _problem(name, seed), _checks(options, 20, 30, 40)
    return Choices(lambda: problem.study(device=options.device), problem.simulate, checks, None)


def choice(recording: Choices) -> Curves:
    """The share of the best run's value that the chosen one lacks."""
    return {"runs": recording.checks, "error": (1 - recording.values() / recording.tops).tolist()}


def sure_climb(name: str, seed: int, options: Options) -> Curves:
    """The regret of a search on the true function, whose sum over w is a staircase."""
    d = int(name.split()[1])
    center = torch.from_numpy(np.random.default_rng(seed).uniform(0.2, 0.8, d))

    def depth(X: torch.Tensor) -> torch.Tensor:
        return 1 - 24 * (X[..., :d] - center).square().mean(dim=-1)

    environment = ptr.Environment.from_distributions([stats.norm()], seed=seed)
    bounds = center.new_tensor([[0], [1]]).expand(2, d)
    measure = exact_measure(lambda rows: depth(rows) + rows[..., -1], environment, d + 1)
    best = ptr.recommend(measure, bounds)
    return {"runs": [0], "error": [stats.norm.cdf(1) - stats.norm.cdf(float(depth(best.x)))]}


@lru_cache(16)
def record_answers(name: str, seed: int, options: Options) -> Recording:
    """Its truth is an answer's regret, excess cost, or log of the failures over the least."""
    if name.startswith("Rod"):
        rod, make = _rod(name, seed, options, on_a_budget=False)

        def excess(best: Any) -> float:
            return abs(best.cost / rod.least_area - 1)

        return Recording(make, rod.simulate, _checks(options, 70), excess)
    if name in failures.TOLERANCED:
        _, simulate, budget, score = failures.setup(name)
        return Recording(
            lambda: failures.setup(name, seed=seed, device=options.device)[0],
            simulate,
            _checks(options, budget),
            lambda best: np.log(score(best)["over the best"]),
        )
    problem = _problem(name, seed)
    return Recording(
        lambda: problem.study(device=options.device),
        problem.simulate,
        _checks(options, 60),
        lambda best: problem.regret({name: [value] for name, value in best.design.items()}),
    )


def answer(recording: Recording) -> Curves:
    errors = [recording.truth(recording.replay(runs).recommend()) for runs in recording.checks]
    return {"runs": recording.checks, "error": errors}


@lru_cache(16)
def record_models(name: str, seed: int, options: Options) -> Recording:
    """Its truth is a few designs at the border of the design space, and their probabilities."""
    if name in FORMULAS:
        formula = FORMULAS[name]
        designs, truth = (part[:_JUDGED_DESIGNS] for part in formula.near_the_border)
        question = formula.design, formula.environment, {"y": formula.threshold}
        goal = ptr.FindDesignSpace(ALPHA)
        return Recording(
            partial(ptr.Study, *question, goal, seed=seed, device=options.device),
            lambda p: float(formula.f(**p)),
            _checks(options, formula.budget // 2, formula.budget),
            (pd.DataFrame(designs, columns=list(formula.design)), truth),
        )
    problem = SUITE[name](seed)
    table = pd.DataFrame(problem.study().question.designs.sample(256, seed))
    truth = problem.probability(table.to_dict("list"))
    border = np.abs(truth - problem.alpha).argsort()[:_JUDGED_DESIGNS]
    return Recording(
        lambda: problem.study(goal=ptr.FindDesignSpace(problem.alpha), device=options.device),
        problem.simulate,
        _checks(options, 25, 50),
        (table.iloc[border], truth[border]),
    )


def model(recording: Recording) -> Curves:
    """The interval score of p(x), which counts width and misses (Gneiting and Raftery, 2007)."""
    (designs, truth), errors = recording.truth, []
    for runs in recording.checks:
        table = recording.replay(runs).predict(designs, _LEVEL)
        lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
        misses = np.abs(truth - truth.clip(lower, upper))
        errors.append(np.mean(upper - lower + 2 / (1 - _LEVEL) * misses))
    return {"runs": recording.checks, "error": errors}


def rare_sum(name: str, seed: int, options: Options) -> Curves:
    """The relative error of a known function's failure probability."""
    shape, dimensions = name.rsplit(maxsplit=1)
    curves = sums.run(Job(shape, dimensions, seed), options)
    return {"runs": curves["runs"], "error": curves["error"]}
