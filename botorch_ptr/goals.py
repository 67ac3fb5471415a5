"""What is sought."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from botorch_ptr.checks import as_probability
from botorch_ptr.errors import InputError

# Some specs, by name or by output number, and the probability that they must hold together.
Requirement: TypeAlias = tuple[list[Any], float]


class Goal:
    """`MaximizeProbability`, `FindDesignSpace`, `FindAcceptableRanges` or `MinimizeCost`."""

    def requirements(self, specs: Sequence[Any]) -> list[Requirement]:
        """What it asks of the specs that have these names or output numbers."""
        alpha: Any = getattr(self, "alpha", None)
        if isinstance(alpha, Mapping | Sequence):
            return [([spec], alpha[spec]) for spec in specs]
        return [] if alpha is None else [(list(specs), alpha)]


@dataclass(frozen=True)
class MaximizeProbability(Goal):
    """Find the design that is most likely to meet every spec."""


@dataclass(frozen=True)
class FindDesignSpace(Goal):
    """Find every design that meets all specs with a probability of at least `alpha`."""

    alpha: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "alpha", as_probability("alpha", self.alpha))


@dataclass(frozen=True)
class FindAcceptableRanges(FindDesignSpace):
    """Find the largest box of settings in which every design has a probability of `alpha`."""


@dataclass(frozen=True)
class MinimizeCost(Goal):
    """Find the cheapest design that meets the specs with a probability of at least `alpha`.

    Args:
        cost: In a plain loop, a function from `n x d_x` designs to `n` costs. In a study, a
            function of the design dict, the name of an outcome, or a formula in the design's
            variables such as `"width * depth"`.
        alpha: A number for all specs together, or one for each spec: a list in a plain loop, and
            a dict by name in a study.
    """

    cost: Callable[[Any], Any] | str
    alpha: float | Mapping[str, float] | Sequence[float | None]

    def __post_init__(self) -> None:
        if not callable(self.cost) and not isinstance(self.cost, str):
            raise InputError(
                "cost must be a function of the design, an outcome's name or a formula, not "
                f"{self.cost!r}."
            )
        alpha: Any = self.alpha
        if isinstance(alpha, Mapping):
            alpha = {name: as_probability(f"alpha for {name!r}", a) for name, a in alpha.items()}
        elif isinstance(alpha, list | tuple):
            alpha = [None if a is None else as_probability("alpha", a) for a in alpha]
        else:
            alpha = as_probability("alpha", alpha)
        object.__setattr__(self, "alpha", alpha)


def allowed_failure(alpha: float, rho: float) -> float:
    """The failure probability under the assumed p(w) that α leaves room for, within `rho`."""
    return max(1 - alpha - rho / 2, 1e-15)
