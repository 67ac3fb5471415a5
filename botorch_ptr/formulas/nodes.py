"""A formula as a graph of operations, in which equal parts are shared."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

NUMBER, NAME = "number", "name"


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """An operation, which NumPy's name for it or a function on curves stands for.

    Attributes:
        value: A leaf's number or name, or the text of a function on curves.
    """

    operation: str
    operands: tuple["Node", ...] = ()
    value: Any = None

    @cached_property
    def names(self) -> list[str]:
        """Those that it reads, from the left."""
        return list(dict.fromkeys(n.value for n in in_order([self]) if n.operation == NAME))

    def __deepcopy__(self, memo: Any) -> "Node":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        # A flat list, because pickle would recurse as deeply as the formula is nested.
        places = {node: i for i, node in enumerate(in_order([self]))}
        return _rebuilt, (
            [(n.operation, [places[o] for o in n.operands], n.value) for n in places],
        )


def _rebuilt(steps: Iterable[tuple[str, list[int], Any]]) -> Node:
    nodes: list[Node] = []
    for operation, operands, value in steps:
        nodes.append(Node(operation, tuple(nodes[i] for i in operands), value))
    return nodes[-1]


def difference(a: Node | float, b: Node | float) -> Node:
    """a − b."""
    return Node(
        "subtract", tuple(o if isinstance(o, Node) else Node(NUMBER, (), o) for o in (a, b))
    )


def in_order(
    roots: Iterable[Node], is_leaf: Callable[[Node], bool] = lambda _: False
) -> list[Node]:
    """Each part of some formulas once, after its operands."""
    done: dict[Node, None] = {}
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, is_ready = stack.pop()
        if is_ready or is_leaf(node):
            done[node] = None
        elif node not in done:
            stack += [(node, True), *((own, False) for own in reversed(node.operands))]
    return list(done)


def substituted(root: Node, leaves: Mapping[Node, Node]) -> Node:
    """The formula with some of its parts replaced."""
    new = dict(leaves)
    for node in in_order([root], leaves.__contains__):
        if node not in new:
            operands = tuple(new[own] for own in node.operands)
            is_same = operands == node.operands
            new[node] = node if is_same else Node(node.operation, operands, node.value)
    return new[root]


def is_linear(root: Node) -> bool:
    """Whether it is written as a sum of multiples of its names."""
    degrees: dict[Node, int] = {}
    for node in in_order([root]):
        own = [degrees[operand] for operand in node.operands] or [int(node.operation == NAME)]
        if node.operation in ("add", "subtract", "negative", NAME):
            degrees[node] = max(own)
        elif node.operation == "multiply" or (node.operation == "divide" and not own[1]):
            degrees[node] = min(sum(own), 2)
        else:
            degrees[node] = 2 * any(own)
    return degrees[root] < 2


def evaluate(root: Node, values: Mapping[str, Any]) -> np.ndarray:
    """Its arithmetic on numbers or arrays. What is not defined is NaN."""
    with np.errstate(all="ignore"):
        results: dict[Node, Any] = {}
        for node in in_order([root]):
            if node.operands:
                results[node] = getattr(np, node.operation)(*map(results.get, node.operands))
            else:
                value = values[node.value] if node.operation == NAME else node.value
                results[node] = np.asarray(value, dtype=np.float64)
        return np.asarray(results[root])


def evaluate_tensors(root: Node, values: Mapping[str, Tensor]) -> Tensor:
    """The same on tensors, of which there is at least one."""
    results: dict[Node, Tensor] = {}
    like = next(iter(values.values()))
    for node in in_order([root]):
        if node.operands:
            function = getattr(torch, "pow" if node.operation == "power" else node.operation)
            results[node] = function(*map(results.get, node.operands))
        elif node.operation == NAME:
            results[node] = values[node.value]
        else:
            results[node] = like.new_full((), node.value)
    return results[root]
