"""Read a question from the short forms that `Study` takes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from botorch_ptr.checks import as_number
from botorch_ptr.environment.copula import GaussianCopula, as_copula, draws_of
from botorch_ptr.environment.points import Relative, read_rho
from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.goals import Goal
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.problem.conditions import Conditions, Tolerance
from botorch_ptr.problem.constraints import parse_constraint
from botorch_ptr.problem.derived import NO_DERIVATIONS, Derivations, read_derived
from botorch_ptr.problem.distributions import as_distribution
from botorch_ptr.problem.outcomes import Declarations, read_declarations
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.sources import Joined, Single, Source, Table
from botorch_ptr.problem.variables import as_variable
from botorch_ptr.specs import Spec, as_spec
from botorch_ptr.variables import Choices, Fidelity, Range, Variable

_MULTIVARIATE_DRAWS = 4096


def revise(
    question: Question,
    specs: Mapping[str, Any],
    environment: Any,
    goal: Goal | None,
    rho: Any,
    derived: Any = None,
) -> Question:
    """Replace specs, parts of the environment and derived quantities by name. None drops one."""
    merged = {**question.specs, **dict(_items("specs", specs))}
    kept = read_specs({name: spec for name, spec in merged.items() if spec is not None})
    new = [] if environment is None else read_sources(environment)
    replaced = {name for source in new for name in source.variables}
    for name in replaced - question.conditions.varying.keys():
        hint = nearest_hint(name, question.conditions.varying)
        raise InputError(f"{name!r} is not a variable of the environment. {hint}")
    old = [item for item in question.conditions.sources if not replaced & item.variables.keys()]
    order = list(question.conditions.variables)
    sources = sorted([*old, *new], key=lambda source: min(map(order.index, source.variables)))
    conditions = replace(question.conditions, sources=sources)
    conditions = conditions if rho is None else replace(conditions, rho=read_rho(rho))
    designs, derivations = question.designs, question.derived
    if derived is not None:
        merged = {**derivations.given, **dict(_items("derived", derived))}
        derivations = read_derived({n: own for n, own in merged.items() if own}, question.variables)
        designs = read_designs(
            designs.variables, [c.text for c in designs.constraints], derivations
        )
    # Until the outcomes are known, one with scatter must stand in for an empty environment.
    still = [name for name in question.declared.scatter if name in kept or derivations.given]
    declared = Declarations(scatter=[] if conditions.parts else still)
    revised = Question(
        designs,
        conditions,
        kept,
        goal or question.goal,
        {},
        declared,
        derivations,
        question.run_cost,
    )
    # What was declared for a spec that stays must not be dropped in silence.
    names = {*revised.outcomes, *revised.specs}
    declared = question.declared.only(names, revised.reported)
    if revised.calls_a_function:
        declared = replace(declared, codes=question.declared.codes)
    return replace(
        revised,
        noise={name: own for name, own in question.noise.items() if name in names},
        declared=declared,
        units={name: own for name, own in question.units.items() if name in revised.quantities},
    )


def redeclare(question: Question, kinds: Any, scatter: Any, codes: Any, depends: Any) -> Question:
    """Replace those of a question's declarations that are given."""
    names = None if scatter is None else _names("scatter", scatter)
    return replace(question, declared=question.declared.revised(kinds, names, codes, depends))


def read_question(
    design: Any, conditions: Conditions, specs: Any, goal: Goal, options: Mapping[str, Any]
) -> Question:
    """Join a study's arguments. `options` holds the others, by their names."""
    own = {name: _range_or_choices(name, item) for name, item in _items("design", design)}
    variables = own | conditions.variables
    derived, scatter = read_derived(options.get("derived"), variables), options.get("scatter")
    declared = read_declarations(
        options.get("kinds"),
        _names("scatter", scatter),
        options.get("codes"),
        options.get("depends"),
    )
    designs = read_designs(own, options.get("constraints"), derived)
    question = Question(
        designs, conditions, read_specs(specs), goal, {}, declared, derived, options.get("run_cost")
    )
    noise = read_noise(options.get("noise"), question.judged)
    return replace(question, noise=noise, units=_units(options.get("units"), question.quantities))


def read_designs(
    design: Any, constraints: Any, derived: Derivations = NO_DERIVATIONS
) -> DesignSpace:
    """Read a study's `design` and `constraints` arguments."""
    variables = {name: _range_or_choices(name, item) for name, item in _items("design", design)}
    texts = _names("constraints", constraints)
    checked = [parse_constraint(text, variables, derived.formulas) for text in texts]
    space = DesignSpace(variables, checked, rounds=True)
    if checked:
        space.sample(1, seed=0)  # Refuses constraints that no design meets.
    return space


def read_sources(environment: Any) -> list[Source]:
    """Read a study's `environment` argument."""
    if isinstance(environment, pd.DataFrame):
        return [_table(environment)]
    return [_source(name, given) for name, given in _items("environment", environment)]


