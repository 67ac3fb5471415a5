"""Print the table of docs/benchmarks.md on Pystra's active learning. It needs Pystra 2.

Pystra gets the limit states and budgets of `benchmarks.failures`, whose results stand beside it.
"""

import importlib.util
import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from benchmarks import display
from benchmarks.problems.failures import LIMIT_STATES, LimitState
from benchmarks.runner import RESULTS, Job, Options, Table, command, read_results

SEEDS, CLOSE = 10, 0.15
# Beyond this, a full cubic has more terms than its sparse regression can choose from.
_MOST_FOR_A_CUBIC = 10
# For each level of the last estimate. The default of 2,000 would add up to 30% of sampling error.
_FINAL_SAMPLES = 20_000


def _in_normal_scores(problem: LimitState, runs: list[int]) -> tuple[Any, Any]:
    """Pystra's model and limit state. Its surrogates take normal scores for any distribution."""
    import pystra

    model, names = pystra.StochasticModel(), [f"w{i}" for i in range(len(problem.laws))]
    for name in names:
        model.add_variable(pystra.Normal(name, 0.0, 1.0))

    def quantiles(law: Any, z: np.ndarray) -> np.ndarray:
        return np.where(z > 0, law.isf(stats.norm.sf(z)), law.ppf(stats.norm.cdf(z)))

    def g(**scores: np.ndarray) -> np.ndarray:
        runs.append(np.size(scores[names[0]]))
        return problem.g(*map(quantiles, problem.laws, map(scores.get, names)))

    return model, pystra.LimitState(g)


def run(job: Job, options: Options) -> dict[str, list[float]]:
    """PC-Kriging with subset simulation, until the U rule stops it or the budget ends."""
    from pystra import active_learning as peer

    problem, start, runs = LIMIT_STATES[job.problem], time.process_time(), list[int]()
    d = len(problem.laws)
    additive = {"degree": (1, 2), "max_interaction": 1} if d > _MOST_FOR_A_CUBIC else {}
    surrogate, first = peer.PCKrigingSurrogate(**additive), max(12, 2 * d)
    analysis = peer.ActiveLearning(
        *_in_normal_scores(problem, runs),
        surrogate=surrogate,
        estimator=peer.SubsetSimulationEstimator(),
        n_initial=first,
        max_iterations=0 if options.quick else problem.budget - first,
        rng=job.seed,
    )
    try:
        analysis.run()
        seconds = time.process_time() - start
        final = peer.SubsetSimulationEstimator(n_samples=200 if options.quick else _FINAL_SAMPLES)
        result = final.estimate(surrogate.predict, dimension=d, rng=np.random.default_rng(job.seed))
        estimate = result.failure_probability
    except RuntimeError:  # Its fit gave up.
        seconds, estimate = time.process_time() - start, math.nan
    return {"runs": [sum(runs)], "seconds": [seconds], "mean": [estimate / problem.truth]}


def _summary(results: pd.DataFrame) -> pd.DataFrame:
    errors = (results["mean"].astype(float) - 1).abs().fillna(math.inf).groupby(results["problem"])
    return pd.DataFrame(
        {
            "runs": results.groupby("problem")["runs"].median().map("{:.0f}".format),
            "error": errors.median().map("{:.1%}".format),
            "close": errors.agg(lambda own: f"{(own <= CLOSE).sum()} of {len(own)}"),
        }
    )


def show(results: pd.DataFrame, folder: Path) -> None:
    ours = read_results(RESULTS / "failures.jsonl")
    ours = ours[ours["seed"] < SEEDS]
    first = ours[ours["runs"] == ours.groupby("problem")["runs"].transform("min")]
    parts = {"Pystra": results, "ours, first": first, "ours, last": display.at_the_end(ours)}
    table = pd.concat(
        [_summary(rows).add_prefix(f"{name}: ") for name, rows in parts.items()], axis=1
    )
    table = table.reindex(list(LIMIT_STATES)).dropna()
    display.print_table(f"Median runs and errors, and the seeds within {CLOSE:.0%}", table)


PAIRS = [(name, "Pystra", SEEDS) for name in LIMIT_STATES if importlib.util.find_spec("pystra")]
main = command(Table("peers", PAIRS, run, show))

if __name__ == "__main__":
    main()
