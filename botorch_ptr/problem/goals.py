"""What a study is for."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from botorch_ptr.checks import as_probability
from botorch_ptr.errors import InputError


@dataclass(frozen=True)
class MaximizeProbability:
    """Find the design that is most likely to meet every spec."""


@dataclass(frozen=True)
class FindDesignSpace:
    """Find every design that meets all specs with a probability of at least `alpha`."""

    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", as_probability("alpha", self.alpha))


@dataclass(frozen=True)
class MinimizeCost:
    """Find the cheapest design that meets the specs with a probability of at least `alpha`.

    Args:
        cost: A function of the design dict, the name of an outcome, or a formula in the design's
            variables such as `"width * depth"`.
        alpha: A number for all specs together, or a dict that gives each spec its own.
    """

    cost: Callable[[dict[str, Any]], float] | str
    alpha: float | Mapping[str, float]

    def __post_init__(self) -> None:
        if not callable(self.cost) and not isinstance(self.cost, str):
            raise InputError(
                "cost must be a function of the design, an outcome's name or a formula, not "
                f"{self.cost!r}."
            )
        if isinstance(self.alpha, Mapping):
            each = {
                name: as_probability(f"alpha for {name!r}", a) for name, a in self.alpha.items()
            }
            object.__setattr__(self, "alpha", each)
        else:
            object.__setattr__(self, "alpha", as_probability("alpha", self.alpha))


def cost_not_given(design: dict[str, Any]) -> float:
    """Stands in for a cost function after loading."""
    raise InputError(
        "This study's cost is a function, which its file cannot hold. Pass it again, as in "
        "Study.load(path, cost=...)."
    )


Goal: TypeAlias = MaximizeProbability | FindDesignSpace | MinimizeCost
