"""A question as plain data, in the one vocabulary that study files and problem files share."""

import math
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from botorch_ptr.environment.copula import GaussianCopula
from botorch_ptr.environment.points import Relative
from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.goals import (
    FindAcceptableRanges,
    FindDesignSpace,
    Goal,
    MaximizeProbability,
    MinimizeCost,
)
from botorch_ptr.problem.arguments import read_conditions, read_question
from botorch_ptr.problem.distributions import Distribution, Tabulated
from botorch_ptr.problem.goals import cost_not_given
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.sources import Joined, Single, Source, Table
from botorch_ptr.specs import Above, Below, Between, Spec
from botorch_ptr.variables import Choices, Fidelity, Range, Variable

SECTIONS = ("specs",)
OPTIONAL_SECTIONS = (
    "design",
    "environment",
    "goal",
    "constraints",
    "limits",
    "observed",
    "noise",
    "tolerances",
    "rho",
    "kinds",
    "scatter",
    "codes",
    "derived",
    "depends",
    "fidelity",
    "run_cost",
    "units",
)
_GOALS: dict[str, Any] = {
    "maximize": MaximizeProbability,
    "acceptable-ranges": FindAcceptableRanges,
    "design-space": FindDesignSpace,
    "minimize-cost": MinimizeCost,
}


def describe(question: Question) -> dict[str, Any]:
    """Write a question as dicts, lists, strings and numbers."""
    designs, conditions = question.designs, question.conditions
    fidelity = {
        name: {"values": list(own.values), "costs": list(own.costs)}
        for name, own in conditions.fidelity.items()
    }
    optional = {"fidelity": fidelity, "run_cost": question.run_cost, "units": dict(question.units)}
    return {
        "design": {name: _variable(item) for name, item in designs.variables.items()},
        "environment": dict(map(_source, conditions.sources)),
        "specs": {name: _spec(spec) for name, spec in question.specs.items()},
        "goal": _goal(question.goal),
        "constraints": [constraint.text for constraint in designs.constraints],
        "limits": {name: _variable(item) for name, item in conditions.limits.items()},
        "observed": list(conditions.observed),
        "noise": dict(question.noise),
        "tolerances": {
            name: _variable(variable) | {"relative": relative}
            for name, (variable, relative) in conditions.tolerances.items()
        },
        "rho": conditions.rho,
        **question.declared.describe(),
        **question.derived.describe(),
        **{name: section for name, section in optional.items() if section},
    }


def parse(description: Any) -> Question:
    """Read what `describe` wrote, or what a user wrote in its form."""
    given = require_keys(description, SECTIONS, OPTIONAL_SECTIONS)
    design, limits = (_each(given, key, _parse_variable) for key in ("design", "limits"))
    environment = _each(given, "environment", _parse_source)
    specs = _each(given, "specs", _parse_spec)
    with about("goal"):
        goal = _parse_goal(given.get("goal", {}))
    conditions = read_conditions(
        environment,
        limits,
        given.get("observed"),
        _each(given, "tolerances", _parse_tolerance),
        given.get("rho", 0),
        _each(given, "fidelity", _parse_fidelity),
    )
    return read_question(design, conditions, specs, goal, given)


def require_keys(
    given: Any, required: Collection[str], optional: Collection[str] = ()
) -> Mapping[str, Any]:
    """Refuse anything but a table that has the required keys, and no unknown ones."""
    known = [*required, *optional]
    if not isinstance(given, Mapping):
        raise InputError(f"Expected a table with keys such as {known[0]}, but found {given!r}.")
    for key in given:
        if key not in known:
            raise InputError(f"{key!r} is not a known key. {nearest_hint(key, known)}")
    for key in required:
        if key not in given:
            raise InputError(f"{key!r} is missing. Add it.")
    return given


def _each(given: Mapping[str, Any], section: str, read: Any) -> dict[str, Any]:
    entries, parsed = given.get(section, {}), {}
    if not isinstance(entries, Mapping):
        raise InputError(f"{section} must be a table with an entry for each name.")
    for name, entry in entries.items():
        with about(f"{section}.{name}"):
            parsed[name] = read(entry)
    return parsed


def _variable(variable: Variable) -> dict[str, Any]:
    match variable:
        case Range(lower, upper, log, integer):
            flags = {"log": log, "integer": integer, "step": variable.step}
            return {"min": lower, "max": upper} | {key: on for key, on in flags.items() if on}
        case Choices(values, weights):
            return {"values": list(values)} | ({"weights": list(weights)} if weights else {})
        case Distribution(family, parameters):
            stored = {key: v if math.isfinite(v) else str(v) for key, v in parameters.items()}
            return {"distribution": family, **stored}
    assert isinstance(variable, Tabulated)
    return {"levels": list(variable.levels), "quantiles": list(variable.quantiles)}


