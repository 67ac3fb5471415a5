"""Whether two runs had the same settings, but for rounding or the error of setting them."""

from collections.abc import Collection, Mapping

import numpy as np

from botorch_ptr.problem.question import Question
from botorch_ptr.tuning import VERIFYING
from botorch_ptr.variables import Range, Value, Variable


def agree(
    question: Question,
    first: Mapping[str, Value],
    second: Mapping[str, Value],
    but: Collection[str] = (),
) -> bool:
    """Whether they agree in all the variables that both have."""
    names = (first.keys() & second.keys()) - set(but)
    return all(_are_near(question.variables[name], first[name], second[name]) for name in names)


def _are_near(variable: Variable, first: Value, second: Value) -> bool:
    if first == second or variable.categories:
        return first == second
    pair = np.array([first, second], dtype=np.float64)
    has_steps = variable.support is not None or getattr(variable, "spacing", None)
    if has_steps and np.ptp(variable.snap(pair)):
        return False
    if isinstance(variable, Range):
        return bool(np.ptp(variable.level(pair)) <= VERIFYING.slack)
    span = np.ptp(variable.quantile(np.array([0.01, 0.99])))
    return bool(np.ptp(pair) <= VERIFYING.slack * span)
