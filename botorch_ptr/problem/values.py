"""What a simulator returns besides numbers, as the plain data that a file can hold."""

import dataclasses
import datetime
import enum
import numbers
import os
import uuid
from collections.abc import Collection, Mapping
from decimal import Decimal
from typing import Any

import pandas as pd

from botorch_ptr.errors import warn

_MAX_DEPTH = 100
# Their text holds all of them.
_SPELLED_OUT = (
    bytes | numbers.Number | Decimal | datetime.date | datetime.time | datetime.timedelta
) | (enum.Enum | os.PathLike | uuid.UUID)


class Broken(enum.Enum):
    """The outcome of a part that broke: it has no number, and it fails the spec."""

    BROKEN = "broken"

    def __repr__(self) -> str:
        return "BROKEN"

    __str__ = __repr__


BROKEN = Broken.BROKEN


def plain_data(name: str, value: Any, depth: int = 0) -> Any:
    """Arrays become lists, and tables and records become dicts, with every element."""

    def inner(part: Any) -> Any:
        return plain_data(name, part, depth + 1)

    if value is None or value is pd.NA or type(value) in (bool, int, float, str):
        return None if value is pd.NA else value
    if depth < _MAX_DEPTH:
        if isinstance(value, pd.DataFrame):
            is_plain = value.index.equals(pd.RangeIndex(len(value))) and value.columns.is_unique
            return inner(value.to_dict("list" if is_plain else "split"))
        if isinstance(value, pd.Series) and not value.index.equals(pd.RangeIndex(len(value))):
            return inner({"index": value.index, "data": value.to_numpy()})
        if fields := getattr(getattr(value, "dtype", None), "names", None):
            return {field: inner(value[field]) for field in fields}
        if isinstance(value, tuple) and hasattr(value, "_asdict"):
            return inner(value._asdict())
        if hasattr(value, "tolist"):
            return inner(value.tolist())
        if dataclasses.is_dataclass(value) and not isinstance(value, type):
            return {
                item.name: inner(getattr(value, item.name)) for item in dataclasses.fields(value)
            }
        if isinstance(value, Mapping):
            named = {str(key): inner(part) for key, part in value.items()}
            return named if len(named) == len(value) else inner(list(value.items()))
        if isinstance(value, Collection) and not isinstance(value, str | bytes):
            return list(map(inner, value))
    if not isinstance(value, str | _SPELLED_OUT):
        warn(
            f"The outcome {name!r} holds a {type(value).__name__}, of which only the text can be "
            "kept. Return numbers, text, arrays, lists or dicts instead."
        )
    return str(value)
