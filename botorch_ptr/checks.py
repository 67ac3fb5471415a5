"""Checks of arguments that several layers share."""

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.errors import InputError


def as_number(name: str, value: Any, minimum: float = -math.inf) -> float:
    """Return `value` as a finite float of at least `minimum`."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{name} must be one finite number, but it is {value!r}.")
    if number < minimum:
        raise InputError(f"{name} must be at least {minimum:g}, but it is {number:g}.")
    return number


def as_probability(name: str, value: Any) -> float:
    """Return `value` as a float strictly between 0 and 1."""
    number = as_number(name, value)
    if not 0 < number < 1:
        raise InputError(
            f"{name} must lie strictly between 0 and 1, but it is {number:g}. Write 90% as 0.9."
        )
    return number


def as_count(name: str, value: Any, minimum: int = 1) -> int:
    """Return `value` as an int of at least `minimum`."""
    try:
        count = None if isinstance(value, bool) else operator.index(value)
    except TypeError:
        count = None
    if count is None or count < minimum:
        raise InputError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    return count


def as_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Return `value` as a floating-point tensor. Anything but a tensor is put on `device`."""
    if not isinstance(value, Tensor):
        try:
            return torch.tensor(np.array(value, dtype=np.float64), device=device)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{name} must be a tensor or a rectangular array of numbers: {error}"
            ) from None
    if device is not None and value.device != device:
        raise InputError(
            f"{name} is on device {value.device}, but what it is used with is on {device}. "
            f"Move it there with .to('{device}')."
        )
    return value if value.is_floating_point() else value.double()


def as_device(device: Any) -> torch.device:
    """Return a device that this machine has. None means the CPU."""
    try:
        named = torch.device(device or "cpu")
        found = named if named.type == "mps" else torch.zeros(0, device=named).device
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        raise InputError(f"The device {device!r} cannot be used ({error}). Use 'cpu'.") from None
    require_float64(found)
    return found


def upload(values: Any, device: torch.device) -> Tensor:
    """Copy host numbers to a device without waiting for the work that is queued there."""
    return torch.as_tensor(values, device="cpu").to(device, non_blocking=True, copy=True)


def require_float64(device: torch.device) -> None:
    if device.type == "mps":
        raise InputError(
            "The device 'mps' has no float64, without which a GP's variance is lost to rounding. "
            "Use 'cpu' or 'cuda'."
        )


def require_finite(name: str, values: Tensor) -> None:
    """Refuse NaN and infinity."""
    if not values.isfinite().all():
        raise InputError(f"{name} contains NaN or infinity. Remove or replace those values.")
