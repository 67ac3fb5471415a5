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
from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import InputError
from botorch_ptr.formulas.nodes import NAME, Node, evaluate_tensors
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
    """The costs of `n x d_x` designs. One that reads more than the design is averaged over p(w)."""
    cost, table = fit.question.cost, fit.encoding.designs(X)
    if isinstance(cost, str):
        return _averaged(fit, Node(NAME, (), cost), X)
    assert cost is not None
    if isinstance(cost, Formula) and not table.keys() >= set(cost.names):
        return _averaged(fit, cost.node, X)
    if isinstance(cost, Formula) and np.isfinite(values := cost(table)).all():
        return fit.tensor(np.broadcast_to(values, len(X)))
    designs = (row_of(table, i) for i in range(len(X)))
    return fit.tensor(np.array([as_number(f"The cost of {d}", cost(d)) for d in designs]))


def _averaged(fit: Fit, formula: Node, X: Tensor) -> Tensor:
    """A formula's mean over p(w), with each outcome at its own mean."""
    environment = fit.environment(fit.question.conditions.points(_AVERAGED_POINTS, 0))
    layout, inputs = Layout(environment, fit.encoding.d, X.device), fit.encoding.inputs
    values = {
        name: inputs[name].decode(layout.grid(X)[..., inputs[name].column])
        if name in inputs
        else _mean_outcome(fit, name, environment, X)
        for name in formula.names
    }
    if not (means := evaluate_tensors(formula, values) @ layout.weights).isfinite().all():
        raise InputError(
            "The cost is not defined for some designs and conditions. Guard its divisions and "
            "roots, as in sqrt(max(a, 0))."
        )
    return means


def _mean_outcome(fit: Fit, name: str, environment: Environment, X: Tensor) -> Tensor:
    """On the `n x n_w` cells."""
    model = fit.regression(name).best()
    belief = PTRMeasure(model, environment, 0.0).belief
    if isinstance(model, GPMixture):
        mean, variance = (part[0, 0].cpu().numpy() for part in belief.moments(X)[0])
        # A run's own noise is part of what it costs, and skews a warped outcome.
        member = model.members[0]
        noise = member.noise.mean() if math.isnan(member.run_noise) else member.run_noise
        latent = mean[..., None] + np.sqrt(variance + noise)[..., None] * _NODES
        means = model.warp.inverse(latent).clip(*model.kind.extent) @ _MASSES / _MASSES.sum()
        return fit.tensor(means)
    means = torch.cat([model.posterior(rows).mean for rows in belief.layout.grid(X).split(256)])
    return means.reshape(len(X), -1, belief.layout.n_w).mean(dim=1)
