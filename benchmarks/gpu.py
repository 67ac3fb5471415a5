"""Test and time the package on a GPU, in under eight minutes, and write one file of results.

It needs no network and no optional dependency. Each step has a process and a time limit of its own,
so that one which fails or runs over costs no other its results.
"""

import json
import os
import re
import runpy
import subprocess
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path
from typing import Any

import click
import pandas as pd
import torch

import botorch_ptr as ptr
from benchmarks.display import print_table
from benchmarks.speed import races
from benchmarks.speed.cases import make_case
from benchmarks.speed.timing import seconds
from benchmarks.speed.waits import Problem

ROOT = Path(__file__).parents[1]
Rows = Iterator[dict[str, Any]]


def _tried(name: str, work: Callable[[], object]) -> dict[str, Any]:
    try:
        work()
    except Exception:
        return {"work": name, "failure": traceback.format_exc()}
    return {"work": name, "failure": None}


def _checks(device: torch.device, quick: bool) -> Rows:
    if device.type == "cpu":
        return
    from tests.devices import checks, rigs

    rig = rigs.CudaRig() if device.type == "cuda" else rigs.SimulatedRig()
    for name, check in list(checks.CHECKS.items())[: 2 if quick else None]:
        yield _tried(name, partial(check, rig))


def _against_stock(device: torch.device, quick: bool) -> Rows:
    sizes = races.QUICK if quick else races.Sizes()
    for seed in range(1 if quick else 5):
        for race in [races.draws] if quick else [races.surfaces, races.draws]:
            yield from map(asdict, race(device, sizes, seed))
    yield from map(asdict, () if quick else races.suggestions(device, sizes, 0))


def _against_the_cpu(device: torch.device, quick: bool) -> Rows:
    def surface(shape: tuple[int, int], place: torch.device) -> float:
        case = make_case("Matérn", 20 if quick else 300, place, shape)
        fit = case.model, case.environment, case.threshold
        return seconds(lambda: ptr.PTRMeasure(*fit)(case.designs), place, 3)

    def answer(call: Callable[[ptr.Study], object], place: torch.device) -> float:
        study = replace(problem, runs=12 if quick else 100).study(device=place)
        return seconds(lambda: call(study), place, 1)

    def simulate(run: dict[str, float]) -> float:
        return problem.outcomes(pd.Series(run).to_numpy())[0]

    def whole(place: torch.device) -> float:
        study, runs = replace(problem, runs=0).study(device=place), 12 if quick else 60
        return seconds(
            lambda: (study.optimize(simulate, runs, progress=False), study.recommend()), place, 1
        )

    problem, shapes = Problem(0), [(8, 8)] if quick else [(1024, 256), (10_000, 1000)]
    works = {"Matérn surface, {:,} × {:,}".format(*s): partial(surface, s) for s in shapes}
    works["A whole study"] = whole
    if not quick:
        works["`ask`"] = partial(answer, ptr.Study.ask)
        works["`recommend`"] = partial(answer, ptr.Study.recommend)
        works["`design_space`, 1,000 designs"] = partial(
            answer, lambda s: s.design_space(0.7, 1000)
        )
    for name, work in works.items():
        yield {"work": name, "device": work(device), "cpu": work(torch.device("cpu"))}


def _tutorials(_: torch.device, quick: bool) -> Rows:
    os.environ.update(SMOKE_TEST="1", MPLBACKEND="Agg")
    sources = sorted((ROOT / "tutorials").glob("[0-9]_*.py"))
    sources = [
        source for source in sources if not re.search("ngspice|PyBaMM", source.read_text("utf-8"))
    ]
    for source in sources[: 1 if quick else None]:
        yield _tried(source.stem, partial(runpy.run_path, str(source)))


# Each with its most seconds.
STEPS = {
    "checks": (_checks, 150),
    "stock": (_against_stock, 110),
    "cpu": (_against_the_cpu, 110),
    "tutorials": (_tutorials, 80),
}
_MARK = "result: "


def _run_step(name: str, device: str, quick: bool) -> dict[str, Any]:
    command = [sys.executable, "-m", "benchmarks.gpu", f"--device={device}", f"--step={name}"]
    start, limit = time.monotonic(), None if quick else STEPS[name][1]
    try:
        done = subprocess.run(
            command + ["--quick"] * quick, cwd=ROOT, capture_output=True, timeout=limit
        )
        output, trouble = done.stdout, done.stderr[-4000:].decode() if done.returncode else None
    except subprocess.TimeoutExpired as late:
        output, trouble = late.stdout or b"", f"It was stopped after {limit} seconds."
    lines = output.decode(errors="replace").splitlines()
    rows = [json.loads(line.removeprefix(_MARK)) for line in lines if line.startswith(_MARK)]
    return {"rows": rows, "trouble": trouble, "seconds": time.monotonic() - start}


def show(results: dict[str, Any]) -> bool:
    """Print the tables of docs/performance.md. Returns whether everything went well."""
    click.echo(f"{results['device']}, torch {results['torch']}, {results['threads']} CPU threads")
    steps, is_well = results["steps"], True
    for name, step in steps.items():
        failures = [
            f"{row['work']}: {row['failure']}" for row in step["rows"] if row.get("failure")
        ]
        troubles = [*failures, *filter(None, [step["trouble"]])]
        click.echo(
            "\n".join([f"{name}: {len(step['rows'])} done, {len(troubles)} failed", *troubles])
        )
        is_well = is_well and not troubles
    if rows := steps["stock"]["rows"]:
        print_table("Against stock BoTorch", races.summarize(races.Result(**row) for row in rows))
    if rows := steps["cpu"]["rows"]:
        times = pd.DataFrame(rows).set_index("work")
        ratios = {"Times faster": (times["cpu"] / times["device"]).round(1)}
        print_table("Against our CPU", times.map("{:.2g} s".format).assign(**ratios))
    return is_well


@click.command(help=__doc__)
@click.option("--device", default="cuda", type=click.Choice(["cuda", "cpu", "simulated"]))
@click.option("--out", default=ROOT / "benchmarks" / "results" / "gpu.json", type=Path)
@click.option("--quick", is_flag=True, help="Use tiny sizes, to see that it runs.")
@click.option("--show", "only_show", is_flag=True, help="Print the tables of the file as it is.")
@click.option("--step", type=click.Choice(STEPS), hidden=True)
def main(device: str, out: Path, quick: bool, only_show: bool, step: str | None) -> None:
    if step is not None:
        warnings.simplefilter("ignore")
        for row in STEPS[step][0](_open(device), quick):
            click.echo(f"\n{_MARK}{json.dumps(row)}")
        return
    if not only_show:
        if device == "cuda" and not torch.cuda.is_available():
            raise click.UsageError("torch finds no CUDA device. To try it, add --device simulated.")
        name = torch.cuda.get_device_name() if device == "cuda" else device
        results = {"device": name, "torch": torch.__version__, "threads": torch.get_num_threads()}
        steps = {each: _run_step(each, device, quick) for each in STEPS}
        out.write_text(json.dumps(results | {"quick": quick, "steps": steps}, indent=1))
    sys.exit(0 if show(json.loads(out.read_text())) else 1)


def _open(device: str) -> torch.device:
    if device != "simulated":
        return torch.zeros(0, device=device).device
    from tests.support import simulated_device

    return simulated_device.install()


if __name__ == "__main__":
    main()
