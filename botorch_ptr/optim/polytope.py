"""The designs that meet the linear constraints: whether there are any, and an even sample."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg, optimize

from botorch_ptr.optim.constraints import Constraint, LinearConstraint
from botorch_ptr.optim.projection import movable
from botorch_ptr.variables import Choices, Columns, Range, count

_INFEASIBLE, _NODE_LIMIT = 2, 5000
_MOST_STEPS = 200
# Hit-and-run cannot leave a corner, so each walk starts this share of the way to the center.
_INWARD = 0.05


class Polytope:
    """`rows @ u + constants` is at most zero, or zero, where u spans each variable from 0 to 1."""

    def __init__(
        self, constraints: Sequence[Constraint], variables: Mapping[Any, Range | Choices]
    ) -> None:
        linear = [own for own in constraints if isinstance(own, LinearConstraint)]
        self.variables = movable(linear, variables)
        ends = np.array([own.ends for own in self.variables.values()]).reshape(-1, 2)
        self._lower, self._widths = ends[:, 0], ends[:, 1] - ends[:, 0]
        corner = {n: np.array(variables[n].ends[0]) for own in linear for n in own.names}
        rows = [[own.coefficients.get(name, 0.0) for name in self.variables] for own in linear]
        rows = np.reshape(rows, (len(linear), len(ends))) * self._widths
        # The solver's tolerances are absolute.
        sizes = np.abs(rows).max(axis=1, initial=1e-300)
        self._rows = rows / sizes[:, None]
        self._constants = np.array([own.excess(corner) for own in linear]) / sizes
        self._equal = np.array([own.equality for own in linear], dtype=bool)

    def is_empty(self) -> bool:
        """Whether an integer program proves that it holds no design."""
        return bool(self.variables) and self._solve(0 * self._widths)[0] == _INFEASIBLE

    def corners(self, n: int, rng: np.random.Generator) -> Columns:
        """Values of its variables from up to `n` integer programs with random objectives."""
        found: list[np.ndarray] = []
        while len(found) < n and self.variables:
            if (u := self._solve(rng.standard_normal(len(self.variables)))[1]) is None:
                break
            found.append(u)
        return self._table(np.reshape(found, (len(found), len(self.variables))))

    def walk(self, starts: Columns, rng: np.random.Generator) -> Columns:
        """Spread designs evenly by hit-and-run (Smith, 1984), and round them to their steps."""
        if not self.variables:
            return starts
        n, k = count(starts), len(self.variables)
        values = np.column_stack([starts[name] for name in self.variables]).astype(np.float64)
        u = (values - self._lower) / self._widths
        u += _INWARD * (u.mean(axis=0) - u)
        free = linalg.null_space(self._rows[self._equal]) if self._equal.any() else np.eye(k)
        faces = np.vstack([self._rows[~self._equal], np.eye(k), -np.eye(k)])
        limits = np.r_[-self._constants[~self._equal], np.ones(k), np.zeros(k)]
        for _ in range(min(6 * free.shape[1] ** 2, _MOST_STEPS)):
            directions = rng.standard_normal((n, free.shape[1])) @ free.T
            rates = directions @ faces.T / (limits - u @ faces.T).clip(min=1e-12)
            back, forth = 1 / rates.min(axis=1), 1 / rates.max(axis=1)
            u += rng.uniform(back, forth)[:, None] * directions
        return starts | self._table(u)

    def _table(self, u: np.ndarray) -> Columns:
        pairs = zip(self.variables.items(), (self._lower + u * self._widths).T, strict=True)
        return {name: variable.snap(values) for (name, variable), values in pairs}

    def _solve(self, objective: np.ndarray) -> tuple[int, np.ndarray | None]:
        """The solver's status, and any solution. Choices are one-hot, and steps are counted."""
        blocks, most, whole = [], list[float](), list[bool]()
        for own, lower, width in zip(
            self.variables.values(), self._lower, self._widths, strict=True
        ):
            if isinstance(own, Choices):
                blocks.append((own.table[0].astype(np.float64)[None] - lower) / width)
            else:
                blocks.append(np.array([[(own.spacing or width) / width]]))
            is_whole, size = isinstance(own, Choices) or own.spacing > 0, blocks[-1].size
            most += [1] * size if isinstance(own, Choices) else [round(1 / blocks[-1].item())]
            whole += [is_whole] * size
        to_u, one_hot = linalg.block_diag(*blocks), linalg.block_diag(*map(np.ones_like, blocks))
        listed = [isinstance(own, Choices) for own in self.variables.values()]
        least = np.where(self._equal, -self._constants, -np.inf)
        limits = [optimize.LinearConstraint(self._rows @ to_u, least, -self._constants)]
        limits += [optimize.LinearConstraint(one_hot[listed], 1, 1)] if any(listed) else []
        result = optimize.milp(
            objective @ to_u,
            integrality=whole,
            bounds=optimize.Bounds(0, most),
            constraints=limits,
            options={"node_limit": _NODE_LIMIT, "mip_rel_gap": 1.0},
        )
        return result.status, None if result.x is None else to_u @ result.x
