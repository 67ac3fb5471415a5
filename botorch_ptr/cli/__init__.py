"""The command line. Commands import their work when they run, so that help answers at once."""

import importlib
import sys
import traceback
import warnings
from importlib.resources import files
from pathlib import Path
from typing import Any

import click

from botorch_ptr.cli.signals import interruptible
from botorch_ptr.errors import InputError, SimulationError, StudyWarning

REFUTED, BAD_INPUT, FILE_TROUBLE, SIMULATOR_TROUBLE, UNEXPECTED = 1, 2, 3, 4, 5
INTERRUPTED = 130

_PATH = click.Path(path_type=Path)
_problem, _runs = click.argument("problem", type=_PATH), click.argument("runs", type=_PATH)
_json = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
_workers = click.option(
    "--workers", type=click.IntRange(1, 1024), default=1, show_default=True, help="Runs at once."
)


class _Group(click.Group):
    def make_context(self, *arguments: Any, **options: Any) -> click.Context:
        try:
            return super().make_context(*arguments, **options)
        except KeyboardInterrupt:  # click would exit with the code for "refuted".
            raise SystemExit(INTERRUPTED) from None

    def invoke(self, context: click.Context) -> Any:
        shown = set()

        def show(message: Any, category: type[Warning], *_: Any) -> None:
            if issubclass(category, StudyWarning) and str(message) not in shown:
                shown.add(str(message))
                click.echo(f"Warning: {message}", err=True)

        if hasattr(sys.stdout, "reconfigure"):  # A console may lack the characters of a name.
            sys.stdout.reconfigure(errors="backslashreplace")
        try:
            with interruptible(), warnings.catch_warnings(action="always", category=StudyWarning):
                warnings.showwarning = show  # type: ignore[assignment]
                return super().invoke(context)
        except (InputError, SimulationError, OSError) as error:
            codes = {
                InputError: BAD_INPUT,
                SimulationError: SIMULATOR_TROUBLE,
                OSError: FILE_TROUBLE,
            }
            click.echo(f"Error: {error}", err=True)
            context.exit(next(code for kind, code in codes.items() if isinstance(error, kind)))
        except (click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except Exception as error:  # Python's own exit code would read as "refuted".
            is_memory = isinstance(error, MemoryError) or "OutOfMemory" in type(error).__name__
            cause = "There is not enough memory." if is_memory else "It stopped unexpectedly."
            details = "" if is_memory else traceback.format_exc()
            click.echo(f"{details}Error: {cause} Finished runs are saved.", err=True)
            context.exit(UNEXPECTED)
        except KeyboardInterrupt:
            click.echo(
                "\nInterrupted. Finished runs are saved, and the same command resumes.", err=True
            )
            context.exit(INTERRUPTED)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="botorch-ptr")
def main() -> None:
    """Find designs that meet a spec under conditions nobody controls.

    \b
    Example:
      botorch-ptr init problem.toml
      botorch-ptr run problem.toml runs.csv --budget 30
      botorch-ptr report problem.toml runs.csv --html report.html

    Exit codes: 1 verification refutes the claim, 2 bad input, 3 a file cannot be read or
    written, 4 the simulator keeps failing, 5 anything unexpected, 130 interrupted.
    """


def _work() -> Any:
    return importlib.import_module("botorch_ptr.cli.commands")


@main.command()
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True)
def demo(seed: int) -> None:
    """Solve both tasks on an epidemic simulator, beside the truth.

    Example: botorch-ptr demo
    """
    importlib.import_module("botorch_ptr.cli.demo").run_demo(seed)


@main.command()
@click.argument("problem", type=_PATH, default="problem.toml")
def init(problem: Path) -> None:
    """Write a commented problem file that works as it is.

    Example: botorch-ptr init problem.toml
    """
    try:
        with problem.open("xb") as file:
            file.write(files("botorch_ptr.cli").joinpath("template.toml").read_bytes())
    except FileExistsError:
        raise InputError(f"{problem} exists, and is left as it is. Give another name.") from None
    click.echo(f"Wrote {problem}. Next: botorch-ptr suggest {problem} runs.csv -n 8 --append")


