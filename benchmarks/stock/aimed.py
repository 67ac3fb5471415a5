"""Stock BoTorch acquisitions aimed at p(x), in the strongest set-ups that we found.

The model takes rows with x first, in the unit cube. The EI family picks x from a smoothed Monte
Carlo probability, and then w by the paper's rule. Knowledge gradient picks x and w together.
"""

import copy
from dataclasses import dataclass
from typing import Any

import gpytorch
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    qExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
    qMultiFidelityKnowledgeGradient,
)
from botorch.models.model import Model
from botorch.models.transforms.input import AppendFeatures
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from botorch_ptr import PTRObjective

SEARCH: dict[str, Any] = {
    "q": 1,
    "num_restarts": 4,
    "raw_samples": 64,
    "options": {"maxiter": 50, "init_batch_limit": 8},
    "retry_on_optimization_warning": False,
}
_DRAWS, _FANTASIES, _INNER_DRAWS = 128, 16, 32
_KG_RESTARTS, _KG_RAW_SAMPLES = 2, 32
# A posterior builds the covariance of all its points, so w goes through it in blocks.
_W_BLOCK = 128
_BASELINE_DESIGNS = 3


@dataclass(frozen=True)
class Aim:
    """The question: the chance that f exceeds `threshold` over equally likely `points` of w.

    Attributes:
        smoothing: The width of the sigmoid that stands in for the indicator, in f's units.
    """

    model: Model
    points: Tensor
    threshold: float
    smoothing: float

    @property
    def tried(self) -> Tensor:
        """The designs that were run."""
        return self.model.train_inputs[0][:, : -self.points.shape[-1]]

    def cube(self) -> Tensor:
        """The bounds on x."""
        return self.points.new_tensor([[0.0], [1.0]]).expand(2, self.tried.shape[-1])

    def mean_probability(self) -> "MeanProbability":
        return MeanProbability(self.model, self.points, self.threshold)

    def objective(self) -> PTRObjective:
        return PTRObjective(self.threshold, len(self.points), smoothing=self.smoothing)

    def expanded(self, transform: type[AppendFeatures] = AppendFeatures) -> Model:
        """A copy of the model that predicts at every point of w."""
        model = copy.deepcopy(self.model)
        model.input_transform = transform(self.points)
        return model.eval()


class MeanProbability(AcquisitionFunction):
    """The exact posterior mean of p(x). It ignores any columns of w in its input."""

    def __init__(
        self, model: Model, points: Tensor, threshold: float, posterior_transform: None = None
    ) -> None:
        super().__init__(model)
        self.points, self.threshold = points, threshold

    def z_scores(self, X: Tensor) -> Tensor:
        """Map `... x 1 x d_x` designs to `... x n_w`."""
        X = X[..., : self.model.train_inputs[0].shape[-1] - self.points.shape[-1]]
        scores = []
        for block in self.points.split(_W_BLOCK):
            posterior = self.model.posterior(AppendFeatures(block).transform(X))
            deviation = posterior.variance.clamp_min(1e-12).sqrt()
            scores.append((posterior.mean - self.threshold) / deviation)
        return torch.cat(scores, dim=-2).squeeze(-1)

    def forward(self, X: Tensor) -> Tensor:
        return torch.special.ndtr(self.z_scores(X)).mean(dim=-1)


class _ReplaceFeatures(AppendFeatures):
    """Swaps a row's w for every point of w in `posterior`, and is idle in `fantasize`."""

    def transform(self, X: Tensor) -> Tensor:
        return super().transform(X[..., : -self.feature_set.shape[-1]])


def ei(aim: Aim) -> Tensor:
    """The next `1 x d` row by qEI."""
    return _improve(aim, qExpectedImprovement)


def log_ei(aim: Aim) -> Tensor:
    """The next `1 x d` row by qLogEI."""
    return _improve(aim, qLogExpectedImprovement)


