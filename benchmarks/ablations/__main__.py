"""Print the tables of docs/benchmarks.md on what each heuristic and tuned constant is worth."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import display
from benchmarks.ablations import parts, studies
from benchmarks.ablations.studies import Curves
from benchmarks.ablations.switches import SWITCHES
from benchmarks.problems.exact import SHAPES
from benchmarks.problems.suite import SUITE
from benchmarks.runner import Job, Options, Table, command

SEEDS = 10
# An error of more than this many floors is gross. A geometric mean hardly shows a few of those.
_GROSS = 10


class Goal(NamedTuple):
    """A kind of question, and how its answers are scored.

    Attributes:
        solve: Takes the problem's name, the seed and the options, or else what `record` makes of
            them while nothing is switched off.
        floor: Added to each error, so that the scoring's own noise does not count.
    """

    solve: Callable[..., Curves]
    problems: list[str]
    floor: float
    record: Callable[[str, int, Options], Any] | None = None


_SMALL = ["Kinks 2+1", "Smooth 2+2", "Resonator 3+3"]
_FIVE = [*_SMALL, "Noisy 3+2", "Rough 2+2"]
GOALS = {
    "best": Goal(studies.best, _FIVE, 3e-3),
    "space": Goal(studies.space, _SMALL, 5e-3),
    "wide space": Goal(studies.space, ["Noisy 3+2", "Sparse 5+5"], 5e-3),
    "rare space": Goal(studies.rare_space, ["Turning 2+3"], 1e-2),
    "rare": Goal(studies.rare, ["Narrow", "RP35", "RP110"], 1e-2),
    "batches": Goal(studies.batches, _SMALL, 3e-3),
    "many": Goal(studies.with_many_variables, ["Rod 30", "Waves 30"], 3e-3),
    "peaks": Goal(studies.with_many_variables, ["Waves 10", "Waves 30"], 3e-3),
    "budget": Goal(studies.on_a_budget, ["Rod 30"], 3e-3),
    "cheapest": Goal(studies.with_many_variables, ["Rod 4"], 1e-3),
    "thin set": Goal(studies.thin, ["Kinks 2+1", "Resonator 3+3"], 5e-3),
    "speck": Goal(studies.speck, ["Speck 4+1"], 5e-3),
    "regions": Goal(studies.rare, ["RP25", "RP57"], 1e-2),
    "many rare": Goal(studies.rare, ["RP107"], 1e-2),
    "search": Goal(parts.search, list(SUITE), 1e-3, parts.record_searches),
    "run": Goal(parts.choice, list(SUITE), 1e-2, parts.record_choices),
    "sure climb": Goal(parts.sure_climb, ["Bowl 8", "Bowl 30"], 1e-3),
    "climb": Goal(parts.search, ["Rod 30", "Waves 30"], 1e-3, parts.record_searches),
    "answer": Goal(parts.answer, _SMALL, 3e-3, parts.record_answers),
    "wide answer": Goal(parts.answer, ["Waves 30"], 3e-3, parts.record_answers),
    "rare answer": Goal(parts.answer, ["Bowl", "Camel"], 1e-2, parts.record_answers),
    "cost": Goal(parts.answer, ["Rod 4", "Rod 12"], 1e-3, parts.record_answers),
    "model": Goal(
        parts.model,
        [*_FIVE, "Valley 1+1", "Cantilever 2+4", "Borehole 2+6"],
        5e-3,
        parts.record_models,
    ),
    "sum": Goal(parts.rare_sum, [f"{shape} {d}" for shape in SHAPES for d in (10, 50)], 3e-3),
}


def run(job: Job, options: Options) -> Curves:
    goal, name = job.problem.split(": ")
    solve, _, _, record = GOALS[goal]
    arguments = name, job.seed, options
    task = partial(solve, *arguments) if record is None else partial(solve, record(*arguments))
    with nullcontext() if job.method == "Default" else SWITCHES[job.method].off():
        return task()


def show(results: pd.DataFrame, folder: Path) -> None:
    floors = results["problem"].map(lambda name: GOALS[name.split(": ")[0]].floor)
    logs = np.log1p(results["error"].clip(lower=0) / floors)
    jobs = logs.groupby([results[key] for key in ("method", "problem", "seed")])
    means, lasts = jobs.mean(), jobs.last()

    def ratio(errors: pd.Series, name: str) -> str:
        gaps = (errors[name] - errors["Default"]).dropna()
        ends = np.exp(gaps.mean() + 2 * gaps.sem() * np.array([0, -1, 1]))
        return "{:.2f} ({:.2f} to {:.2f})".format(*ends)

    def gross(name: str) -> str:
        pairs = lasts[name].align(lasts["Default"], join="inner")
        return "{} and {}".format(*((own > np.log1p(_GROSS)).sum() for own in pairs))

    rows = {
        name: {
            "goal": goal,
            "over all checks": ratio(means, name),
            "at the last": ratio(lasts, name),
            "gross errors without and with": gross(name),
            "pairs": len(means[name]),
        }
        for name, (goal, _) in SWITCHES.items()
        if name in means
    }
    display.print_table("Geometric mean of the errors, over the default's", pd.DataFrame(rows).T)


def _seeds(goal: str, method: str) -> int:
    is_baseline = method == "Default" and any(SWITCHES[name].goal == goal for name in _IN_DOUBT)
    return 3 * SEEDS if is_baseline or method in _IN_DOUBT else SEEDS


# Ten seeds could not tell whether these help or harm.
_IN_DOUBT = [
    "Challengers",
    "Long shots",
    "The leader's own share",
    "Nearby candidates",
    "Challengers, peaks",
    "Long shots, peaks",
    "Nearby candidates, peaks",
    "Nearby candidates, rare",
    "The gradient climb",
    "The gradient climb, budget",
    "A margin for probes",
    "A least gap for probes",
    "A wider start",
]
_METHODS = [*((goal, "Default") for goal in GOALS), *((g, n) for n, (g, _) in SWITCHES.items())]
PAIRS = [
    (f"{goal}: {name}", method, _seeds(goal, method))
    for goal, method in _METHODS
    for name in GOALS[goal].problems
]
main = command(Table("ablations", PAIRS, run, show))

if __name__ == "__main__":
    main()