@main.command()
@_problem
@_runs
@click.option("-n", type=click.IntRange(1, 1000), default=1, show_default=True, help="How many.")
@click.option("--append", is_flag=True, help="Add them to RUNS, with empty outcomes.")
@click.option("--today", multiple=True, metavar="NAME=VALUE", help="A condition that is given.")
@_json
def suggest(**options: Any) -> None:
    """Suggest the next experiments. RUNS is a CSV, TSV or xlsx file, and may be new.

    Example: botorch-ptr suggest problem.toml runs.xlsx -n 4 --append
    """
    _work().suggest(**options)


@main.command()
@_problem
@_runs
@click.option("--html", type=_PATH, metavar="FILE", help="Also write a report for a design review.")
@click.option("--title", help="That report's. By default the problem file's name.")
@click.option("--notes", help="Your own text for it.")
@click.option(
    "--baseline", multiple=True, metavar="NAME=VALUE", help="A design to show beside ours."
)
@click.option("--alpha", type=float, help="The level of its acceptable ranges.")
@click.option("--plots/--no-plots", default=True, help="Whether it has plots.")
@click.option("--ranges/--no-ranges", default=True, help="Whether it has acceptable ranges.")
@click.argument("more", nargs=-1, metavar="")
@_json
def report(baseline: tuple[str, ...], more: tuple[str, ...], **options: Any) -> None:
    """Say what the runs show, and how sure that is.

    Example: botorch-ptr report problem.toml runs.csv --html report.html
    """
    if more and not baseline:
        raise click.UsageError(f"Got an unexpected extra argument ({more[0]}).")
    _work().report(baseline=baseline + more, **options)


@main.command()
@_problem
@_runs
@click.option("--alpha", type=float, help="The required probability. By default the goal's.")
@click.option("--fixed", multiple=True, metavar="NAME=VALUE", help="A setting that is held.")
@click.option("--least-widths", multiple=True, metavar="NAME=WIDTH", help="A range's least width.")
@click.option("--around", multiple=True, metavar="NAME=VALUE", help="A value that must be inside.")
@_json
def ranges(**options: Any) -> None:
    """Give the widest ranges of settings in which every design is reliable enough.

    Example: botorch-ptr ranges problem.toml runs.csv --alpha 0.9 --least-widths width=2
    """
    _work().ranges(**options)


@main.command()
@_problem
@_runs
@click.option("--budget", type=click.IntRange(0), help="Runs in all, with earlier ones.")
@click.option("--spend", type=click.FloatRange(0), help="The most that all runs may cost.")
@click.option("--precision", type=float, help="Stop early once the answer is this precise.")
@click.option(
    "--relative-precision",
    type=float,
    help="Stop early once half the interval is this share of the failure probability.",
)
@_workers
@_json
def run(**options: Any) -> None:
    """Run the problem's simulator, and record each result in RUNS. Repeat it to resume.

    Example: botorch-ptr run problem.toml runs.csv --budget 60 --workers 2
    """
    if options["budget"] is None and options["spend"] is None:
        raise click.UsageError("Say when to stop. Give --budget, --spend, or both.")
    _work().run(**options)


@main.command()
@_problem
@_runs
@click.option("-n", type=click.IntRange(0), help="Runs in all. By default, what alpha needs.")
@click.option(
    "--design", multiple=True, metavar="NAME=VALUE", help="By default the recommended one."
)
@click.option("--alpha", type=float, help="The probability to confirm. By default the goal's.")
@click.option(
    "--method",
    type=click.Choice(["random", "importance"]),
    default="random",
    show_default=True,
    help="importance samples where the model expects failures, for rare ones.",
)
@click.option("--retry", is_flag=True, help="First repeat the runs that have no result.")
@click.argument("more", nargs=-1, metavar="")
@_workers
@_json
def verify(design: tuple[str, ...], more: tuple[str, ...], **options: Any) -> None:
    """Run one design under random conditions, for an interval that needs no model.

    Example: botorch-ptr verify problem.toml runs.csv -n 300 --design width=48 alloy=B
    """
    if _work().verify(design=design + more, **options):
        raise SystemExit(REFUTED)
