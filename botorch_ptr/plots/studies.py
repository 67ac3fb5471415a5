"""Plots that need a whole study."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.plots.style import (
    BLUE,
    LEAST_FAILURE,
    ORANGE,
    RED,
    axes_or_new,
    legend_above,
    text,
)
from botorch_ptr.storage.base import Storage
from botorch_ptr.study.engine import Engine
from botorch_ptr.study.planner import start_size
from botorch_ptr.study.study import Study


def progress(study: Study, *, steps: int = 6, ax: Axes | None = None) -> Axes:
    """The answer that the study would have given after fewer runs, at a few `steps`."""
    ax = axes_or_new(ax)
    study_trials = [trial for trial in study.trials if trial.purpose == "search"]
    while study_trials and study_trials[-1].status == "pending":
        study_trials.pop()
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    first, answers = min(start_size(study.question, study.settings), len(study_trials)), {}
    for count in np.unique(np.linspace(first, len(study_trials), steps).round().astype(int)):
        earlier = Engine(
            study.question, study.settings, Storage(study_trials[:count]), study.device
        )
        with warnings.catch_warnings(action="ignore"), suppress(InputError):  # Too few runs so far.
            if count == len(study.trials):
                answers[count] = study.recommend()
            else:
                answers[count] = earlier.enough_answers().joint_answer()
    if study.question.cost is not None:
        known = {count: answer.cost for count, answer in answers.items() if answer.meets_alpha}
        ax.plot(list(known), np.array(list(known.values()), dtype=float), "o-", color=BLUE)
        if not known:
            ax.set(xlim=(0, len(study_trials)), yticks=[])
            ax.text(0.5, 0.5, "None is known yet.", ha="center", transform=ax.transAxes)
        ax.set(xlabel="runs", ylabel="cost of the cheapest reliable design")
        return ax
    values = np.array(
        [(answer.probability, *answer.interval) for answer in answers.values()]
    ).reshape(-1, 3)
    rare = len(values) > 0 and values[-1, 0] > 0.99
    mean, lower, upper = ((1 - values).clip(min=LEAST_FAILURE) if rare else values).T
    ax.fill_between(list(answers), lower, upper, color=BLUE, alpha=0.25, linewidth=0)
    ax.plot(list(answers), mean, "o-", color=BLUE)
    label = "failure probability" if rare else "probability"
    ax.set(xlabel="runs", ylabel=f"{label} of the best design", yscale="log" if rare else "linear")
    if rare:
        ax.set_ylim(mean.min() / 10, 2 * lower.max())
    return ax


def cost_curve(
    study: Study, alphas: Sequence[float] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The lowest cost against the failure probability that is allowed."""
    ax, curve = axes_or_new(ax), study.cost_curve(alphas)
    known, doubtful = curve[curve["meets_alpha"]], curve[~curve["meets_alpha"]]
    ax.plot(1 - known["alpha"], known["cost"], "o-", color=BLUE, label="known to meet it")
    if len(doubtful):
        ax.plot(
            1 - doubtful["alpha"], doubtful["cost"], "x", color=RED, label="nearest, not known to"
        )
    required = max(alpha for _, alpha in study.question.requirements)
    ax.axvline(1 - required, color="black", linestyle=":", label="goal")
    ax.set(
        xscale="log",
        xlabel="allowed failure probability",
        ylabel=text(study.question.with_unit("cost")),
    )
    ax.invert_xaxis()
    legend_above(ax)
    return ax


