"""What a study's verifications mean for its answers."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from botorch_ptr.goals import Requirement
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial
from botorch_ptr.study.random_runs import all_series, claims_since_the_search
from botorch_ptr.study.verification import Verification, summarize
from botorch_ptr.tuning import ANSWERING
from botorch_ptr.variables import Value


def verifications(question: Question, trials: Sequence[Trial]) -> list[Verification]:
    """The result for each design that was verified under this p(w). The latest is the last."""
    results = []
    for series in all_series(question, trials):
        result = summarize(question, series, trials, question.requirements, ANSWERING.level)
        if (alpha := series.stated_alpha(trials)) is not None and alpha != result.alpha:
            claim = [(list(question.specs), alpha)]
            stated = summarize(question, series, trials, claim, ANSWERING.level)
            result = replace(result, stated=stated)
        results.append(result)
    return results


def is_refuted(design: Mapping[str, Value], results: Sequence[Verification]) -> bool:
    """Whether fresh runs have shown that a design misses the goal's α."""
    return any(own.refuted and own.design == design for own in results)


def held_design(
    question: Question, trials: Sequence[Trial], results: Sequence[Verification]
) -> dict[str, Value] | None:
    """The recommended design that is being verified, unless that refutes α or its own interval."""
    marks = claims_since_the_search(question, trials)
    for design in {repr(mark["design"]): mark["design"] for mark in marks}.values():
        claimed = max(mark["claimed"] for mark in marks if mark["design"] == design)
        own = (result for result in results if result.design == design)
        if not any(result.refuted or result.interval.upper < claimed for result in own):
            return dict(design)
    return None


def refuted_designs(
    question: Question, trials: Sequence[Trial], claims: Sequence[Requirement]
) -> list[dict[str, Value]]:
    """The designs that fresh runs have shown to miss one of some claims."""
    return [
        series.design
        for series in all_series(question, trials)
        if summarize(question, series, trials, claims, ANSWERING.level).refuted
    ]
