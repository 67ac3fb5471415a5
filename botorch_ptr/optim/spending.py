"""Choose a run's fidelity, by what it may change for what it costs."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.checks import as_number, as_tensor, upload
from botorch_ptr.environment import Layout
from botorch_ptr.errors import InputError
from botorch_ptr.tuning import SPENDING
from botorch_ptr.variables import Fidelity


@dataclass(frozen=True)
class Spending:
    """What runs cost, and at which fidelities they may be made.

    Attributes:
        cost: Maps `n x d` rows to `n` positive costs.
        levels: For each of the layout's fidelity columns, its values. The last is the top one.
    """

    cost: Callable[[Tensor], Tensor]
    levels: Sequence[Sequence[float]] = ()

    def options(self, layout: Layout, rows: Tensor, earlier: Tensor) -> tuple[Tensor, Tensor]:
        """`k x d` rows at each fidelity that is open after some `earlier` runs, and their costs.

        The results are `fidelities x k x d`, and `fidelities x k` in units of a typical top run.
        """
        options = rows[None]
        if self.levels:
            levels = upload(np.array(list(itertools.product(*self.levels))), rows.device)
            options = rows.repeat(len(levels), 1, 1)
            options[..., layout.fidelity_columns] = levels[:, None]
        costs = self.cost(torch.cat([options.flatten(0, 1), earlier]))
        own, spent = (
            costs[: options.shape[:2].numel()].view(options.shape[:2]),
            costs[len(costs) - len(earlier) :],
        )
        own, spent = (
            (part / own[-1].median()).clamp_min(SPENDING.least_cost) for part in (own, spent)
        )
        # Only top runs can show the model to be wrong about how the fidelities differ.
        if (spent * layout.is_top(earlier)).sum() < SPENDING.top_share * spent.sum():
            return options[-1:], own[-1:]
        return options, own


def read_levels(fidelity: Any) -> dict[int, list[float]]:
    """Check a plain loop's argument."""
    listed = {} if fidelity is None else fidelity
    if isinstance(listed, Mapping):
        listed = {i: own.values if isinstance(own, Fidelity) else own for i, own in listed.items()}
        listed = {i: own.tolist() if hasattr(own, "tolist") else own for i, own in listed.items()}
    if not isinstance(listed, Mapping) or not all(
        isinstance(own, list | tuple) and own for own in listed.values()
    ):
        raise InputError(
            "fidelity must map each such column to a list of its values, with the top one last, as "
            f"in {{2: [0.5, 1.0]}}, not {fidelity!r}."
        )
    return {i: [as_number("A fidelity", value) for value in own] for i, own in listed.items()}


def read_spending(
    layout: Layout, fidelity: Any, run_cost: Any, dtype: torch.dtype
) -> Spending | None:
    """Check a plain loop's arguments, for a layout whose fidelities are at their top values."""
    levels = {i % layout.d: own for i, own in read_levels(fidelity).items()}
    if run_cost is None and not levels:
        return None
    if run_cost is None:
        if not all(isinstance(own, Fidelity) for own in fidelity.values()):
            raise InputError("Say what runs cost: pass run_cost, or Fidelity({value: cost}).")
        run_cost = partial(_stated_costs, fidelity)
    tops = layout.top_fidelities.tolist()
    each = [levels.get(i, [top]) for i, top in zip(layout.fidelity_columns, tops, strict=True)]
    if not np.allclose([own[-1] for own in each], tops):
        raise InputError(
            f"The environment is at the fidelities {tops}. List those last in fidelity."
        )
    return Spending(partial(_checked_costs, run_cost, dtype), each if levels else ())


def _stated_costs(fidelity: Mapping[int, Fidelity], rows: Tensor) -> np.ndarray:
    table = rows.double().cpu().numpy()
    return np.prod([own.costs_of(own.snap(table[:, i])) for i, own in fidelity.items()], axis=0)


def _checked_costs(run_cost: Any, dtype: torch.dtype, rows: Tensor) -> Tensor:
    given = rows.to(dtype)
    if isinstance(run_cost, InverseCostWeightedUtility):
        result = run_cost.cost_objective(run_cost.cost_model.posterior(given[:, None]).mean)
    elif isinstance(run_cost, Model):
        result = run_cost.posterior(given[:, None]).mean
    elif callable(run_cost):
        result = run_cost(given)
    else:
        result = []
    costs = as_tensor("run_cost", result, rows.device).detach().double().flatten()
    if len(costs) != len(rows) or not (costs.isfinite() & (costs > 0)).all():
        raise InputError(
            "run_cost must give a positive cost for each of n x d rows. Pass such a function, a "
            "BoTorch cost model, or an InverseCostWeightedUtility."
        )
    return costs
