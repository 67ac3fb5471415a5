"""The paper's baselines, for one outcome that passes above a threshold.

Each is a view of f (at the mean w, in the worst case, or on average) and a rule that scores
designs by that view's credible interval.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from botorch.acquisition.analytic import _log_ei_helper
from torch import Tensor

from benchmarks.trace import measure_of
from botorch_ptr import Strategy
from botorch_ptr.posterior.draws import draw_path, draw_surfaces
from botorch_ptr.study.search import Search

# The variance of an average costs the square of its points, and this many integrate a smooth f.
_AVERAGED_POINTS = 64

Score = Callable[[Tensor], Tensor]


class Band(NamedTuple):
    lower: Tensor
    upper: Tensor

    @property
    def middle(self) -> Tensor:
        return (self.lower + self.upper) / 2


class View(ABC):
    """One number for each design."""

    def __init__(self, search: Search) -> None:
        belief = measure_of(search).belief
        self.layout, self.f = belief.layout, belief.snapshot.blocks[0].posterior.process(0, 0)
        self.threshold = search.specs[0].limits[0]
        self.finite = search.fit.question.conditions.support is not None

    @abstractmethod
    def band(self, X: Tensor, deviations: float) -> Band:
        """The number's credible interval."""

    @property
    def points(self) -> Tensor:
        """The conditions at which it runs experiments."""
        return self.layout.points

    def cells(self, X: Tensor, deviations: float) -> Band:
        """The `n_x x points` credible intervals of f."""
        mean, variance = self.f.marginals(self.layout.join(X.unsqueeze(-2), self.points))
        return Band(mean - deviations * variance.sqrt(), mean + deviations * variance.sqrt())


class WorstCase(View):
    """The minimum of f over the central 50% interval of each part of w."""

    @property
    def points(self) -> Tensor:
        points, weights = self.layout.points, self.layout.weights
        below = (points.T.unsqueeze(-1) > points.T.unsqueeze(-2)).double() @ weights
        return points[((below + weights > 0.25) & (below < 0.75)).all(dim=0)]

    def band(self, X: Tensor, deviations: float) -> Band:
        return Band(*(ends.amin(dim=-1) for ends in self.cells(X, deviations)))


class AtMean(WorstCase):
    """f at the mean of w."""

    @property
    def points(self) -> Tensor:
        points = self.layout.points
        mean = (self.layout.weights @ points).unsqueeze(0)
        return points[torch.cdist(mean, points).argmin(dim=-1)] if self.finite else mean


class Average(View):
    """g(x), the expectation of f over w."""

    def band(self, X: Tensor, deviations: float) -> Band:
        count = None if self.finite else _AVERAGED_POINTS
        weights = self.layout.weights[:count] / self.layout.weights[:count].sum()
        rows = self.layout.grid(X)[:, :count]
        mean = self.f.marginals(rows).mean @ weights
        variance = (self.f.covariance(rows, rows) @ weights @ weights).clamp_min(1e-300)
        return Band(mean - deviations * variance.sqrt(), mean + deviations * variance.sqrt())


@dataclass(frozen=True)
class Baseline(Strategy):
    """Picks x by `score`, and then the w of the view where f is least certain."""

    view: type[View]
    deviations: float = 2.0

    def suggest(self, search: Search) -> Tensor:
        view = self.view(search)
        score, designs = self.scorer(view, search), search.choices
        if designs is None:
            designs = search.explore(lambda X: score(X).unsqueeze(-1))[:1]
        x = designs[score(designs).argmax(dim=0, keepdim=True)]
        w = view.points[self.w_scores(view.cells(x, self.deviations)).argmax(dim=-1)]
        return view.layout.join(x, w)

    @abstractmethod
    def scorer(self, view: View, search: Search) -> Score:
        """A function from designs to scores."""

    def w_scores(self, cells: Band) -> Tensor:
        return cells.upper - cells.lower

    def merit(self, search: Search, X: Tensor) -> Tensor:
        """What it reports by: the lower limit."""
        return self.view(search).band(X, self.deviations).lower


class UpperBound(Baseline):
    def scorer(self, view: View, search: Search) -> Score:
        return lambda X: view.band(X, self.deviations).upper


class StableOpt(UpperBound):
    def w_scores(self, cells: Band) -> Tensor:
        return -cells.lower


class Straddle(Baseline):
    def scorer(self, view: View, search: Search) -> Score:
        def score(X: Tensor) -> Tensor:
            lower, upper = view.band(X, self.deviations)
            return torch.minimum(upper - view.threshold, view.threshold - lower)

        return score


class Quadrature(Baseline):
    """Reports by the posterior mean of g."""

    def merit(self, search: Search, X: Tensor) -> Tensor:
        return self.view(search).band(X, 1.0).middle


class QuadratureUCB(Quadrature, UpperBound):
    pass


class QuadratureEI(Quadrature):
    def scorer(self, view: View, search: Search) -> Score:
        best = view.band(search.train_X[:, : view.layout.d_x], 1.0).middle.max()

        def log_improvement(X: Tensor) -> Tensor:
            band = view.band(X, 1.0)
            deviation = (band.upper - band.middle).clamp_min(1e-12)
            return _log_ei_helper((band.middle - best) / deviation) + deviation.log()

        return log_improvement


class QuadratureTS(Quadrature):
    def scorer(self, view: View, search: Search) -> Score:
        generator, weights = torch.Generator().manual_seed(search.seed), view.layout.weights
        if search.choices is not None:
            return lambda X: draw_surfaces(view.f, X, 1, generator)[0] @ weights
        path = draw_path(view.f, search.train_X[:, : view.layout.d_x], generator)
        return lambda X: path(X) @ weights


class Random(Strategy):
    """Uniform over the designs, and over the points or the box of w."""

    def suggest(self, search: Search) -> Tensor:
        lower, upper = search.bounds
        row = lower + (upper - lower) * torch.rand(1, len(lower), dtype=lower.dtype).to(lower)
        if search.choices is None:
            return row
        parts = search.choices, search.environment.points
        return torch.cat([part[torch.randint(len(part), (1,))] for part in parts], dim=-1)


OPTIMIZERS = {
    "GP-UCB": UpperBound(AtMean),
    "StableOpt": StableOpt(WorstCase),
    "BQO-EI": QuadratureEI(Average),
    "BQO-UCB": QuadratureUCB(Average),
    "BQO-TS": QuadratureTS(Average),
}
CLASSIFIERS = {
    "LSE": Straddle(AtMean),
    "StableLSE": Straddle(WorstCase),
    "BQLSE": Straddle(Average, deviations=3.0),
}
