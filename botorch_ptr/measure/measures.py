"""One fit at three levels of cost: for reporting, for refining a search, and for starting one."""

from dataclasses import dataclass, field
from functools import cached_property

from torch import Tensor

from botorch_ptr.measure.ptr import PTRMeasure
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
    """

    report: PTRMeasure
    search: PTRMeasure
    seed: int
    focus: Tensor | None = None
    _made: dict[tuple[object, ...], PTRMeasure] = field(default_factory=dict, init=False)

    @property
    def in_the_tails(self) -> bool:
        return self.focus is not None

    def full(self, outputs: list[int] | None = None) -> PTRMeasure:
        """The reported model on the reported points."""
        return self._only(self._full, outputs)

    def fine(self, outputs: list[int] | None = None) -> PTRMeasure:
        """The search's model on the reported points."""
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
        # Without designs to search among, the same time buys more points.
        factor = INTEGRATION.tail_points_factor ** (1 if self.search.belief.layout.d_x else 2)
        return self._resampled(self.report, INTEGRATION.report_points * factor, REPORT_STREAM)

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
        return measure.replace(environment=tail_environment(self.search, self.focus, n, seed))
