"""What more reliability would cost."""

from collections.abc import Sequence

import pandas as pd

from botorch_ptr.checks import as_probability
from botorch_ptr.errors import InputError
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.choosing import cheapest

_FAILURE_FACTORS = (30, 5, 1, 0.1)


def cost_curve(answers: Answers, alphas: Sequence[float] | None, level: float) -> pd.DataFrame:
    """A row for each α. If the goal has an α for each spec, all of them take that one."""
    fit, requirements = answers.fit, answers.fit.question.requirements
    if fit.question.cost is None:
        raise InputError("The goal has no cost. Use what_if(goal=MinimizeCost(cost, alpha)) first.")
    if alphas is None:
        failure = 1 - max(alpha for _, alpha in requirements)
        alphas = sorted(
            {1 - min(factor * failure, max(failure, 0.5)) for factor in _FAILURE_FACTORS}
        )
    rows = []
    for alpha in (as_probability("alpha", alpha) for alpha in alphas):
        needed = [(names, alpha) for names, _ in requirements]
        answer = answers.answer(cheapest(fit, needed, level), level, needed)
        numbers = {"probability": answer.probability, **answer.interval._asdict()}
        head = {"alpha": alpha, "meets_alpha": answer.meets_alpha, "cost": answer.cost}
        design = {f"design {n}" if n in head else n: value for n, value in answer.design.items()}
        rows.append(design | head | numbers)
    return pd.DataFrame(rows)
