"""Print the tables of docs/performance.md."""

import warnings
from collections.abc import Sequence

import click
import pandas as pd
import torch

from benchmarks.display import print_table
from benchmarks.speed import races, storage
from benchmarks.speed.scaling import growth, study_growth
from benchmarks.speed.timing import gemm_rate

_PARTS = [*races.RACES, "scaling", "study", "storage"]


@click.command()
@click.option("--device", default="cpu", show_default=True, help="A torch device, such as cuda.")
@click.option("--only", multiple=True, type=click.Choice(_PARTS))
@click.option("--problems", default=5, show_default=True, help="The number of random problems.")
@click.option("--quick", is_flag=True, help="Use tiny sizes, to see that it runs.")
def main(device: str, only: Sequence[str], problems: int, quick: bool) -> None:
    """Time this package and stock BoTorch side by side, in float64."""
    warnings.simplefilter("ignore")
    place, sizes = torch.device(device), races.QUICK if quick else races.Sizes()
    problems, parts = 1 if quick else problems, only or _PARTS
    rate = gemm_rate(place)
    click.echo(f"{place}, {torch.get_num_threads()} threads, GEMM at {rate / 1e9:.0f} Gflop/s")
    chosen = [race for name, race in races.RACES.items() if name in parts]
    if results := [r for race in chosen for i in range(problems) for r in race(place, sizes, i)]:
        print_table("Against stock BoTorch", races.summarize(results))
    if "scaling" in parts:
        table = pd.DataFrame(dict(growth(place, sizes)), ["RBF", "Matérn"]).T
        print_table("A whole surface", table.map("{:.2g} s".format))
    if "study" in parts:
        table = pd.DataFrame(dict(study_growth(quick)), ["Seconds", "MB"]).T
        print_table("A study's table, on the CPU", table.round(1))
    if "storage" in parts:
        table = pd.Series(dict(storage.storage_times(quick))).to_frame("Time")
        print_table("A study file", table.map("{:.2g} s".format))


if __name__ == "__main__":
    main()
