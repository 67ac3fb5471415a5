"""Print the paper's tables in docs/benchmarks.md."""

from pathlib import Path

import pandas as pd

from benchmarks import display
from benchmarks.paper import experiments as paper
from benchmarks.runner import Table, command


def show(results: pd.DataFrame, folder: Path) -> None:
    _task(results, "regret", "Pmax-", paper.OPTIMIZING, paper.FOR_OPTIMIZING, folder)
    _task(results, "f1", "P-", paper.CLASSIFYING, paper.FOR_CLASSIFYING, folder)
    last = display.at_the_end(results)
    averaged = results.groupby(["problem", "method", "seed"], as_index=False).mean()
    for title, rows, metric, methods, problems in [
        ("Sum of ε-regret", last, "epsilon_sum", paper.OPTIMIZING, paper.FOR_OPTIMIZING),
        ("Largest misclassification loss", last, "loss", paper.CLASSIFYING, paper.FOR_CLASSIFYING),
        (
            "Regret over all checkpoints",
            averaged,
            "regret",
            ["BPT-UCB", *paper.VARIED_UCB],
            paper.FOR_OPTIMIZING[:3],
        ),
        (
            "F1 over all checkpoints",
            averaged,
            "f1",
            ["BPT-LSE", *paper.VARIED_LSE],
            paper.FOR_CLASSIFYING[:3],
        ),
    ]:
        table = display.by_method_and_problem(rows, metric, list(methods), problems)
        display.print_table(title, table)


def _task(
    results: pd.DataFrame,
    metric: str,
    prefix: str,
    methods: dict,
    problems: list[str],
    folder: Path,
) -> None:
    """A baseline's runs count twice: with its own report, and under `prefix` with BPT's."""
    rows = results[results["method"].isin(methods)]
    twice = rows[f"own_{metric}"].notna()
    own = rows[twice].assign(**{metric: rows[f"own_{metric}"]})
    rows = pd.concat([rows.assign(method=rows["method"].mask(twice, prefix + rows["method"])), own])
    rows = rows.reset_index(drop=True)
    names = [name for method in methods for name in (method, prefix + method)]
    averaged = rows.groupby(["problem", "method", "seed"], as_index=False).mean()
    for when, some in [
        ("at the end", display.at_the_end(rows)),
        ("over all checkpoints", averaged),
    ]:
        table = display.by_method_and_problem(some, metric, names, problems)
        display.print_table(f"{metric} {when}", table)
    figure, panels = display.panels(2 * len(problems), len(problems))
    for column, problem in enumerate(problems):
        shown = results[results["problem"] == problem]
        for axes, reported, label in [
            (panels[column], shown.fillna({f"own_{metric}": shown[metric]}), f"own_{metric}"),
            (panels[len(problems) + column], shown, metric),
        ]:
            display.plot_curves(axes, reported, list(methods), label)
            if metric == "regret":
                axes.set_yscale("symlog", linthresh=0.01)
                axes.set_ylim(bottom=-0.0005)
        panels[column].set_title(problem)
    panels[0].set_ylabel(f"{metric}, own report")
    panels[len(problems)].set_ylabel(f"{metric}, BPT's report")
    display.save(figure, folder / f"paper_{metric}.png")


main = command(Table("paper", paper.PAIRS, paper.run, show))

if __name__ == "__main__":
    main()
