"""Variables as users write them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_ptr.errors import InputError
from botorch_ptr.variables import Choices, Range, Variable

__all__ = ["Built", "Choices", "Range", "as_variable"]


@dataclass(frozen=True)
class Built(Variable):
    """A design variable with a tolerance. Runs use the built value, which may be any number."""

    nominal: Range | Choices

    def quantile(self, levels: np.ndarray) -> np.ndarray:
        return self.nominal.quantile(levels)


def as_variable(given: Any) -> Variable | None:
    """Read a range or choices in their short forms. Anything else gives None."""
    if isinstance(given, Variable):
        return given
    if isinstance(given, tuple):
        if len(given) != 2 or any(isinstance(end, str | bool) for end in given):
            raise InputError(
                f"A tuple is a (lower, upper) range of numbers, but it is {given!r}. Write "
                "choices as a list."
            )
        return Range(*given)
    if isinstance(given, Mapping):
        return Choices(tuple(given), tuple(given.values()))
    if getattr(given, "ndim", 0) == 1:
        return Choices(tuple(given.tolist()))
    if isinstance(given, Sequence) and not isinstance(given, str):
        return Choices(tuple(given))
    return None
