"""The designs that may be chosen, and the conditions under which they may be run.

A design has three forms. A *table* has an array of values for each variable. *Levels* are its
position in the unit cube, with an axis for each variable. A tensor has the model's `d_x` columns.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NoReturn, Protocol, Self

import numpy as np
import torch
from botorch.optim.parameter_constraints import evaluate_feasibility
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.errors import InputError
from botorch_ptr.optim.constraints import Constraint, all_hold
from botorch_ptr.optim.polytope import Polytope
from botorch_ptr.optim.projection import project
from botorch_ptr.optim.rounding import round_design
from botorch_ptr.optim.spending import Spending
from botorch_ptr.variables import (
    MAX_LISTED,
    Choices,
    Columns,
    Range,
    count,
    row_of,
    stack,
    take,
    to_columns,
)

_MAX_TRIES = 2**16
_MAX_PROJECTED = 2**11
_LEAST_WALKS, _CORNERS = 64, 8
# The relative rounding error of a few values that were written in float32.
_ROUNDING = 2e-7


class Codec(Protocol):
    """The map between tables and `n x d_x` tensors."""

    @property
    def device(self) -> torch.device: ...

    def encode(self, table: Columns) -> np.ndarray: ...

    def features(self, table: Columns) -> Tensor: ...

    def designs(self, X: Tensor) -> Columns: ...


@dataclass(frozen=True, eq=False)
class DesignSpace:
    """Variables and the constraints between them, or a list of designs.

    Attributes:
        box: `2 x d_x` bounds, if the model's columns are the variables themselves.
        given: `n x d_x` feasible designs. If there are any, no others may be chosen.
        tried: Designs that were run, from which a search also starts.
        fixings: Alternative sets of fixed variables. One of them must hold.
        nonlinear: BoTorch's nonlinear inequality constraints.
        post_process: BoTorch's `post_processing_func`, such as rounding.
        optimizer: Options for `optimize_acqf`, or None to search without gradients.
        rounds: Whether a recommended design is tidied before it is judged.
        w_bounds: `2 x d_w` bounds on the conditions that may be run.
        built_bounds: `2 x d_x` bounds on the designs that may be run, after any tolerances.
        spending: The costs of runs and their fidelities, if those differ.
        nearest_runnable: Moves `n x d_w` conditions to ones that experiments can reach.
    """

    variables: Mapping[Any, Range | Choices]
    constraints: Sequence[Constraint] = ()
    codec: Codec = field(default=None)  # type: ignore[assignment]
    box: Tensor | None = None
    given: Tensor | None = None
    tried: Tensor | None = None
    fixings: Sequence[Mapping[int, float]] = ({},)
    nonlinear: Sequence[Any] = ()
    post_process: Callable[[Tensor], Tensor] | None = None
    optimizer: Mapping[str, Any] | None = None
    rounds: bool = False
    w_bounds: Tensor | None = None
    nearest_runnable: Callable[[Tensor], Tensor] | None = None
    built_bounds: Tensor | None = None
    spending: Spending | None = None

    @cached_property
    def listed(self) -> Columns | None:
        """The table of every feasible design, if there are few enough."""
        supports = [variable.support for variable in self.variables.values()]
        values = [support.table[0] for support in supports if support is not None]
        if len(values) < len(supports) or math.prod(map(len, values)) > MAX_LISTED:
            return None
        grids = np.meshgrid(*values, indexing="ij")
        return self._feasible(dict(zip(self.variables, map(np.ravel, grids), strict=True)))

    @cached_property
    def choices(self) -> Tensor | None:
        """The same as a tensor."""
        if self.given is not None or self.listed is None:
            return self.given
        if self.variables and count(self.listed) == 0:
            self.refuse()
        X = self.codec.features(self.listed)
        return X if self.post_process is None else X.unique(dim=0)

    def sample(self, n: int, seed: int) -> Columns:
        """A table of `n` feasible designs that fill the space. They repeat if fewer are found."""
        if not self.variables:
            return {}
        is_flat = any(constraint.equality for constraint in self.constraints)
        if is_flat or count(designs := self._drawn(n, seed, (), _MAX_TRIES)) < n:
            designs = self._in_a_sliver(n, seed)
        if count(designs) == 0:
            return self.sample(n, 0) if seed else self.refuse()  # A study was checked with seed 0.
        return take(designs, np.arange(n) % count(designs))

    def _drawn(self, n: int, seed: int, onto: Sequence[Constraint], most: int) -> Columns:
        """The feasible ones among ever more Sobol points, until there are `n` or `most` tries."""
        tries = n
        while True:
            levels = sobol_uniforms(tries, len(self.variables), seed)
            designs = self._at(levels, onto, np.arange(tries) % len(self.fixings))
            if count(designs) >= n or tries >= most:
                return designs
            tries *= 8

    def _in_a_sliver(self, n: int, seed: int) -> Columns:
        """Feasible designs where random ones hardly ever are."""
        rng = np.random.default_rng(seed)
        if self.listed is not None:
            return take(self.listed, rng.permutation(count(self.listed)))
        found = self._drawn(size := max(n, _LEAST_WALKS), seed, self.constraints, _MAX_PROJECTED)
        if len(self.fixings) > 1:
            return found
        polytope = Polytope(self.constraints, self.variables)
        if count(found) == 0 and polytope.variables:  # Few steps may meet an equality.
            corners = polytope.corners(_CORNERS, rng)
            others = self._placed(rng.random((count(corners), len(self.variables))))[0]
            found = self._feasible(project(others | corners, self.constraints, self.variables, {}))
        if count(found) == 0:
            return found
        # Projected designs crowd on the faces.
        walked = polytope.walk(take(found, np.arange(size) % count(found)), rng)
        walked = self._feasible(project(walked, self.constraints, self.variables, {}))
        return stack([walked, found])

    def spread(self, n: int, seed: int) -> Tensor:
        """The same as a tensor, or at most `n` of the given designs."""
        if self.given is None:
            return self.codec.features(self.sample(n, seed))
        return self.given[np.random.default_rng(seed).permutation(len(self.given))[:n].tolist()]

    def near(self, levels: np.ndarray) -> Tensor:
        """A feasible design at or near each row of levels. Rows that have none are left out."""
        return self.codec.features(self.table_near(levels))

    def table_near(self, levels: np.ndarray) -> Columns:
        """The same as a table."""
        return self._at(levels.clip(0, 1), self.constraints)

    def levels(self, X: Tensor) -> np.ndarray:
        """The `n x variables` levels of designs."""
        table = self.codec.designs(X)
        return np.column_stack([item.level(table[name]) for name, item in self.variables.items()])

    def tidy(self, designs: Columns) -> Columns:
        """Round a table's ranges to digits that can be printed and set."""
        rows = (row_of(designs, row) for row in range(count(designs)))
        rounded = [round_design(row, self.variables, self.constraints) for row in rows]
        return to_columns(rounded, list(designs))

    def settable(self, X: Tensor) -> Tensor:
        """Designs as they will be reported."""
        return self.codec.features(self.tidy(self.codec.designs(X))) if self.rounds else X

    def processed(self, X: Tensor) -> Tensor:
        """`n x d_x` designs after any post-processing."""
        if self.post_process is None or len(X) == 0:
            return X
        return self.post_process(X.unsqueeze(-2).clone()).detach().to(X).reshape(X.shape)

    def scaled(self, X: Tensor) -> Tensor:
        """Designs in units in which each variable spans about one. A study's already are."""
        extent = self.given if self.box is None else self.box
        if extent is None:
            return X
        widths = extent.amax(dim=0) - extent.amin(dim=0)
        return X / torch.where(widths > 0, widths, 1.0)

    def contains(self, X: Tensor) -> Tensor:
        """Which of `n x d_x` designs meet the bounds, the fixed features and the constraints."""
        inside = X.new_zeros(len(X), dtype=torch.bool)
        for fixing in self.fixings:
            matches = torch.ones_like(inside)
            for column, value in fixing.items():
                matches &= (X[:, column] - value).abs() <= 1e-7 * abs(value)
            inside |= matches
        if self.box is not None:
            inside &= within(X, self.box)
        if self.constraints:
            sizes = X.abs() + (0 if self.box is None else self.box[1] - self.box[0])
            table, size = (dict(enumerate(part.cpu().numpy().T)) for part in (X, sizes))
            for constraint in self.constraints:
                slopes = constraint.slopes(table).items()
                slack = _ROUNDING * sum(abs(slope) * size[i] for i, slope in slopes)
                inside &= torch.as_tensor(constraint.holds(table, slack), device=X.device)
        if self.nonlinear and len(X):
            inside &= evaluate_feasibility(
                X.unsqueeze(-2), nonlinear_inequality_constraints=list(self.nonlinear)
            )
        return inside

    def runnable(self, environment: Environment) -> tuple[Environment, Self]:
        """Add the nearest runnable conditions to p(w), and bound the runs to those."""
        if self.nearest_runnable is None:
            return environment, self
        moved = self.nearest_runnable(environment.points)
        bounded = replace(self, w_bounds=torch.stack(moved.aminmax(dim=0)), nearest_runnable=None)
        return environment.with_copies(moved), bounded

    def refuse(self) -> NoReturn:
        """Raise the error for a space in which no design was found."""
        texts = " and ".join(repr(item.text) for item in self.constraints if item.text)
        what = (
            f"{texts} within the ranges" if texts else "the bounds, constraints and fixed features"
        )
        if self._is_infeasible():
            raise InputError(f"No design meets {what}. Loosen them.")
        raise InputError(
            f"No design was found that meets {what}. There may be one, but the search gave up. "
            "Loosen them, or narrow the ranges around one that you know."
        )

    def _is_infeasible(self) -> bool:
        if self.listed is not None:
            return True

        def is_empty(fixing: Mapping[int, float]) -> bool:
            ends = {} if self.box is None else dict(enumerate(self.box.T.tolist()))
            if not all(ends[i][0] <= value <= ends[i][1] for i, value in fixing.items()):
                return True
            fixed = {i: Choices((value,)) for i, value in fixing.items()}
            return Polytope(self.constraints, {**self.variables, **fixed}).is_empty()

        return all(map(is_empty, self.fixings))

    def _at(self, levels: np.ndarray, onto: Sequence[Constraint], fixings: Any = None) -> Columns:
        """The feasible designs at `levels`, after projecting them onto some constraints."""
        designs, pinned = self._placed(levels, fixings)
        return self._feasible(project(designs, onto, self.variables, pinned))

    def _placed(self, levels: np.ndarray, fixings: Any = None) -> tuple[Columns, Columns]:
        """Designs at `levels` under their nearest fixings, and masks of the fixed values."""
        pairs = zip(self.variables.items(), levels.T, strict=True)
        designs = {name: variable.quantile(column) for (name, variable), column in pairs}
        pinned: Columns = {}
        if any(self.fixings):
            gaps = [self._gap(designs, fixing) for fixing in self.fixings]
            for position, fixing in enumerate(self.fixings):
                rows = (np.argmin(gaps, axis=0) if fixings is None else fixings) == position
                for column, value in fixing.items():
                    designs[column] = np.where(rows, value, designs[column])
                    pinned[column] = rows | pinned.get(column, False)
        return designs, pinned

    def _gap(self, designs: Columns, fixing: Mapping[int, float]) -> np.ndarray:
        assert self.box is not None
        widths = (self.box[1] - self.box[0]).clamp_min(1e-300).tolist()
        gaps = (((designs[i].astype(float) - v) / widths[i]) ** 2 for i, v in fixing.items())
        return sum(gaps, np.zeros(count(designs)))

    def _feasible(self, designs: Columns) -> Columns:
        if self.constraints:
            designs = take(designs, all_hold(self.constraints, designs))
        if self.box is None or count(designs) == 0:
            return designs
        X = self.processed(self.codec.features(designs))
        return self.codec.designs(X[self.contains(X)])


def within(values: Tensor, box: Tensor) -> Tensor:
    """Which of `n x k` values lie in a `2 x k` box."""
    # Bounds written in float32 must not shut out the float64 values that they stand for.
    slack = torch.minimum(1e-7 * box.abs(), 1e-4 * (box[1] - box[0]).nan_to_num())
    return ((values >= box[0] - slack[0]) & (values <= box[1] + slack[1])).all(dim=-1)
