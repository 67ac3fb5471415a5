"""The cost of designs, and their ranking by it among those that are reliable enough."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import as_number
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.mixture import GPMixture
from botorch_ptr.problem.formulas import Formula
from botorch_ptr.problem.variables import Columns, row_of
from botorch_ptr.study.explore import Ranking
from botorch_ptr.study.fit import Fit

_AVERAGED_POINTS = 32


def nominal(fit: Fit, X: Tensor) -> Columns:
    """`n_x x d_x` designs in the user's names and units."""
    variables = fit.question.designs.variables
    table = fit.encoding.decode(X.cpu().numpy(), variables)
    built = fit.question.conditions.tolerances
    return table | {name: variables[name].snap(table[name]) for name in built}


@torch.no_grad()
def costs_of(fit: Fit, X: Tensor) -> Tensor:
    """The `n_x` costs. One that is an outcome is averaged over p(w)."""
    cost = fit.question.cost
    if isinstance(cost, str):
        return _mean_outcome(fit, cost, X)
    assert cost is not None
    table = nominal(fit, X)
    if (
        isinstance(cost, Formula)
        and np.isfinite(values := np.broadcast_to(cost(table), len(X))).all()
    ):
        return fit.tensor(values)
    designs = (row_of(table, i) for i in range(len(X)))
    return fit.tensor(np.array([as_number(f"The cost of {each}", cost(each)) for each in designs]))


def by_cost(fit: Fit, limits: Sequence[tuple[Belief, float]], caution: float) -> Ranking:
    """Rank by cost, after the designs that fail too often, which are ranked by how much.

    Args:
        limits: Each belief with the failure probability that it may have under the assumed p(w).
        caution: How many times its spread to add to a failure probability. Below 0 it is hopeful.
    """

    def keys(X: Tensor) -> Tensor:
        excess = X.new_zeros(len(X))
        for belief, limit in limits:
            estimate = belief.tight_estimate(X)
            failure = (
                1 - belief.layout.rho / 2 - estimate.mean + caution * estimate.gamma2.sqrt()
            ).clamp_min(1e-300)
            excess += (failure / limit).log().clamp_min(0)
            if (hopeless := estimate.mean < 1e-9).any():  # Even these must lead somewhere.
                excess[hopeless] += (-belief.design_chances(X[hopeless], LOG).passing).log1p()
        return -torch.stack([excess, costs_of(fit, X)], dim=-1)

    return keys


def _mean_outcome(fit: Fit, name: str, X: Tensor) -> Tensor:
    model, points = fit.regression(name).best(), fit.question.conditions.points(_AVERAGED_POINTS, 0)
    belief = PTRMeasure(model, fit.environment(points), 0.0).belief
    if isinstance(model, GPMixture):
        means = belief.moments(X)[0].mean[0, 0]
        return fit.tensor(model.warp.inverse(means.cpu().numpy())) @ belief.layout.weights
    means = torch.stack([model.posterior(rows).mean for rows in belief.layout.grid(X)])
    return means.reshape(len(X), -1, belief.layout.n_w).mean(dim=1) @ belief.layout.weights
