"""What the commands do: a thin layer on `Study`."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click

from botorch_ptr.checks import as_device
from botorch_ptr.cli.problem_file import ProblemFile, read_problem
from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.execution.command import CommandSimulator
from botorch_ptr.execution.workers import threads
from botorch_ptr.problem.trials import read_values
from botorch_ptr.report.summary import Summary, plain, summarize_study
from botorch_ptr.sheets.numbers import NumberStyle
from botorch_ptr.sheets.text import as_csv
from botorch_ptr.storage.base import Storage
from botorch_ptr.storage.spreadsheet import RunsFile
from botorch_ptr.study.study import Study
from botorch_ptr.variables import Range, Value, Variable


def suggest(
    problem: Path, runs: Path, n: int, append: bool, today: Sequence[str], as_json: bool
) -> None:
    given = read_problem(problem)
    question = given.question
    study = _writing_study(given, runs) if append else _copy_of_study(given, runs)
    trials = study.ask(n, conditions=_assignments("--today", today, question.conditions.variables))
    rows = [{name: trial.parameters.get(name) for name in question.variables} for trial in trials]
    if as_json:
        click.echo(json.dumps(rows, indent=2))
    else:
        click.echo(as_csv(rows), nl=False)
    if append:
        click.echo(
            f"Added {len(trials)} row(s) to {runs}. Fill in {', '.join(question.reported)}.",
            err=True,
        )


def report(
    problem: Path,
    runs: Path,
    html: Path | None,
    as_json: bool,
    baseline: Sequence[str],
    **page: Any,
) -> None:
    given = read_problem(problem)
    _require_runs(runs)
    # An option that was not given is None, or True for a part that can be left out.
    is_given = any(value is not None and value is not True for value in page.values())
    if html is None and (baseline or is_given):
        raise InputError("These options are about the report's page. Name its file with --html.")
    variables = given.question.designs.variables
    chosen = _assignments("--baseline", baseline, variables) or None
    with about("--baseline"):
        page["baseline"] = chosen and read_values(chosen, variables, variables)
    if html is not None and (html.is_dir() or not html.resolve().parent.is_dir()):
        raise InputError(f"--html needs the name of a file in a folder that exists, not {html}.")
    if html is not None and html.resolve() in (problem.resolve(), runs.resolve()):
        raise InputError(f"The report would replace {html}. Give --html another name.")
    study = _copy_of_study(given, runs)
    summary = summarize_study(study)
    _show(summary, as_json)
    if html is not None:
        from botorch_ptr.report.html import write_report

        page["title"] = page["title"] or problem.stem
        write_report(study, html, summary, progress=True, **page)
        click.echo(f"Wrote {html}.", err=True)


def ranges(
    problem: Path, runs: Path, alpha: float | None, as_json: bool, **wishes: Sequence[str]
) -> None:
    given = read_problem(problem)
    _require_runs(runs)
    variables = given.question.designs.variables
    widths = {name: Range(0, 1) for name in variables}  # A width need not be one of the values.
    asked: dict[str, Any] = {
        name: _assignments(
            f"--{name.replace('_', '-')}", pairs, widths if "width" in name else variables
        )
        for name, pairs in wishes.items()
    }
    found = _copy_of_study(given, runs).acceptable_ranges(alpha, **asked)
    fields = {name: value for name, value in plain(found).items() if name != "bounds"}
    click.echo(json.dumps(fields, indent=2) if as_json else str(found))


def run(
    problem: Path, runs: Path, budget: int | None, workers: int, as_json: bool, **targets: Any
) -> None:
    given = read_problem(problem)
    # Even one run gets a thread of its own, so that Ctrl-C cannot cut in as it ends.
    with _simulator(given) as simulate, threads(workers) as pool:
        study = _writing_study(given, runs)
        study.optimize(simulate, budget, executor=pool, **targets)
    try:
        summary = summarize_study(study)
    except InputError as reason:  # The runs were made as asked, even if they are too few.
        click.echo(reason, err=True)
        click.echo("{}" if as_json else "")
    else:
        _show(summary, as_json)


def verify(
    problem: Path,
    runs: Path,
    n: int | None,
    design: Sequence[str],
    alpha: float | None,
    method: str,
    retry: bool,
    workers: int,
    as_json: bool,
) -> bool:
    """Return whether the runs refute the claim."""
    given = read_problem(problem)
    chosen = _assignments("--design", design, given.question.designs.variables) or None
    with _simulator(given) as simulate, threads(workers) as pool:
        result = _writing_study(given, runs).verify(
            simulate, n, design=chosen, alpha=alpha, method=method, retry=retry, executor=pool
        )
    click.echo(json.dumps(plain(result), indent=2) if as_json else str(result))
    return result.refuted


def _require_runs(runs: Path) -> None:
    if not runs.exists():
        raise InputError(
            f"There is no runs file at {runs}. Start one with suggest --append, or with run."
        )


def _study(problem: ProblemFile, storage: Storage) -> Study:
    return Study.from_parts(problem.question, problem.settings, storage, as_device(problem.device))


def _copy_of_study(problem: ProblemFile, runs: Path) -> Study:
    """The runs as they are now, with no file to write to."""
    if not runs.resolve().parent.is_dir():
        return _study(problem, Storage())
    return _study(problem, RunsFile(runs, problem.question, problem.runs)).what_if()


def _simulator(problem: ProblemFile) -> CommandSimulator:
    if problem.command is None:
        raise InputError(
            f'{problem.path} has no simulator. Add [simulator] with command = ["program", '
            '"argument"].'
        )
    folder = problem.path.resolve().parent
    return CommandSimulator(problem.command, folder, problem.timeout, problem.question.reported)


def _writing_study(problem: ProblemFile, runs: Path) -> Study:
    if not runs.resolve().parent.is_dir():
        raise InputError(f"The folder {runs.parent} does not exist. Create it first.")
    storage = RunsFile(runs, problem.question, problem.runs)
    storage.require_writable()
    return _study(problem, storage)


def _show(summary: Summary, as_json: bool) -> None:
    for warning in summary.warnings:
        click.echo(f"Warning: {warning}", err=True)
    click.echo(json.dumps(summary.to_json(), indent=2) if as_json else "\n".join(summary.sentences))


def _assignments(
    option: str, pairs: Sequence[str], variables: Mapping[str, Variable]
) -> dict[str, Value]:
    values = {}
    for pair in pairs:
        with about(f"{option} {pair}"):
            name, equals, text = pair.partition("=")
            if not equals or name in values:
                raise InputError("Write NAME=VALUE, once for each name.")
            if name not in variables:
                raise InputError(
                    f"{name!r} is not such a variable. {nearest_hint(name, variables)}"
                )
            labels = {str(label): label for label in variables[name].categories or ()}
            values[name] = variables[name].read(
                name, labels.get(text, text) if labels else NumberStyle(".").read(text)
            )
    return values
