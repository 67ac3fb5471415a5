"""What every test problem offers."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from botorch.models import SingleTaskGP
from torch import Tensor

from botorch_ptr.checks import as_tensor, require_finite
from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import InputError
from botorch_ptr.seeds import resolve_seed
from botorch_ptr.specs import Spec


class PTRProblem(ABC):
    """A function f(x, w) with an environment, a spec and a known PTR measure.

    The attributes are on the CPU in float64. Methods compute in float64, and answer on the
    device and in the dtype of their input.

    Attributes:
        bounds: The `2 x d` box of the inputs, with the columns of x first.
        environment: The distribution of w.
        spec: What counts as a pass.
        alpha: The level for level set estimation, or None if the problem has none.
        choices: The `n_x x d_x` designs, or None if x is continuous.
        noise_std: The standard deviation of the Gaussian observation noise.
    """

    bounds: Tensor
    environment: Environment
    spec: Spec
    alpha: float | None = None
    choices: Tensor | None = None
    noise_std: float = 0.0

    def __call__(self, rows: Any, seed: int | None = None) -> Tensor:
        """Observe f with noise at `... x d` rows, giving shape `...`.

        Without a `seed` the noise follows torch's global random state.
        """
        values = self.evaluate_true(rows)
        # Drawn on the CPU so that a seed means the same noise on every device.
        generator = torch.Generator().manual_seed(resolve_seed(seed))
        noise = torch.randn(values.shape, generator=generator, dtype=torch.float64, device="cpu")
        return values + self.noise_std * noise.to(values)

    def evaluate_true(self, rows: Any) -> Tensor:
        """Compute f without noise at `... x d` rows, giving shape `...`."""
        values = _read_inside("rows", rows, self.bounds, "the columns of x, then those of w")
        return self._evaluate(values.double()).to(values)

    def true_probability(self, X: Any) -> Tensor:
        """Compute the probability of a pass for `... x d_x` designs, giving shape `...`."""
        d_x = self.bounds.shape[-1] - self.environment.points.shape[-1]
        designs = _read_inside("X", X, self.bounds[:, :d_x], "the design columns only")
        return self._probability(designs.detach().double()).to(designs)

    def make_model(self, train_X: Any, train_Y: Any) -> SingleTaskGP:
        """Build the paper's GP for this problem, in eval mode.

        Args:
            train_X: The `n x d` rows that were run.
            train_Y: Their outcomes, of shape `n` or `n x 1`.
        """
        rows = _read_inside("train_X", train_X, self.bounds, "the columns of x, then those of w")
        outcomes = as_tensor("train_Y", train_Y, rows.device).to(rows)
        if (
            rows.ndim != 2
            or len(rows) == 0
            or outcomes.shape not in [rows.shape[:1], (len(rows), 1)]
        ):
            raise InputError(
                f"train_X has shape {tuple(rows.shape)} and train_Y has shape "
                f"{tuple(outcomes.shape)}. Pass n x {rows.shape[-1]} rows, with n at least 1, and "
                "one outcome for each."
            )
        require_finite("train_Y", outcomes)
        return self._model(rows.detach(), outcomes.detach().reshape(-1, 1)).eval()

    @abstractmethod
    def _evaluate(self, rows: Tensor) -> Tensor:
        """Compute f at checked float64 rows."""

    @abstractmethod
    def _model(self, train_X: Tensor, train_Y: Tensor) -> SingleTaskGP:
        """Build the GP from checked `n x d` rows and `n x 1` outcomes."""

    def _probability(self, X: Tensor) -> Tensor:
        layout = Layout(self.environment, self.bounds.shape[-1], X.device)
        passes = self.spec.passes(self._evaluate(layout.grid(X)))
        return (passes.double() @ layout.weights).clamp_max(1)  # The weights' sum can round up.


def _read_inside(name: str, value: Any, bounds: Tensor, columns: str) -> Tensor:
    values = as_tensor(name, value)
    if values.ndim == 0 or values.shape[-1] != bounds.shape[-1]:
        raise InputError(
            f"{name} needs {bounds.shape[-1]} column(s), but it has shape {tuple(values.shape)}. "
            f"Pass {columns}."
        )
    require_finite(name, values)
    lower, upper = bounds.to(values)
    slack = 1e-6 * (upper - lower)  # A bound that went through float32 still counts as inside.
    if ((values < lower - slack) | (values > upper + slack)).any():
        raise InputError(
            f"{name} has values outside the problem's bounds, {bounds[0].tolist()} to "
            f"{bounds[1].tolist()}. Scale the inputs to that box."
        )
    return values
