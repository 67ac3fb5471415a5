"""Round a run's parameters to digits that a person can set."""

from collections.abc import Collection, Mapping

import numpy as np

from botorch_ptr.optim.rounding import decimals_of, round_design
from botorch_ptr.problem.question import Question
from botorch_ptr.variables import Value


def settable(
    question: Question, run: Mapping[str, Value], given: Collection[str], extra_digits: int = 0
) -> dict[str, Value]:
    """Constraints and limits still hold. Listed values, and those that are `given`, stay exact."""
    designs, conditions = question.designs, question.conditions
    built = conditions.tolerances.keys()
    nominal = {name: item for name, item in designs.variables.items() if name not in built}
    binding = [item for item in designs.constraints if built.isdisjoint(item.names)]
    rounded = round_design(run, nominal, binding, extra_digits)
    for name, spread in question.spreads.items():
        if name in given or not isinstance(value := run[name], float):
            continue
        # A skewed variable may have much of its mass within a small part of its spread.
        near = round(value, decimals_of(min(spread, abs(value)) or spread) + extra_digits) + 0.0
        bounds = conditions.limits.get(name, question.variables[name])
        rounded[name] = float(bounds.snap(np.array([near]))[0])
    return rounded
