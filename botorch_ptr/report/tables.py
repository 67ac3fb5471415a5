"""The report's tables, as text."""

import math
import reprlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from botorch_ptr.measure.estimate import Interval
from botorch_ptr.measure.weighted import BORROWED
from botorch_ptr.policies.answers import AcceptableRanges
from botorch_ptr.problem.question import Question
from botorch_ptr.report import wording
from botorch_ptr.report.wording import amount, listing, span
from botorch_ptr.specs import Spec
from botorch_ptr.study.answers import Answer, describe_probability
from botorch_ptr.study.costs import costs
from botorch_ptr.study.study import Study
from botorch_ptr.study.verification import Verification, WeightedVerification, describe_interval
from botorch_ptr.variables import Choices, Range, Value, deviation_of, to_columns

_MOST_NUMBERS_LISTED = 8


@dataclass(frozen=True)
class Table:
    """Each row starts with its own heading."""

    columns: Sequence[str]
    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Candidate:
    """A design under review, with predictions of its outcomes."""

    title: str
    answer: Answer
    outcomes: pd.DataFrame


def candidate(study: Study, title: str, design: Mapping[str, Value]) -> Candidate:
    """Any design, as the recommended one is described."""
    row, specs = study.predict([design]).iloc[0], study.question.specs
    each = {name: float(row.get(f"probability_{name}", row["probability"])) for name in specs}
    fit, cost = study.search_state().fit, None
    if study.question.cost is not None:
        cost = float(costs(fit, fit.features(to_columns([design], list(design)))))
    interval = Interval(float(row["lower"]), float(row["upper"]))
    answer = Answer(dict(design), float(row["probability"]), interval, each, cost)
    return Candidate(title, answer, study.sample_outcomes(design))


def settings(
    question: Question, candidates: Sequence[Candidate], ranges: AcceptableRanges | None
) -> Table:
    rows, ours = [], candidates[0].answer.design
    for name, variable in question.designs.variables.items():
        unit = question.units.get(name, "")
        row = [name, *(amount(own.answer.design[name], unit, 15) for own in candidates)]
        if ranges:
            own = ranges.ranges[name]
            is_listed = isinstance(own, list)
            text = _choices(own, variable, unit) if is_listed else span(own[0], own[1], unit, 15)
            row.append(text + ", as the balance" * (name in ranges.balance))
        rows.append([*row, wording.allowed(variable, unit)])
    blank, unit = [""] * (1 + bool(ranges)), question.units.get("cost", "")
    if candidates[0].answer.cost is not None and ours:
        rows.append(["Cost", *(amount(own.answer.cost, unit, 5) for own in candidates), *blank])
    broken = [listing(question.broken_constraints(own.answer.design)) for own in candidates]
    if any(broken):
        rows.append(["Constraints that it breaks", *(own or "None" for own in broken), *blank])
    titles = [own.title for own in candidates]
    return Table(["Setting", *titles, *["Acceptable range"] * bool(ranges), "Searched"], rows)


def evidence(
    question: Question, candidates: Sequence[Candidate], results: Sequence[Verification]
) -> Table:
    """What the model says of each design, and what fresh runs say."""
    rows, has_doubt = [], bool(question.conditions.rho)
    for own in candidates:
        found = describe_probability(own.answer.probability, own.answer.interval)
        rows.append(
            [own.title, "The model", found.capitalize() + ", in the worst case" * has_doubt, ""]
        )
        for result in (result for result in results if result.design == own.answer.design):
            source, found, verdict = _checked(result)
            found += ", under the distribution as it is given" * has_doubt
            found += f". {result.caveat}" if isinstance(result, WeightedVerification) else ""
            notes = " ".join(result.notes)
            found = f"{found.removesuffix('.')}. {notes}" if notes else found
            rows.append([own.title, source, found, verdict])
            for name, part in result.specs.items():
                rows.append(["", f"The same runs, for {name} alone", *_checked(part)[1:]])
    columns = ["Design", "Source", "Meeting every spec, with a 95% interval", "The claim"]
    width = len(columns) - (not any(row[-1] for row in rows))
    return Table(columns[:width], [row[:width] for row in rows])


def margins(question: Question, candidates: Sequence[Candidate]) -> Table:
    rows = []
    for name, spec in question.specs.items():
        unit = question.units.get(name, "")
        for number, own in enumerate(candidates):
            head = ["", ""] if number else [name, wording.limits(spec, unit)]
            missed = _chance(1 - question.conditions.rho / 2 - own.answer.spec_probabilities[name])
            spread = _spread(own.outcomes[name].to_numpy(), spec, unit)
            rows.append([*head, *[own.title] * (len(candidates) > 1), *spread, missed])
    design = ["Design"] * (len(candidates) > 1)
    return Table(
        ["Outcome", "Must be", *design, "Median", "98% lie in", "Margin", "Missed in"], rows
    )


