"""The answer in sentences, and as plain data."""

import math
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from typing import Any

import pandas as pd

from botorch_ptr.errors import DetectionWarning, StudyWarning
from botorch_ptr.goals import FindDesignSpace
from botorch_ptr.policies.answers import Precision
from botorch_ptr.study.answers import Answer, describe_design, describe_probability
from botorch_ptr.study.study import Study
from botorch_ptr.study.verification import Verification, verifications

# More runs are advised until the precision is this share of the failures, or this small.
_SHARE_OF_FAILURES, _GOOD_ENOUGH, _UNDECIDED = 0.5, 0.02, 0.05
_OF_A_VERIFICATION = "method", "probability", "failure_probability", "failure_interval", "caveat"


@dataclass(frozen=True)
class Summary:
    """`designs` is the design space, if that is the goal."""

    answer: Answer
    precision: Precision
    designs: pd.DataFrame | None
    verification: Verification | None
    warnings: list[str]
    runs: dict[str, int]
    sentences: list[str]
    more_runs_advised: bool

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
                "verification": self.verification,
                "runs": self.runs,
                "warnings": self.warnings,
            }
        )


def summarize_study(study: Study) -> Summary:
    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        answer, precision, trials = study.recommend(), study.precision(), study.trials
        designs = study.design_space() if isinstance(study.question.goal, FindDesignSpace) else None
    doubts = list(dict.fromkeys(str(w.message) for w in caught or () if w.category is StudyWarning))
    notes = dict.fromkeys(str(w.message) for w in caught or () if w.category is DetectionWarning)
    target = _GOOD_ENOUGH if designs is None else _UNDECIDED
    if answer.meets_alpha is None:
        target = min(target, max(_SHARE_OF_FAILURES * answer.failure_interval.upper, 1e-9))
    more = precision.value > target or bool(doubts)
    verification = [None, *verifications(study.question, trials)][-1]
    advice = "More runs are advised." if more else "More runs would change the answer little."
    sentences = [*_findings(study, answer, designs), f"{precision} {advice}", *notes]
    sentences += [] if verification is None else [f"Checked without the model: {verification}"]
    runs = dict(Counter(t.status if t.purpose == "search" else "verify" for t in trials))
    return Summary(answer, precision, designs, verification, doubts, runs, sentences, more)


def _findings(study: Study, answer: Answer, designs: pd.DataFrame | None) -> list[str]:
    design = describe_design(answer.design)
    chance = describe_probability(answer.probability, answer.interval).replace(
        "(", "(95% interval "
    )
    worst = " in the worst case" if study.question.conditions.rho else ""
    if not design:
        findings = [f"The specs are met with {chance}{worst}."]
    elif answer.cost is None:
        findings = [f"The most reliable design is {design}, with {chance}{worst}."]
    elif answer.meets_alpha:
        findings = [
            f"The cheapest reliable design is {design}. "
            f"It costs {answer.cost:.5g}, with {chance}{worst}."
        ]
    else:
        findings = [
            "No design is known to be reliable enough. "
            f"The nearest is {design}, with {chance}{worst}."
        ]
    if designs is not None and design:
        share, ((_, alpha),) = (designs["verdict"] == "pass").mean(), study.question.requirements
        findings.insert(
            0,
            f"{share:.0%} of the designs are known to meet the specs with probability {alpha:g}.",
        )
    if len(own := answer.spec_probabilities) > 1:
        each = ", ".join(f"{name} {p:.{3 if p < 0.999 else 6}f}" for name, p in own.items())
        findings.append(
            f"The spec on {min(own, key=own.__getitem__)} limits it most. Each alone: {each}."
        )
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
