"""A whole problem, checked: designs, conditions, specs and goal."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.goals import Goal, Requirement
from botorch_ptr.measure.tails import expects_rare_failures
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.problem.conditions import Conditions
from botorch_ptr.problem.formulas import Formula
from botorch_ptr.problem.outcomes import Declarations
from botorch_ptr.problem.variables import Built
from botorch_ptr.specs import Spec
from botorch_ptr.variables import Choices, Variable

# The columns that our own tables add.
RESERVED = (
    "id",
    "status",
    "purpose",
    "error",
    "probability",
    "lower",
    "upper",
    "verdict",
    "verifies",
    "runner",
    "failure_probability",
)


@dataclass(frozen=True)
class Question:
    """Everything that the answer depends on, apart from the runs.

    Attributes:
        noise: The standard deviation of each outcome whose noise is known.
    """

    designs: DesignSpace
    conditions: Conditions
    specs: Mapping[str, Spec]
    goal: Goal
    noise: Mapping[str, float]
    declared: Declarations = field(default_factory=Declarations)

    def __post_init__(self) -> None:
        if not self.conditions.parts and self.declared.scatter and not self.designs.variables:
            raise InputError(
                "There are no variables at all. Name a design variable or a condition. For repeats "
                "at one setting, give a design variable with one choice."
            )
        if not self.conditions.parts and not self.declared.scatter:
            raise InputError(
                "The environment is empty. Name at least one variable that varies, or the outcomes "
                "whose repeats differ, as scatter."
            )
        if not self.specs:
            raise InputError("There are no specs. Give at least one, such as {'gain': Above(12)}.")
        if not isinstance(self.goal, Goal):
            raise InputError(
                f"goal must be one such as MaximizeProbability() or FindDesignSpace(0.9), not "
                f"{self.goal!r}."
            )
        varying = [name for source in self.conditions.parts for name in source.variables]
        self._check_tolerances_and_goal()
        names = [*self.designs.variables, *varying, *self.outcomes]
        for name in names:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"The name of a variable or outcome must be text, not {name!r}.")
            if name in RESERVED:
                raise InputError(f"{name!r} is a column of the study's own tables. Rename yours.")
            if names.count(name) > 1:
                raise InputError(f"{name!r} names two variables or outcomes. Rename one of them.")
        self.declared.require_outcomes(self.outcomes)
        for name in self.noise.keys() - self.outcomes:
            hint = nearest_hint(name, self.outcomes)
            raise InputError(f"Noise is given for {name!r}, which has no spec. {hint}")

    @cached_property
    def variables(self) -> dict[str, Variable]:
        """The design's variables and then the environment's."""
        built = {name: Built(self.designs.variables[name]) for name in self.conditions.tolerances}
        return {**self.designs.variables, **built, **self.conditions.variables}

    @cached_property
    def extents(self) -> dict[str, tuple[float, float]]:
        """The ends of the design's ranges, and of all lists of numbers."""
        lists = {n: v for n, v in self.conditions.variables.items() if type(v) is Choices}
        numeric = {n: v for n, v in {**self.designs.variables, **lists}.items() if not v.categories}
        return {n: tuple(map(float, v.quantile(np.array([0.0, 1.0])))) for n, v in numeric.items()}  # type: ignore[misc]

    @cached_property
    def spreads(self) -> dict[str, float]:
        """The scale on which each continuous condition and each built value must be resolved."""

        def spread(variable: Variable) -> float:
            return float(np.ptp(variable.quantile(np.array([0.01, 0.99])).astype(float)))

        variables = self.conditions.variables.items()
        spreads = {name: spread(item) for name, item in variables if item.support is None}
        for name, (deviation, relative) in self.conditions.tolerances.items():
            lower, upper = self.extents[name]
            # Four digits of a tolerance are plenty.
            own = 10 * spread(deviation) * (max(-lower, upper) if relative else 1)
            spreads[name] = min(filter(None, [own, upper - lower]), default=0)
        return {name: value for name, value in spreads.items() if value > 0}

    @property
    def outcomes(self) -> list[str]:
        """The outcomes that every run should report."""
        cost = self.cost if isinstance(self.cost, str) else None
        return list(self.specs) + ([cost] if cost and cost not in self.specs else [])

    @cached_property
    def cost(self) -> Callable[[dict[str, Any]], Any] | str | None:
        """A function of the design, or the name of an outcome."""
        cost, variables = getattr(self.goal, "cost", None), self.designs.variables
        if (
            not isinstance(cost, str)
            or cost in self.specs
            or (cost not in variables and not set(cost) & set("+-*/^(`"))
        ):
            return cost
        if (quoted := re.fullmatch("`([^`]+)`", cost)) and quoted[1] not in variables:
            return quoted[1]
        with about("cost"):
            numeric = [name for name, variable in variables.items() if not variable.categories]
            return Formula(f"`{cost}`" if cost in variables else cost, numeric)

    @property
    def requirements(self) -> list[Requirement]:
        """Groups of specs by name, each with the probability that the goal asks of it."""
        return self.goal.requirements(list(self.specs))

    @property
    def expects_rare_failures(self) -> bool:
        rare = expects_rare_failures(
            self.requirements, self.conditions.rho, bool(self.designs.variables)
        )
        return rare and self.conditions.support is None

    def _check_tolerances_and_goal(self) -> None:
        if hasattr(self.goal, "cost") and not self.designs.variables:
            raise InputError("There is no design whose cost could be lowered. Leave the goal out.")
        numeric = [name for name, item in self.designs.variables.items() if not item.categories]
        for name in self.conditions.tolerances.keys() - numeric:
            hint = nearest_hint(name, numeric)
            raise InputError(f"{name!r} has a tolerance, but is no numeric design variable. {hint}")
        alpha = getattr(self.goal, "alpha", None)
        if isinstance(alpha, Mapping | list) and set(alpha) != self.specs.keys():
            raise InputError(
                f"alpha names {list(alpha)}, but the specs are {list(self.specs)}. "
                "Give one for each, in a dict by name."
            )
        for _, level in self.requirements if self.conditions.support is None else ():
            if level + self.conditions.rho / 2 >= 1:
                raise InputError(
                    f"Within rho = {self.conditions.rho:g}, no design can reach a probability of "
                    f"{level:g}. Lower them until alpha + rho / 2 is under 1."
                )
