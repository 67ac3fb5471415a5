"""One self-contained page that can lead a design review. It works offline and prints well."""

import hashlib
import json
import math
import os
import warnings
from collections.abc import Mapping
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
from tqdm.auto import tqdm

from botorch_ptr.checks import as_probability
from botorch_ptr.errors import InputError, about
from botorch_ptr.execution.progress import is_interactive
from botorch_ptr.files import replace_file
from botorch_ptr.goals import FindAcceptableRanges
from botorch_ptr.policies.answers import AcceptableRanges
from botorch_ptr.problem.trials import read_values, warn_of_other_units
from botorch_ptr.report import tables, wording
from botorch_ptr.report.figures import panels
from botorch_ptr.report.summary import Summary, summarize_study
from botorch_ptr.storage.records import trial_event
from botorch_ptr.study.answers import Answer
from botorch_ptr.study.study import Study

_MAX_LISTED_RUNS = 1000
# A larger table of runs is folded away, and is not printed.
_MOST_PRINTED = 100, 12


def write_report(
    study: Study,
    path: str | os.PathLike[str],
    summary: Summary | None = None,
    *,
    title: str | None = "Study",
    notes: str | None = None,
    baseline: Mapping[str, Any] | None = None,
    plots: bool = True,
    ranges: bool = True,
    alpha: float | None = None,
    progress: bool = False,
) -> None:
    """Write a study's answer, its evidence, margins, failure modes and assumptions as HTML.

    Args:
        notes: Your own text, which follows the answer. Like the title, it is shown as it is.
        baseline: A design to show beside the recommended one, such as today's.
        plots: Whether to draw any.
        ranges: Whether to search for acceptable ranges. They and the plots take most of the time.
        alpha: The level of the acceptable ranges. By default the goal's, or else one that allows
            about twice the recommended design's failures.
    """
    if not isinstance(summary, Summary | None):
        raise InputError("Give the title and the other options by name, as in title=...")
    _require_a_place(Path(path))
    question, variables = study.question, study.question.designs.variables
    if baseline is not None:
        with about("baseline"):
            warn_of_other_units(question, baseline := read_values(baseline, variables, variables))
    if alpha is not None and not ranges:
        raise InputError("alpha is the level of the ranges, which are left out. Drop one option.")
    alpha = None if alpha is None else as_probability("alpha", alpha)
    summary, runs = summary or summarize_study(study), study.to_dataframe()
    results = summary.verifications
    with warnings.catch_warnings(action="ignore"):  # The summary has the doubts already.
        candidates = [tables.Candidate("Recommended", summary.answer, study.sample_outcomes())]
        candidates += [tables.candidate(study, "Baseline", baseline)] if baseline else []
        box, about_ranges = _ranges(study, summary, alpha) if ranges else (None, "")
        modes = tables.modes(question, study.failure_modes())
        wanted = list(panels(study, baseline)) if plots else []
        drawn = tqdm(wanted, unit="plot", disable=not (progress and is_interactive() and plots))
        figures = [(panel.section, panel.caption, panel.image()) for panel in drawn]
    source = files("botorch_ptr.report").joinpath("template.html").read_text("utf-8")
    template = jinja2.Environment(autoescape=True).from_string(source)
    page = template.render(
        title="Study" if title is None else title,
        notes=notes,
        summary=summary,
        goal=wording.goal(question),
        settings=tables.settings(question, candidates, box) if variables else None,
        about_ranges=about_ranges,
        evidence=tables.evidence(question, candidates, results),
        is_verified=any(result.design == summary.answer.design for result in results),
        margins=tables.margins(question, candidates),
        some_broke=any(own.any() for own in study.search_state().fit.broken.values()),
        modes=modes,
        figures=figures,
        conditions=tables.Table(["Condition", "How it varies"], wording.conditions(question)),
        assumptions=list(wording.assumptions(question)),
        runs=tables.runs(question, runs[:_MAX_LISTED_RUNS]),
        unlisted=max(len(runs) - _MAX_LISTED_RUNS, 0),
        runs_are_printed=all(map(int.__le__, runs.shape, _MOST_PRINTED)),
        version=version("botorch-ptr"),
        seed=study.settings.seed,
        fingerprint=_fingerprint(study),
    )
    replace_file(Path(path), page.encode(errors="xmlcharrefreplace"))


def _require_a_place(path: Path) -> None:
    """Before the work, and so that a page never replaces a study or a table of runs."""
    if path.is_dir() or not path.resolve().parent.is_dir():
        raise InputError(f"A report needs the name of a file in a folder that exists, not {path}.")
    if path.is_file() and path.suffix.lower() not in (".html", ".htm"):
        with path.open("rb") as file:
            if file.read(1) not in (b"", b"<"):
                raise InputError(f"{path} is not a report, and would be lost. Give another name.")


def _ranges(
    study: Study, summary: Summary, alpha: float | None
) -> tuple[AcceptableRanges | None, str]:
    """The acceptable ranges, and the sentences that explain them."""
    question, answer, chosen = study.question, summary.answer, ""
    if not question.designs.variables:
        return None, ""
    if alpha is None and not question.requirements:
        if (alpha := _round_level(answer)) is None:
            return None, "No design is reliable enough to give acceptable ranges."
        chosen = (
            " The goal sets no such level, so this one allows about twice the design's failures."
        )
    wanted = [f"{a:.15g}" for _, a in question.requirements] if alpha is None else [f"{alpha:.15g}"]
    level = f"every spec with a probability of at least {wanted[0]}"
    level = level if len(wanted) == 1 else "each spec with its required probability"
    # The cheapest design lies on the very edge, and the goal of ranges is the largest box.
    is_free = question.cost is not None or isinstance(question.goal, FindAcceptableRanges)
    try:
        ranges = None if is_free else study.acceptable_ranges(alpha, around=answer.design)
        ranges = ranges or study.acceptable_ranges(alpha)
    except InputError as reason:
        return None, f"There are no acceptable ranges. {reason}"
    if not ranges:
        return None, f"No box of settings is known to meet {level}.{chosen}"
    chosen += " The recommended design lies outside them." * (not ranges.holds(answer.design))
    if any(own.refuted and ranges.holds(own.design) for own in summary.verifications):
        chosen += " Fresh runs have refuted the goal's claim for a design within them."
    return ranges, (
        f"With 95% confidence, every combination within the acceptable ranges meets {level}. "
        f"That rests on the model.{chosen}"
    )


def _round_level(answer: Answer) -> float | None:
    """An α of few digits, well below a design's interval."""
    failure = max(min(2 * answer.failure_probability, (1 + answer.failure_probability) / 2), 1e-6)
    failure = max(failure, 1.2 * answer.failure_interval.upper)
    unit = min(10.0 ** math.floor(math.log10(failure)), 0.05)
    alpha = round(1 - unit * math.ceil(failure / unit), 12)
    return alpha if alpha > 0 else None


def _fingerprint(study: Study) -> str:
    """A hash of the runs' settings and results."""
    keys = "status", "purpose", "parameters", "outcomes"
    events = [[trial_event(trial).get(key) for key in keys] for trial in study.trials]
    return hashlib.sha256(json.dumps(events, sort_keys=True).encode()).hexdigest()[:12]
