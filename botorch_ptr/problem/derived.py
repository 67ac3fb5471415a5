"""Derived quantities: formulas of outcomes and variables, and reductions of curves."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from botorch_ptr.errors import InputError
from botorch_ptr.formulas.curves import REDUCTIONS, value_in_a_run
from botorch_ptr.formulas.nodes import NAME, NUMBER, Node, in_order, is_linear, substituted
from botorch_ptr.formulas.parsing import ON_CURVES, Parser
from botorch_ptr.formulas.tracing import as_formula
from botorch_ptr.problem.values import BROKEN, Broken
from botorch_ptr.variables import Variable

_FUNCTION = "function"
CURVE_ADVICE = "Reduce it with max, min, mean, last or at."


@dataclass(frozen=True)
class Derivations:
    """A study's argument `derived`, checked.

    Attributes:
        given: Each one's text, or its function if that is more than arithmetic.
        whole: Each one and each of the `measured`, in terms of what the runs report.
        measured: Reductions of curves and users' functions. They are computed in each run, and then
            modelled like outcomes.
        formulas: Each one as arithmetic on variables, outcomes and the `measured`.
    """

    given: Mapping[str, str | Callable[..., Any]] = field(default_factory=dict)
    whole: Mapping[str, Node] = field(default_factory=dict)
    measured: Collection[str] = ()
    formulas: Mapping[str, Node] = field(default_factory=dict)

    def describe(self) -> dict[str, Any]:
        """The section of a stored question, if there are any. A function is None there."""
        texts = {name: None if callable(own) else own for name, own in self.given.items()}
        return {"derived": texts} if texts else {}

    def formula_of(self, name: str) -> Node:
        """A quantity as arithmetic. An outcome is its own formula."""
        return self.formulas.get(name, Node(NAME, (), name))

    def reads(self, name: str) -> list[str]:
        """The names behind a quantity, as far as its formula shows them."""
        return self.whole[name].names if name in self.whole else [name]

    def time_axes(self, name: str) -> set[str]:
        """Those of them that only say where on a curve it is read."""
        as_axes, as_values = set[str](), set[str]()
        for node in in_order([self.whole[name]] if name in self.whole else []):
            if node.operation in ON_CURVES:
                curve, *others = node.operands
                as_axes.update(others[0].names if others else ())
                parts = in_order([curve], lambda part: part.operation in ON_CURVES)
                as_values.update(part.value for part in parts if part.operation == NAME)
        return as_axes - as_values

    def calls_a_function(self, name: str) -> bool:
        """Whether a quantity may read more than those."""
        parts = in_order([self.whole[name]] if name in self.whole else [])
        return any(part.operation == _FUNCTION for part in parts)

    def number_in(self, name: str, run: Mapping[str, Any]) -> float | Broken:
        """A quantity in a run's parameters and outcomes. It is NaN if some part is missing."""
        try:
            value = _Values(self, run).quantity(name)
        except _Unavailable as gap:
            return BROKEN if gap.is_broken else math.nan
        if value.size > 1:
            curves = [own for own in self.reads(name) if isinstance(run.get(own), list)]
            raise InputError(
                f"{[*curves, name][0]!r} is a curve of {value.size} values, where a number is "
                f"needed. {CURVE_ADVICE}"
            )
        return math.nan if np.isnan(value).all() else value.item()


NO_DERIVATIONS = Derivations()


def require_numbers(formulas: Iterable[Node]) -> None:
    """Refuse formulas whose text shows that they are curves."""
    for node in (node for node in in_order(formulas) if node.operation == "window"):
        raise InputError(f"{node.value} is a curve, where a number is needed. {CURVE_ADVICE}")


def read_derived(derived: Any, variables: Mapping[str, Variable]) -> Derivations:
    """Read a study's argument, or the section of a file. Unknown names are taken for outcomes."""
    if not isinstance(derived := {} if derived is None else derived, Mapping):
        raise InputError(f"derived must be a dict of formulas by name, not {derived!r}.")
    # A formula cannot read a category, and would take an outcome named pi for the constant.
    unreadable = {name for name, own in variables.items() if own.categories} | (
        {"pi"} - {*variables}
    )
    given = {name: _entry(name, entry, unreadable) for name, entry in derived.items()}
    whole, under_way = dict[str, Node](), list[str]()

    def look_up(name: str) -> Node:
        if name not in given:
            is_pi = name == "pi" and name not in variables
            return parser.node(NUMBER, (), math.pi) if is_pi else parser.node(NAME, (), name)
        if name in under_way:
            circle = " → ".join([*under_way[under_way.index(name) :], name])
            raise InputError(
                f"The definition of {name!r} is circular: {circle}. Give the derived quantity "
                "another name than what it reads."
            )
        if name not in whole:
            under_way.append(name)
            entry = given[name]
            whole[name] = parser(entry) if isinstance(entry, str) else Node(_FUNCTION, (), name)
            under_way.pop()
        return whole[name]

    parser = Parser(look_up, curves=True)
    try:
        roots = {name: look_up(name) for name in given}
    except RecursionError:
        raise InputError("The derived quantities are nested too deeply. Simplify them.") from None
    except InputError as error:
        raise InputError(f"derived.{under_way[-1]}: {error}") from None
    names = {node: name for name, node in reversed(roots.items())}
    measured = {node: names.get(node, node.value) for node in _measured_parts(roots.values())}
    leaves = {node: Node(NAME, (), name) for node, name in measured.items()}
    formulas = {name: substituted(root, leaves) for name, root in roots.items()}
    everything = roots | {name: node for node, name in measured.items()}
    return Derivations(given, everything, list(measured.values()), formulas)


