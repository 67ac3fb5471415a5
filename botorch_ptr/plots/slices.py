"""Slices of p(x) and of the pass map, from a study or a bare measure.

A slice goes through the recommended design and typical conditions, unless `at` gives other values.
A measure needs `bounds`, and takes `names` for the model's inputs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from botorch_ptr.errors import InputError
from botorch_ptr.plots.style import (
    BLUE,
    GRAY,
    LEAST_FAILURE,
    ORANGE,
    RED,
    axes_or_new,
    legend_above,
    text,
)
from botorch_ptr.plots.views import View, view_of
from botorch_ptr.variables import Range, Value, Variable

_VERDICTS = {"fail": ORANGE, "undecided": GRAY, "pass": BLUE}
_MAX_RANKED = 30
At = Mapping[str, Value] | None
Names = Sequence[str] | None


def probability(
    source: Any,
    x: str | None = None,
    *,
    at: At = None,
    bounds: Any = None,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """p(x) along one numeric design variable, with its 95% band."""
    view, ax = view_of(source, bounds, names), axes_or_new(ax)
    x = view.pick(
        x, {n: v for n, v in view.design.items() if not v.categories}, "a numeric design variable"
    )
    values = sorted({*_values(view.design[x], 36), view.center[x]})
    table = view.curve(view.slice({x: values}, at))
    rare = "failure_probability" in table and table["failure_probability"].min() < 0.01
    mean, lower, upper = (
        1 - table[key] if rare else table[key] for key in ("probability", "lower", "upper")
    )
    ax.fill_between(values, lower, upper, color=BLUE, alpha=0.25, linewidth=0, label="95% interval")
    ax.plot(values, mean, color=BLUE, label="mean")
    ax.axvline(float(view.center[x]), color="black", linestyle=":", label="recommended")
    if view.alpha is not None:
        ax.axhline(
            1 - view.alpha if rare else view.alpha, color=RED, linestyle="--", label="required"
        )
    if rare:
        ax.set(
            yscale="log",
            ylim=(max(mean.min() / 10, LEAST_FAILURE), 1.5),
            ylabel="probability of failure",
        )
    else:
        ax.set(ylim=(-0.02, 1.02), ylabel="probability of meeting the specs")
    _label(ax, "x", view.title(x), view.design[x])
    legend_above(ax)
    return ax


def categories(source: Any, x: str | None = None, *, at: At = None, ax: Axes | None = None) -> Axes:
    """The choices of one design variable, ranked by p(x), with 95% intervals."""
    view, ax = view_of(source, None, None), axes_or_new(ax)
    x = view.pick(
        x, {n: v for n, v in view.design.items() if v.support}, "a design variable with choices"
    )
    values = _values(view.design[x], 4096)
    table = view.table(view.slice({x: values}, at), None).set_axis(list(map(text, values)))
    table = table.dropna(subset="probability").sort_values("probability")[-_MAX_RANKED:]
    rows = np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color=BLUE, alpha=0.4, linewidth=4)
    ax.plot(table["probability"], rows, "o", color=BLUE, markersize=4)
    if view.alpha is not None:
        ax.axvline(view.alpha, color=RED, linestyle="--")
    ax.set_yticks(rows, table.index, fontsize=min(10, 180 / max(len(table), 1)))
    ax.set(
        xlim=(-0.02, 1.02),
        ylim=(-0.7, len(table) - 0.3),
        xlabel="probability of meeting the specs",
        ylabel=text(x),
    )
    return ax


def design_space(
    source: Any,
    x: str | None = None,
    y: str | None = None,
    *,
    alpha: float | None = None,
    at: At = None,
    n: int = 18,
    bounds: Any = None,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """Pass, undecided and fail on `n` values of each of one or two design variables."""
    view, ax = view_of(source, bounds, names), axes_or_new(ax)
    x = view.pick(x, view.design, "a design variable")
    others = {name: variable for name, variable in view.design.items() if name != x}
    varied = {x: _values(view.design[x], n if others else 4 * n)}
    if others or y is not None:
        y = view.pick(y, others, "a second design variable")
        varied[y] = _values(others[y], n)
    table = view.table(view.slice(varied, at), alpha)
    if "verdict" not in table:
        raise InputError("There is no required probability. Pass one, as in alpha=0.9.")
    codes = table["verdict"].map({name: i for i, name in enumerate(_VERDICTS)}).to_numpy(float)
    _mesh(ax, view, varied, codes, cmap=ListedColormap(list(_VERDICTS.values())), vmin=0, vmax=2)
    pad = legend_above(ax, handles=[Patch(color=c, label=name) for name, c in _VERDICTS.items()])
    held = {name: (view.center | dict(at or {}))[name] for name in others if name != y}
    ax.set_title(
        ", ".join(f"{text(n)} = {text(v)}" for n, v in held.items()), fontsize="small", pad=pad
    )
    return ax


def pass_map(
    source: Any,
    x: str | None = None,
    w: str | None = None,
    *,
    at: At = None,
    bounds: Any = None,
    names: Names = None,
    ax: Axes | None = None,
) -> Axes:
    """The chance of a pass over one design variable and one condition, with its runs."""
    view, ax = view_of(source, bounds, names), axes_or_new(ax)
    x = view.pick(x, view.design, "a design variable")
    w = view.pick(w, view.environment, "a condition")
    varied = {x: _values(view.design[x], 60), w: _values(view.environment[w], 60)}
    mesh = _mesh(
        ax, view, varied, view.chances(view.slice(varied, at)), cmap="cividis", vmin=0, vmax=1
    )
    ax.figure.colorbar(mesh, ax=ax, label="chance of a pass")
    ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())  # Runs beyond the map must not shrink it.
    runs, known = view.runs_in(varied, at), view.runs.index.name == "passed"
    groups = (
        [("passed", "o", runs[runs.index]), ("failed", "X", runs[~runs.index])]
        if known
        else [("runs", "o", runs)]
    )
    for label, marker, some in groups:
        xs, ys = (_places(_variable(view, name), varied[name], some[name]) for name in varied)
        color = RED if label == "failed" else "white"
        ax.scatter(
            xs, ys, 18, color, marker=marker, edgecolors="black", linewidths=0.4, label=label
        )
    pad = legend_above(ax) if len(runs) else None
    if others := len(view.runs) - len(runs):
        note = f"{others} of {len(view.runs)} runs lie in other slices, and are not drawn"
        ax.set_title(note, fontsize="small", pad=pad)
    return ax


def _values(variable: Variable, n: int) -> list[Any]:
    if variable.categories:
        return list(variable.categories)
    if variable.support is not None and len(variable.support.values) <= n:
        return sorted(variable.support.values)
    if isinstance(variable, Range) or variable.support is not None:
        return sorted(set(variable.quantile(np.linspace(0, 1, n)).tolist()))
    low, high = variable.quantile(np.array([5e-4, 1 - 5e-4]))
    return np.linspace(low, high, n).tolist()


def _variable(view: View, name: str) -> Variable:
    return {**view.design, **view.environment}[name]


def _places(variable: Variable, listed: Sequence[Any], values: Any) -> np.ndarray:
    if not variable.categories:
        return np.array(values, dtype=float)
    return np.array([listed.index(value) if value in listed else np.nan for value in values])


def _mesh(
    ax: Axes, view: View, varied: Mapping[str, list[Any]], values: np.ndarray, **style: Any
) -> Any:
    places = [_places(_variable(view, name), listed, listed) for name, listed in varied.items()]
    grid = values.reshape(len(places[0]), -1).T
    mesh = ax.pcolormesh(*map(_edges, [*places, np.zeros(1)][:2]), grid, rasterized=True, **style)
    if len(varied) == 1:
        ax.set_yticks([])
    for axis, name in zip("xy", varied, strict=False):
        _label(ax, axis, view.title(name), _variable(view, name))
    return mesh


def _edges(centers: np.ndarray) -> np.ndarray:
    if len(centers) == 1:
        return centers + np.array([-0.5, 0.5])
    middles = (centers[1:] + centers[:-1]) / 2
    return np.r_[2 * centers[0] - middles[0], middles, 2 * centers[-1] - middles[-1]]


def _label(ax: Axes, axis: str, name: str, variable: Variable) -> None:
    own = ax.xaxis if axis == "x" else ax.yaxis
    own.set_label_text(text(name))
    if labels := variable.categories:
        turn, size = 90 if axis == "x" and len(labels) > 5 else 0, min(10, 150 / len(labels))
        own.set_ticks(range(len(labels)), list(map(text, labels)), fontsize=size, rotation=turn)
    elif isinstance(variable, Range) and variable.log:
        ax.set(**{f"{axis}scale": "log", f"{axis}lim": (variable.lower, variable.upper)})