def leave_one_out(study: Study, outcome: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Each run's outcome against its prediction from the other runs, with 95% intervals."""
    ax, table = axes_or_new(ax), study.diagnostics()
    if table.empty:
        raise InputError("Leave-one-out predictions need the default model. Leave model= out.")
    outcome = table["outcome"][0] if outcome is None else outcome
    if (runs := table[table["outcome"] == outcome]).empty:
        raise InputError(
            f"{outcome!r} is not an outcome. {nearest_hint(outcome, table['outcome'])}"
        )
    ends = np.array([runs["value"].min(), runs["value"].max()])
    ax.plot(ends, ends, color="black", linewidth=0.8)
    ax.plot(runs["value"], runs["predicted"], "o", color=BLUE, markersize=3)
    spec = study.question.specs.get(str(outcome))
    for i, limit in enumerate(
        limit for limit in (spec.limits if spec else ()) if np.isfinite(limit)
    ):
        ax.axvline(limit, color=RED, linestyle="--", linewidth=1, label=None if i else "spec")
    if ends[0] > 0 and ends[1] > 10 * runs["value"].median() and runs["predicted"].min() > 0:
        ax.set(xscale="log", yscale="log")
    ax.set_ylim(ax.get_ylim())  # A few very wide intervals must not flatten the rest.
    ax.vlines(runs["value"], runs["low"], runs["high"], color=BLUE, alpha=0.3, label="95% interval")
    label = text(study.question.with_unit(str(outcome)))
    ax.set(xlabel=f"measured {label}", ylabel=f"predicted {label}")
    legend_above(ax)
    return ax


def outcome(
    study: Study,
    name: str | None = None,
    design: Mapping[str, Any] | None = None,
    *,
    baseline: Mapping[str, Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The predicted distribution of one spec's quantity in use, against its limits."""
    ax, specs = axes_or_new(ax), study.question.specs
    if (name := next(iter(specs)) if name is None else name) not in specs:
        raise InputError(f"{name!r} has no spec. {nearest_hint(name, specs)}")
    designs = {"recommended" if design is None else "design": design}
    designs |= {} if baseline is None else {"baseline": baseline}
    drawn = [study.sample_outcomes(own)[name].to_numpy() for own in designs.values()]
    drawn = [own[np.isfinite(own)] for own in drawn]
    limits = [limit for limit in specs[name].limits if np.isfinite(limit)]
    ends = [*limits, *(q for own in drawn if len(own) for q in np.quantile(own, [0.002, 0.998]))]
    room = 0.05 * (np.ptp(ends) or 1.0)
    edges = np.linspace(min(ends) - room, max(ends) + room, 61)
    for label, values, color in zip(designs, drawn, (BLUE, ORANGE), strict=False):
        shares = np.histogram(values, edges)[0] / max(len(values), 1)
        ax.stairs(shares, edges, fill=True, color=color, alpha=0.55, label=label)
    for i, (limit, end) in enumerate(zip(specs[name].limits, edges[[0, -1]], strict=True)):
        if np.isfinite(limit):
            ax.axvspan(limit, end, color=RED, alpha=0.08, linewidth=0)
            is_first = i == 0 or len(limits) == 1
            ax.axvline(limit, color=RED, linestyle="--", label="limit" if is_first else None)
    ax.set(xlim=edges[[0, -1]], yticks=[], xlabel=text(study.question.with_unit(name)))
    legend_above(ax)
    return ax


def failure_drivers(
    study: Study, design: dict[str, object] | None = None, *, ax: Axes | None = None
) -> Axes:
    """The conditions that matter most for failure, with their likeliest failing values."""
    ax, table = axes_or_new(ax), study.failure_drivers(design)[:15][::-1]
    bars = ax.barh(np.arange(len(table)), table["importance"], 0.6, color=BLUE)
    pairs = zip(table["typical"], table["at_failure"], strict=True)
    ax.bar_label(
        bars,
        [f"{text(usual)} → {text(failing)}" for usual, failing in pairs],
        padding=4,
        fontsize="small",
    )
    ax.set_yticks(np.arange(len(table)), list(map(text, table["variable"])))
    ax.set(
        xlim=(0, 1.35),
        xticks=np.linspace(0, 1, 5),
        xlabel="importance (typical value → likeliest failing value)",
    )
    return ax
