"""What a study is for."""

from dataclasses import dataclass
from typing import TypeAlias

from botorch_ptr.checks import as_probability


@dataclass(frozen=True)
class MaximizeProbability:
    """Find the design that is most likely to meet every spec."""


@dataclass(frozen=True)
class FindDesignSpace:
    """Find every design that meets all specs with a probability of at least `alpha`."""

    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", as_probability("alpha", self.alpha))


Goal: TypeAlias = MaximizeProbability | FindDesignSpace