def _parse_variable(entry: Any) -> Variable:
    keys = ["min", "max", "log", "integer", "step", "values", "weights", "distribution"]
    if isinstance(entry, Mapping) and "distribution" in entry:
        parameters = {key: value for key, value in entry.items() if key != "distribution"}
        return Distribution(entry["distribution"], parameters)
    if isinstance(entry, Mapping) and "quantiles" in entry:
        require_keys(entry, ["levels", "quantiles"])
        return Tabulated(_list(entry, "levels"), _list(entry, "quantiles"))
    if require_keys(entry, (), keys).keys() & {"values", "weights"}:
        require_keys(entry, ["values"], ["weights"])
        weights = _list(entry, "weights") if "weights" in entry else None
        return Choices(_list(entry, "values"), weights)
    require_keys(entry, ["min", "max"], ["log", "integer", "step"])
    flags = entry.get("log", False), entry.get("integer", False)
    return Range(entry["min"], entry["max"], *flags, step=entry.get("step"))


def _source(source: Source) -> tuple[str, dict[str, Any]]:
    if isinstance(source, Single):
        return source.name, _variable(source.variable)
    if isinstance(source, Joined):
        copula, marginals = source.copula, {n: _variable(v) for n, v in source.variables.items()}
        joined = {"marginals": marginals, "correlation": copula.correlation.tolist()}
        return ", ".join(marginals), joined | ({"df": copula.df} if copula.df else {})
    assert isinstance(source, Table)
    return ", ".join(source.variables), {"table": source.columns}


def _parse_source(entry: Any) -> Source | Variable:
    if isinstance(entry, Mapping) and "table" in entry:
        columns = require_keys(entry, ["table"])["table"]
        if not isinstance(columns, Mapping):
            raise InputError("A table must give a list of values for each name.")
        return Table({name: _list(columns, name) for name in columns})
    if isinstance(entry, Mapping) and entry.keys() & {"marginals", "correlation"}:
        require_keys(entry, ["marginals", "correlation"], ["df"])
        marginals = _each(entry, "marginals", _parse_variable)
        copula = GaussianCopula(list(marginals.values()), entry["correlation"], entry.get("df"))
        return Joined(list(marginals), copula)
    return _parse_variable(entry)


def _parse_tolerance(entry: Any) -> Variable | Relative:
    if not isinstance(entry, Mapping) or not isinstance(entry.get("relative", False), bool):
        raise InputError("Expected a table with a distribution, and relative = true or false.")
    variable = _parse_variable({key: value for key, value in entry.items() if key != "relative"})
    return Relative(variable) if entry.get("relative") else variable


def _parse_fidelity(entry: Any) -> Fidelity:
    if not isinstance(entry, Mapping) or not any(isinstance(own, list) for own in entry.values()):
        return Fidelity(entry)
    values, costs = (
        _list(require_keys(entry, ["values", "costs"]), k) for k in ("values", "costs")
    )
    if len(Choices(values).values) != len(costs):
        raise InputError("Give one cost for each of the values.")
    return Fidelity(dict(zip(values, costs, strict=True)))


def _spec(spec: Spec) -> dict[str, float]:
    limits = zip(("above", "below"), spec.limits, strict=True)
    return {side: limit for side, limit in limits if abs(limit) < float("inf")}


def _parse_spec(entry: Any) -> Spec:
    if not require_keys(entry, (), ["above", "below"]):
        raise InputError("A spec needs above, below, or both.")
    if len(entry) == 2:
        return Between(entry["above"], entry["below"])
    return Above(entry["above"]) if "above" in entry else Below(entry["below"])


def _goal(goal: Goal) -> dict[str, Any]:
    values = {key: None if callable(value) else value for key, value in vars(goal).items()}
    return {"kind": next(kind for kind in _GOALS if isinstance(goal, _GOALS[kind])), **values}


def _parse_goal(entry: Any) -> Goal:
    kind = require_keys(entry, (), ["kind", "alpha", "cost"]).get("kind", "maximize")
    if not isinstance(kind, str) or kind not in _GOALS:
        raise InputError(f"{kind!r} is not a kind of goal. {nearest_hint(kind, _GOALS)}")
    needed = [field.name for field in fields(_GOALS[kind])]
    for key in entry.keys() - {"kind", *needed}:
        raise InputError(
            f"{key} has no meaning for kind = {kind!r}. Remove it, or change the kind."
        )
    require_keys(entry, needed, ["kind"])
    given = {key: entry[key] for key in needed}
    return _GOALS[kind](
        **given | ({"cost": cost_not_given} if given.get("cost", "") is None else {})
    )


def _list(entry: Mapping[str, Any], key: str) -> tuple[Any, ...]:
    if not isinstance(entry[key], list | tuple):
        raise InputError(f"{key} must be a list, such as [1, 2], not {entry[key]!r}.")
    return tuple(entry[key])