def read_conditions(
    environment: Any, limits: Any, observed: Any, tolerances: Any, rho: Any, fidelity: Any
) -> Conditions:
    """Read a study's arguments of these names."""
    deviations = {}
    for name, given in _items("tolerances", tolerances or {}):
        relative = isinstance(given, Relative)
        with about(f"The tolerance of {name!r}"):
            variable = _distribution(given.distribution if relative else given)
            if variable.categories:
                raise InputError("It must be a distribution of numbers.")
        deviations[name] = Tolerance(variable, relative)
    reach = {name: _range_or_choices(name, item) for name, item in _items("limits", limits or {})}
    versions = {}
    for name, given in _items("fidelity", {} if fidelity is None else fidelity):
        with about(f"The fidelity {name!r}"):
            versions[name] = given if isinstance(given, Fidelity) else Fidelity(given)
    sources, names = read_sources(environment), _names("observed", observed)
    return Conditions(sources, reach, names, deviations, read_rho(rho), versions)


def read_specs(specs: Any) -> dict[str, Spec]:
    """Read a study's `specs` argument."""
    checked = {}
    for name, given in _items("specs", specs):
        with about(f"The spec on {name!r}"):
            checked[name] = as_spec(given)
    return checked


def read_noise(noise: Any, outcomes: Sequence[str]) -> dict[str, float]:
    """Read a study's `noise` argument: None, one standard deviation, or one for each outcome."""
    each = noise if isinstance(noise, Mapping) else dict.fromkeys(outcomes, noise)
    return {
        name: as_number(f"The noise of {name!r}", deviation, minimum=0)
        for name, deviation in each.items()
        if deviation is not None
    }


def _units(units: Any, known: Sequence[str]) -> dict[str, str]:
    for name, unit in _items("units", units := {} if units is None else units):
        if name not in known:
            hint = nearest_hint(name, known)
            raise InputError(f"units names {name!r}, which is no variable or outcome here. {hint}")
        if not isinstance(unit, str):
            raise InputError(f'The unit of {name!r} must be text such as "mm", not {unit!r}.')
    return dict(units)


def _source(name: Any, given: Any) -> Source:
    if isinstance(given, Source):
        return given
    with about(f"Variable {name!r}"):
        if isinstance(given, pd.DataFrame):
            if not isinstance(name, tuple) or not set(name) <= set(given):
                raise InputError("The key of a table must be a tuple of its column names.")
            return _table(given[list(name)])
        if isinstance(given, pd.Series):
            return Table({name: given.tolist()})
        names = name if isinstance(name, tuple) else (name,)
        if (copula := as_copula(given)) is not None:
            marginals = [_distribution(marginal) for marginal in copula.marginals]
            return Joined(names, GaussianCopula(marginals, copula.correlation, copula.df))
        if (draws := draws_of(given, _MULTIVARIATE_DRAWS, seed=0)) is None:
            return Single(name, _distribution(given))
        if len(names) != draws.shape[1]:
            raise InputError(f"It has {draws.shape[1]} variables. Give a tuple of that many names.")
        return Table(dict(zip(names, draws.T.tolist(), strict=True)))


def _distribution(given: Any) -> Variable:
    if isinstance(given, Fidelity):
        raise InputError("A Fidelity belongs in the argument fidelity. Move it there.")
    if (variable := as_variable(given) or as_distribution(given)) is None:
        raise InputError(
            f"{given!r} is not a distribution. Give a scipy one such as scipy.stats.norm(0, 1), a "
            "(lower, upper) range, a list of values, or a dict of values and weights."
        )
    return variable


def _table(frame: pd.DataFrame) -> Table:
    if frame.columns.has_duplicates:
        raise InputError("The table of conditions has two columns of one name. Rename one.")
    return Table({name: frame[name].tolist() for name in frame})


def _range_or_choices(name: str, given: Any) -> Range | Choices:
    with about(f"Variable {name!r}"):
        variable = as_variable(given)
        if not isinstance(variable, Range | Choices) or getattr(variable, "weights", None):
            raise InputError(
                f"Give a (lower, upper) range or a list of choices here, not {given!r}. "
                "Distributions and weights belong in the environment."
            )
        return variable


def _items(argument: str, given: Any) -> Any:
    if not isinstance(given, Mapping):
        raise InputError(f"{argument} must be a dict by name, not a {type(given).__name__}.")
    return given.items()


def _names(argument: str, given: Any) -> list[str]:
    names = [given] if isinstance(given, str) else given or []
    if not isinstance(names, list | tuple | set) or not all(isinstance(n, str) for n in names):
        raise InputError(f"{argument} must be a list of strings, not {given!r}.")
    return sorted(names) if isinstance(names, set) else list(names)
