"""Run a table's jobs in parallel, and keep each result as soon as it exists."""

import json
import math
import multiprocessing
import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

import click
import pandas as pd
import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

RESULTS = Path(__file__).parent / "results"
FIGURES = Path(__file__).parents[1] / "docs" / "figures"


@dataclass(frozen=True)
class Job:
    """One method on one problem. Jobs with the same seed start from the same runs."""

    problem: str
    method: str
    seed: int


@dataclass(frozen=True)
class Options:
    """With `quick`, a job makes a few runs only, to show that it works."""

    device: str = "cpu"
    quick: bool = False
    data: Path | None = None


@dataclass(frozen=True)
class Table:
    """A benchmark.

    Attributes:
        pairs: The problems and methods to run, each with its number of seeds.
        run: Returns a job's curves: lists of equal length by name, with `runs` among them.
        show: Prints the tables from all results, and saves the figures in a folder.
    """

    name: str
    pairs: Sequence[tuple[str, str, int]]
    run: Callable[[Job, Options], dict[str, list[float]]]
    show: Callable[[pd.DataFrame, Path], None]

    def jobs(self, most_seeds: int | None) -> list[Job]:
        jobs = [Job(p, m, seed) for p, m, n in self.pairs for seed in range(most_seeds or n)[:n]]
        return sorted(jobs, key=lambda job: job.seed)  # An unfinished table is still balanced.


def command(table: Table, *, data: str | None = None) -> click.Command:
    """The table's command. `data` describes a file or folder that it needs."""

    @click.command(help=f"Run what is missing of the {table.name} benchmark, and print its tables.")
    @click.option("--device", default="cpu", show_default=True, help="Such as cuda.")
    @click.option("--workers", default=os.cpu_count(), show_default=True)
    @click.option("--seeds", type=click.IntRange(1), help="Use at most this many seeds.")
    @click.option("--only", multiple=True, help="Run only jobs with this problem or method.")
    @click.option("--quick", is_flag=True, help="One seed and a few runs. Needs --out.")
    @click.option("--out", type=Path, help="A folder for results and figures, for a fresh run.")
    def main(
        device: str,
        workers: int,
        seeds: int | None,
        only: Sequence[str],
        quick: bool,
        out: Path | None,
        path: Path | None = None,
    ) -> None:
        if quick and out is None:
            raise click.UsageError("--quick would spoil the stored results. Give it --out too.")
        for folder in (out or RESULTS, out or FIGURES):
            folder.mkdir(parents=True, exist_ok=True)
        file = (out or RESULTS) / f"{table.name}.jsonl"
        jobs = table.jobs(1 if quick else seeds)
        jobs = [job for job in jobs if set(only) <= {job.problem, job.method}]
        run_jobs(table, jobs, Options(device, quick, path), file, workers)
        if not only:
            table.show(read_results(file), out or FIGURES)

    if data is not None:
        main.params.append(click.Argument(["path"], type=click.Path(exists=True, path_type=Path)))
        main.help = f"{main.help} PATH is {data}."
    return main


def run_jobs(table: Table, jobs: Iterable[Job], options: Options, file: Path, workers: int) -> None:
    """Run the jobs that `file` lacks."""
    done = {Job(row["problem"], row["method"], row["seed"]) for row in _rows(file)}
    missing = [job for job in jobs if job not in done]
    with file.open("a") as results, tqdm(total=len(missing), desc=table.name) as bar:
        for job, curves in _outcomes(table, missing, options, workers):
            rounded = {name: [_short(value) for value in values] for name, values in curves.items()}
            line = json.dumps(asdict(job) | rounded, separators=(",", ":"))
            results.write(line.replace(".0,", ",").replace(".0]", "]") + "\n")
            results.flush()
            bar.update()


def read_results(file: Path) -> pd.DataFrame:
    """A row for each job and checkpoint."""
    return pd.DataFrame(_checkpoints(_rows(file)))


def _checkpoints(rows: Iterable[dict[str, Any]]) -> Iterable[dict[str, Any]]:
    for row in rows:
        for i in range(len(row["runs"])):
            yield {
                key: value[i] if isinstance(value, list) else value for key, value in row.items()
            }


def _short(value: float) -> float | None:
    return None if math.isnan(value) else float(f"{value:.4g}")


def _rows(file: Path) -> list[dict[str, Any]]:
    text = file.read_text() if file.exists() else ""
    if not text.endswith("\n") and text:  # A kill cut the last line short.
        text = text[: text.rfind("\n") + 1]
        os.truncate(file, len(text.encode()))
    return [json.loads(line) for line in text.splitlines()]


def _outcomes(
    table: Table, jobs: Sequence[Job], options: Options, workers: int
) -> Iterable[tuple[Job, dict[str, list[float]]]]:
    if workers == 1:
        yield from ((job, _run_one(table.run, job, options)) for job in jobs)
        return
    pool = ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))
    # A spawned worker cannot find a function in a package's `__main__`, except by its full name.
    run = getattr(import_module(table.run.__globals__["__spec__"].name), table.run.__name__)
    try:
        futures = {pool.submit(_run_one, run, job, options): job for job in jobs}
        yield from ((futures[future], future.result()) for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def _run_one(
    run: Callable[[Job, Options], dict[str, list[float]]], job: Job, options: Options
) -> dict[str, list[float]]:
    torch.set_num_threads(1)
    with warnings.catch_warnings(action="ignore"), threadpool_limits(1):
        return run(job, options)
