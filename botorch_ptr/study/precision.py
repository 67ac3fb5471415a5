"""When a study may stop."""

from dataclasses import dataclass

from botorch_ptr.policies.answers import Precision
from botorch_ptr.study.answers import Answers

__all__ = ["Precision", "Stopper"]

_LEAST_RUNS, _RUNS_PER_VARIABLE = 10, 5


@dataclass
class Stopper:
    """Checks the precision now and then, because that costs more than choosing a run."""

    target: float
    _due: int = 0
    _reached: bool = False

    def is_reached(self, answers: Answers) -> bool:
        runs, variables = len(answers.fit.trials), len(answers.fit.question.variables)
        # A model of very few runs can be sure of itself only because it has seen no surprise yet.
        if not self._reached and runs >= max(
            self._due, _LEAST_RUNS + _RUNS_PER_VARIABLE * variables
        ):
            value = answers.policy.precision().value
            self._reached = value <= self.target
            self._due = runs + max(2, runs // (4 if value > 3 * self.target else 10))
        return self._reached
