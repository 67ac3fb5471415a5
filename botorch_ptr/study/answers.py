"""A policy's answers in the user's names and units."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_ptr.checks import as_probability
from botorch_ptr.errors import InputError
from botorch_ptr.goals import Requirement
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.measure.frozen import freeze_proposal
from botorch_ptr.measure.importance import importance_table
from botorch_ptr.measure.measures import REPORT_STREAM, SEARCH_STREAM, Measures
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.policies import policy_of
from botorch_ptr.policies.answers import CostRecommendation
from botorch_ptr.policies.base import Policy
from botorch_ptr.posterior.tiles import search_breadth
from botorch_ptr.reading.interfaces import most_probable
from botorch_ptr.seeds import derive_seed
from botorch_ptr.study.costs import plain_goal
from botorch_ptr.study.fit import Fit
from botorch_ptr.tuning import ANSWERING, INTEGRATION
from botorch_ptr.variables import Columns, Value, row_of, to_columns

_FAILURE_FACTORS = (30, 5, 1, 0.1)


@dataclass(frozen=True)
class Answer:
    """A design and what is known about it.

    Attributes:
        probability: The posterior mean of the probability that it meets every spec.
        interval: A credible interval for that probability.
        spec_probabilities: The same mean for each spec on its own.
        cost: Its cost, if the goal has one.
        meets_alpha: Whether its intervals lie above the goal's α, and no verification refutes that.
    """

    design: dict[str, Value]
    probability: float
    interval: Interval[float]
    spec_probabilities: dict[str, float]
    cost: float | None = None
    meets_alpha: bool | None = None

    @property
    def failure_probability(self) -> float:
        return 1 - self.probability

    @property
    def failure_interval(self) -> Interval[float]:
        return Interval(1 - self.interval.upper, 1 - self.interval.lower)

    @property
    def relative_precision(self) -> float:
        """Half the width of the interval, over the failure probability."""
        half = (self.interval.upper - self.interval.lower) / 2
        return half / self.failure_probability if self.failure_probability else half and math.inf

    def __str__(self) -> str:
        design = describe_design(self.design)
        text = describe_probability(self.probability, self.interval)
        cost = "" if self.cost is None else f", cost {self.cost:.5g}"
        warning = ", NOT known to meet alpha" if self.meets_alpha is False else ""
        return f"{design}{': ' if design else ''}{text}{cost}{warning}"


def describe_design(design: dict[str, Value]) -> str:
    return ", ".join(
        f"{n} = {v:.15g}" if isinstance(v, float) else f"{n} = {v}" for n, v in design.items()
    )


def describe_probability(probability: float, interval: Interval[float]) -> str:
    """Near one it gives the failure probability, in which 3e-6 and 3e-5 differ."""
    lower, upper = interval
    if probability > 0.99 and lower < 1:
        return f"failure probability {1 - probability:.2e} ({1 - upper:.2e} to {1 - lower:.2e})"
    # Rounding outward never claims more than is known.
    lower, upper = math.floor(lower * 1000 + 1e-6) / 1000, math.ceil(upper * 1000 - 1e-6) / 1000
    return f"probability {probability:.3f} ({lower:.3f} to {upper:.3f})"


class Answers:
    """The reports of one fit. The same runs give the same numbers.

    Attributes:
        held: A design that stays the answer, because it is being verified.
        doubts: The reasons to doubt them, once they have been looked for.
    """

    def __init__(self, fit: Fit, held: Mapping[str, Value] | None = None) -> None:
        self.fit, self.held = fit, held
        self.doubts: list[str] | None = None

    @cached_property
    def policy(self) -> Policy:
        """It searches by the most probable model, and reports by the ensemble."""
        fit, points = self.fit, self.fit.question.conditions.points
        model, specs = fit.model("ensemble"), list(fit.question.specs.values())
        n = INTEGRATION.search_points * search_breadth(fit.device)
        few = fit.environment(points(n, derive_seed(fit.seed, SEARCH_STREAM)))
        many = fit.environment(
            points(INTEGRATION.report_points, derive_seed(fit.seed, REPORT_STREAM))
        )
        search = PTRMeasure(most_probable(model), few, specs)
        report = search.replace(model=model, environment=many)
        measures = Measures(report, search, fit.seed)
        policy = policy_of(fit.question.goal)(plain_goal(fit), measures, fit.space({}))
        if self.held is not None:
            policy.held = fit.features(to_columns([self.held], list(self.held)))
        return policy

    @torch.no_grad()
    def recommend(self, level: float = ANSWERING.level) -> Answer:
        answer, choice = self.joint_answer(level), self.policy.choose(level)
        if len(names := list(self.fit.question.specs)) == 1:
            return replace(answer, spec_probabilities={names[0]: answer.probability})
        means = [choice.summarize(choice.design, level, [i]).mean for i in range(len(names))]
        own = dict(zip(names, torch.cat(means).tolist(), strict=True))
        return replace(answer, spec_probabilities=own)

    @torch.no_grad()
    def joint_answer(self, level: float = ANSWERING.level, policy: Policy | None = None) -> Answer:
        """The answer without its `spec_probabilities`, each of which takes a sum over w."""
        policy = policy or self.policy
        best, design = policy.recommend(level), policy.choose(level).design
        table = self.fit.question.designs.tidy(self.fit.encoding.designs(design))
        cost = float(best.cost) if isinstance(best, CostRecommendation) else None
        mean, *ends = torch.stack([best.probability, *best.interval]).tolist()
        return Answer(row_of(table, 0), mean, Interval(*ends), {}, cost, policy.meets_alpha(best))

    @torch.no_grad()
    def table(
        self, designs: Columns, level: float, claims: Sequence[Requirement] = ()
    ) -> pd.DataFrame:
        """The designs with their probabilities, and with verdicts on any claims or the goal's."""
        X, specs = self.fit.features(designs), list(self.fit.question.specs)
        choice = self.policy.choose()
        needed = self.by_output(claims) or self.policy.requirements
        probability, interval, verdicts = choice.assess(X, level, needed)
        numbers = {"probability": probability, **interval._asdict()}
        if choice.measures.in_the_tails:
            numbers["failure_probability"] = 1 - probability
        for output, name in enumerate(specs) if len(specs) > 1 else ():
            numbers[f"probability_{name}"] = choice.means(X, level, [output], needed)
        columns = {name: values.double().cpu().numpy() for name, values in numbers.items()}
        table = pd.DataFrame({name: values.tolist() for name, values in designs.items()} | columns)
        if verdicts is not None:
            above, below, _ = (mask.cpu().numpy() for mask in verdicts)
            table["verdict"] = np.select([above, below], ["pass", "fail"], "undecided")
        return table

    def by_output(self, claims: Sequence[Requirement]) -> list[Requirement]:
        """Claims about specs by name, as claims about the model's outputs."""
        specs = list(self.fit.question.specs)
        return [(list(map(specs.index, names)), alpha) for names, alpha in claims]

    def cost_curve(
        self,
        alphas: Sequence[float] | None,
        level: float,
        refuted: Callable[[list[Requirement]], list[dict[str, Value]]],
    ) -> pd.DataFrame:
        """A row for each α. If the goal has an α for each spec, all of them take that one.

        Args:
            refuted: Gives the designs that are known to miss some claims.
        """
        if self.fit.question.cost is None:
            raise InputError(
                "The goal has no cost. Use what_if(goal=MinimizeCost(cost, alpha)) first."
            )
        rows = []
        if alphas is None:
            failure = 1 - max(alpha for _, alpha in self.policy.requirements)
            alphas = sorted({1 - min(f * failure, max(failure, 0.5)) for f in _FAILURE_FACTORS})
        for alpha in (as_probability("alpha", alpha) for alpha in alphas):
            answer = self.joint_answer(level, self._policy_for(alpha))
            numbers = {"probability": answer.probability, **answer.interval._asdict()}
            claims = [(names, alpha) for names, _ in self.fit.question.requirements]
            meets = answer.meets_alpha and answer.design not in refuted(claims)
            head = {"alpha": alpha, "meets_alpha": meets, "cost": answer.cost}
            design = {
                f"design {n}" if n in head else n: value for n, value in answer.design.items()
            }
            rows.append(design | head | numbers)
        return pd.DataFrame(rows)

    def _policy_for(self, alpha: float) -> Policy:
        policy, each = self.policy, len(self.policy.requirements)
        if all(math.isclose(1 - own, 1 - alpha) for _, own in policy.requirements):
            return policy  # It keeps the answer that it has found.
        goal = replace(policy.goal, alpha=[alpha] * each if each > 1 else alpha)
        return type(policy)(goal, policy.measures, policy.space)

    @torch.no_grad()
    def variable_importance(self) -> pd.DataFrame:
        """A row for each outcome with a spec, and each variable and tolerance."""
        designs = self.policy.space.spread(ANSWERING.importance_pairs, self.fit.seed)
        belief, names = (
            self.policy.measures.report.belief,
            dict(enumerate(self.fit.question.judged)),
        )
        rare = [
            name
            for name, variable in self.fit.question.conditions.variables.items()
            if variable.support
            and (variable.categories or len(variable.support.values) <= ANSWERING.few_values)
            and any(0 < p * ANSWERING.importance_pairs < 2 for p in variable.support.table[1])
        ]
        fidelity, columns = self.fit.question.conditions.fidelity, self.fit.encoding.columns
        columns = {name: own for name, own in columns.items() if name not in fidelity}
        table = importance_table(belief, designs, columns, rare)
        table.insert(0, "outcome", table.pop("output").map(lambda i: names.get(i, i)))
        return table

    @torch.no_grad()
    def proposal(self, design: Mapping[str, Value]) -> dict[str, Any]:
        """Where runs should look for a design's failures, as `freeze_proposal` gives it."""
        environment = copy.copy((measure := self.policy.measures.report).environment)
        environment.quantile_map = self.fit.encoding  # A finite p(w) has none of its own.
        measure = measure.replace(environment=environment)
        groups = [own for own, _ in self.policy.requirements] or [None]
        X = self.fit.features(to_columns([design], list(design)))
        return freeze_proposal(list(map(measure.only, groups)), X, self.fit.seed)
