"""Print the tables of docs/performance.md."""

import warnings

import click
import torch

from benchmarks.speed import races
from benchmarks.speed.scaling import growth
from benchmarks.speed.studies import study_times
from benchmarks.speed.timing import gemm_rate

_RACES = {"surfaces": races.surfaces, "draws": races.draws, "suggestions": races.suggestions}


@click.command()
@click.option("--device", default="cpu", show_default=True, help="A torch device, such as cuda.")
@click.option("--only", type=click.Choice([*_RACES, "scaling", "studies"]), help="Run one part.")
@click.option("--quick", is_flag=True, help="Use tiny sizes, to see that it runs.")
def main(device: str, only: str | None, quick: bool) -> None:
    """Time this package and stock BoTorch side by side, in float64."""
    warnings.simplefilter("ignore")
    place, sizes = torch.device(device), races.QUICK if quick else races.Sizes()
    rate = gemm_rate(place)
    click.echo(f"{place}, {torch.get_num_threads()} threads, GEMM at {rate / 1e9:.0f} Gflop/s\n")
    if only in (None, *_RACES):
        _header("Work", "Ours", "Stock", "Times faster", "Plain call", "At GEMM rate", "Check")
    for name, race in _RACES.items():
        for result in race(place, sizes) if only in (None, name) else ():
            _row(
                result.work,
                *map(_time, (result.ours, result.stock)),
                f"{result.stock / result.ours:.1f}",
                *map(_time, (result.plain, result.flops and result.flops / rate)),
                result.check,
            )
    if only in (None, "scaling"):
        click.echo()
        _header("Whole surface", "RBF", "Matérn")
        for name, times in growth(place, sizes):
            _row(name, *map(_time, times))
    if only in (None, "studies"):
        click.echo()
        _header("A study of 5 variables", "Time")
        for name, took in study_times(place, quick):
            _row(name, _time(took))


def _time(seconds: float | None) -> str:
    return "" if seconds is None else f"{seconds:.3g} s"


def _row(*cells: str) -> None:
    click.echo(f"| {' | '.join(cells)} |")


def _header(*cells: str) -> None:
    _row(*cells)
    click.echo("|---" * len(cells) + "|")


if __name__ == "__main__":
    main()
