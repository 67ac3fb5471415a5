"""What counts as a pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError


class Spec:
    """An open interval of passing outcomes, in the outcome's own units."""

    @property
    def limits(self) -> tuple[float, float]:
        """The lower and the upper limit. A missing one is infinite."""
        raise NotImplementedError

    def passes(self, outcome: Any) -> Any:
        """Tell whether a number, or each element of an array or tensor, meets the spec."""
        lower, upper = self.limits
        if math.isinf(lower):
            return outcome < upper
        return outcome > lower if math.isinf(upper) else (outcome > lower) & (outcome < upper)


@dataclass(frozen=True)
class Above(Spec):
    """Outcomes greater than `threshold` pass."""

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", as_number("The threshold", self.threshold))

    @property
    def limits(self) -> tuple[float, float]:
        return self.threshold, math.inf


@dataclass(frozen=True)
class Below(Spec):
    """Outcomes less than `threshold` pass."""

    threshold: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", as_number("The threshold", self.threshold))

    @property
    def limits(self) -> tuple[float, float]:
        return -math.inf, self.threshold


@dataclass(frozen=True)
class Between(Spec):
    """Outcomes between `lower` and `upper` pass."""

    lower: float
    upper: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "lower", as_number("The lower limit", self.lower))
        object.__setattr__(self, "upper", as_number("The upper limit", self.upper))
        if self.lower >= self.upper:
            raise InputError(
                f"Between needs lower < upper, but lower is {self.lower:g} and upper is "
                f"{self.upper:g}, so nothing could pass. Swap or widen the limits."
            )

    @property
    def limits(self) -> tuple[float, float]:
        return self.lower, self.upper


SpecLike: TypeAlias = Spec | float | Sequence[Spec | float | None]


def spec_between(lower: float, upper: float) -> Spec:
    """The spec with these limits, one of which may be infinite."""
    if math.isinf(lower):
        return Below(upper)
    return Above(lower) if math.isinf(upper) else Between(lower, upper)


def as_spec(spec: Any) -> Spec:
    """Read one spec, where a number means `Above`."""
    if isinstance(spec, Spec):
        return spec
    return Above(as_number("A spec that is not Above, Below or Between", spec))


def as_specs(spec: Any, num_outputs: int) -> tuple[Spec | None, ...]:
    """Read one spec, or None, for each output of a model."""
    several = isinstance(spec, list | tuple) or getattr(spec, "ndim", 0) == 1
    specs = tuple(None if item is None else as_spec(item) for item in (spec if several else [spec]))
    if len(specs) != num_outputs:
        raise InputError(
            f"The model has {num_outputs} output(s), but {len(specs)} spec(s) were given. Pass a "
            "list with one spec for each output, and None for an output that has no spec. "
            "For two limits on one output, use Between(lower, upper)."
        )
    if all(item is None for item in specs):
        raise InputError("Every spec is None. Give at least one output a spec, such as Above(0).")
    return specs
