"""The report's plots, each with its caption."""

import base64
import io
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import matplotlib
from matplotlib.figure import Figure

from botorch_ptr import plots
from botorch_ptr.study.study import Study
from botorch_ptr.variables import Value

_MOST_OF_A_KIND, _MOST_OUTCOMES = 6, 12
# Each earlier answer takes a fit of every outcome, whose cost grows with the variables.
_PROGRESS_STEPS, _MOST_INPUTS_TO_RETRACE = 6, 60


class Panel(NamedTuple):
    section: str
    caption: str
    draw: Callable[..., Any]

    def image(self) -> str:
        """An SVG in base 64."""
        figure = Figure((5.2, 2.4 if self.section == "outcomes" else 3.5), layout="constrained")
        self.draw(ax=figure.add_subplot())
        # As text, labels are drawn by the browser, which has fonts for every script.
        with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "report"}):
            figure.savefig(file := io.BytesIO(), format="svg", dpi=150, metadata={"Date": None})
        return base64.b64encode(file.getvalue()).decode()


def panels(study: Study, baseline: Mapping[str, Value] | None) -> Iterator[Panel]:
    question = study.question
    design, environment = question.designs.variables, question.conditions.varying
    each = study.recommend().spec_probabilities
    for name in [n for n in each if n in sorted(each, key=each.__getitem__)[:_MOST_OUTCOMES]]:
        draw = partial(plots.outcome, study, name, baseline=baseline)
        yield Panel("outcomes", f"The predicted {name} in use, against its limits.", draw)
    drivers = study.failure_drivers()["variable"]
    if len(drivers) > 1:
        draw = partial(plots.failure_drivers, study)
        yield Panel("failures", "The conditions that matter most for failure.", draw)
    settings = _settings_that_matter(study)
    if design and environment:
        w = next(name for name in drivers if name in environment)
        held = " The other variables are at the recommended design and typical conditions."
        caption = f"The model's chance of a pass.{held * (len(question.variables) > 2)}"
        yield Panel("failures", caption, partial(plots.pass_map, study, [*settings, None][0], w))
    held = " The other settings are at the recommended design." * (len(design) > 1)
    for name in settings:
        draw = partial(
            plots.categories if design[name].categories else plots.probability, study, name
        )
        yield Panel("settings", f"The effect of {name}, with 95% intervals.{held}", draw)
    if question.requirements and len(settings) > 1:
        draw = partial(plots.design_space, study, *settings[:2])
        yield Panel("settings", "Which designs are reliable enough, each judged alone.", draw)
    if question.cost is not None:
        yield Panel(
            "settings", "What more reliability would cost.", partial(plots.cost_curve, study)
        )
    if sum(len(question.inputs_of(n)) for n in question.outcomes) <= _MOST_INPUTS_TO_RETRACE:
        draw = partial(plots.progress, study, steps=_PROGRESS_STEPS)
        yield Panel("model", "The answer as the runs came in.", draw)
    for name in list(study.diagnostics()["outcome"].unique())[:_MOST_OF_A_KIND]:
        draw = partial(plots.leave_one_out, study, name)
        yield Panel("model", f"Each run's {name}, as predicted from all other runs.", draw)


def _settings_that_matter(study: Study) -> list[str]:
    # A variable in an equality cannot move while the others are held.
    designs = study.question.designs
    tied = {name for own in designs.constraints if own.equality for name in own.names}
    names = [name for name in designs.variables if name not in tied]
    if len(names) > _MOST_OF_A_KIND:
        shares = study.variable_importance().groupby("variable")["share"].max()
        names.sort(key=lambda name: -shares.get(name, 0.0))
    return names[:_MOST_OF_A_KIND]
