"""Write a function of a dict as a formula, if all that it does is arithmetic."""

import numbers
import warnings
from collections.abc import Callable, Collection
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from botorch_ptr.formulas.nodes import evaluate
from botorch_ptr.formulas.parsing import MAX_LENGTH, OF_ONE, parse_formula

_TEXTS = {
    **{getattr(np, name): f"{name}({{}})" for name in OF_ONE},
    np.add: "({} + {})",
    np.subtract: "({} - {})",
    np.multiply: "({} * {})",
    np.divide: "({} / {})",
    np.power: "({} ^ {})",
    np.square: "({} ^ 2)",
    np.negative: "(-{})",
    np.maximum: "max({}, {})",
    np.minimum: "min({}, {})",
}
_CHECKS = 4


class _Symbol(NDArrayOperatorsMixin):
    """Records arithmetic. Comparisons, conversions and all other functions raise an error."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            self._refuse()
        self.text = text

    def __array_ufunc__(self, ufunc: Any, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options.keys() - {"out"} or ufunc not in _TEXTS:
            self._refuse()
        return _Symbol(_TEXTS[ufunc].format(*map(_text, operands)))

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("This is more than arithmetic.")

    __bool__ = __array__ = __array_function__ = __str__ = _refuse


def _text(operand: Any) -> str:
    if isinstance(operand, _Symbol):
        return operand.text
    if not isinstance(operand, numbers.Real):
        raise TypeError("This is not a number.")
    return repr(float(operand)) if float(operand) >= 0 else f"({float(operand)!r})"


class _Symbols:
    def __init__(self) -> None:
        self.names: dict[str, None] = {}

    def __getitem__(self, name: str) -> _Symbol:
        self.names[name] = None
        return _Symbol(name if name.isidentifier() and name.isascii() else f"`{name}`")


def as_formula(function: Callable[[Any], Any], unreadable: Collection[str] = ()) -> str | None:
    """Its text, checked against it at some numbers. None if it has none, or reads such a name."""
    symbols, rng = _Symbols(), np.random.default_rng(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            node = parse_formula(text := function(symbols).text, symbols.names, "a name")
            for sample in rng.lognormal(size=(_CHECKS, len(symbols.names))):
                values = dict(zip(symbols.names, sample, strict=True))
                np.testing.assert_allclose(evaluate(node, values), function(values), rtol=1e-9)
    except Exception:  # The user's code runs here, and any that resists is called on each run.
        return None
    return text if symbols.names.keys().isdisjoint(unreadable) else None
