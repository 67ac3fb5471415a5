"""The probability threshold robustness measure."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.assignments import Assignable
from botorch_ptr.checks import as_count, as_number, as_probability
from botorch_ptr.environment import Environment
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import PassRule
from botorch_ptr.measure.derived import belief_of_formulas
from botorch_ptr.measure.estimate import Estimate, Interval
from botorch_ptr.measure.intervals import credible_limits
from botorch_ptr.measure.objectives import refuse_objectives
from botorch_ptr.measure.sampling import sample_jointly
from botorch_ptr.reading import count_outputs, read_model
from botorch_ptr.reading.copies import private_copy
from botorch_ptr.reading.derived import DerivedModel
from botorch_ptr.reading.transformed import under_transform
from botorch_ptr.seeds import resolve_seed
from botorch_ptr.specs import Spec, SpecLike, as_specs


def _argument(name: str) -> Any:
    """A property that reads the fit again when it is assigned."""

    def assign(measure: "PTRMeasure", value: Any) -> None:
        changed = measure.replace(**{name: value})
        vars(measure).update(_arguments=changed._arguments, _belief=changed.belief)

    return property(lambda measure: measure._arguments[name], assign)


class PTRMeasure(Assignable):
    """The posterior of p(x), the probability over w that f(x, w) meets the spec.

    A measure is a snapshot of one fit: later changes to the model or the environment do not reach
    it, and it holds copies of both. Results have the model's dtype and device.

    Args:
        model: A BoTorch model over (x, w).
        environment: The distribution of w.
        spec: `Above`, `Below` or `Between`; a number, which means `Above`; or a list with one of
            those, or None, for each output.
        eta: The paper's η. Where the mean is within η of a limit, the limit moves by 2η toward
            failing. It affects the moments and the choice of w, but not draws.
        tile_dtype: The precision of the costliest product in large surfaces. By default the
            model's. float32 is used only where it passes a check against float64.
        posterior_transform: A BoTorch transform of the outputs. The spec is about its result.
        objectives: BoTorch's `objective` and `constraints` raise an error that shows the spec.
    """

    model = _argument("model")
    environment = _argument("environment")
    spec = specs = _argument("specs")
    eta = _argument("eta")
    tile_dtype = _argument("tile_dtype")
    posterior_transform = _argument("posterior_transform")

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        eta: float = 0.0,
        *,
        tile_dtype: torch.dtype | None = None,
        posterior_transform: PosteriorTransform | None = None,
        **objectives: Any,
    ) -> None:
        for name in objectives.keys() - {"objective", "constraints"}:
            raise TypeError(f"There is no argument {name!r}. Check its spelling, or leave it out.")
        refuse_objectives(spec, count_outputs(model), **objectives)
        self._arguments: dict[str, Any] = {}
        self._change(
            model=model,
            environment=environment,
            specs=spec,
            eta=eta,
            tile_dtype=tile_dtype,
            posterior_transform=posterior_transform,
        )
        self._belief: Belief | None = self._read()

    @property
    def belief(self) -> Belief:
        self._belief = self._belief or self._read()
        return self._belief

    @property
    def dtype(self) -> torch.dtype:
        return self.belief.snapshot.dtype

    @property
    def outputs(self) -> list[int]:
        """The outputs that have a spec."""
        return _with_specs(self.specs)

    def replace(self, **changes: Any) -> Self:
        """A measure with other arguments, by name, which reads the model when it is first used."""
        other = copy.copy(self)
        other._change(**{"specs" if name == "spec" else name: v for name, v in changes.items()})
        return other

    def only(self, outputs: list[int] | None) -> Self:
        """The measure of the specs on some outputs, or on all if that is None."""
        if outputs is None or outputs == self.outputs:
            return self
        return self.replace(specs=[s if i in outputs else None for i, s in enumerate(self.specs)])

    def _change(self, **changes: Any) -> None:
        for name in changes.keys() & {"model", "posterior_transform"}:
            changes[name] = private_copy(changes[name])
        if "environment" in changes:
            changes["environment"] = copy.copy(changes["environment"])
        new = self._arguments | changes
        size = count_outputs(new["model"])
        if new["posterior_transform"] is not None:  # Reading checks the width of its result.
            size = len(new["specs"]) if isinstance(new["specs"], list | tuple) else 1
        new |= {
            "specs": as_specs(new["specs"], size),
            "eta": as_number("eta", new["eta"], minimum=0),
        }
        self._arguments, self._belief = new, None

    def _read(self) -> Belief:
        model, specs, eta = self.model, self.specs, self.eta
        if (transform := self.posterior_transform) is not None:
            model, specs, eta = under_transform(model, count_outputs(model), transform, specs, eta)
        if isinstance(model, DerivedModel):
            return belief_of_formulas(model, self.environment, specs, eta, self.tile_dtype)
        snapshot = read_model(model, self.environment, _with_specs(specs), self.tile_dtype)
        return Belief(snapshot, PassRule(snapshot.blocks, specs, eta))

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
            snapshot, rule = self.belief.snapshot, self.belief.rule
            unshifted = Belief(
                snapshot, PassRule(snapshot.blocks, rule.specs, 0) if self.eta else rule
            )
            mean, lower, upper, _ = credible_limits(unshifted, designs, tail)
            mean = self.belief.estimate(designs).mean if self.eta else mean
            results = torch.stack([mean, lower.minimum(mean), upper.maximum(mean)])
        mean, lower, upper = results.reshape(3, *shape).to(self.dtype)
        return mean, Interval(lower, upper)

    def _flatten(self, X: Tensor) -> tuple[Tensor, torch.Size]:
        designs = self.belief.layout.read_designs("X", X)
        shape = designs.shape[:-1]
        return designs.reshape(shape.numel(), designs.shape[-1]), shape


def _with_specs(specs: Sequence[Spec | None]) -> list[int]:
    return [output for output, spec in enumerate(specs) if spec is not None]