def _entry(name: Any, entry: Any, unreadable: Collection[str]) -> str | Callable[..., Any]:
    if entry is None:
        return _function_not_given
    if callable(entry):
        return as_formula(entry, unreadable) or entry
    if not isinstance(entry, str):
        raise InputError(
            f"derived.{name} must be a formula or a function of a dict, not {entry!r}."
        )
    return entry


def _function_not_given(run: Any) -> float:
    raise InputError(
        "It is a function, which a file cannot hold. Pass it again, as in "
        "Study.load(path, derived={name: function})."
    )


def _measured_parts(roots: Collection[Node]) -> list[Node]:
    """Reductions and functions. One whose only use is in other units is taken in those."""
    parts = [node for node in in_order(roots, _is_measured) if _is_measured(node)]
    leaves = {part: Node(NAME, (), position) for position, part in enumerate(parts)}
    for root in roots:
        formula = substituted(root, leaves)
        if (
            len(formula.names) == 1
            and isinstance(i := formula.names[0], int)
            and is_linear(formula)
        ):
            is_shared = parts[i] in in_order(roots, {root, *parts}.__contains__)
            parts[i] = parts[i] if is_shared else root
    return parts


def _is_measured(node: Node) -> bool:
    return node.operation in (*REDUCTIONS, _FUNCTION)


class UnusableResult(InputError):
    """A run's own result is at fault, and not the formula that reads it."""


class _Unavailable(KeyError):
    def __init__(self, is_broken: bool) -> None:
        super().__init__()
        self.is_broken = is_broken


class _Values(Mapping[str, Any]):
    """What a user's function gets: parameters, outcomes with curves as arrays, and the derived."""

    def __init__(self, derived: Derivations, run: Mapping[str, Any]) -> None:
        self._derived, self._run, self._called = derived, run, list[str]()

    def __iter__(self) -> Iterator[str]:
        return iter(self._run)

    def __len__(self) -> int:
        return len(self._run)

    def __getitem__(self, name: str) -> Any:
        if name in self._derived.given:
            return self.quantity(name)[()]
        value = self._run[name]
        if value is BROKEN or (isinstance(value, float) and math.isnan(value)):
            raise _Unavailable(value is BROKEN)
        try:
            return np.array(value, dtype=float) if isinstance(value, list) else value
        except (TypeError, ValueError):
            return value

    def quantity(self, name: str) -> np.ndarray:
        if BROKEN in (self._run.get(own) for own in self._derived.reads(name)):
            raise _Unavailable(is_broken=True)
        return value_in_a_run(self._derived.whole.get(name, Node(NAME, (), name)), self._leaf)

    def _leaf(self, node: Node) -> np.ndarray:
        name = node.value
        if node.operation == _FUNCTION:
            value = self._call(name)
        elif (value := self._run.get(name)) is None:
            raise _Unavailable(is_broken=False)
        if isinstance(value, dict) and value.keys() == {"index", "data"}:  # It was a pandas Series.
            value = value["data"]
        try:
            if (numbers := np.array(value, dtype=float).squeeze()).ndim < 2:
                return numbers if numbers.size else np.array(math.nan)
        except (TypeError, ValueError):
            pass
        raise (InputError if node.operation == _FUNCTION else UnusableResult)(
            f"{name!r} is {str(value)[:60]}, which is no number and no flat list of numbers."
        )

    def _call(self, name: str) -> Any:
        if name in self._called:
            raise InputError(f"The function of {name!r} reads itself. Give it another name.")
        self._called.append(name)
        try:
            value = self._derived.given[name](self)  # type: ignore[operator]
        except (InputError, _Unavailable):
            raise
        except Exception as error:
            if isinstance(error, KeyError) and BROKEN in self._run.values():
                raise _Unavailable(is_broken=True) from None
            hint = f" The run has {', '.join(map(repr, self._run))}." * isinstance(error, KeyError)
            raise InputError(f"Its function raised {error!r}.{hint} Mend it.") from error
        finally:
            self._called.pop()
        if value is BROKEN:
            raise _Unavailable(is_broken=True)
        return value
