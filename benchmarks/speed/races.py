"""Each race times one piece of work both ways, and checks that the answers agree."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import pandas as pd
import torch
from torch import Tensor

from benchmarks.speed import stock
from benchmarks.speed.cases import Case, dense_probability, make_case
from benchmarks.speed.timing import median_and_range, seconds, side_by_side
from benchmarks.stock import aimed
from botorch_ptr import (
    PTRMeasure,
    PTRThompsonSampling,
    PTRUpperConfidenceBound,
    optimize_two_stage,
)

_CHECKED_DESIGNS = 64
_CHECKED_DRAWS = 200
_CHUNKINGS: dict[tuple[object, ...], tuple[int, int]] = {}


@dataclass(frozen=True)
class Sizes:
    """The full benchmark, or a small one that only shows that it runs."""

    grid: tuple[int, int] = (1024, 256)
    runs: tuple[int, int] = (100, 300)
    draw_grid: tuple[int, int] = (50, 50)
    suggestion_points: int = 512
    repeats: int = 2


QUICK = Sizes((64, 32), (20, 40), (8, 8), 8, 1)


@dataclass(frozen=True)
class Result:
    """Times in seconds, and what the check of the answers found."""

    work: str
    ours: float
    stock: float
    check: str


class DisagreementError(AssertionError):
    """A fast answer is wrong, so its time means nothing."""


def _require(name: str, difference: Tensor | float, limit: float) -> str:
    if not difference <= limit:
        raise DisagreementError(f"{name} is {float(difference):.2g}, above {limit:g}.")
    return f"{name} {float(difference):.1g}"


def _measure(case: Case) -> PTRMeasure:
    return PTRMeasure(case.model, case.environment, case.threshold)


def _ucb(case: Case) -> PTRUpperConfidenceBound:
    return PTRUpperConfidenceBound(case.model, case.environment, case.threshold)


def surfaces(device: torch.device, sizes: Sizes, seed: int) -> Iterator[Result]:
    """Whole surfaces, and the picks that are measured against the largest RBF one."""
    kinds = [("RBF", False), ("Matérn", False), ("Matérn", True)]
    for (kernel, tolerances), n in product(kinds, sizes.runs):
        case = make_case(kernel, n, device, sizes.grid, seed=seed, tolerances=tolerances)
        # The best chunking depends on the sizes alone.
        if (key := (kernel, n, device, sizes)) not in _CHUNKINGS:
            _CHUNKINGS[key] = stock.best_chunking(case)
        baseline = partial(stock.surface, case, case.designs, _CHUNKINGS[key])
        name = f"Whole surface, {kernel}{' with tolerances' * tolerances}, n = {n}"
        yield (whole := _surface(name, case, baseline, sizes))
        if (kernel, n) == ("RBF", sizes.runs[-1]):
            yield from (_picks(case, q, whole.stock) for q in (1, 16))


def _surface(work: str, case: Case, baseline: Callable[[], Tensor], sizes: Sizes) -> Result:
    device, ours, theirs = case.designs.device, _measure(case)(case.designs).mean, []
    times = side_by_side(
        lambda: _measure(case)(case.designs),
        lambda: theirs.append(baseline()),
        device,
        sizes.repeats,
    )
    _require("the gap to stock", (ours - theirs[0]).abs().max(), 1e-4)
    error = ours[:_CHECKED_DESIGNS] - dense_probability(case, case.designs[:_CHECKED_DESIGNS])
    return Result(work, *times, _require("error", error.abs().max(), 1e-6))


def _picks(case: Case, q: int, stock_surface: float) -> Result:
    def pick() -> tuple[Tensor, Tensor]:
        return optimize_two_stage(_ucb(case), choices=case.designs, q=q)

    rows, values = pick()
    unaided = _ucb(case)
    unaided.set_X_pending(rows[:-1] if q > 1 else None)
    shortfall = (unaided(case.designs.unsqueeze(-2)).max() - values[-1]).abs()
    name = "The best design and its w" if q == 1 else f"A batch of {q} picks"
    return Result(
        f"{name}, RBF, n = {len(case.model.train_targets)}",
        seconds(pick, case.designs.device, 3),
        stock_surface,
        _require("gap to scoring every design", shortfall, 1e-6),
    )


def draws(device: torch.device, sizes: Sizes, seed: int) -> Iterator[Result]:
    """One exact Thompson draw on a grid of one x and one w."""
    for kernel in ("RBF", "Matérn"):
        yield _draw(kernel, make_case(kernel, 30, device, sizes.draw_grid, (1, 1), seed), sizes)


def _draw(kernel: str, case: Case, sizes: Sizes) -> Result:
    def draw(seed: int = 0) -> Tensor:
        acqf = PTRThompsonSampling(case.model, case.environment, case.threshold, case.designs, seed)
        return acqf(case.designs.unsqueeze(-2))

    ours = torch.stack([draw(seed) for seed in range(_CHECKED_DRAWS)])
    theirs = stock.joint_draws(case, _CHECKED_DRAWS)
    # Averaged over designs, a draw shows its correlation between them as well as its mean.
    ours, theirs = ours.mean(dim=-1), theirs.mean(dim=-1)
    error = (ours.var() / len(ours) + theirs.var() / len(theirs)).sqrt().clamp_min(1e-9)
    return Result(
        "A joint draw on {} × {}, {}".format(*sizes.draw_grid, kernel),
        *side_by_side(
            draw, partial(stock.joint_draws, case, 1), case.designs.device, sizes.repeats
        ),
        _require("standard errors between means", (ours.mean() - theirs.mean()).abs() / error, 4),
    )


def suggestions(device: torch.device, sizes: Sizes, seed: int) -> Iterator[Result]:
    """One suggestion over continuous x, against qLogEI and qKG aimed at the same probability."""
    case = make_case("RBF", 50, device, (1024, sizes.suggestion_points), seed=seed)
    spread = float(case.model.outcome_transform.stdvs)
    aim = aimed.Aim(case.model, case.points, case.threshold, 0.05 * spread)

    def suggest() -> tuple[Tensor, Tensor]:
        return optimize_two_stage(_ucb(case), aim.cube())

    shortfall = _ucb(case)(case.designs.unsqueeze(-2)).max() - suggest()[1].max()
    check = _require("shortfall from 1,024 random designs", shortfall.clamp_min(0), 0.02)
    for name, method in (("qLogEI", aimed.log_ei), ("qKG", aimed.knowledge_gradient)):
        times = side_by_side(suggest, partial(method, aim), device, 1)
        yield Result(f"One suggestion, n = 50, against {name}", *times, check)


RACES = {"surfaces": surfaces, "draws": draws, "suggestions": suggestions}


def summarize(results: Iterable[Result]) -> pd.DataFrame:
    """Each work's median times over its problems, and the median and the range of their ratios."""
    rows = pd.DataFrame(results).assign(ratio=lambda table: table["stock"] / table["ours"])
    groups = rows.groupby("work", sort=False)
    table = groups[["ours", "stock"]].median().map("{:.2g} s".format).rename(columns=str.title)
    return table.assign(**{"Times faster": groups["ratio"].agg(median_and_range)})
