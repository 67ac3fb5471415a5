"""Read the text of a formula."""

import ast
import keyword
import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.formulas.nodes import NAME, NUMBER, Node

MAX_LENGTH, MAX_DEPTH = 10_000, 200
_OPERATORS: dict[type, str] = {
    ast.Add: "add",
    ast.Sub: "subtract",
    ast.Mult: "multiply",
    ast.Div: "divide",
    ast.Pow: "power",
    ast.USub: "negative",
}
OF_ONE = ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")
_OF_SEVERAL = {"min": "minimum", "max": "maximum"}
# Each with the numbers of operands that it may have, and an example.
ON_CURVES = {
    "max": ((1,), "max(curve)"),
    "min": ((1,), "min(curve)"),
    "mean": ((1, 2), "mean(curve) or mean(curve, time)"),
    "last": ((1,), "last(curve)"),
    "at": ((3,), "at(curve, time, 30)"),
    "window": ((4,), "window(curve, time, 10, 20)"),
}


class Parser:
    """Reads formulas whose equal parts become the same node.

    Args:
        look_up: Gives the node for a name, or raises an error.
        curves: Whether functions on curves are allowed.
    """

    def __init__(self, look_up: Callable[[str], Node], curves: bool = False) -> None:
        self._look_up, self._on_curves = look_up, ON_CURVES if curves else {}
        self._nodes: dict[tuple[Any, ...], Node] = {}

    def __call__(self, text: str) -> Node:
        """A name that has spaces or signs goes between backticks."""
        if len(text) > MAX_LENGTH:
            raise InputError(f"A formula may have {MAX_LENGTH:,} characters at most. Shorten it.")
        quoted: dict[str, str] = {}

        def hide(found: re.Match[str]) -> str:
            """Python's parser would refuse a name such as yield, and change one such as µ."""
            name = found[1] or found[0]
            is_keyword = keyword.iskeyword(name) and name.islower()
            if found[1] or is_keyword or not unicodedata.is_normalized("NFKC", name):
                return quoted.setdefault(name, f"_quoted_{len(quoted)}_")
            return name

        plain = re.sub(
            r"`([^`]+)`|\w+", lambda f: hide(f) if f[1] or f[0].isidentifier() else f[0], text
        )
        try:
            tree = ast.parse(plain.replace("^", "**").strip(), mode="eval")
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal(text, "is not valid arithmetic, or is nested too deeply") from None
        return self._read(tree.body, 0, text, {new: name for name, new in quoted.items()})

    def node(self, operation: str, operands: tuple[Node, ...] = (), value: Any = None) -> Node:
        key = operation, operands, None if operands else value
        return self._nodes.setdefault(key, Node(operation, operands, value))

    def _read(self, tree: ast.expr, depth: int, text: str, quoted: Mapping[str, str]) -> Node:
        if depth > MAX_DEPTH:
            raise self._refusal(text, f"is nested more than {MAX_DEPTH} deep")

        def read(*parts: ast.expr) -> tuple[Node, ...]:
            return tuple([self._read(part, depth + 1, text, quoted) for part in parts])

        match tree:
            case ast.Constant(value=int() | float() as number) if abs(number) < 1e308:
                return self.node(NUMBER, (), float(number))
            case ast.Name(id=name):
                return self._look_up(quoted.get(name, name))
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self.node(_OPERATORS[type(op)], read(left, right))
            case ast.UnaryOp(ast.USub(), operand):
                return self.node("negative", read(operand))
            case ast.UnaryOp(ast.UAdd(), operand):
                return read(operand)[0]
            case ast.Call(ast.Name(id=name), [operand], []) if name in OF_ONE:
                return self.node(name, read(operand))
            case ast.Call(ast.Name(id=name), [_, _, *_] as parts, []) if name in _OF_SEVERAL:
                return reduce(lambda a, b: self.node(_OF_SEVERAL[name], (a, b)), read(*parts))
            case ast.Call(ast.Name(id=name), parts, []) if name in self._on_curves:
                if len(parts) not in ON_CURVES[name][0]:
                    raise InputError(f"In {text[:80]!r}, write {name} as {ON_CURVES[name][1]}.")
                operands, own = read(*parts), ast.unparse(tree)
                own = re.sub(r"_quoted_\d+_", lambda found: f"`{quoted.get(found[0])}`", own)
                return self.node(name, operands, own)
        raise self._refusal(text, "holds something other than arithmetic")

    def _refusal(self, text: str, cause: str) -> InputError:
        functions = ", ".join(dict.fromkeys([*OF_ONE, *_OF_SEVERAL, *self._on_curves]))
        return InputError(
            f"The formula {text[:80]!r} {cause}. Use numbers, names, + - * / ^, brackets and "
            f"{functions}. Put a name that has spaces between backticks."
        )


def parse_formula(
    text: str, known: Collection[str], what: str, defined: Mapping[str, Node] | None = None
) -> Node:
    """Read arithmetic on `known` names and `defined` formulas. `what` describes those in errors."""
    defined = defined or {}

    def look_up(name: str) -> Node:
        if name in defined:
            return defined[name]
        if name in known:
            return Node(NAME, (), name)
        if name == "pi":
            return Node(NUMBER, (), math.pi)
        hint = nearest_hint(name, [*known, *defined])
        raise InputError(f"{text[:80]!r} uses {name!r}, which is not {what}. {hint}")

    return Parser(look_up)(text)
