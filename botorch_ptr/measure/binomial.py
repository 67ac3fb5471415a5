"""A probability from a count of random runs. No model enters it."""

import math
from bisect import bisect_left

from scipy import stats

_MAX_RUNS = 10**10


def lower_limit(passes: float, runs: float, level: float, rows: float = math.inf) -> float:
    """The lower end of Clopper and Pearson's interval.

    Runs that resample `rows` conditions count by their effective size (Korn and Graubard, 1998).
    """
    share = 1 / (1 + runs / rows)
    shapes = share * passes, share * (runs - passes) + 1
    return float(stats.beta.ppf((1 - level) / 2, *shapes)) if passes else 0.0


def runs_needed(
    alpha: float, level: float = 0.95, failure_rate: float = 0.0, rows: float = math.inf
) -> int | None:
    """The fewest runs whose interval lies above α, if that share of them fails."""

    def are_enough(runs: int) -> bool:
        return lower_limit(runs * (1 - failure_rate), runs, level, rows) >= alpha

    return bisect_left(range(_MAX_RUNS), True, 1, key=are_enough) if are_enough(_MAX_RUNS) else None
