"""A cost, or one side of a constraint, as text."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from botorch_ptr.formulas.nodes import Node, evaluate
from botorch_ptr.formulas.parsing import parse_formula


class Formula:
    """An expression such as `2 * width + sqrt(depth)`, on numbers or on arrays.

    Args:
        text: The expression. A name that has spaces or signs goes between backticks.
        known: The names that it may use, which `what` describes.
        defined: Formulas that it may use by their names.
    """

    def __init__(
        self,
        text: str,
        known: Collection[str],
        defined: Mapping[str, Node] | None = None,
        what: str = "a numeric design variable",
    ) -> None:
        self.text, self.node = text, parse_formula(text, known, what, defined)
        self.names = self.node.names

    def __call__(self, values: Mapping[str, Any]) -> np.ndarray:
        return evaluate(self.node, values)
