"""What each run has cost, and what another one would."""

import itertools
import math
from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.errors import InputError, about
from botorch_ptr.formulas.nodes import evaluate
from botorch_ptr.optim.spending import Spending
from botorch_ptr.problem.derived import UnusableResult
from botorch_ptr.problem.encoding import Encoding
from botorch_ptr.problem.question import RUN_COST, Question
from botorch_ptr.problem.trials import Trial
from botorch_ptr.tuning import SPENDING
from botorch_ptr.variables import Columns, count, row_of, take, to_columns


class RunCosts:
    """Stated costs, a formula of the variables, or a fit to the costs that trials report.

    The fit corrects the stated costs' logarithms by a median for each fidelity and by ridge
    regression, so that one slow first run hardly moves it.
    """

    def __init__(self, question: Question, trials: Sequence[Trial]) -> None:
        self._question, self._trials = question, trials
        typical = row_of(question.conditions.typical(), 0)
        self._runs = to_columns([typical | t.parameters for t in trials], list(question.variables))
        self._encoding = Encoding(question, self._runs, torch.device("cpu"))
        self._measured = np.array(list(map(self._reported, trials)))
        self._offsets, self._slopes = dict[tuple[object, ...], float](), np.zeros(self._encoding.d)
        self._offset, self._center = 0.0, 0 * self._slopes
        if len(known := np.flatnonzero(self._measured > 0)):
            self._fit(take(self._runs, known), self._measured[known])

    @property
    def are_unknown(self) -> bool:
        """Whether they are to be learned, and no run has reported one."""
        is_learned = self._question.run_cost and self._question.known_run_cost is None
        return bool(is_learned) and not (self._measured > 0).any()

    def of_the_trials(self) -> np.ndarray:
        """What each has reported, or else is expected to cost."""
        if not self._trials:
            return np.zeros(0)
        return np.where(self._measured > 0, self._measured, self.expected(self._runs))

    def expected(self, runs: Columns) -> np.ndarray:
        if (formula := self._question.known_run_cost) is not None:
            costs = np.broadcast_to(evaluate(formula, runs), count(runs))
            if len(wrong := np.flatnonzero(~(np.isfinite(costs) & (costs > 0)))):
                raise InputError(
                    f"run_cost is {costs[wrong[0]]:g} at {row_of(runs, wrong[0])}. It must be "
                    "positive."
                )
            return costs
        offsets = [self._offsets.get(level, self._offset) for level in self._levels(runs)]
        trend = (self._encoding.encode(runs) - self._center) @ self._slopes
        return self._stated(runs) * np.exp(offsets + trend)

    def _reported(self, trial: Trial) -> float:
        question = self._question
        if question.run_cost is None or question.known_run_cost is not None or not trial.outcomes:
            return math.nan
        with about(f"run_cost, in trial {trial.id}"):
            try:
                cost = question.with_run_cost.number_in(RUN_COST, trial.parameters | trial.outcomes)
            except UnusableResult:
                return math.nan
        return cost if isinstance(cost, float) and math.isfinite(cost) else math.nan

    def _fit(self, runs: Columns, costs: np.ndarray) -> None:
        logs, levels = np.log(costs / self._stated(runs)), self._levels(runs)
        self._offset = float(np.median(logs))
        for level in set(levels):
            self._offsets[level] = float(np.median(logs[[own == level for own in levels]]))
        residuals = logs - [self._offsets[level] for level in levels]
        residuals = residuals.clip(*np.quantile(residuals, [0.1, 0.9], method="nearest"))
        self._center = (features := self._encoding.encode(runs)).mean(axis=0)
        features = features - self._center
        ridge = SPENDING.ridge * np.eye(len(self._center))
        self._slopes = np.linalg.solve(features.T @ features + ridge, features.T @ residuals)

    def _stated(self, runs: Columns) -> np.ndarray:
        each = (
            own.costs_of(runs[name]) for name, own in self._question.conditions.fidelity.items()
        )
        return np.prod([np.ones(count(runs)), *each], axis=0)

    def _levels(self, runs: Columns) -> list[tuple[object, ...]]:
        columns = (runs[name] for name in self._question.conditions.fidelity)
        return list(zip(itertools.repeat(None, count(runs)), *columns, strict=True))


def spending_of(
    encoding: Encoding, trials: Sequence[Trial], fixed: Collection[str]
) -> Spending | None:
    """A study's run costs in the model's terms, and its fidelities unless one is `fixed`."""
    question = encoding.question
    if question.run_cost is None and not question.conditions.fidelity:
        return None
    costs, fidelity = RunCosts(question, trials), question.conditions.fidelity

    def cost(rows: Tensor) -> Tensor:
        return encoding.tensor(
            costs.expected(encoding.decode(rows.cpu().numpy(), question.variables))
        )

    levels = [np.linspace(0, 1, len(own.values)).tolist() for own in fidelity.values()]
    return Spending(cost, levels if fidelity.keys().isdisjoint(fixed) else ())
