"""BPT-UCB and BPT-LSE (Iwazaki, Inatsu and Takeuchi, 2020), and the posterior mean."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.acquisition.base import PTRAcquisitionFunction, Scorer
from botorch_ptr.acquisition.constructors import with_input_constructor
from botorch_ptr.acquisition.running import RunningScores
from botorch_ptr.acquisition.scores import MomentScorer, Score, Straddle, UpperLimit
from botorch_ptr.checks import as_probability
from botorch_ptr.environment import Environment
from botorch_ptr.measure.estimate import read_beta_and_m
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.tiles import MAX_KEPT_TILES, tile_floats
from botorch_ptr.second_stage import SecondStage
from botorch_ptr.specs import SpecLike


def _of_the_score(field: str, check: Callable[[Any], float]) -> Any:
    def assign(self: Any, value: Any) -> None:
        self.score = replace(self.score, **{field: check(value)})

    return property(lambda self: getattr(self.score, field), assign)


_BETA = _of_the_score("beta", lambda beta: read_beta_and_m(beta, 2)[0])
_M = _of_the_score("m", lambda m: read_beta_and_m(0, m)[1])


class MomentAcquisitionFunction(PTRAcquisitionFunction):
    """Scores a design by mean(x) and γ²(x)."""

    score: Score

    def __init__(
        self, model: Model, measure: PTRMeasure, score: Score, X_pending: Tensor | None
    ) -> None:
        super().__init__(model, measure, X_pending)
        self.score = score

    def scorer(self, pending: Tensor, pick: int) -> Scorer:
        return MomentScorer(self.measure.belief.given(pending), self.score)

    def running_scores(self, choices: Tensor) -> RunningScores | None:
        belief = self.measure.belief
        if len(choices) * belief.floats_per_design > MAX_KEPT_TILES * tile_floats(choices.device):
            return None
        return RunningScores(MomentScorer(belief, self.score), choices)

    def _score_batches(self, X: Tensor) -> Tensor:
        stage, shared = SecondStage(self.measure.belief), self.pending_rows
        first = stage.belief.given(shared)

        def tile(batches: Tensor) -> tuple[Tensor]:
            believed, pending, total = first, shared, batches.new_zeros(len(batches))
            for pick, designs in enumerate(batches.unbind(dim=1), start=1):
                moments = believed.moments(designs)
                total = total + self.score(believed.summarize(designs, moments))
                if pick < batches.shape[1]:
                    rows = stage.choose(believed, designs, moments, pending).unsqueeze(-2)
                    pending = torch.cat([pending.expand(len(batches), -1, -1), rows], dim=-2)
                    believed = believed.given(pending)
            return (total,)

        return first.reduce(X, tile)[0]


@with_input_constructor
class PTRPosteriorMean(MomentAcquisitionFunction):
    """The posterior mean of p(x). The arguments are those of `PTRMeasure`."""

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        *,
        X_pending: Tensor | None = None,
        tile_dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        measure = PTRMeasure(model, environment, spec, tile_dtype=tile_dtype, **options)
        super().__init__(model, measure, UpperLimit(), X_pending)


@with_input_constructor
class PTRUpperConfidenceBound(MomentAcquisitionFunction):
    """BPT-UCB, which seeks the highest p(x): mean(x) + (β γ²(x))^(1/m).

    Args:
        beta: At least 0. Larger values explore more.
        m: At least 2. Larger values widen narrow intervals.
        X_pending: Runs under way, as whole rows or as designs alone.

    The other arguments are those of `PTRMeasure`.
    """

    beta, m = _BETA, _M

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        beta: float = 2.0,
        m: float = 2.0,
        eta: float = 0.0,
        X_pending: Tensor | None = None,
        *,
        tile_dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        score = UpperLimit(*read_beta_and_m(beta, m))
        measure = PTRMeasure(model, environment, spec, eta, tile_dtype=tile_dtype, **options)
        super().__init__(model, measure, score, X_pending)


@with_input_constructor
class PTRStraddle(MomentAcquisitionFunction):
    """BPT-LSE, which seeks every design with p(x) ≥ α: min(u − α, α − l).

    Args:
        alpha: The required probability, strictly between 0 and 1.

    The other arguments are those of `PTRUpperConfidenceBound`.
    """

    beta, m = _BETA, _M
    alpha = _of_the_score("target", lambda alpha: as_probability("alpha", alpha))

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        alpha: float,
        beta: float = 1.5,
        m: float = 2.0,
        eta: float = 0.0,
        X_pending: Tensor | None = None,
        *,
        tile_dtype: torch.dtype | None = None,
        **options: Any,
    ) -> None:
        score = Straddle(*read_beta_and_m(beta, m), target=as_probability("alpha", alpha))
        measure = PTRMeasure(model, environment, spec, eta, tile_dtype=tile_dtype, **options)
        super().__init__(model, measure, score, X_pending)