def log_nei(aim: Aim) -> Tensor:
    """The next `1 x d` row by qLogNEI."""
    # Stock pruning would sample all n × n_w points jointly.
    acqf = qLogNoisyExpectedImprovement(
        aim.expanded(),
        leaders(aim, _BASELINE_DESIGNS),
        sampler=_sampler(_DRAWS),
        objective=aim.objective(),
        prune_baseline=False,
    )
    return _with_environment(aim, optimize_acqf(acqf, aim.cube(), **SEARCH)[0])


def knowledge_gradient(aim: Aim) -> Tensor:
    """The next `1 x d` row by one-shot KG, with the exact mean of p(x) as its inner value."""
    acqf = qMultiFidelityKnowledgeGradient(
        aim.model,
        num_fantasies=_FANTASIES,
        valfunc_cls=MeanProbability,
        valfunc_argfac=lambda model: {"points": aim.points, "threshold": aim.threshold},
        project=None,
    )
    return _solve_one_shot(aim, acqf)


def monte_carlo_knowledge_gradient(aim: Aim) -> Tensor:
    """The next `1 x d` row by `qKnowledgeGradient` itself, with the smoothed objective."""
    acqf = qKnowledgeGradient(
        aim.expanded(_ReplaceFeatures),
        _FANTASIES,
        objective=aim.objective(),
        inner_sampler=_sampler(_INNER_DRAWS),
    )
    return _solve_one_shot(aim, acqf)


def _sampler(n: int) -> SobolQMCNormalSampler:
    return SobolQMCNormalSampler(torch.Size([n]))


@torch.no_grad()
def leaders(aim: Aim, k: int) -> Tensor:
    """The `k` best designs that were run."""
    return aim.tried[aim.mean_probability()(aim.tried.unsqueeze(-2)).topk(k).indices]


def _improve(aim: Aim, kind: type[AcquisitionFunction]) -> Tensor:
    model, objective, sampler = aim.expanded(), aim.objective(), _sampler(_DRAWS)
    with torch.no_grad():  # The incumbent is the model's, on the same smoothed scale.
        best = objective(sampler(model.posterior(leaders(aim, 1).unsqueeze(0)))).mean()
    acqf = kind(model, best, sampler=sampler, objective=objective)
    return _with_environment(aim, optimize_acqf(acqf, aim.cube(), **SEARCH)[0])


@torch.no_grad()
def _with_environment(aim: Aim, x: Tensor) -> Tensor:
    nearest = aim.mean_probability().z_scores(x).abs().argmin()
    return torch.cat([x, aim.points[nearest].unsqueeze(0)], dim=-1)


def _solve_one_shot(aim: Aim, acqf: qKnowledgeGradient) -> Tensor:
    d_x, half = aim.tried.shape[-1], _KG_RAW_SAMPLES // 2
    cube = torch.cat([aim.cube(), torch.stack(aim.points.aminmax(dim=0))], dim=-1)
    best, _ = optimize_acqf(aim.mean_probability(), aim.cube(), **SEARCH)
    starts = draw_sobol_samples(cube, _KG_RAW_SAMPLES, 1).repeat(1, 1 + _FANTASIES, 1)
    # The inner solutions start at today's best design, and half of the candidates near it.
    starts[:, 1:, :d_x] = best
    starts[::2, 0, :d_x] = (best + 0.1 * torch.randn(half, d_x).to(best)).clamp(0, 1)
    starts[::2, 0, d_x:] = aim.points[torch.randint(len(aim.points), (half,))]
    with torch.no_grad():
        values = torch.cat([acqf(some) for some in starts.split(2)])
    # With fast variances, the gradient through a fantasy's variance is wrong.
    with gpytorch.settings.fast_pred_var(False):
        return optimize_acqf(
            acqf,
            cube,
            q=1,
            num_restarts=_KG_RESTARTS,
            batch_initial_conditions=starts[values.topk(_KG_RESTARTS).indices],
            options={"maxiter": 50},
            retry_on_optimization_warning=False,
        )[0]
