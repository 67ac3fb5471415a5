"""Markdown tables, and figures that can be read in grayscale."""

import itertools
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

import click
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's colors. Dashes and markers tell the lines apart without them.
_COLORS = ["#000000", "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777"]
_DASHES = ["-", "--", "-.", ":"]
_MARKERS = "osD^vP*X<>h"


def print_table(title: str, table: pd.DataFrame) -> None:
    rows = [[table.index.name or "", *table.columns], ["---"] * (table.shape[1] + 1)]
    rows += [[name, *row] for name, row in table.fillna("").iterrows()]
    click.echo(f"\n{title}\n")
    for row in rows:
        click.echo(f"| {' | '.join(map(str, row))} |")


def at_the_end(results: pd.DataFrame) -> pd.DataFrame:
    """Each job's last checkpoint."""
    return results.loc[results.groupby(["problem", "method", "seed"], sort=False)["runs"].idxmax()]


def mean_and_error(values: pd.Series, digits: int = 3) -> str:
    return f"{values.mean():.{digits}f} ± {values.sem():.{digits}f}"


def by_method_and_problem(
    results: pd.DataFrame, metric: str, methods: Sequence[str], problems: Sequence[str]
) -> pd.DataFrame:
    """Means with their standard errors."""
    cells = results.dropna(subset=metric).groupby(["method", "problem"])[metric].agg(mean_and_error)
    return cells.unstack().reindex(index=methods, columns=problems).dropna(how="all")


def plot_curves(
    axes: Axes, results: pd.DataFrame, methods: Sequence[str], y: str, *, bands: bool = True
) -> None:
    """Each method's mean by runs, with any bands of two standard errors."""
    styles = zip(methods, itertools.cycle(_COLORS), itertools.cycle(_DASHES), _MARKERS)
    for method, color, dashes, marker in styles:
        groups = results[results["method"] == method].groupby("runs")
        places, mean, error = groups["runs"].mean(), groups[y].mean(), 2 * groups[y].sem().fillna(0)
        style = {"color": color, "linestyle": dashes, "marker": marker, "markersize": 4}
        axes.plot(places, mean, label=method, linewidth=1.3, **style)
        if bands:
            axes.fill_between(places, mean - error, mean + error, color=color, alpha=0.1, lw=0)
    axes.set_xlabel("runs")
    axes.grid(alpha=0.25)


def panels(count: int, columns: int) -> tuple[Figure, list[Axes]]:
    rows = math.ceil(count / columns)
    figure = Figure((3.1 * columns, 2.7 * rows + 0.7), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def save(figure: Figure, path: Path) -> None:
    """Add one legend for all panels, and write the file."""
    entries: Mapping[str, object] = {
        label: handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    if entries:
        options = {"loc": "outside lower center", "frameon": False, "handlelength": 3.5}
        figure.legend(entries.values(), entries, ncols=min(len(entries), 5), **options)
    figure.savefig(path, dpi=90)
