"""The map between (x, w) and a model's inputs."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import as_tensor, require_finite, upload
from botorch_ptr.environment.points import Environment
from botorch_ptr.environment.sampling import ImportanceDraws
from botorch_ptr.errors import InputError

_LEAST_WEIGHT = 1e-10


class Layout:
    """An environment placed among a model's `d` inputs, on its device and in float64.

    A *design* has the `d_x` columns of x. A *row* has all `d` columns, in the model's order.
    `points` has the `conditions`, which are the model's columns of w, and then any tolerances.
    For a model that accepts any width, `d` is `provisional` until the first designs settle it.
    """

    def __init__(
        self, environment: Environment, d: int, device: torch.device, *, provisional: bool = False
    ) -> None:
        if environment.points.device.type != "cpu":
            as_tensor("The environment", environment.points, device)
        self.device, self.provisional, self.n_w = device, provisional, len(environment.points)
        self.points, self.weights = (
            part.to(torch.float64, copy=True).to(device, non_blocking=device.type != "cpu")
            for part in (environment.points, environment.weights)
        )
        self.conditions = self.points
        if not isinstance(environment.sampling, ImportanceDraws):
            self.weights /= self.weights.sum()  # They may have been assigned.
        self.sampling, self._indices = environment.sampling, environment.indices
        self._fidelities = environment.fidelities
        self.rho, self._toleranced = environment.rho, list[int]()
        self._built_bounds: Tensor | None = None
        self.is_exact = self.sampling.size(self.weights[:1], self.weights[:1]) is None
        # Importance weights estimate the failures alone, so what they lack of one passes.
        self._surplus = (
            1 - self.weights.sum() if isinstance(self.sampling, ImportanceDraws) else 0.0
        )
        if self.rho:  # The worst case can move weight to any point, so none may be left out.
            self.weights = self.weights.clamp_min(_LEAST_WEIGHT if self.is_exact else 0)
            self.weights /= self.weights.sum() if self.is_exact else 1
        if (tolerances := environment.tolerances) is not None:
            self._toleranced = list(tolerances.columns)
            self.points = torch.cat(
                [self.points, *(p.to(self.points) for p in tolerances[1:3])], -1
            )
            self._built_bounds = tolerances.bounds
        self._place(d)

    @property
    def separable(self) -> bool:
        """Whether a cell's columns depend on x or on w, but never on both."""
        return not self._toleranced

    @property
    def tolerance_columns(self) -> dict[int, list[int]]:
        """The columns of `points` that hold each tolerance, by the model's column."""
        first, k = self.conditions.shape[-1], len(self._toleranced)
        return {own % self.d: [first + j, first + k + j] for j, own in enumerate(self._toleranced)}

    def _place(self, d: int) -> None:
        d_w = self.conditions.shape[-1]
        self.fidelity_columns = [column % max(d, 1) for column in self._fidelities]
        others = [column for column in range(d) if column not in self.fidelity_columns]
        indices = (*(self._indices or others[d - d_w :]), *self._fidelities)
        if d_w > d:
            raise InputError(
                f"The environment has {d_w} variables, but the model has only {d} inputs. "
                "Train the model on rows that hold both x and w."
            )
        if not all(-d <= index < d for index in indices) or len({i % d for i in indices}) < d_w:
            raise InputError(
                f"The environment's indices {list(indices)} do not name {d_w} different columns "
                f"of a model with {d} inputs. Use column numbers from 0 to {d - 1}."
            )
        self.d, self.d_x = d, d - d_w
        self.w_columns = [index % d for index in indices]
        self.x_columns = [column for column in range(d) if column not in self.w_columns]
        if not all(-d <= i < d and i % d in self.x_columns for i in self._toleranced):
            raise InputError(
                f"Tolerances name the columns {self._toleranced}, but the design is in the model's "
                f"columns {self.x_columns}. Name some of those."
            )
        with torch.inference_mode(False):
            self._selector = upload(np.eye(d)[self._toleranced], self.device)
            if self._built_bounds is not None:
                ends = torch.tensor(
                    [[-torch.inf], [torch.inf]], dtype=torch.float64, device="cpu"
                ).repeat(1, d)
                ends[:, self._toleranced] = self._built_bounds
                self._clamps = ends.to(self.device).unbind()
            order = np.array(self.x_columns + self.w_columns)
            self._order, self._inverse_order = upload(
                np.stack([order, order.argsort()]), self.device
            )
        self._is_in_order = bool((order == np.arange(d)).all())

    def probability(self, passing: Tensor) -> Tensor:
        """Sum the `... x n_w` chances that cells pass to probabilities."""
        p = self.nominal_probability(passing)
        if not self.rho:
            return p
        return (p - self.rho / 2 * (1 - self.is_exact * passing.prod(dim=-1))).clamp_min(0)

    def nominal_probability(self, passing: Tensor) -> Tensor:
        """The same under the assumed p(w), whatever ρ is."""
        return (passing @ self.weights + self._surplus).clamp(0, 1)

    def worst_case(self, p: Tensor) -> Tensor:
        """Apply ρ to draws of the nominal probability."""
        if not self.rho:
            return p
        return torch.where(
            (p > 1 - _LEAST_WEIGHT / 2) & self.is_exact, p, (p - self.rho / 2).clamp_min(0)
        )

    def join(self, X: Tensor, W: Tensor) -> Tensor:
        """Combine `... x d_x` designs and points, broadcast, into rows."""
        if not self.separable:
            k = len(self._toleranced)
            W, shifts, stretches = W.split([self.d - self.d_x, k, k], dim=-1)
            rows = self._side_by_side(X, W) * (1 + stretches @ self._selector)
            rows = rows + shifts @ self._selector
            return rows if self._built_bounds is None else rows.clamp(*self._clamps)
        return self._side_by_side(X, W)

    @property
    def top_fidelities(self) -> Tensor:
        """The values of the `fidelity_columns` in use."""
        return self.conditions[0, self.conditions.shape[-1] - len(self.fidelity_columns) :]

    def is_top(self, rows: Tensor) -> Tensor:
        """Which of `n x d` rows are at the top fidelity."""
        own = rows[:, self.fidelity_columns].float()  # Runs may have been rounded to float32.
        return (own == self.top_fidelities.float()).all(dim=-1)

    def clamp_built(self, rows: Tensor, bounds: Tensor | None) -> Tensor:
        """Move the built values of `... x d` rows inside any `2 x d_x` bounds."""
        if bounds is None or self.separable:
            return rows
        lower, upper = self._side_by_side(bounds.to(rows), self.conditions[0])
        return rows.clamp(lower, upper).where(self._selector.any(dim=0), rows)

    def _side_by_side(self, X: Tensor, W: Tensor) -> Tensor:
        # torch's function of this name imports SymPy, which takes a second.
        batch = np.broadcast_shapes(X.shape[:-1], W.shape[:-1])
        pairs = torch.cat([X.expand(*batch, -1), W.expand(*batch, -1)], dim=-1)
        return pairs if self._is_in_order else pairs.index_select(-1, self._inverse_order)

    def split(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        """Separate `... x d` rows into designs and conditions."""
        pairs = rows.index_select(-1, self._order)
        return pairs[..., : self.d_x], pairs[..., self.d_x :]

    def grid(self, X: Tensor) -> Tensor:
        """Pair `... x d_x` designs with every environment point: `... x n_w x d`."""
        return self.join(X.unsqueeze(-2), self.points)

    def read_designs(self, name: str, X: Any) -> Tensor:
        """Check a caller's `... x d_x` designs, and return them in float64."""
        designs = as_tensor(name, X, self.device)
        if self.provisional and designs.ndim > 0:
            self._place(designs.shape[-1] + self.conditions.shape[-1])
            self.provisional = False
        if designs.ndim == 0 or designs.shape[-1] != self.d_x:
            raise InputError(
                f"The model has {self.d} inputs and the environment fills {self.d - self.d_x}, so "
                f"{name} needs {self.d_x} column(s), but it has shape {tuple(designs.shape)}. "
                "Pass the design columns only."
            )
        return designs.double()

    def read_design_list(self, name: str, X: Any) -> Tensor:
        """Check a caller's non-empty, finite `n_x x d_x` designs, and return them in float64."""
        designs = self.read_designs(name, X)
        if designs.ndim != 2 or len(designs) == 0:
            raise InputError(
                f"{name} must hold at least one design and have shape n x {self.d_x}, but it has "
                f"shape {tuple(designs.shape)}."
            )
        return self.read_rows_or_designs(name, designs)

    def read_rows(self, name: str, X: Any) -> Tensor:
        """Check a caller's finite `k x d` rows, and return them in float64."""
        rows = self.read_rows_or_designs(name, X)
        if rows.shape[-1] != self.d:
            raise InputError(f"{name} must hold whole rows of x and w, with {self.d} columns.")
        return rows

    def read_rows_or_designs(self, name: str, X: Any, *, finite: bool = True) -> Tensor:
        """Check a caller's `k x d` rows or `k x d_x` designs, and return them in float64."""
        values = as_tensor(name, X, self.device).detach()
        if self.provisional:
            raise InputError(
                f"The model does not say how many inputs it takes, so {name} could hold designs "
                "or whole rows. Set `model.num_inputs` to the number of columns of x and w."
            )
        if values.ndim != 2 or values.shape[-1] not in (self.d, self.d_x):
            raise InputError(
                f"{name} must have shape k x {self.d} (whole rows) or k x {self.d_x} (designs "
                f"alone), but it has shape {tuple(values.shape)}."
            )
        if finite:
            require_finite(name, values)
        return values.double()
