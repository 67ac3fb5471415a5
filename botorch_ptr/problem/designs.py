"""The designs that may be chosen."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.errors import InputError
from botorch_ptr.problem.constraints import Constraint, project
from botorch_ptr.problem.variables import MAX_LISTED, Choices, Columns, Range, rounded, take

_MAX_TRIES = 2**16
_MAX_PROJECTED = 2**11


class Designs:
    """Named design variables and the linear constraints between them.

    A design's *levels* are its position in the unit cube, with one axis for each variable.
    """

    def __init__(
        self, variables: Mapping[str, Range | Choices], constraints: Sequence[str] = ()
    ) -> None:
        self.variables = dict(variables)
        self.constraints = [Constraint(text, variables) for text in constraints]
        if self.constraints:
            self.sample(1, seed=0)

    @cached_property
    def listed(self) -> Columns | None:
        """Every feasible design, if there are few enough."""
        supports = [variable.support for variable in self.variables.values()]
        values = [support.table[0] for support in supports if support is not None]
        if len(values) < len(supports) or math.prod(map(len, values)) > MAX_LISTED:
            return None
        grids = np.meshgrid(*values, indexing="ij")
        return self._feasible(dict(zip(self.variables, map(np.ravel, grids), strict=True)))

    def sample(self, n: int, seed: int) -> Columns:
        """`n` feasible designs that fill the space. They repeat if fewer can be found."""
        if not self.variables:
            return {}
        equalities = [constraint for constraint in self.constraints if constraint.equality]
        tries = n
        while True:
            levels = sobol_uniforms(tries, len(self.variables), seed)
            designs = self._feasible(project(self._values(levels), equalities, self.variables))
            if count(designs) >= n or tries >= (_MAX_PROJECTED if equalities else _MAX_TRIES):
                break
            tries *= 8
        if count(designs) < n:  # The feasible region is a sliver.
            designs = self.listed or self.near(levels[: max(n, _MAX_PROJECTED)])
        if count(designs) == 0:
            texts = " and ".join(repr(constraint.text) for constraint in self.constraints)
            raise InputError(f"No design within the ranges was found to meet {texts}. Loosen them.")
        return take(designs, np.arange(n) % count(designs))

    def near(self, levels: np.ndarray) -> Columns:
        """A feasible design at or near each row of levels. Rows that have none are left out."""
        designs = self._values(levels.clip(0, 1))
        return self._feasible(project(designs, self.constraints, self.variables))

    def tidy(self, designs: Columns) -> Columns:
        """Round free ranges to digits that can be printed and set."""
        tied = {name for constraint in self.constraints for name in constraint.coefficients}
        tidied = dict(designs)
        for name, variable in self.variables.items():
            if isinstance(variable, Range) and not variable.integer and name not in tied:
                span = variable.upper - variable.lower
                tidied[name] = variable.snap(np.array([rounded(v, span) for v in designs[name]]))
        return tidied

    def levels(self, designs: Columns) -> np.ndarray:
        """The `n x variables` levels of designs."""
        return np.column_stack(
            [
                variable.level(
                    designs[name].astype(float if isinstance(variable, Range) else object)
                )
                for name, variable in self.variables.items()
            ]
        )

    def _values(self, levels: np.ndarray) -> Columns:
        pairs = zip(self.variables.items(), levels.T, strict=True)
        return {name: variable.quantile(column) for (name, variable), column in pairs}

    def _feasible(self, designs: Columns) -> Columns:
        for constraint in self.constraints:
            designs = take(designs, constraint.holds(designs))
        return designs


def count(table: Columns) -> int:
    """The number of rows. With no variables there is one design: the empty one."""
    return len(next(iter(table.values()))) if table else 1
