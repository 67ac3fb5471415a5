"""The probability threshold robustness measure."""

import copy
from functools import cached_property
from typing import Any, Self

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_probability
from botorch_ptr.environment import Environment
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import PassRule
from botorch_ptr.measure.estimate import Estimate, Interval
from botorch_ptr.measure.intervals import credible_limits
from botorch_ptr.measure.sampling import sample_jointly
from botorch_ptr.reading import count_outputs, read_model
from botorch_ptr.reading.copies import private_copy
from botorch_ptr.seeds import resolve_seed
from botorch_ptr.specs import SpecLike, as_specs


class PTRMeasure:
    """The posterior of p(x), the probability over w that f(x, w) meets the spec.

    A measure is a snapshot of one fit: later changes to the model do not reach it. Results have
    the model's dtype and device.

    Args:
        model: A BoTorch model over (x, w).
        environment: The distribution of w.
        spec: `Above`, `Below` or `Between`; a number, which means `Above`; or a list with one of
            those, or None, for each output.
        eta: The paper's η. Where the mean is within η of a limit, the limit moves by 2η toward
            failing. It affects the moments and the choice of w, but not draws.
        tile_dtype: The precision of the costliest product in large surfaces. By default the
            model's. float32 is used only where it passes a check against float64.
    """

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        eta: float = 0.0,
        *,
        tile_dtype: torch.dtype | None = None,
    ) -> None:
        self.specs = as_specs(spec, count_outputs(model))
        self.model, self.environment = private_copy(model), environment
        self.eta, self.tile_dtype = as_number("eta", eta, minimum=0), tile_dtype
        self.dtype = self.belief.snapshot.dtype

    @property
    def outputs(self) -> list[int]:
        """The model's outputs that have a spec."""
        return [output for output, spec in enumerate(self.specs) if spec is not None]

    @cached_property
    def belief(self) -> Belief:
        snapshot = read_model(self.model, self.environment, self.outputs, self.tile_dtype)
        return Belief(snapshot, PassRule(snapshot.blocks, self.specs, self.eta))

    def replace(self, **changes: Any) -> Self:
        """A measure with another `model`, `environment` or `specs`, read when it is first used."""
        if all(getattr(self, name) is value for name, value in changes.items()):
            return self
        other = copy.copy(self)
        vars(other).pop("belief", None)
        vars(other).update(changes)
        return other

    def only(self, outputs: list[int] | None) -> Self:
        """The measure of the specs on some outputs, or on all if that is None."""
        if outputs is None or outputs == self.outputs:
            return self
        return self.replace(specs=[s if i in outputs else None for i, s in enumerate(self.specs)])

    def __call__(self, X: Tensor) -> Estimate:
        """Map `... x d_x` designs to the mean of p(x) and γ²(x), each of shape `...`."""
        designs, shape = self._flatten(X)
        if len(designs) == 0:
            return Estimate(*designs.new_zeros(2, *shape, dtype=self.dtype))
        return Estimate(*(p.reshape(shape).to(self.dtype) for p in self.belief.estimate(designs)))

    @torch.no_grad()
    def sample(self, X: Tensor, n_samples: int, seed: int | None = None) -> Tensor:
        """Draw p(x) jointly at `n_x x d_x` designs: `n_samples x n_x`."""
        designs = self.belief.layout.read_design_list("X", X)
        generator = torch.Generator().manual_seed(resolve_seed(seed))
        n_samples = as_count("n_samples", n_samples)
        return sample_jointly(self.belief, designs, n_samples, generator).to(self.dtype)

    def credible_interval(self, X: Tensor, level: float = 0.95) -> Interval:
        """The central interval of p(x) at `... x d_x` designs, from quantiles of draws.

        It includes the environment's own error, is the same on every call, and always holds the
        posterior mean.
        """
        return self.summarize(X, level)[1]

    @torch.no_grad()
    def summarize(self, X: Tensor, level: float = 0.95) -> tuple[Tensor, Interval]:
        """The posterior mean of p(x) and its credible interval, at the cost of the interval."""
        tail = (1 - as_probability("level", level)) / 2
        designs, shape = self._flatten(X)
        results = designs.new_zeros(3, 0)
        if len(designs):
            blocks = self.belief.snapshot.blocks
            unshifted = Belief(self.belief.snapshot, PassRule(blocks, self.specs, 0.0))
            mean, lower, upper = credible_limits(unshifted, designs, tail)
            mean = self.belief.estimate(designs).mean if self.eta else mean
            results = torch.stack([mean, lower.minimum(mean), upper.maximum(mean)])
        mean, lower, upper = results.reshape(3, *shape).to(self.dtype)
        return mean, Interval(lower, upper)

    def _flatten(self, X: Tensor) -> tuple[Tensor, torch.Size]:
        designs = self.belief.layout.read_designs("X", X)
        shape = designs.shape[:-1]
        return designs.reshape(shape.numel(), designs.shape[-1]), shape
