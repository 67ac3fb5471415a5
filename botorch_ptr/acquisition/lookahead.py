"""Acquisition functions over x and w together, which value a run by what it may change."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.acquisition.constructors import with_input_constructor
from botorch_ptr.acquisition.module import MeasureAcquisitionFunction
from botorch_ptr.acquisition.scores import Score, Straddle, UpperLimit
from botorch_ptr.checks import as_probability, as_tensor
from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError
from botorch_ptr.measure.belief import Belief, require_numbers
from botorch_ptr.measure.doubtful import draw_lots, priority_sample
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.lookahead import Outlook
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.specs import SpecLike
from botorch_ptr.tuning import INTEGRATION, Effort

_MAX_BATCHES = 256


@dataclass(frozen=True)
class Stakes:
    """The designs that a run could decide.

    Attributes:
        designs: A priority sample of the choices, `k x d_x`.
        estimate: Their `k` means and variance bounds.
        relevance: The `k` sizes by which they were sampled.
        shares: Their weights in the gain: `k`, or `requirements x k`.
        outlooks: Their cells, for each requirement.
    """

    designs: Tensor
    estimate: Estimate
    relevance: Tensor
    shares: Tensor
    outlooks: Sequence[Outlook]

    def given(self, pending: Tensor) -> "Stakes":
        """The same designs and weights with one more pending run, the last."""
        return replace(self, outlooks=[outlook.given(pending) for outlook in self.outlooks])


class LookaheadAcquisitionFunction(MeasureAcquisitionFunction, ABC):
    """Maps `batch x q x d` rows to the value of making the `q` runs together.

    Attributes:
        fallback: Scores designs when no run is expected to change anything.
    """

    fallback: Score

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        choices: Tensor,
        X_pending: Tensor | None = None,
        *,
        effort: Effort | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, PTRMeasure(model, environment, spec, **options), X_pending)
        self._set_effort(effort)
        self._choices = self.measure.belief.layout.read_design_list("choices", choices)

    @property
    def choices(self) -> Tensor:
        return self._choices.to(self.measure.belief.layout.device)

    @choices.setter
    def choices(self, choices: Tensor) -> None:
        self._set_choices(self.measure.belief.layout.read_design_list("choices", choices))

    def _set_effort(self, effort: Effort | None) -> None:
        if effort is not None and not isinstance(effort, Effort):
            raise InputError(f"effort must be an Effort(designs, points, nodes), not {effort!r}.")
        self._effort = effort or Effort()

    effort: Any = property(lambda self: self._effort, _set_effort)

    def _set_choices(self, choices: Tensor) -> None:
        self._choices = choices

    def forward(self, X: Tensor) -> Tensor:
        layout = self.measure.belief.layout
        rows = as_tensor("X", X, layout.device).double()
        if rows.ndim < 2 or rows.shape[-1] != layout.d or 0 in rows.shape:
            raise InputError(
                f"X must be a non-empty batch x q x {layout.d} tensor of whole rows, with x and w, "
                f"but it has shape {tuple(rows.shape)}."
            )
        if "stakes" not in self._cache:
            self._cache["stakes"] = self.stakes(self.pending_rows)
        values = self.value(self._cache["stakes"], rows.reshape(-1, *rows.shape[-2:]))
        return values.reshape(rows.shape[:-2] or (1,)).to(self.measure.dtype)

    def value(self, stakes: Stakes, runs: Tensor) -> Tensor:
        """Map checked `b x q x d` runs to `b` values."""

        def tile(some: slice) -> tuple[Tensor]:
            return (self._gain(stakes, runs[some]),)

        values = map_tiles(tile, len(runs), 2**19 / _MAX_BATCHES, runs)[0]
        require_numbers(values, runs)
        return values

    @torch.inference_mode(False)
    @torch.no_grad()
    def stakes(self, pending: Tensor) -> Stakes:
        """What is at stake, given all `pending` rows."""
        belief: Belief = self.measure.belief.given(pending)
        estimate = belief.tight_estimate(self.choices)
        relevance = self._relevance(estimate).clamp_min(1e-200)
        lots = draw_lots(len(relevance), relevance.device)
        chosen, shares = priority_sample(
            relevance, self._favor(lots, estimate), self.effort.designs
        )
        X = self.choices[chosen]
        outlooks = [Outlook(belief, X, self.effort.points, self.effort.nodes)]
        return Stakes(
            X, Estimate(*(p[chosen] for p in estimate)), relevance[chosen], shares, outlooks
        )

    def _favor(self, lots: Tensor, estimate: Estimate) -> Tensor:
        """Lower the lots of any choices that the sample must hold."""
        return lots

    def _relevance(self, estimate: Estimate) -> Tensor:
        """The `n_x` sizes by which choices are sampled: how much a run could matter to each."""
        return estimate.gamma2.sqrt()

    @abstractmethod
    def _gain(self, stakes: Stakes, runs: Tensor) -> Tensor:
        """Map one tile of `b x q x d` runs to `b` values."""


@with_input_constructor
class PTRKnowledgeGradient(LookaheadAcquisitionFunction):
    """The expected rise of the highest mean of p(x) among `choices`.

    Args:
        choices: The `n_x x d_x` designs whose fate is at stake. Runs may be made anywhere.
        X_pending: Runs under way, as whole rows or as designs alone.
        effort: Trades time for accuracy.

    The other arguments are those of `PTRMeasure`.
    """

    fallback = UpperLimit(beta=2.0)

    def _relevance(self, estimate: Estimate) -> Tensor:
        return expected_excess(estimate, estimate.mean.max())

    def _favor(self, lots: Tensor, estimate: Estimate) -> Tensor:
        return lots.index_fill(0, estimate.mean.argmax(dim=0, keepdim=True), 1e-300)

    def _gain(self, stakes: Stakes, runs: Tensor) -> Tensor:
        changes, chances = stakes.outlooks[0].changes(runs)
        behind = stakes.estimate.mean - stakes.estimate.mean.max()
        return (behind[:, None, None] + changes).amax(dim=0) @ chances


@with_input_constructor
class PTRLevelSetLookahead(LookaheadAcquisitionFunction):
    """The expected rise of Σ |mean(x) − α| / s(x) over `choices`.

    s(x) = Σ p(w) √(π (1 − π)) bounds today's standard deviation of p(x). Without it this is the
    fall in the expected misclassification loss. With it, a close call counts as much as a wide one.

    Args:
        alpha: The required probability, strictly between 0 and 1.

    The other arguments are those of `PTRKnowledgeGradient`.
    """

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        alpha: float,
        choices: Tensor,
        X_pending: Tensor | None = None,
        *,
        effort: Effort | None = None,
        **options: Any,
    ) -> None:
        super().__init__(model, environment, spec, choices, X_pending, effort=effort, **options)
        self._set_alpha(alpha)

    def _set_alpha(self, alpha: float) -> None:
        self._alpha = as_probability("alpha", alpha)
        self.fallback = Straddle(1.5, 2.0, self._alpha)

    alpha: Any = property(lambda self: self._alpha, _set_alpha)

    def _relevance(self, estimate: Estimate) -> Tensor:
        return misclassification(estimate, self.alpha)

    def _gain(self, stakes: Stakes, runs: Tensor) -> Tensor:
        changes, chances = stakes.outlooks[0].changes(runs)
        gaps = (stakes.estimate.mean - self.alpha)[:, None, None]
        rises = ((gaps + changes).abs() - gaps.abs()) @ chances
        return (stakes.shares / stakes.estimate.gamma2.sqrt().clamp_min(1e-14)) @ rises


def expected_excess(estimate: Estimate, level: Tensor | float) -> Tensor:
    """Expected improvement, E max(p(x) − level, 0), under a normal approximation."""
    deviation = _deviation(estimate)
    z = ((estimate.mean - level) / deviation).clamp_min(-30)
    density = torch.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return deviation * (density + z * torch.erfc(-z / math.sqrt(2)) / 2).clamp_min(0)


def misclassification(estimate: Estimate, alpha: float) -> Tensor:
    """The chance that p(x) and its mean lie on opposite sides of α, by the same approximation."""
    return torch.erfc((estimate.mean - alpha).abs() / _deviation(estimate) / math.sqrt(2)) / 2


def _deviation(estimate: Estimate) -> Tensor:
    return INTEGRATION.typical_deviation * estimate.gamma2.sqrt().clamp_min(1e-150)
