"""What the policies share."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ptr.goals import Requirement, allowed_failure
from botorch_ptr.measure.adaptive import COARSE
from botorch_ptr.measure.doubts import find_doubts
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.measure.intervals import Summary
from botorch_ptr.measure.measures import Measures
from botorch_ptr.measure.tails import expects_rare_failures
from botorch_ptr.measure.verdicts import Classification, classify
from botorch_ptr.optim.boxes import Frame
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.optim.wishes import Wishes
from botorch_ptr.policies.answers import AcceptableRanges, Precision, Recommendation
from botorch_ptr.policies.box_finding import find_ranges
from botorch_ptr.policies.plan import Plan
from botorch_ptr.policies.step import Step
from botorch_ptr.reading.interfaces import widest
from botorch_ptr.tuning import ANSWERING, INTEGRATION


class Choice(NamedTuple):
    """A `1 x d_x` design, and the measures to report it with."""

    design: Tensor
    measures: Measures

    def summarize(
        self,
        X: Tensor,
        level: float,
        outputs: list[int] | None = None,
        requirements: Sequence[Requirement] = (),
    ) -> Summary:
        """Sum p(x) for some specs or all. In a long table, only where more points can matter."""
        summed = self.measures.summed(outputs)
        if len(X) <= INTEGRATION.few_designs:
            return summed(X, level)

        def wanted(first: Summary) -> Tensor:
            nominal = first.mean + summed.measure.environment.rho / 2
            marked = (nominal > 1 - INTEGRATION.rare) & self.measures.in_the_tails
            for own, alpha in requirements:
                if own == summed.measure.outputs:
                    marked = marked | ((first.lower <= alpha) & (alpha <= first.upper))
            return marked

        return summed(X, level, COARSE, wanted)

    def means(
        self, X: Tensor, level: float, outputs: list[int], requirements: Sequence[Requirement]
    ) -> Tensor:
        """The means of `summarize`, without its intervals where those cannot add points."""
        is_judged = any(own == outputs for own, _ in requirements)
        if len(X) <= INTEGRATION.few_designs or is_judged or self.measures.in_the_tails:
            return self.summarize(X, level, outputs, requirements).mean
        return self.measures.summed(outputs).first_means(X)

    def assess(
        self, X: Tensor, level: float, requirements: Sequence[Requirement]
    ) -> tuple[Tensor, Interval, Classification | None]:
        """The means and intervals of `n x d_x` designs, and their verdicts on any requirements."""
        mean, lower, upper, _ = self.summarize(X, level, None, requirements)
        joint, each = Interval(lower, upper), []
        for own, alpha in requirements:
            whole = own == self.measures.report.outputs
            ends = joint if whole else Interval(*self.summarize(X, level, own, requirements)[1:3])
            each.append(classify(ends, alpha))
        if not each:
            return mean, joint, None
        above, below, _ = map(torch.stack, zip(*each, strict=True))
        above, below = above.all(dim=0), below.any(dim=0)
        return mean, joint, Classification(above, below, ~(above | below))


class Policy(ABC):
    """Pursues one goal from one fit. The same fit and seed give the same answers.

    Attributes:
        climbs: Whether BoTorch's optimizers can search for the design to recommend.
        held: A `1 x d_x` design to recommend at the usual level, in place of the best one.
        can_resample: Whether p(w) has other points than the given ones.
    """

    climbs = True
    held: Tensor | None = None

    def __init__(self, goal: Any, measures: Measures, space: DesignSpace) -> None:
        self.goal, self.measures, self.space, self.seed = goal, measures, space, measures.seed
        self.requirements = goal.requirements(measures.search.outputs)
        self.can_resample = measures.search.environment.quantile_map is not None
        self._choices: dict[float, Choice] = {}
        self._ranges: dict[str, AcceptableRanges] = {}

    @torch.no_grad()
    def plan(self, pending: Tensor, avoid: Tensor | None, seed: int) -> Plan:
        """Search for what is at stake, given the `k x d` pending rows."""
        step = Step(self.measures.search, self.space, pending, avoid, seed)
        if not self.expects_rare_failures:
            return self._plan(step)
        # A rare failure's mean comes from the ensemble's widest GPs, so runs must settle those.
        measure = step.measure.replace(model=widest(step.measure.model))
        return self._plan(replace(step, measure=measure).in_the_tails(None))

    @torch.no_grad()
    def choose(self, level: float = ANSWERING.level) -> Choice:
        """The design to recommend."""
        if level not in self._choices:
            choice = self._choose(level)
            if self.held is not None and level == ANSWERING.level:
                choice = choice._replace(design=self.held)
            self._choices[level] = choice
        return self._choices[level]

    def recommend(self, level: float = ANSWERING.level) -> Recommendation:
        """That design, with its probability and its credible interval at `level`."""
        choice, dtype = self.choose(level), self.measures.report.dtype
        if not self.can_resample:
            return Recommendation(
                choice.design[0].to(dtype),
                *choice.measures.report.summarize(choice.design[0], level),
            )
        mean, lower, upper, _ = (
            part[0].to(dtype) for part in choice.summarize(choice.design, level)
        )
        return Recommendation(choice.design[0].to(dtype), mean, Interval(lower, upper))

    def ranges(
        self, requirements: Sequence[Requirement], wishes: Wishes, level: float = ANSWERING.level
    ) -> AcceptableRanges:
        """The largest box in which every design meets the requirements, at a joint `level`."""
        if (key := repr((requirements, wishes, level))) not in self._ranges:
            frame = Frame(self.space, wishes)
            self._ranges[key] = find_ranges(self.measures, frame, requirements, level)
        return copy.deepcopy(self._ranges[key])

    def doubts(
        self,
        level: float = ANSWERING.level,
        names: Sequence[str] = (),
        outcomes: Sequence[str] = (),
    ) -> list[str]:
        """Reasons to doubt that probability, with any names of the model's columns and outputs."""
        choice, found = self.choose(level), list[str]()
        for own, allowed in self.claims:
            summary = choice.summarize(choice.design, level, own)
            measure = self.measures.search.only(own)
            found += find_doubts(measure, choice.design, summary, names, outcomes, allowed)
        return list(dict.fromkeys(found))

    def claimed_failure(self, output: int | None = None) -> float:
        """The lowest failure probability that the answer claims, for one output's spec or any."""
        choice = self.choose()
        return min(
            max(1 - float(choice.summarize(choice.design, ANSWERING.level, own).lower), allowed)
            for own, allowed in self.claims
            if own is None or output is None or output in own
        )

    @property
    def claims(self) -> list[tuple[list[int] | None, float]]:
        """All outputs, and then those with an α of their own, and the failures that it allows.

        Each is checked on its own, since a lax spec would hide the rare failures of a strict one.
        """
        whole = self.measures.search.outputs
        parts = [(own, self.allowed(alpha)) for own, alpha in self.requirements if own != whole]
        return [(None, 0.0), *parts]

    def meets_alpha(self, best: Any) -> bool | None:
        """Whether a recommendation's intervals lie above the goal's α, if it has one."""
        return None

    @abstractmethod
    def precision(self, level: float = ANSWERING.level) -> Precision:
        """How far the answer may still be from the truth."""

    @abstractmethod
    def _plan(self, step: Step) -> Plan: ...

    @abstractmethod
    def _choose(self, level: float) -> Choice: ...

    @cached_property
    def expects_rare_failures(self) -> bool:
        layout = self.measures.search.belief.layout
        return self.can_resample and expects_rare_failures(
            self.requirements, layout.rho, layout.d_x > 0
        )

    def allowed(self, alpha: float) -> float:
        return allowed_failure(alpha, self.measures.search.environment.rho)
