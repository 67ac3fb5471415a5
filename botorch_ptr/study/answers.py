"""What a fit says about designs, with the doubt about the model in every interval."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_ptr.decisions import classify
from botorch_ptr.problem.goals import MinimizeCost
from botorch_ptr.problem.variables import Columns, Value, row_of
from botorch_ptr.study.choosing import Choice, cheapest, most_reliable
from botorch_ptr.study.costs import costs_of
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.measures import Measures

LEVEL = 0.95
Requirements = Sequence[tuple[list[str], float]]


class Limits(NamedTuple):
    """The ends of an interval."""

    lower: float
    upper: float


@dataclass(frozen=True)
class Answer:
    """A design and what is known about it.

    Attributes:
        probability: The posterior mean of the probability that it meets every spec.
        interval: A credible interval for that probability.
        spec_probabilities: The same mean for each spec on its own. The lowest one limits it.
        cost: Its cost, if the goal has one.
        meets_alpha: Whether its intervals lie above the goal's α, if the goal has one.
    """

    design: dict[str, Value]
    probability: float
    interval: Limits
    spec_probabilities: dict[str, float]
    cost: float | None = None
    meets_alpha: bool | None = None

    @property
    def failure_probability(self) -> float:
        return 1 - self.probability

    @property
    def failure_interval(self) -> Limits:
        return Limits(1 - self.interval.upper, 1 - self.interval.lower)

    def __str__(self) -> str:
        design = describe_design(self.design)
        text = describe_probability(self.probability, self.interval)
        cost = "" if self.cost is None else f", cost {self.cost:.5g}"
        warning = ", NOT known to meet alpha" if self.meets_alpha is False else ""
        return f"{design}{': ' if design else ''}{text}{cost}{warning}"


def describe_design(design: dict[str, Value]) -> str:
    return ", ".join(
        f"{n} = {v:.10g}" if isinstance(v, float) else f"{n} = {v}" for n, v in design.items()
    )


def describe_probability(probability: float, interval: Limits) -> str:
    """Near one it gives the failure probability, in which 3e-6 and 3e-5 differ."""
    lower, upper = interval
    if probability > 0.99 and lower < 1:
        return f"failure probability {1 - probability:.2e} ({1 - upper:.2e} to {1 - lower:.2e})"
    # Rounding outward never claims more than is known.
    lower, upper = math.floor(lower * 1000 + 1e-6) / 1000, math.ceil(upper * 1000 - 1e-6) / 1000
    return f"probability {probability:.3f} ({lower:.3f} to {upper:.3f})"


class Answers:
    """The reports of one fit. The same runs give the same numbers."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @cached_property
    def choice(self) -> Choice:
        """The recommended design, and the measures for all reports."""
        question = self.fit.question
        if isinstance(question.goal, MinimizeCost):
            return cheapest(self.fit, question.requirements, LEVEL)
        return most_reliable(self.fit)

    def recommend(self, level: float = LEVEL) -> Answer:
        question = self.fit.question
        if isinstance(question.goal, MinimizeCost) and level != LEVEL:
            return self.answer(cheapest(self.fit, question.requirements, level), level)
        return self.answer(self.choice, level)

    def answer(self, choice: Choice, level: float, requirements: Requirements = ()) -> Answer:
        row = self.table(choice.design, level, requirements, choice.measures).iloc[0]
        specs = self.fit.question.specs
        own = {name: float(row.get(f"probability_{name}", row["probability"])) for name in specs}
        interval = Limits(float(row["lower"]), float(row["upper"]))
        X = self.fit.features(choice.design)
        cost = None if self.fit.question.cost is None else float(costs_of(self.fit, X))
        meets = bool(row["verdict"] == "pass") if "verdict" in row else None
        return Answer(
            row_of(choice.design, 0), float(row["probability"]), interval, own, cost, meets
        )

    @torch.no_grad()
    def table(
        self,
        designs: Columns,
        level: float,
        requirements: Requirements = (),
        measures: Measures | None = None,
    ) -> pd.DataFrame:
        """The designs with their probabilities, and with verdicts if there are requirements."""
        X, specs = self.fit.features(designs), list(self.fit.question.specs)
        measures = measures or self.choice.measures
        requirements = requirements or self.fit.question.requirements
        probability, interval = measures.full().summarize(X, level)
        numbers = {"probability": probability, "lower": interval.lower, "upper": interval.upper}
        if measures.in_the_tails:
            numbers["failure_probability"] = 1 - probability
        intervals = {tuple(specs): interval}
        for name in specs if len(specs) > 1 else ():
            if any(names == [name] for names, _ in requirements):
                numbers[f"probability_{name}"], intervals[name,] = measures.full([name]).summarize(
                    X, level
                )
            else:
                numbers[f"probability_{name}"] = measures.full([name])(X).mean
        columns = {name: values.double().cpu().numpy() for name, values in numbers.items()}
        table = pd.DataFrame({name: values.tolist() for name, values in designs.items()} | columns)
        if requirements:
            each = [classify(intervals[tuple(names)], alpha) for names, alpha in requirements]
            above = np.all([part.above.cpu().numpy() for part in each], axis=0)
            below = np.any([part.below.cpu().numpy() for part in each], axis=0)
            table["verdict"] = np.select([above, below], ["pass", "fail"], "undecided")
        return table
