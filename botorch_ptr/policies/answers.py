"""What a policy answers."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from botorch_ptr.measure.estimate import Interval


class Recommendation(NamedTuple):
    """A design of shape `d_x`, the posterior mean of its p(x), and a credible interval."""

    x: Tensor
    probability: Tensor
    interval: Interval


class CostRecommendation(Recommendation):
    """The same three items, for the cheapest design.

    Attributes:
        cost: Its cost.
        meets_alpha: Whether its intervals lie above every α. If not, no design is known to be
            reliable enough, and this is the nearest.
    """

    cost: Tensor
    meets_alpha: bool


@dataclass(frozen=True)
class Precision:
    """A number that falls to zero as runs are made, and the sentence that explains it.

    Attributes:
        value: By how much the best design may beat the recommended one. For a design space it is
            the share of the designs that is undecided, and for a cost the possible saving.
    """

    value: float
    statement: str

    def __str__(self) -> str:
        return self.statement
