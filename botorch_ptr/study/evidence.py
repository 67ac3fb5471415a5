"""What a study's verifications mean for its answers."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace

from botorch_ptr.goals import Requirement
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial
from botorch_ptr.study.random_runs import all_series, claims_since_the_search
from botorch_ptr.study.verification import Verification, failed_runs, summarize
from botorch_ptr.tuning import ANSWERING, VERIFYING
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
        if not any(_falls_short(result, claimed) for result in own):
            return dict(design)
    return None


def _falls_short(result: Verification, claimed: float) -> bool:
    """Whether it refutes α, or lies below the lower end that the model claimed."""
    return result.refuted or result.interval.upper < claimed


def modelled(trials: Iterable[Trial]) -> Iterator[Trial]:
    """The search runs, and the first verification runs at each design."""
    seen = Counter[str]()
    for trial in trials:
        if trial.purpose != "search":
            seen[design := repr((trial.verifies or {}).get("design"))] += 1
            if seen[design] > VERIFYING.modelled_runs:
                continue
        yield trial


def failure_to_repeat(question: Question, trials: Sequence[Trial]) -> dict[str, Value] | None:
    """The next search run, if the model has not seen the failures that just refuted a claim.

    To model those runs themselves would bias it, since they are picked by their noise too.
    """
    since = next((i for i, own in enumerate(reversed(trials)) if own.purpose != "search"), None)
    if since is None or since >= VERIFYING.shown_failures or question.conditions.observed:
        return None
    last = trials[-1 - since]
    for series in (own for own in all_series(question, trials) if own.holds(last)):
        result = summarize(question, series, trials, question.requirements, ANSWERING.level)
        if _falls_short(result, series.mark.get("claimed", 0)):
            seen = {own.id for own in modelled(t for t in trials if t.status == "completed")}
            failures = failed_runs(question, series, trials)[: VERIFYING.shown_failures]
            unseen = [own.parameters for own in failures if own.id not in seen]
            return dict(unseen[since]) if since < len(unseen) else None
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
