"""When a study may stop."""

from dataclasses import dataclass

from botorch_ptr.policies.answers import Precision
from botorch_ptr.study.answers import Answers
from botorch_ptr.tuning import ANSWERING

__all__ = ["Precision", "Stopper"]


@dataclass
class Stopper:
    """Checks the precision now and then, because that costs more than choosing a run."""

    target: float
    _due: int = 0
    _reached: bool = False

    def is_reached(self, answers: Answers) -> bool:
        runs, variables = len(answers.fit.trials), len(answers.fit.question.variables)
        least = ANSWERING.least_runs_to_stop + ANSWERING.runs_per_variable_to_stop * variables
        if not self._reached and runs >= max(self._due, least):
            value = answers.policy.precision().value
            self._reached = value <= self.target
            self._due = runs + max(2, runs // (4 if value > 3 * self.target else 10))
        return self._reached
