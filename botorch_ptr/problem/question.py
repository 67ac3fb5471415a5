"""A whole problem, checked: designs, conditions, specs and goal."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.formulas.nodes import Node
from botorch_ptr.goals import Goal, Requirement
from botorch_ptr.measure.tails import expects_rare_failures
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.problem.conditions import Conditions
from botorch_ptr.problem.derived import NO_DERIVATIONS, Derivations, read_derived, require_numbers
from botorch_ptr.problem.formulas import Formula
from botorch_ptr.problem.outcomes import Declarations
from botorch_ptr.problem.variables import Built
from botorch_ptr.specs import Spec
from botorch_ptr.variables import Choices, Value, Variable, to_columns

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
# The name under which that formula is parsed.
RUN_COST = "the cost of a run"
# Text with none of these is a name, and not a formula.
_SIGNS = frozenset("+-*/^(`")


@dataclass(frozen=True)
class Question:
    """Everything that the answer depends on, apart from the runs.

    Attributes:
        noise: The standard deviation of each outcome whose noise is known.
        run_cost: The name of an outcome, or a formula, that says what a run costs.
        units: Labels by name. They change no number.
    """

    designs: DesignSpace
    conditions: Conditions
    specs: Mapping[str, Spec]
    goal: Goal
    noise: Mapping[str, float]
    declared: Declarations = field(default_factory=Declarations)
    derived: Derivations = NO_DERIVATIONS
    run_cost: str | None = None
    units: Mapping[str, str] = field(default_factory=dict)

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
        unmodelled = [name for name in self.derived.given if name not in self.outcomes]
        names = [
            *self.designs.variables,
            *varying,
            *self.conditions.fidelity,
            *self.outcomes,
            *unmodelled,
        ]
        for name in names:
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"The name of a variable or outcome must be text, not {name!r}.")
            if name in RESERVED:
                raise InputError(f"{name!r} is a column of the study's own tables. Rename yours.")
            if names.count(name) > 1:
                raise InputError(f"{name!r} names two variables or outcomes. Rename one of them.")
        self.declared.require_outcomes(self.outcomes, self.reported, self.calls_a_function)
        self._check_formulas()
        for name in self.noise.keys() - self.outcomes:
            hint = nearest_hint(name, self.outcomes)
            raise InputError(
                f"Noise is given for {name!r}, which has no spec, or is computed and not "
                f"modelled. {hint}"
            )

    @property
    def quantities(self) -> list[str]:
        """All that can have a unit."""
        own = *self.variables, *self.outcomes, *self.reported, *self.derived.given, "cost"
        return list(dict.fromkeys(own))

    def broken_constraints(self, design: Mapping[str, Value]) -> list[str]:
        """The constraints on the settings that a design does not meet."""
        table = to_columns([design], list(design))
        return [own.text for own in self.designs.constraints if not own.holds(table).all()]

    def with_unit(self, name: str) -> str:
        """A name as the title of an axis or a column."""
        return f"{name} ({self.units[name]})" if self.units.get(name) else name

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

    def operands(self, name: str) -> list[str]:
        """The modelled outcomes behind a spec."""
        if name not in self.derived.formulas:
            return [name]
        return [own for own in self.derived.formulas[name].names if own not in self.variables]

    @cached_property
    def judged(self) -> list[str]:
        """The modelled outcomes behind all specs."""
        return list(dict.fromkeys(own for name in self.specs for own in self.operands(name)))

    @cached_property
    def outcomes(self) -> list[str]:
        """Those, and then those behind the cost."""
        cost = [self.cost] if isinstance(self.cost, str) else []
        if isinstance(self.cost, Formula):
            cost = [name for name in self.cost.names if name not in self.variables]
        return list(dict.fromkeys([*self.judged, *cost]))

    @cached_property
    def reported(self) -> list[str]:
        """The numbers and curves that every run should report, as far as formulas show them."""
        costs = self.with_run_cost.reads(RUN_COST) if self.run_cost else []
        return list(dict.fromkeys([*self.results, *(n for n in costs if n not in self.variables)]))

    @cached_property
    def calls_a_function(self) -> bool:
        """Whether more may be read of a run than that."""
        return any(map(self.derived.calls_a_function, self.outcomes))

    @cached_property
    def results(self) -> list[str]:
        """Those of them behind the outcomes, and not just behind the cost of a run."""
        names = (own for name in self.outcomes for own in self.derived.reads(name))
        return list(dict.fromkeys(name for name in names if name not in self.variables))

    @cached_property
    def with_run_cost(self) -> Derivations:
        """The derived quantities, and the cost of a run among them."""
        if (text := self.run_cost) is None:
            return self.derived
        if not isinstance(text, str) or not text.strip():
            raise InputError(f"run_cost must be an outcome's name or a formula, not {text!r}.")
        text = text if set(text) & _SIGNS or re.fullmatch(r"[\d.]+(e\d+)?", text) else f"`{text}`"
        return read_derived({**self.derived.given, RUN_COST: text}, self.variables)

    @cached_property
    def known_run_cost(self) -> Node | None:
        """Its formula, if that reads variables alone."""
        formula = self.with_run_cost.formulas.get(RUN_COST)
        return formula if formula and self.variables.keys() >= set(formula.names) else None

    @cached_property
    def named(self) -> list[str]:
        """Those of them that a spec or the cost names itself, and that must be numbers."""
        return [name for name in self.reported if name in self.specs or name == self.cost]

    @cached_property
    def computed(self) -> list[str]:
        """The outcomes and the specs' quantities that are not simply what a run reports."""
        names = dict.fromkeys([*self.outcomes, *self.specs])
        return [name for name in names if name not in self.named]

    def inputs_of(self, *outcomes: str) -> list[str]:
        """The variables on which some outcomes depend."""
        stated = {name: [name] for name in self.variables} | dict(self.declared.depends)
        read = set[str]()
        for name in outcomes:  # A reduction depends on what its curves do.
            parts = [name] if name in stated else self.derived.reads(name)
            parts = [n for n in parts if n in stated or n not in self.derived.time_axes(name)]
            calls = name not in stated and self.derived.calls_a_function(name)
            read.update(
                self.variables if calls else (), *(stated.get(own, self.variables) for own in parts)
            )
        return [name for name in self.variables if name in read or name in self.conditions.fidelity]

    @cached_property
    def modelled_variables(self) -> list[str]:
        """All but those that only formulas read."""
        return self.inputs_of(*self.outcomes)

    @cached_property
    def cost(self) -> Callable[[dict[str, Any]], Any] | str | None:
        """A function of the design, a formula, or the name of an outcome."""
        cost, defined = getattr(self.goal, "cost", None), self.derived.formulas
        if not isinstance(cost, str):
            return cost
        if cost not in self.specs and (quoted := re.fullmatch("`([^`]+)`", cost)):
            cost = quoted[1]
        elif cost not in {*self.specs, *defined, *self.variables} and set(cost) & _SIGNS:
            return self._cost_formula(cost)
        is_outcome = cost in self.derived.measured or cost not in {*defined, *self.variables}
        return cost if is_outcome else self._cost_formula(f"`{cost}`")

    def _cost_formula(self, text: str) -> Formula:
        numeric = [name for name, variable in self.variables.items() if not variable.categories]
        what = "a numeric variable, a derived quantity or an outcome that a spec reads"
        with about("cost"):
            return Formula(text, [*numeric, *self.judged], self.derived.formulas, what)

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

    def _check_formulas(self) -> None:
        for name in self.with_run_cost.given:
            for own in self.with_run_cost.reads(name):
                labels = self.variables[own].categories if own in self.variables else None
                is_a_size = name == RUN_COST and own in self.conditions.fidelity
                if labels and (not is_a_size or str in map(type, labels)):
                    raise InputError(
                        f"{name!r} computes with {own!r}, which is a category. Make it a function "
                        "of a dict that looks the category up."
                    )
        for name, formula in self.derived.formulas.items():
            if name in self.specs and not formula.names:
                raise InputError(f"{name!r} has a spec, but is a constant. Mend its formula.")
        used = [self.derived.formulas[n] for n in self.specs if n in self.derived.formulas]
        used += [self.cost.node] if isinstance(self.cost, Formula) else []
        require_numbers([*used, *filter(None, [self.with_run_cost.formulas.get(RUN_COST)])])
        if not self.judged:
            raise InputError("No spec reads an outcome, so there is nothing to run. Add one.")
        for name, inputs in self.declared.depends.items():
            for own in (own for own in inputs if own not in self.variables):
                hint = nearest_hint(own, self.variables)
                raise InputError(f"depends.{name}: {own!r} is not a variable. {hint}")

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
