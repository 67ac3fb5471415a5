"""The measures behind a fit's reports."""

from collections.abc import Sequence
from functools import cached_property

from torch import Tensor

from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.problem.sources import Points
from botorch_ptr.seeds import derive_seed
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.tails import tail_points

_REPORT_POINTS, _SEARCH_POINTS = 1024, 256
# Weighted points are less even, and a rare failure needs a small relative error.
_TAIL_FACTOR = 4
_REPORT, _SEARCH = 2, 3


class Measures:
    """Measures of all specs, or of some, that share their points of w.

    Args:
        in_the_tails: Whether to use importance sampling.
        focus: The designs whose failures it should resolve best.
    """

    def __init__(self, fit: Fit, in_the_tails: bool = False, focus: Tensor | None = None) -> None:
        self.fit, self.in_the_tails, self._focus = fit, in_the_tails, focus
        self._made: dict[tuple[str, ...], PTRMeasure] = {}

    def full(self, names: Sequence[str] | None = None) -> PTRMeasure:
        """With the doubt about the model."""
        return self._measure("full", names)

    def fine(self, names: Sequence[str] | None = None) -> PTRMeasure:
        """The most probable model on the same points."""
        return self._measure("fine", names)

    def quick(self, names: Sequence[str] | None = None) -> PTRMeasure:
        """The most probable model on fewer points, to find the designs worth a closer look."""
        return self._measure("quick", names)

    def _measure(self, kind: str, names: Sequence[str] | None) -> PTRMeasure:
        fit, chosen = self.fit, list(names or self.fit.question.specs)
        if (key := (kind, *chosen)) not in self._made:
            model, specs = (fit.report_model if kind == "full" else fit.search_model)(chosen)
            points = self._few if kind == "quick" else self._many
            self._made[key] = PTRMeasure(model, fit.environment(points), specs)
        return self._made[key]

    @cached_property
    def _many(self) -> Points:
        # Without designs to search among, the same time buys more points.
        factor = _TAIL_FACTOR if self.fit.question.designs.variables else _TAIL_FACTOR**2
        return self._points(_REPORT_POINTS * (factor if self.in_the_tails else 1), _REPORT)

    @cached_property
    def _few(self) -> Points:
        return self._points(_SEARCH_POINTS, _SEARCH)

    def _points(self, n: int, stream: int) -> Points:
        seed = derive_seed(self.fit.seed, stream)
        if self.in_the_tails:
            return tail_points(self.fit, self._focus, n, seed)
        return self.fit.question.conditions.points(n, seed)
