"""When a study may stop."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from botorch_ptr.policies.answers import Precision
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.planner import most_inputs
from botorch_ptr.tuning import ANSWERING, SPENDING

__all__ = ["Precision", "Stopper"]


@dataclass
class Stopper:
    """Checks the precision now and then, because that costs more than choosing a run.

    Attributes:
        absolute: The target for `precision().value`, and `relative` that for an answer's
            `relative_precision`. Those that are given must all be met.
    """

    absolute: float | None
    relative: float | None = None
    _due: int = 0
    _reached: bool = False

    def is_reached(self, answers: Answers, doubts: Callable[[], list[str]]) -> bool:
        runs, variables = len(answers.fit.trials), most_inputs(answers.fit.question)
        least = ANSWERING.least_runs_to_stop + ANSWERING.runs_per_variable_to_stop * variables
        if not self.absolute:  # One design's interval is also checked by the warnings.
            least = min(least, 2 * variables + ANSWERING.further_runs_to_stop)
        has_top = answers.fit.is_top.sum() >= SPENDING.least_top_runs
        if not self._reached and has_top and runs >= max(self._due, least):
            shares = [
                answers.policy.precision().value / self.absolute if self.absolute else 0.0,
                _relative_error(answers) / self.relative if self.relative else 0.0,
            ]
            # A narrow interval around a rare failure is worth nothing while it is in doubt.
            self._reached = max(shares) <= 1 and not (self.relative and doubts())
            self._due = runs + max(2, runs // (4 if max(shares) > 3 else 10))
        return self._reached


def _relative_error(answers: Answers) -> float:
    answer = answers.joint_answer()
    # The search may yet find a design that meets α, however well the nearest one is known.
    return (
        math.inf
        if answer.cost is not None and not answer.meets_alpha
        else answer.relative_precision
    )
