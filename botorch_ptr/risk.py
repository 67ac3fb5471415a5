"""The probability of meeting a spec, as an objective for BoTorch's Monte Carlo acquisitions."""

from collections.abc import Callable
from typing import Any

import torch
from botorch.acquisition.risk_measures import RiskMeasureMCObjective
from torch import Tensor

from botorch_ptr.checks import as_count, as_number
from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError
from botorch_ptr.specs import SpecLike, as_specs


class PTRObjective(RiskMeasureMCObjective):
    """The weighted share of `n_w` sampled outcomes that meet the spec.

    Like BoTorch's `VaR` and `CVaR`, it needs a model whose `AppendFeatures` or
    `InputPerturbation` transform turns each design into `n_w` consecutive rows.

    Args:
        spec: As for `PTRMeasure`, with one for each output that `preprocessing_function` leaves.
        n_w: The number of points of w.
        weights: Their `n_w` weights, normalized here. Equal by default.
        smoothing: The width of a sigmoid that stands in for the step at each limit, in the
            outcome's units. With 0 the count is exact and has no gradient. A wide one biases the
            probability; a few percent of the outcome's spread over w suits gradient optimizers.
        preprocessing_function: Maps `... x m` samples to the outcomes that the specs are about.
    """

    def __init__(
        self,
        spec: SpecLike,
        n_w: int,
        weights: Any = None,
        smoothing: float = 0.0,
        preprocessing_function: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        super().__init__(as_count("n_w", n_w), preprocessing_function or torch.nn.Identity())
        self.spec = spec
        self.smoothing = as_number("smoothing", smoothing, minimum=0)
        places = torch.zeros(n_w, device=getattr(weights, "device", None))
        self.register_buffer("weights", Environment(places, weights).weights)

    @property
    def spec(self) -> SpecLike:
        return self.specs

    @spec.setter
    def spec(self, spec: Any) -> None:
        self.specs = as_specs(spec, len(spec) if isinstance(spec, list | tuple) else 1)

    def forward(self, samples: Tensor, X: Tensor | None = None) -> Tensor:
        """Map `sample_shape x batch_shape x (q * n_w) x m` samples to `... x q` probabilities."""
        outcomes = self.preprocessing_function(samples)
        outcomes = outcomes.unsqueeze(-1) if outcomes.ndim < samples.ndim else outcomes
        if outcomes.shape[-2] % self.n_w:
            raise InputError(
                f"The samples have {outcomes.shape[-2]} rows, which is no multiple of n_w = "
                f"{self.n_w}. Give the model an AppendFeatures transform with n_w points."
            )
        passing = torch.ones_like(outcomes[..., 0])
        specs = as_specs(self.specs, outcomes.shape[-1])
        for values, spec in zip(outcomes.unbind(dim=-1), specs, strict=True):
            for side, limit in zip((1, -1), spec.limits if spec else (), strict=False):
                if abs(limit) < float("inf"):
                    passing = passing * self._step(side * (values - limit))
        return passing.unflatten(-1, (-1, self.n_w)) @ (self.weights / self.weights.sum()).to(
            passing
        )

    def _step(self, margin: Tensor) -> Tensor:
        if self.smoothing:
            return torch.sigmoid(margin / self.smoothing)
        return (margin > 0) + 0 * margin  # NaN must show, and not count as a failure.
