"""What a user asks of a box of settings."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.variables import Range, Value


@dataclass(frozen=True)
class Wishes:
    """Settings that are held, least widths of ranges, and values that the box must contain."""

    fixed: Mapping[Any, Value] = field(default_factory=dict)
    least_widths: Mapping[Any, float] = field(default_factory=dict)
    around: Mapping[Any, Value] = field(default_factory=dict)


def read_wishes(variables: Mapping[Any, Any], fixed: Any, least_widths: Any, around: Any) -> Wishes:
    """Check a caller's arguments, each a dict by setting or None."""

    def entries(argument: str, given: Any, read: Callable[[Any, Any], Any]) -> dict[Any, Any]:
        if given is not None and not hasattr(given, "items"):
            raise InputError(f"{argument} must be a dict by setting, not {given!r}.")
        with about(argument):
            for name in (given := {} if given is None else dict(given.items())):
                if name not in variables:
                    raise InputError(f"{name!r} is not a setting. {nearest_hint(name, variables)}")
            return {name: read(name, value) for name, value in given.items()}

    def setting(name: Any, given: Any) -> Value:
        value = variables[name].read(name, given.item() if hasattr(given, "item") else given)
        if isinstance(own := variables[name], Range):
            if abs(float(own.snap(np.array(float(value)))) - value) > 1e-6 * (
                own.upper - own.lower
            ):
                raise InputError(
                    f"{name!r} = {value:.15g} is outside its range, {own.lower:.15g} to "
                    f"{own.upper:.15g}. Give a value within it."
                )
            return own.snap(np.array(float(value))).item()
        return value

    def width(name: Any, given: Any) -> float:
        if variables[name].categories or name in held:
            raise InputError(f"{name!r} is fixed or has categories, so it has no width. Drop it.")
        span = float(np.ptp(variables[name].ends))
        if (least := as_number(repr(name), given, minimum=0)) > span * (1 + 1e-9):
            raise InputError(f"The range of {name!r} is only {span:.15g} wide. Ask for less.")
        return min(least, span)

    held, inside = entries("fixed", fixed, setting), entries("around", around, setting)
    for name in (name for name in held if inside.get(name, held[name]) != held[name]):
        raise InputError(f"fixed and around give {name!r} different values. Give it one.")
    return Wishes(held, entries("least_widths", least_widths, width), inside)
