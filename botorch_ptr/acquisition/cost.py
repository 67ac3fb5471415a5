"""A look-ahead for the cheapest design that is reliable enough."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.acquisition.constructors import with_input_constructor
from botorch_ptr.acquisition.lookahead import (
    LookaheadAcquisitionFunction,
    Stakes,
    misclassification,
)
from botorch_ptr.acquisition.scores import Straddle
from botorch_ptr.checks import as_probability, as_tensor
from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError, warn_ignored
from botorch_ptr.goals import Requirement
from botorch_ptr.measure.doubtful import draw_lots, priority_sample
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.lookahead import Outlook
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.specs import SpecLike
from botorch_ptr.tuning import Effort


def evaluate_cost(cost: Any, X: Tensor, dtype: torch.dtype) -> Tensor:
    """The `n` checked costs of `n x d_x` designs, from a function of them or from a list."""
    costs = as_tensor("cost", cost(X.to(dtype)) if callable(cost) else cost, X.device)
    if costs.numel() != len(X) or not costs.isfinite().all():
        raise InputError(
            f"cost must give one finite number for each of {len(X)} designs, but its result has "
            f"shape {tuple(costs.shape)}, or holds NaN or infinity. It is given n x d_x designs."
        )
    return costs.detach().double().flatten()


def read_requirements(alpha: Any, measure: PTRMeasure) -> list[Requirement]:
    """Read one α for all specs together, or a list with one for each output or for each spec."""
    if not isinstance(alpha, Sequence):
        return [(measure.outputs, as_probability("alpha", alpha))]
    if len(alpha) == len(measure.specs):
        if any(
            a is not None and spec is None for a, spec in zip(alpha, measure.specs, strict=True)
        ):
            warn_ignored("An alpha has no effect on an output without a spec. Make it None.")
        alpha = [alpha[output] for output in measure.outputs]
    elif len(alpha) != len(measure.outputs):
        raise InputError(
            f"alpha must be one number, or a list of {len(measure.specs)}: one an output."
        )
    pairs = zip(measure.outputs, alpha, strict=True)
    return [([output], as_probability("alpha", level)) for output, level in pairs]


@with_input_constructor
class PTRCostLookahead(LookaheadAcquisitionFunction):
    """The share of doubt that a run removes at designs that may be reliable enough, and cheaper.

    Each design counts by its expected saving on the cheapest one that probably meets α.

    Args:
        alpha: The required probability of meeting all specs, or a list with one for each output.
        cost: A function from `n_x x d_x` designs to `n_x` costs, or the costs of `choices`.

    The other arguments are those of `PTRKnowledgeGradient`.
    """

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        alpha: float | Sequence[float | None],
        cost: Callable[[Tensor], Any] | Tensor,
        choices: Tensor,
        X_pending: Tensor | None = None,
        *,
        effort: Effort | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, environment, spec, choices, X_pending, effort=effort, **options)
        self._set_cost(cost)
        self._set_alpha(alpha)

    def _set_cost(self, cost: Any) -> None:
        self._costs, self._cost = evaluate_cost(cost, self.choices, self.measure.dtype), cost

    def _set_choices(self, choices: Tensor) -> None:
        self._costs, self._choices = evaluate_cost(self._cost, choices, self.measure.dtype), choices

    def _set_alpha(self, alpha: Any) -> None:
        levels = [level for _, level in read_requirements(alpha, self.measure)]
        self._alpha, self.fallback = alpha, Straddle(1.5, 2.0, min(levels))

    alpha: Any = property(lambda self: self._alpha, _set_alpha)
    cost: Any = property(lambda self: self._cost, _set_cost)
    costs: Any = property(lambda self: self._costs.to(self.choices), _set_cost)

    @property
    def requirements(self) -> list[tuple[PTRMeasure, float]]:
        """The measure of each group of specs, with its α."""
        if "requirements" not in self._cache:
            pairs = read_requirements(self._alpha, self.measure)
            self._cache["requirements"] = [(self.measure.only(own), a) for own, a in pairs]
        return self._cache["requirements"]

    @torch.inference_mode(False)
    @torch.no_grad()
    def stakes(self, pending: Tensor) -> Stakes:
        beliefs = [measure.belief.given(pending) for measure, _ in self.requirements]
        estimates = [belief.tight_estimate(self.choices) for belief in beliefs]
        pairs = [(e, alpha) for e, (_, alpha) in zip(estimates, self.requirements, strict=True)]
        doubts = torch.stack([misclassification(*pair) for pair in pairs])  # requirements x n_x
        likely = torch.stack([estimate.mean >= alpha for estimate, alpha in pairs])
        chance = torch.where(likely, 1 - doubts, doubts).prod(dim=0)
        span = (self.costs.max() - self.costs.min()).clamp_min(1e-12)
        known = torch.where(chance > 0.5, self.costs, self.costs.max() + span).min()
        # Times `chance`, this is constrained expected improvement (Gardner et al., 2014).
        savings = ((known - self.costs) / span).clamp_min(0) + 1e-3 * (self.costs <= known)
        relevance = (savings * chance * doubts.amax(dim=0).sqrt()).clamp_min(1e-200)
        lots = draw_lots(len(relevance), relevance.device)
        chosen, shares = priority_sample(relevance, lots, self.effort.designs)
        X, own = self.choices[chosen], [Estimate(*(p[chosen] for p in e)) for e in estimates]
        variances = torch.stack([estimate.gamma2 for estimate in own]).clamp_min(1e-40)
        weights = shares * (savings * chance)[chosen] * doubts[:, chosen].sqrt() / variances
        outlooks = [Outlook(b, X, self.effort.points, self.effort.nodes) for b in beliefs]
        return Stakes(X, own[0], relevance[chosen], weights, outlooks)

    def _gain(self, stakes: Stakes, runs: Tensor) -> Tensor:
        total = runs.new_zeros(len(runs))
        for outlook, weights in zip(stakes.outlooks, stakes.shares, strict=True):
            changes, chances = outlook.changes(runs)
            total = total + weights @ (changes.square() @ chances)
        return total
