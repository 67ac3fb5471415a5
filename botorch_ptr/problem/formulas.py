"""Arithmetic on named variables. The text is parsed and walked, and never executed."""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

import numpy as np

from botorch_ptr.errors import InputError, nearest_hint

MAX_LENGTH, MAX_DEPTH = 10_000, 200
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
_OF_ONE = {
    "abs": np.abs,
    "sqrt": np.sqrt,
    "exp": np.exp,
    "log": np.log,
    "log10": np.log10,
    "sin": np.sin,
    "cos": np.cos,
    "tan": np.tan,
}
_OF_SEVERAL = {"min": np.minimum, "max": np.maximum}

_Compute = Callable[[Mapping[str, Any]], Any]


class Formula:
    """An expression such as `2 * width + sqrt(depth)`, on numbers or on arrays.

    Args:
        text: The expression. A name that has spaces or signs goes between backticks.
        known: The names that it may use.
    """

    def __init__(self, text: str, known: Collection[str]) -> None:
        self.text, self._known = text, known
        self.names: list[str] = []
        self._quoted: dict[str, str] = {}
        if len(text) > MAX_LENGTH:
            raise InputError(f"A formula may have {MAX_LENGTH:,} characters at most. Shorten it.")
        plain = re.sub(r"`([^`]+)`", self._unquote, text).replace("^", "**").strip()
        try:
            tree = ast.parse(plain, mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("is not valid arithmetic, or is nested too deeply") from None
        self._compute = self._compile(tree.body, 0)

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        with np.errstate(all="ignore"):
            return np.asarray(self._compute(values))

    def __reduce__(self) -> tuple[Any, ...]:
        return Formula, (self.text, list(self._known))

    def _unquote(self, match: re.Match[str]) -> str:
        stand_in = f"_quoted_{len(self._quoted)}"
        self._quoted[stand_in] = match[1]
        return stand_in

    def _compile(self, node: ast.expr, depth: int) -> _Compute:
        if depth > MAX_DEPTH:
            raise self._refusal(f"is nested more than {MAX_DEPTH} deep")
        match node:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return lambda _: float(number)
            case ast.Name(id=name):
                return self._look_up(self._quoted.get(name, name))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                function, operands = _OPERATORS[type(op)], [left, right]
            case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
                function, operands = _OPERATORS[type(op)], [operand]
            case ast.Call(ast.Name(id=name), [operand], []) if name in _OF_ONE:
                function, operands = _OF_ONE[name], [operand]
            case ast.Call(ast.Name(id=name), [_, _, *_] as operands, []) if name in _OF_SEVERAL:
                function = lambda *values: reduce(_OF_SEVERAL[name], values)  # noqa: E731
            case _:
                raise self._refusal("holds something other than arithmetic")
        parts = [self._compile(operand, depth + 1) for operand in operands]
        return lambda values: function(*(part(values) for part in parts))

    def _look_up(self, name: str) -> _Compute:
        if name == "pi" and name not in self._known:
            return lambda _: math.pi
        if name not in self._known:
            raise InputError(
                f"{self.text!r} uses {name!r}, which is not a numeric design variable. "
                + nearest_hint(name, self._known)
            )
        self.names += [] if name in self.names else [name]
        return lambda values: np.asarray(values[name], dtype=np.float64)

    def _refusal(self, cause: str) -> InputError:
        functions = ", ".join([*_OF_ONE, *_OF_SEVERAL])
        return InputError(
            f"The formula {self.text[:80]!r} {cause}. Use numbers, names, + - * / ^, brackets and "
            f"{functions}. Put a name that has spaces between backticks."
        )