def modes(question: Question, found: pd.DataFrame) -> Table:
    units = {
        deviation_of(n): question.units.get(n, "")
        for n, own in question.conditions.tolerances.items()
        if not own.relative
    }
    units |= question.units

    def causes(
        failing: Mapping[str, Value], usual: Mapping[str, Value], shares: Mapping[str, float]
    ) -> Iterator[str]:
        for name, value in failing.items():
            unit = units.get(name, "")
            if name in shares:
                share = f" (in {shares[name]:.0%} of these)" * (shares[name] < 0.995)
                yield f"{name} is {amount(value)}{share}"
            else:
                side = "high" if float(value) > float(usual[name]) else "low"
                gap = abs(float(value) - float(usual[name]))
                there, typical = (_to_scale(own, gap, unit) for own in (value, usual[name]))
                yield f"{name} is {side} (about {there}, against {typical})"

    rows = [
        [str(spec), _chance(chance), listing(list(causes(*own))) or "No one condition stands out"]
        for spec, chance, *own in found.itertuples(index=False)
    ]
    return Table(["Spec that is missed", "How often", "When"], rows)


def runs(question: Question, table: pd.DataFrame) -> Table:
    columns = [question.with_unit(str(name)) for name in table]
    return Table(columns, [list(map(_cell, row)) for row in table.itertuples(index=False)])


def _checked(result: Verification) -> list[str]:
    if isinstance(result, WeightedVerification):
        source = f"{result.runs} importance-sampled runs"
        ends = result.failure_probability, *result.failure_interval
        found = "Failure probability {:.2e} ({:.2e} to {:.2e})".format(*ends)
        found += ", from degenerate weights" * result.degenerate
        found += f". This {BORROWED}" * result.failures.is_borrowed
    else:
        source = f"{result.runs} random runs, of which {result.passes} passed"
        found = " ".join(describe_interval(result.interval)).capitalize()
    source += f", and {result.without_result}" * bool(result.unknown)
    claims = [own for own in (result.stated, result) if own and (own.alpha or own.specs)]
    return [source, found, ". ".join(map(_verdict, claims))]


def _verdict(result: Verification) -> str:
    verdict = "Confirmed" if result.confirmed else "Refuted" if result.refuted else "Open"
    return verdict + ("" if result.alpha is None else f": {result.alpha:.15g}")


def _choices(values: Sequence[Value], variable: Range | Choices, unit: str) -> str:
    """Allowed numbers have no gaps, so a long list of them is given by its ends."""
    if len(values) > _MOST_NUMBERS_LISTED and not variable.categories:
        return f"the listed values from {span(min(values), max(values), unit, 15)}"
    return listing([amount(value, unit, 15) for value in values], "or", most=len(values))


def _spread(values: np.ndarray, spec: Spec, unit: str) -> list[str]:
    """The median, the central range, and the median's distance inside the nearer limit."""
    if not len(values := values[np.isfinite(values)]):
        return ["", "", ""]
    low, below, median, above, high = np.quantile(
        values, [0.01, 0.1587, 0.5, 0.8413, 0.99]
    ).tolist()
    # In the spread on each limit's own side, since an outcome may be skewed.
    sides = (median - spec.limits[0], median - below), (spec.limits[1] - median, above - median)
    counted = [(gap / size if size > 0 else math.inf, gap) for gap, size in sides if gap < math.inf]
    deviations, gap = min(counted)
    margin = _to_scale(gap, abs(gap), unit) + f" ({deviations:.1f} σ)" * (abs(deviations) < 100)
    scale = high - low or abs(median) or 1
    low, median, high = (_rounded(value, scale) for value in (low, median, high))
    return [amount(median, unit, 15), span(low, high, unit, 15), margin]


def _to_scale(value: Any, scale: float, unit: str) -> str:
    return amount(_rounded(value, scale) if isinstance(value, float) and scale else value, unit, 15)


def _rounded(value: float, scale: float) -> float:
    """A value, as finely as three digits of `scale` give it."""
    return round(value, 2 - math.floor(math.log10(scale))) + 0.0


def _chance(probability: float) -> str:
    if probability < 1e-9:
        return "under 1e-09"
    return f"{probability:.1e}" if probability < 1e-3 else f"{100 * probability:.3g}%"


def _cell(value: Any) -> str:
    if isinstance(value, list | dict):
        return reprlib.repr(value)
    return (
        ""
        if pd.isna(value)
        else amount(value, digits=8)
        if isinstance(value, float)
        else str(value)
    )
