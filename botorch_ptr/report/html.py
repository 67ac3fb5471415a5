"""One self-contained page that works offline and prints well."""

import base64
import io
import os
import reprlib
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any

import jinja2
import matplotlib
import pandas as pd
from matplotlib.figure import Figure
from tqdm.auto import tqdm

from botorch_ptr import plots
from botorch_ptr.execution.progress import is_interactive
from botorch_ptr.files import replace_file
from botorch_ptr.problem.description import describe
from botorch_ptr.report.summary import Summary, summarize_study
from botorch_ptr.study.study import Study
from botorch_ptr.variables import legible

_MAX_PANELS_OF_A_KIND, _MAX_LISTED_RUNS = 6, 1000


def write_report(
    study: Study,
    path: str | os.PathLike[str],
    summary: Summary | None = None,
    *,
    title: str = "Study",
    progress: bool = False,
) -> None:
    """Write a study's answer, plots, warnings, assumptions and runs as one HTML file."""
    summary, runs = summary or summarize_study(study), study.to_dataframe()
    with warnings.catch_warnings(action="ignore"):  # The summary has the doubts already.
        panels = tqdm(
            list(_panels(study)), unit="plot", disable=not (progress and is_interactive())
        )
        figures = [(caption, _image(draw)) for caption, draw in panels]
    source = files("botorch_ptr.report").joinpath("template.html").read_text("utf-8")
    page = (
        jinja2.Environment(autoescape=True)
        .from_string(source)
        .render(
            title=title,
            summary=summary,
            figures=figures,
            assumptions=list(_assumptions(describe(study.question))),
            columns=list(runs),
            rows=[list(map(_show, row)) for row in runs[:_MAX_LISTED_RUNS].itertuples(index=False)],
            unlisted=max(len(runs) - _MAX_LISTED_RUNS, 0),
            version=version("botorch-ptr"),
        )
    )
    replace_file(Path(path), page.encode(errors="xmlcharrefreplace"))


def _panels(study: Study) -> Iterator[tuple[str, Callable[..., Any]]]:
    question = study.question
    design, environment = question.designs.variables, question.conditions.varying
    numeric = [name for name, variable in design.items() if not variable.categories]
    held = " The other design variables are at the recommended design." * (len(design) > 1)
    # A variable in an equality cannot move while the others are held.
    tied = {n for c in question.designs.constraints if c.equality for n in c.names}
    for name in [name for name in design if name not in tied][:_MAX_PANELS_OF_A_KIND]:
        draw = plots.probability if name in numeric else plots.categories
        yield (
            f"The probability of meeting the specs by {name}, with 95% intervals.{held}",
            partial(draw, study, name),
        )
    if question.requirements and len(design) > 1:
        yield "Which designs are reliable enough.", partial(plots.design_space, study)
    if question.cost is not None:
        yield "What more reliability would cost.", partial(plots.cost_curve, study)
    drivers = study.failure_drivers()["variable"]
    if len(drivers) > 1:
        yield "What makes the recommended design fail.", partial(plots.failure_drivers, study)
    if design and environment:
        w = next(name for name in drivers if name in environment)
        others = " The runs differ in the other variables too." * (len(question.variables) > 2)
        yield (
            f"The model's chance of a pass, and the runs.{others}",
            partial(plots.pass_map, study, w=w),
        )
    yield "The answer as the runs came in.", partial(plots.progress, study)
    for name in list(study.diagnostics()["outcome"].unique())[:_MAX_PANELS_OF_A_KIND]:
        yield (
            f"Each run's {name}, as predicted from all other runs.",
            partial(plots.leave_one_out, study, name),
        )


def _image(draw: Callable[..., Any]) -> str:
    figure = Figure((5.2, 3.7), layout="constrained")
    draw(ax=figure.add_subplot())
    # As text, labels are drawn by the browser, which has fonts for every script.
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
    return base64.b64encode(file.getvalue()).decode()


def _assumptions(description: dict[str, Any]) -> Iterator[tuple[str, str, str]]:
    for section, content in description.items():
        entries = (
            content.items() if isinstance(content, dict) and section != "goal" else [("", content)]
        )
        for name, entry in entries if content else ():
            yield section.capitalize(), name, _spell(entry)


def _spell(entry: Any) -> str:
    if isinstance(entry, list):
        return ", ".join(map(_spell, entry[:40])) + (
            f", and {len(entry) - 40:,} more" if entry[40:] else ""
        )
    if not isinstance(entry, dict):
        return _show(entry)
    if "table" in entry:
        return f"{len(next(iter(entry['table'].values()))):,} observed conditions"
    if "quantiles" in entry:
        return "a tabulated distribution"
    return "; ".join(f"{key} {_spell(value)}" for key, value in entry.items())


def _show(value: Any) -> str:
    if isinstance(value, list | dict):
        return reprlib.repr(value)
    return "" if pd.isna(value) else legible(value, 8) if isinstance(value, float) else str(value)
