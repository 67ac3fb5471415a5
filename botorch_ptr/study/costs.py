"""A study's goal and cost in the model's terms."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import as_number
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.models.mixture import GPMixture
from botorch_ptr.problem.formulas import Formula
from botorch_ptr.study.fit import Fit
from botorch_ptr.variables import row_of

_AVERAGED_POINTS = 256
_NODES, _MASSES = np.polynomial.hermite_e.hermegauss(9)


def plain_goal(fit: Fit) -> Any:
    """The goal as a plain loop would state it."""
    goal: Any = fit.question.goal
    if fit.question.cost is None:
        return goal
    each = isinstance(goal.alpha, Mapping)
    alpha = [goal.alpha[name] for name in fit.question.specs] if each else goal.alpha
    return replace(goal, cost=partial(costs, fit), alpha=alpha)


@torch.no_grad()
def costs(fit: Fit, X: Tensor) -> Tensor:
    """The costs of `n x d_x` designs. One that is an outcome is averaged over p(w)."""
    cost, table = fit.question.cost, fit.encoding.designs(X)
    if isinstance(cost, str):
        return _mean_outcome(fit, cost, X)
    assert cost is not None
    if isinstance(cost, Formula) and np.isfinite(values := cost(table)).all():
        return fit.tensor(np.broadcast_to(values, len(X)))
    designs = (row_of(table, i) for i in range(len(X)))
    return fit.tensor(np.array([as_number(f"The cost of {d}", cost(d)) for d in designs]))


def _mean_outcome(fit: Fit, name: str, X: Tensor) -> Tensor:
    model, points = fit.regression(name).best(), fit.question.conditions.points(_AVERAGED_POINTS, 0)
    belief = PTRMeasure(model, fit.environment(points), 0.0).belief
    if isinstance(model, GPMixture):
        mean, variance = (part[0, 0].cpu().numpy() for part in belief.moments(X)[0])
        # A run's own noise is part of what it costs, and skews a warped outcome.
        member = model.members[0]
        noise = member.noise.mean() if math.isnan(member.run_noise) else member.run_noise
        latent = mean[..., None] + np.sqrt(variance + noise)[..., None] * _NODES
        means = model.warp.inverse(latent).clip(*model.kind.extent) @ _MASSES / _MASSES.sum()
        return fit.tensor(means) @ belief.layout.weights
    means = torch.cat([model.posterior(rows).mean for rows in belief.layout.grid(X).split(256)])
    return means.reshape(len(X), -1, belief.layout.n_w).mean(dim=1) @ belief.layout.weights
