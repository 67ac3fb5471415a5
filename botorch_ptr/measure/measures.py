"""One fit at three levels of cost: for reporting, for refining a search, and for starting one."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from botorch_ptr.environment.scores import on_more_points
from botorch_ptr.measure.adaptive import AdaptiveSum
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.tables import Table, table_of
from botorch_ptr.measure.tails import tail_environment
from botorch_ptr.seeds import derive_seed
from botorch_ptr.tuning import INTEGRATION

REPORT_STREAM, SEARCH_STREAM = 2, 3


@dataclass
class Measures:
    """Measures of all specs, or of those on some outputs.

    Attributes:
        report: The measure whose numbers are reported.
        search: A cheaper one, such as that of the most probable model on fewer points.
        focus: If given, w is importance sampled around the failures of these designs, or
            widely if there are none.
        groups: The sets of outputs whose failures that sample must resolve.
        rare: Whether it is there for rare failures, and not just for a sharper border.
        dense: Whether the model is so sure that designs need more points to be compared.
    """

    report: PTRMeasure
    search: PTRMeasure
    seed: int
    focus: Tensor | None = None
    groups: Sequence[list[int] | None] = (None,)
    rare: bool = True
    dense: bool = False
    # Copies with another focus share these.
    _made: dict[tuple[object, ...], PTRMeasure] = field(default_factory=dict)
    _sums: dict[PTRMeasure, AdaptiveSum] = field(default_factory=dict)

    @property
    def in_the_tails(self) -> bool:
        return self.focus is not None and self.rare

    def summed(self, outputs: list[int] | None = None) -> AdaptiveSum:
        """The reported model, with points of w for each design on its own."""
        measure = self._only(self.report, outputs)
        return self._sums.setdefault(measure, AdaptiveSum(measure, self.seed))

    def full(self) -> PTRMeasure:
        """The reported model on many points, which designs share so that they can be compared."""
        return self._full

    @cached_property
    def table(self) -> Table | None:
        """A faster way to the full measure's numbers at many designs, if it has ensembles."""
        # A rare failure's mean may come from one member, far from the most probable GP's limit.
        return None if self.in_the_tails else table_of(self._full)

    def fine(self, outputs: list[int] | None = None) -> PTRMeasure:
        """The search's model on those points."""
        return self._only(self._fine, outputs)

    def quick(self, outputs: list[int] | None = None) -> PTRMeasure:
        """The search's model on the search's points."""
        return self._only(self._quick, outputs)

    def _only(self, whole: PTRMeasure, outputs: list[int] | None) -> PTRMeasure:
        key = whole, *(outputs or self.report.outputs)
        if key not in self._made:
            self._made[key] = whole.only(outputs)
        return self._made[key]

    @cached_property
    def _full(self) -> PTRMeasure:
        n = INTEGRATION.dense_points
        if self.dense and self.focus is None:
            more = on_more_points(self.report.environment, n, derive_seed(self.seed, REPORT_STREAM))
            return self.report.replace(environment=more)
        return self._resampled(self.report, n, REPORT_STREAM)

    @cached_property
    def _fine(self) -> PTRMeasure:
        return self.search.replace(environment=self._full.environment)

    @cached_property
    def _quick(self) -> PTRMeasure:
        return self._resampled(self.search, INTEGRATION.search_points, SEARCH_STREAM)

    def _resampled(self, measure: PTRMeasure, n: int, stream: int) -> PTRMeasure:
        if self.focus is None:
            return measure
        seed = derive_seed(self.seed, stream)
        groups = [self._only(self.search, outputs) for outputs in self.groups]
        return measure.replace(environment=tail_environment(groups, self.focus, n, seed))
