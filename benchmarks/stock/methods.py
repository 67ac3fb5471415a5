"""BoTorch's acquisitions as strategies, out of the box and aimed at the probability."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from botorch.acquisition import (
    AcquisitionFunction,
    qExpectedImprovement,
    qKnowledgeGradient,
    qLogExpectedImprovement,
    qLogNoisyExpectedImprovement,
)
from botorch.optim import optimize_acqf
from torch import Tensor

from benchmarks.stock import aimed
from botorch_ptr import BPTTS, BPTUCB, Strategy
from botorch_ptr.study.search import Search

# Their cost grows with the cube of the points. A new Sobol set for each run averages out the error.
_AIMED_POINTS = 64
# As a share of f's spread over w at the leading design.
_SMOOTHING = 0.1
_FANTASIES = 16


@dataclass(frozen=True)
class OutOfTheBox(Strategy):
    """Seeks the largest f over x and w together, as the tutorials' loops do."""

    make: Callable[[Search], AcquisitionFunction]

    def suggest(self, search: Search) -> Tensor:
        acquisition, options = self.make(search), dict(aimed.SEARCH)
        if isinstance(acquisition, qKnowledgeGradient):
            inner = {"num_inner_restarts": 2, "raw_inner_samples": 64}
            options.update(num_restarts=2, raw_samples=32, options={"maxiter": 50, **inner})
        return optimize_acqf(acquisition, search.bounds, **options)[0]


@dataclass(frozen=True)
class Aimed(Strategy):
    """Seeks the largest p(x)."""

    choose: Callable[[aimed.Aim], Tensor]

    def suggest(self, search: Search) -> Tensor:
        points, (threshold, _) = search.environment.points[:_AIMED_POINTS], search.specs[0].limits
        blunt = aimed.Aim(search.model, points, threshold, 1.0)
        with torch.no_grad():
            spread = float(blunt.expanded().posterior(aimed.leaders(blunt, 1)).mean.std())
        smoothing = _SMOOTHING * max(spread, 1e-3 * float(search.model.outcome_transform.stdvs))
        return self.choose(aimed.Aim(search.model, points, threshold, smoothing))


def _best_value(search: Search) -> float:
    return float(max(search.fit.values["f0"]))


OURS: dict[str, Strategy | None] = {"Default": None, "BPT-UCB": BPTUCB(), "BPT-TS": BPTTS()}
AIMED: dict[str, Strategy | None] = {
    "qEI aimed": Aimed(aimed.ei),
    "qLogEI aimed": Aimed(aimed.log_ei),
    "qLogNEI aimed": Aimed(aimed.log_nei),
    "qKG aimed": Aimed(aimed.knowledge_gradient),
}
PLAIN: dict[str, Strategy | None] = {
    "qEI": OutOfTheBox(lambda s: qExpectedImprovement(s.model, _best_value(s))),
    "qLogEI": OutOfTheBox(lambda s: qLogExpectedImprovement(s.model, _best_value(s))),
    "qLogNEI": OutOfTheBox(lambda s: qLogNoisyExpectedImprovement(s.model, s.train_X)),
    "qKG": OutOfTheBox(lambda s: qKnowledgeGradient(s.model, _FANTASIES)),
}
METHODS = OURS | AIMED | PLAIN
