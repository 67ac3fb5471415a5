"""A small problem file, and its runs and conditions as the command line reads them."""

import warnings

from botorch_ptr.cli.problem_file import read_problem
from botorch_ptr.storage.spreadsheet import RunsFile

PROBLEM = """
design.x = { min = 0, max = 100 }
environment.w = { min = 0, max = 100 }
specs.y = { above = 0.5 }
"""


def open_runs(path, problem=PROBLEM):
    """The storage, and what it said on opening."""
    (file := path.with_name("problem.toml")).write_text(problem, "utf-8")
    given = read_problem(file)
    with (
        warnings.catch_warnings(record=True, action="always") as caught,
        (storage := RunsFile(path, given.question, given.runs)).transaction(),
    ):
        return storage, " ".join(str(warning.message) for warning in caught)


def rows_of(storage):
    return [(*trial.parameters.values(), *trial.outcomes.values()) for trial in storage.trials]


def read_conditions(path, entry):
    """The columns of a file of conditions, and what was said about it."""
    text = PROBLEM.replace("w = { min = 0, max = 100", f'own = {{ file = "{path.name}", {entry}')
    (file := path.with_name("problem.toml")).write_text(text, "utf-8")
    with warnings.catch_warnings(record=True, action="always") as caught:
        (source,) = read_problem(file).question.conditions.sources
    return source.columns, " ".join(str(warning.message) for warning in caught)
