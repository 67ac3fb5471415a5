"""The answer in sentences, and as plain data."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import numpy as np
import pandas as pd

from botorch_ptr.errors import DetectionWarning, StudyWarning
from botorch_ptr.goals import FindAcceptableRanges, FindDesignSpace
from botorch_ptr.policies.answers import AcceptableRanges, Precision
from botorch_ptr.problem.decoding import decoded
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import BROKEN
from botorch_ptr.report.wording import amount, listing
from botorch_ptr.study.answers import Answer, describe_design, describe_probability
from botorch_ptr.study.evidence import held_design, is_refuted, verifications
from botorch_ptr.study.study import Study
from botorch_ptr.study.verification import Verification
from botorch_ptr.variables import Range, Value, to_columns

# More runs are advised until the precision is this share of the failures, or this small.
_SHARE_OF_FAILURES, _GOOD_ENOUGH, _UNDECIDED, _LACKING = 0.5, 0.02, 0.05, 0.15
# A design lies on a bound or a constraint within this share of the ranges.
_NEAR = 1e-3
_OF_A_VERIFICATION = "method", "probability", "failure_probability", "failure_interval", "caveat"


@dataclass(frozen=True)
class Summary:
    """`designs` is the design space and `ranges` the largest box, if that is the goal."""

    answer: Answer
    precision: Precision
    designs: pd.DataFrame | None
    verification: Verification | None
    warnings: list[str]
    runs: dict[str, int]
    sentences: list[str]
    more_runs_advised: bool
    about_runs: str = ""
    ranges: AcceptableRanges | None = None
    verifications: Sequence[Verification] = ()

    def to_json(self) -> dict[str, Any]:
        shares = (
            None if self.designs is None else self.designs["verdict"].value_counts(normalize=True)
        )
        return plain(self.answer) | plain(
            {
                "failure_probability": self.answer.failure_probability,
                "precision": self.precision.value,
                "more_runs_advised": self.more_runs_advised,
                "design_space": None if shares is None else shares.to_dict(),
                "ranges": None if self.ranges is None else self.ranges.ranges,
                "verification": self.verification,
                "verifications": self.verifications,
                "runs": self.runs,
                "warnings": self.warnings,
            }
        )


def summarize_study(study: Study) -> Summary:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        answer, precision, trials = study.recommend(), study.precision(), study.trials
        goal, has_design = study.question.goal, bool(answer.design)
        seeks_box = isinstance(goal, FindAcceptableRanges) and has_design
        ranges = study.acceptable_ranges() if seeks_box else None
        maps = isinstance(goal, FindDesignSpace) and not seeks_box
        designs = study.design_space() if maps else None
    doubts = list(dict.fromkeys(str(w.message) for w in caught or () if w.category is StudyWarning))
    notes = dict.fromkeys(str(w.message) for w in caught or () if w.category is DetectionWarning)
    target = _LACKING if seeks_box else _GOOD_ENOUGH if designs is None else _UNDECIDED
    if answer.meets_alpha is None:
        target = min(target, max(_SHARE_OF_FAILURES * answer.failure_interval.upper, 1e-9))
    more = precision.value > target or bool(doubts)
    verification = [None, *(results := verifications(study.question, trials))][-1]
    advice = "More runs are advised." if more else "More runs would change the answer little."
    sentences = [] if ranges is None else [_about_ranges(study.question, ranges)]
    sentences += [
        *_findings(study, answer, designs, results),
        *_edges(study.question, answer.design),
    ]
    sentences += [f"{precision} {advice}", *notes]
    shown = [own for own in results if own is verification or own.design == answer.design]
    sentences += [f"Checked with fresh runs: {_briefly(own, answer)}" for own in shown]
    about_runs, mishaps = _about_runs(study)
    sentences += [about_runs] * mishaps
    runs = dict(Counter(t.status if t.purpose == "search" else "verify" for t in trials))
    first = answer, precision, designs, verification, doubts, runs, sentences, more
    return Summary(*first, about_runs, ranges, results)


def _about_ranges(question: Question, ranges: AcceptableRanges) -> str:
    if not ranges:
        return str(ranges)
    ((_, alpha),), listed = question.requirements, ranges.in_words(question.units)
    return (
        f"The acceptable ranges are {listed}. With 95% confidence, all of these meet "
        f"the specs with a probability of at least {alpha:.15g}."
    )


def _briefly(result: Verification, answer: Answer) -> str:
    text = str(result)
    if result.design != answer.design:
        return f"{text} That is not the recommended design."
    return text.removeprefix(f"At {describe_design(result.design)}, ")


def _about_runs(study: Study) -> tuple[str, bool]:
    """A sentence that counts the runs, and whether any broke or crashed."""
    trials = [decoded(trial, study.question) for trial in study.trials]
    search = sum(trial.purpose == "search" for trial in trials)
    broken = sum(BROKEN in trial.outcomes.values() for trial in trials)
    crashed, pending = (sum(t.status == own for t in trials) for own in ("failed", "pending"))
    kinds = f" ({search} to search, {len(trials) - search} to verify)" * (search < len(trials))
    parts = [f"{broken or 'none'} broke", f"{crashed or 'none'} crashed or gave no result"]
    parts += [f"{pending} are still pending"] * bool(pending)
    return f"Of {len(trials)} runs{kinds}, {listing(parts)}.", broken + crashed > 0


def _edges(question: Question, design: Mapping[str, Value]) -> list[str]:
    """A sentence on the bounds and the constraints that a design lies on, if there are any."""
    variables, places = question.designs.variables, []
    for name, own in variables.items():
        if isinstance(own, Range):
            level, *ends = own.level(np.array([design[name], *own.ends], dtype=float))
            sides = zip(("lower", "upper"), ends, strict=True)
            places += [f"the {s} bound of {name}" for s, end in sides if abs(level - end) < _NEAR]
    table = to_columns([design], list(design))
    for constraint in (own for own in question.designs.constraints if not own.equality):
        slopes = constraint.slopes(table).items()
        reach = sum(np.abs(slope) * np.ptp(variables[name].ends) for name, slope in slopes)
        places += [f"the constraint {constraint.text}"] * bool(
            constraint.excess(table) >= -_NEAR * reach
        )
    return [f"It lies on {listing(places)}. A better design may lie beyond."] * bool(places)


def _findings(
    study: Study, answer: Answer, designs: pd.DataFrame | None, results: Sequence[Verification]
) -> list[str]:
    units = study.question.units
    design = ", ".join(f"{n} = {amount(v, units.get(n, ''), 15)}" for n, v in answer.design.items())
    chance = describe_probability(answer.probability, answer.interval).replace(
        "(", "(95% interval "
    )
    worst = " in the worst case" if study.question.conditions.rho else ""
    cost = "" if answer.cost is None else amount(answer.cost, units.get("cost", ""), 5)
    stated = f"{design}{f'. It costs {cost}' * bool(cost)}, with {chance}{worst}."
    superlative = "cheapest reliable" if cost else "most reliable"
    if is_refuted(answer.design, results):
        said = f"That answer is {stated if design else f'a {chance}{worst}.'}"
        findings = ["Fresh runs refute the model's answer.", said]
    elif not design:
        findings = [f"The specs are met with {chance}{worst}."]
    elif held_design(study.question, study.trials, results) is not None:
        # The model has learned from the fresh runs, and might now choose another design.
        findings = [f"The recommended design is {stated}"]
        findings[0] += " It is not known to be reliable enough." * (answer.meets_alpha is False)
        findings.append(
            f"The search for the {superlative} design chose it before its verification."
        )
    elif answer.meets_alpha is False:
        nearest = f"The nearest is {design}, with {chance}{worst}."
        findings = [f"No design is known to be reliable enough. {nearest}"]
    else:
        findings = [f"The {superlative} design is {stated}"]
    if designs is not None and design:
        share, ((_, alpha),) = (designs["verdict"] == "pass").mean(), study.question.requirements
        known = f"{share:.0%} of the designs are known to meet the specs"
        findings.insert(0, f"{known} with probability {alpha:.15g}.")
    if len(own := answer.spec_probabilities) > 1:
        each = ", ".join(f"{name} {p:.{3 if p < 0.999 else 6}f}" for name, p in own.items())
        allowed = {n: 1 - alpha for names, alpha in study.question.requirements for n in names}
        tightest = max(own, key=lambda name: (1 - own[name]) / allowed.get(name, 1.0))
        findings.append(f"The spec on {tightest} limits it most. Each alone: {each}.")
    return findings


def plain(value: Any) -> Any:
    """Results as the types that JSON has."""
    if is_dataclass(value):
        derived = _OF_A_VERIFICATION if isinstance(value, Verification) else ()
        extra = {name: getattr(value, name) for name in derived if hasattr(value, name)}
        return plain({field.name: getattr(value, field.name) for field in fields(value)} | extra)
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return list(map(plain, value))
    value = value.item() if hasattr(value, "item") else value
    return None if isinstance(value, float) and not math.isfinite(value) else value
