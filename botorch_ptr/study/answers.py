"""What a fit says about designs, with the doubt about the model in every interval."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch

from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.decisions import classify
from botorch_ptr.environment import Environment
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.optim.ranking import best_design
from botorch_ptr.problem.variables import Columns, Value, row_of, take
from botorch_ptr.seeds import derive_seed
from botorch_ptr.study.explore import by_score, explore
from botorch_ptr.study.fit import Fit

REPORT_POINTS = 1024
_SEARCH_POINTS = 256
_FINALISTS = 24
_REPORT, _SEARCH = 2, 3


class Limits(NamedTuple):
    """The ends of a credible interval."""

    lower: float
    upper: float


@dataclass(frozen=True)
class Answer:
    """A design and what is known about it.

    Attributes:
        probability: The posterior mean of the probability that it meets every spec.
        interval: A credible interval for that probability.
        spec_probabilities: The same mean for each spec on its own. The lowest one limits it.
    """

    design: dict[str, Value]
    probability: float
    interval: Limits
    spec_probabilities: dict[str, float]

    def __str__(self) -> str:
        values = (
            f"{n} = {v:.4g}" if isinstance(v, float) else f"{n} = {v}"
            for n, v in self.design.items()
        )
        lower, upper = self.interval
        return (
            f"{', '.join(values)}: probability {self.probability:.3f} ({lower:.3f} to {upper:.3f})"
        )


class Answers:
    """The reports of one fit. The same runs give the same numbers."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit
        self._measures: dict[tuple[str, ...], PTRMeasure] = {}

    @cached_property
    def environment(self) -> Environment:
        fit = self.fit
        points = fit.question.conditions.points(REPORT_POINTS, derive_seed(fit.seed, _REPORT))
        return fit.environment(points)

    def measure(self, names: Sequence[str] | None = None) -> PTRMeasure:
        """The measure of some specs, or of all."""
        key = tuple(names or self.fit.question.specs)
        if key not in self._measures:
            model, specs = self.fit.report_model(key)
            self._measures[key] = PTRMeasure(model, self.environment, specs)
        return self._measures[key]

    @cached_property
    def quick_measure(self) -> PTRMeasure:
        """The most probable model on fewer points, to find the designs worth a closer look."""
        fit = self.fit
        points = fit.question.conditions.points(_SEARCH_POINTS, derive_seed(fit.seed, _SEARCH))
        model, specs = fit.search_model()
        return PTRMeasure(model, fit.environment(points), specs)

    @cached_property
    @torch.no_grad()
    def best(self) -> Columns:
        """The design with the highest mean."""
        fit, listed = self.fit, self.fit.question.designs.listed
        quick = by_score(MomentScorer(self.quick_measure.belief, UpperLimit()))
        effort = {"first": 256, "rounds": 7} if listed is None else {"first": 4096}
        ranked = explore(fit, quick, derive_seed(fit.seed, _SEARCH), **effort)
        # Ranks that spread out, so that the finalists are not all neighbours of the leader.
        n = len(fit.features(ranked))
        spread = np.geomspace(1, min(n, 8 * _FINALISTS), _FINALISTS).astype(int) - 1
        finalists = take(ranked, np.union1d(spread, np.arange(min(n, 8))))
        X = fit.features(finalists)
        winner, _ = best_design(MomentScorer(self.measure().belief, UpperLimit()), X)
        return take(finalists, [int((winner == X).all(dim=-1).int().argmax())])

    def answer(self, design: Columns, level: float) -> Answer:
        row, specs = self.table(design, level).iloc[0], self.fit.question.specs
        own = {name: float(row.get(f"probability_{name}", row["probability"])) for name in specs}
        interval = Limits(float(row["lower"]), float(row["upper"]))
        return Answer(row_of(design, 0), float(row["probability"]), interval, own)

    @torch.no_grad()
    def table(self, designs: Columns, level: float, alpha: float | None = None) -> pd.DataFrame:
        """The designs with their probabilities, and with verdicts if there is an `alpha`."""
        X, specs = self.fit.features(designs), self.fit.question.specs
        probability, interval = self.measure().summarize(X, level)
        numbers = {"probability": probability, "lower": interval.lower, "upper": interval.upper}
        for name in specs if len(specs) > 1 else ():
            numbers[f"probability_{name}"] = self.measure([name])(X).mean
        columns = {name: values.double().cpu().numpy() for name, values in numbers.items()}
        table = pd.DataFrame({name: values.tolist() for name, values in designs.items()} | columns)
        if alpha is not None:
            table["verdict"] = _verdicts(interval, alpha)
        return table

    def verdicts(self, designs: Columns, level: float, alpha: float) -> np.ndarray:
        return _verdicts(self.measure().credible_interval(self.fit.features(designs), level), alpha)


def _verdicts(interval: Interval, alpha: float) -> np.ndarray:
    above, below, _ = (mask.cpu().numpy() for mask in classify(interval, alpha))
    return np.select([above, below], ["pass", "fail"], "undecided")
