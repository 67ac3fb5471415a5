"""What a policy answers."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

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
class AcceptableRanges:
    """A box in which every design is reliable enough. It is false if there is none.

    Attributes:
        ranges: For each setting, a tuple of its two ends, or a list of its allowed choices. It is
            empty if there is no box.
        share: The box's share of the volume of all settings that were free to vary.
        level: The probability that the whole box is reliable at once.
        balance: Settings that an equality sets from the others. Their ranges are the result.
        bounds: In a plain loop, the `2 x d_x` ends.
    """

    ranges: dict[Any, Any]
    share: float
    level: float
    balance: tuple[Any, ...] = ()
    bounds: Tensor | None = None

    def __bool__(self) -> bool:
        return bool(self.ranges)

    def holds(self, design: Mapping[Any, Any]) -> bool:
        """Whether a design, or a part of one, lies in the box."""
        return bool(self) and all(
            design[name] in own if isinstance(own, list) else own[0] <= design[name] <= own[1]
            for name, own in self.ranges.items()
            if name in design
        )

    def in_words(self, units: Mapping[Any, str]) -> str:
        """Each setting's range, with any unit."""
        return "; ".join(
            f"{name}: {describe_range(own)}"
            + (f" {units[name]}" if units.get(name) else "")
            + " (the balance)" * (name in self.balance)
            for name, own in self.ranges.items()
        )

    def __str__(self) -> str:
        confidence = f"with {100 * self.level:.12g}% confidence"
        if not self:
            return f"No box is known to be reliable enough, {confidence}."
        return f"{self.in_words({})}. All of these are reliable, {confidence}."


def describe_range(allowed: Any) -> str:
    """A list of choices, or a tuple of two ends, in words."""
    words = [f"{value:.15g}" if isinstance(value, float) else str(value) for value in allowed]
    return ", ".join(words) if isinstance(allowed, list) else " to ".join(dict.fromkeys(words))


@dataclass(frozen=True)
class Precision:
    """A number that falls to zero as runs are made, and the sentence that explains it.

    Attributes:
        value: By how much the best design may beat the recommended one. For a design space it is
            the share of the designs that is undecided, for a cost the possible saving, and for
            ranges the share of the largest volume that the box may lack.
    """

    value: float
    statement: str

    def __str__(self) -> str:
        return self.statement
