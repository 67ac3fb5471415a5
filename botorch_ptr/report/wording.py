"""A question's parts in plain words."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from botorch_ptr.goals import FindAcceptableRanges, FindDesignSpace, MinimizeCost
from botorch_ptr.kinds import Binary, Clipped, Count, Kind
from botorch_ptr.problem.distributions import Distribution
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.sources import Joined, Table
from botorch_ptr.specs import Spec
from botorch_ptr.variables import Choices, Range, Variable, legible

_MOST_LISTED = 24
_FAMILIES = {
    "lognorm": "Lognormal",
    "gumbel_r": "Gumbel",
    "gumbel_l": "Gumbel, of minima",
    "weibull_min": "Weibull",
    "truncnorm": "Truncated normal",
    "expon": "Exponential",
    "triang": "Triangular",
    "binom": "Binomial",
    "t": "Student's t",
}
_CODES = {"broken": "a broken part", "failed": "a crash", "missing": "not measured"}


def amount(value: Any, unit: str = "", digits: int = 4) -> str:
    """A value with its unit."""
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    text = legible(value, digits) if isinstance(value, float) else str(value)
    return f"{text}{unit}" if unit in ("", "°", "%") else f"{text} {unit}"


def span(lower: Any, upper: Any, unit: str = "", digits: int = 4) -> str:
    """Two ends, with as many more digits as it takes to tell them apart."""
    if lower == upper:
        return amount(lower, unit, digits)
    extra = math.floor(math.log10(max(abs(lower), abs(upper)) / abs(upper - lower)))
    digits = min(max(digits, extra + 2), 15)
    return f"{amount(lower, '', digits)} to {amount(upper, unit, digits)}"


def listing(words: Sequence[str], last: str = "and", most: int = _MOST_LISTED) -> str:
    if len(words) > most:
        return f"{', '.join(words[:most])}, and {len(words) - most:,} more"
    return f"{', '.join(words[:-1])} {last} {words[-1]}" if len(words) > 1 else "".join(words)


def limits(spec: Spec, unit: str = "") -> str:
    lower, upper = (float(limit) for limit in spec.limits)
    if math.isfinite(lower) and math.isfinite(upper):
        return f"between {amount(lower, '', 15)} and {amount(upper, unit, 15)}"
    side, limit = ("above", lower) if math.isfinite(lower) else ("below", upper)
    return f"{side} {amount(limit, unit, 15)}"


def allowed(variable: Range | Choices, unit: str = "") -> str:
    """The values that a setting may take."""
    if isinstance(variable, Choices):
        return listing([amount(value, unit, 15) for value in variable.values], "or")
    steps = f", in steps of {variable.step:g}" if variable.step else ", whole" * variable.integer
    return span(variable.lower, variable.upper, unit, 15) + steps


def goal(question: Question) -> str:
    own = question.goal
    if isinstance(own, MinimizeCost):
        each = [f"{names[0]} with {a:.15g}" for names, a in question.requirements]
        wanted = f"every spec with a probability of at least {question.requirements[0][1]:.15g}"
        if len(each) > 1:
            wanted = f"each spec with at least its own probability: {listing(each)}"
        cost = own.cost if isinstance(own.cost, str) else "a function of the design"
        return f"Find the cheapest design that meets {wanted}. The cost is {cost}."
    if isinstance(own, FindDesignSpace):
        what = "the widest ranges in which" if isinstance(own, FindAcceptableRanges) else "where"
        return (
            f"Find {what} designs meet every spec with a probability of at least {own.alpha:.15g}."
        )
    if not question.designs.variables:
        return "Find the probability that every spec is met."
    return "Find the design that is most likely to meet every spec."


def conditions(question: Question) -> list[tuple[str, str]]:
    """Names and how they vary. Those that vary alike share a row."""
    rows: dict[str, list[str]] = {}
    for source in question.conditions.sources:
        for name, variable in source.variables.items():
            text = _distribution(variable, question.units.get(name, ""), isinstance(source, Table))
            others = listing([own for own in source.variables if own != name])
            if isinstance(source, Table):
                together = f", together with {others}" if others else ""
                text += f" From {len(source.rows):,} observations{together}."
            elif isinstance(source, Joined):
                row = source.copula.correlation[list(source.variables).index(name)]
                pairs = zip(source.variables, row.tolist(), strict=True)
                each = [f"{own} ({r:.2g})" for own, r in pairs if r and own != name]
                text += f" Its normal score correlates with {listing(each)}." * bool(each)
            rows.setdefault(text, []).append(name)
    for name, (variable, is_relative) in question.conditions.tolerances.items():
        unit = "" if is_relative else question.units.get(name, "")
        how = "a share of its value" if is_relative else "an amount"
        text = f"As built, it is off by {how}. {_distribution(variable, unit, False)}"
        rows.setdefault(text, []).append(name)
    return [(", ".join(names), text) for text, names in rows.items()]


def assumptions(question: Question) -> Iterator[str]:
    """All else that the answer depends on, a sentence each."""
    varying, declared, units = question.conditions, question.declared, question.units
    if len(varying.parts) > 1:
        yield "The conditions vary independently of each other, unless the table says otherwise."
    for constraint in question.designs.constraints:
        yield f"Every design must meet {constraint.text}."
    for name, formula in question.derived.given.items():
        yield f"{name} is computed {'by a function' if callable(formula) else f'as {formula}'}."
    for name, limit in varying.limits.items():
        yield f"Runs were limited to {name} of {allowed(limit, units.get(name, ''))}."
    if varying.observed:
        yield f"Runs could record {listing(list(varying.observed))}, but not set it."
    if varying.rho:
        yield (
            "Probabilities are for the worst distribution of conditions that moves up to "
            f"{varying.rho / 2:.3g} of the probability elsewhere. The margins, the failure "
            "modes and the intervals of fresh runs are for the distribution as it is given."
        )
    for name, own in varying.fidelity.items():
        yield f"Runs used {name} {allowed(own)}. All results are about {own.top}."
    if exact := [name for name, deviation in question.noise.items() if not deviation]:
        yield f"There is no measurement noise in {listing(exact)}."
    for name, deviation in (item for item in question.noise.items() if item[1]):
        noise = amount(deviation, units.get(name, ""))
        yield f"{name} is measured with a standard deviation of {noise}."
    if declared.scatter:
        yield f"Repeats really differ in {listing(list(declared.scatter))}, which can fail a spec."
    if unstated := [n for n in question.judged if n not in {*exact, *declared.scatter}]:
        yield (
            f"Any noise in {listing(unstated)} is in the measurement, and fails no spec in the "
            "model. Fresh runs are judged as they were measured."
        )
    for name, kind in declared.kinds.items():
        yield f"{name} {_kind(kind)}."
    for name, codes in declared.codes.items():
        yield f"In {name}, {listing([f'{c:g} means {_CODES[m]}' for c, m in codes.items()])}."
    for name, inputs in declared.depends.items():
        yield f"{name} depends only on {listing(list(inputs))}."


def _distribution(variable: Variable, unit: str, is_observed: bool) -> str:
    if isinstance(variable, Choices) and (variable.categories or not is_observed):
        values, shares = variable.table
        if len(values) == 1:
            return f"Always {amount(values[0], unit, 15)}."
        if np.ptp(shares) == 0:
            return f"Equally often {allowed(variable, unit)}."
        each = [
            f"{amount(v, unit, 15)} in {100 * p:.3g}%" for v, p in zip(*variable.table, strict=True)
        ]
        return f"It is {listing(each)}."
    ends = variable.quantile(np.array([0.0, 0.01, 0.5, 0.99, 1.0])).astype(float).tolist()
    if isinstance(variable, Range):
        return f"Evenly spread{' in the logarithm' * variable.log}: {allowed(variable, unit)}."
    middle = f"median {amount(ends[2], unit)}, and 98% lie from {span(ends[1], ends[3], unit)}."
    if not isinstance(variable, Distribution):
        return f"It has the {middle}"
    given = {"loc": 0.0, "scale": 1.0} | dict(variable.parameters)
    if variable.family == "uniform":
        return f"Evenly spread: {span(given['loc'], given['loc'] + given['scale'], unit, 8)}."
    if variable.family == "norm":
        mean, deviation = (amount(float(given[key]), unit, 8) for key in ("loc", "scale"))
        return f"Normal, with mean {mean} and standard deviation {deviation}."
    exact = ", ".join(f"{key}={value:.8g}" for key, value in variable.parameters.items())
    name = _FAMILIES.get(variable.family, variable.family.capitalize())
    return f"{name}, with {middle} In SciPy it is {variable.family}({exact})."


def _kind(kind: Kind) -> str:
    least, greatest = kind.extent
    if isinstance(kind, Binary):
        return f"is either {least:g} or {greatest:g}"
    if isinstance(kind, Clipped):
        return f"is clipped at {listing([f'{end:g}' for end in kind.extent if math.isfinite(end)])}"
    return "is a count" if isinstance(kind, Count) else "is a continuous number"
