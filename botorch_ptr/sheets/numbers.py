"""Numbers as people write them, with either decimal mark."""

import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self, TypeAlias

from botorch_ptr.errors import InputError

_DASHES = str.maketrans(dict.fromkeys("−–‐‑‒—", "-") | {"’": "'"})
_SHAPE = re.compile(r"([+-]?) ?([0-9.,' ]*[0-9][.,]?)(?:[eE]([+-]?[0-9]+))?")
_AMBIGUOUS = re.compile(r"[1-9][0-9]{0,2}([.,])[0-9]{3}")
# Most numbers are like this, and have one reading.
_PLAIN = re.compile(r"-?(?![1-9][0-9]{0,2}\.[0-9]{3}$)[0-9]{1,99}(?:\.[0-9]+)?")
_OTHER = {".": ",", ",": "."}

# The one decimal mark that a number allows, and whether it has the other between thousands.
Evidence: TypeAlias = tuple[str, bool]


def _readings(text: str) -> dict[str, tuple[float, bool]]:
    """For each decimal mark under which the text is a number: that, and whether it is grouped."""
    # Folding would turn 10² into 102.
    if any(unicodedata.category(character) == "No" for character in text):
        return {}
    plain = unicodedata.normalize("NFKC", text).translate(_DASHES).strip()
    if (shape := _SHAPE.fullmatch(plain)) is None:
        return {}
    sign, body, exponent = shape.groups()
    readings = {}
    for mark, other in _OTHER.items():
        whole, _, fraction = body.partition(mark)
        grouped = re.fullmatch(
            rf"[1-9][0-9]{{0,2}}([{other}' ])(?:[0-9]{{2,3}}\1)*[0-9]{{3}}", whole
        )
        if re.fullmatch("[0-9]*", fraction) and (
            re.fullmatch("[0-9]*", whole) or (grouped and not exponent)
        ):
            digits = re.sub("[^0-9]", "", whole)
            readings[mark] = float(f"{sign}0{digits}.{fraction}0e{exponent or 0}"), other in whole
    return readings


def glance(text: str, usual_decimal: str) -> tuple[float | None, Evidence | None]:
    """A text's likeliest number, if it has one, and any evidence that it gives on the style."""
    if _PLAIN.fullmatch(text):
        return float(text), (".", False) if "." in text else None
    if not (readings := _readings(text.strip().removesuffix("%"))):
        return None, None
    mark = usual_decimal if usual_decimal in readings else _OTHER[usual_decimal]
    return readings[mark][0], (mark, readings[mark][1]) if len(readings) == 1 else None


@dataclass(frozen=True)
class NumberStyle:
    """What a file's clear numbers say about its unclear ones, such as 1,234.

    Attributes:
        decimal: The decimal mark, or None if the file shows none, or both.
        grouped: Whether the other mark is seen to separate thousands.
    """

    decimal: str | None
    grouped: bool = False

    @classmethod
    def infer(cls, evidence: Collection[Evidence], assume_point: bool) -> Self:
        if len(marks := {mark for mark, _ in evidence}) == 1:
            return cls(marks.pop(), any(grouped for _, grouped in evidence))
        return cls("." if not marks and assume_point else None)

    def read(self, text: str) -> float:
        if _PLAIN.fullmatch(text):
            return float(text)
        readings = _readings(text)
        if not readings:
            raise InputError(f"{text.strip()!r} is not a number. {_advice(text)}")
        values = {value for value, _ in readings.values()}
        if len(values) > 1:
            if self.decimal is None or (readings[self.decimal][1] and not self.grouped):
                raise InputError(
                    f"{text.strip()!r} is ambiguous: it may be {min(values):g} or {max(values):g}. "
                    "Write it without the separator or with one more decimal, or set decimal for "
                    "this file in the problem file."
                )
            values = {readings[self.decimal][0]}
        if not math.isfinite(value := values.pop()):
            raise InputError(f"{text.strip()!r} is too large. Write broken for a part that broke.")
        return value


def write_number(number: float, decimal: str) -> str:
    """Text that reads back exactly, whatever else is in the file."""
    text = repr(number).removesuffix(".0").replace(".", decimal)
    return text + "0" if _AMBIGUOUS.fullmatch(text.lstrip("-")) else text


def _advice(text: str) -> str:
    if text.strip().startswith(("<", ">", "≤", "≥")):
        return "For a value beyond a detection limit, write a number on that side of the spec."
    if text.strip().startswith("#"):
        return "It is a spreadsheet error. Fix its formula."
    if text.strip().casefold() in ("failed", "error"):
        return "Write broken if the part broke, or crashed if the job did."
    return "Write the number alone, and put units in the header."
