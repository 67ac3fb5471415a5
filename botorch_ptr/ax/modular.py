"""Our acquisition functions in Ax's modular generator, with their options in the user's units.

Ax gives an input constructor a model of transformed inputs and outcomes, but not the transforms.
A limit that stayed raw would give a wrong probability, so we look up the adapter that is calling.
"""

import math
import sys
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from ax.adapter.torch import TorchAdapter
from ax.generators.torch.botorch_modular.acquisition import Acquisition
from torch import Tensor

from botorch_ptr.acquisition.constructors import require_arguments
from botorch_ptr.acquisition.cost import evaluate_cost
from botorch_ptr.acquisition.lookahead import LookaheadAcquisitionFunction
from botorch_ptr.ax.units import Units
from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError, nearest_hint, warn_ignored
from botorch_ptr.models.default import fit_model
from botorch_ptr.optim.arguments import read_space
from botorch_ptr.optim.two_stage import pick_runs
from botorch_ptr.seeds import resolve_seed
from botorch_ptr.specs import Spec, as_spec, spec_between
from botorch_ptr.variables import Choices

# The designs that a look-ahead has at stake, if it is given none.
_DEFAULT_CHOICES = 256


def in_the_models_units(kind: type, arguments: dict[str, Any]) -> dict[str, Any]:
    """Convert the arguments of an acquisition function, if Ax is the one that builds it."""
    if (owner := _caller(Acquisition)) is None or (adapter := _caller(TorchAdapter)) is None:
        return arguments
    require_arguments(kind, arguments, supplied=("choices",))
    if not isinstance(environment := arguments["environment"], Environment):
        raise InputError(f"environment must be an Environment, not a {type(environment).__name__}.")
    # The specs say what is sought, so Ax's forms of its objective and constraints are dropped.
    forms = {"objective", "constraints", "posterior_transform"}
    for _, options in owner.botorch_acqf_classes_with_options:
        for name in (name for name in sorted(forms) if options.get(name) is not None):
            raise InputError(
                f"{name} would see Ax's standardized outcomes, and not yours. Leave it out, and "
                "give spec as a dict by metric, in your own units."
            )
    own = {name: value for name, value in arguments.items() if name not in forms}
    units = Units(adapter, environment)
    metrics, model = owner.surrogate.outcomes, owner.surrogate.model
    specs = _specs_by_metric(arguments["spec"], adapter._optimization_config, metrics)
    if hidden := [metric for metric, spec in specs.items() if units.hides_limit(metric, spec)]:
        warn_ignored(
            f"Ax's Winsorize transform clipped {hidden} short of a limit, so fit_model stands in "
            "for its model. To avoid this, leave that transform out."
        )
        runs = (torch.tensor(part, device=owner.device) for part in units.unclipped_runs(metrics))
        model = fit_model(*runs, members=1)
    own |= {"model": model, "environment": units.environment()}
    own["spec"] = [units.spec(name, specs[name]) if name in specs else None for name in metrics]
    if own.get("eta"):
        own["eta"] = _eta(own["eta"], units, specs)
    if isinstance(own.get("alpha"), Mapping | list | tuple):
        own["alpha"] = _alphas(own["alpha"], specs, metrics)
    if callable(cost := own.get("cost")):
        own["cost"] = lambda X: torch.as_tensor(cost(units.raw_designs(X))).to(X)
    spread = issubclass(kind, LookaheadAcquisitionFunction) and "choices" not in own
    if spread:  # `_optimize` replaces them, once it knows the constraints.
        own["choices"] = units.model_designs(owner.surrogate.Xs[0])
    elif "choices" in own:
        own["choices"] = units.designs(own["choices"]).to(owner.device)
        if "cost" in own and not callable(own["cost"]):  # `_optimize` sorts and drops choices.
            listed = own["choices"].double()
            costs = evaluate_cost(own["cost"], listed, listed.dtype)
            own["cost"] = lambda X: costs[torch.cdist(X.double(), listed).argmin(dim=-1)]
    # Ax's own optimizer searches whole rows, and would take a score of x for one of (x, w).
    owner.optimize = partial(_optimize, owner, spread)
    return own


def _caller(kind: type) -> Any:
    frame: Any = sys._getframe()
    while frame is not None and not isinstance(frame.f_locals.get("self"), kind):
        frame = frame.f_back
    return frame and frame.f_locals["self"]


def _specs_by_metric(given: Any, config: Any, metrics: list[str]) -> dict[str, Spec]:
    """One spec is about the objective's metric. Ax's outcome constraints are specs too."""
    if not isinstance(given, Mapping):
        given = given[0] if isinstance(given, list | tuple) and len(given) == 1 else given
        if isinstance(given, list | tuple) or len(config.objective.metric_names) != 1:
            raise InputError(
                f"In Ax, give several specs as a dict by the metrics' names, {metrics}."
            )
        given = {config.objective.metric_names[0]: given}
    for name in given.keys() - set(metrics):
        raise InputError(f"Ax has no model of {name!r}. {nearest_hint(name, metrics)}")
    limits = {name: as_spec(spec).limits for name, spec in given.items()}
    for constraint in config.outcome_constraints:
        if constraint.relative or len(constraint.metric_names) != 1:
            raise InputError(
                f"The constraint {constraint} is no fixed limit on one metric. Make it one."
            )
        ((name, weight),) = constraint.metric_weights
        (lower, upper), bound = limits.get(name, (-math.inf, math.inf)), constraint.bound / weight
        below = (constraint.op.name == "LEQ") == (weight > 0)
        limits[name] = (lower, min(upper, bound)) if below else (max(lower, bound), upper)
    return {name: spec_between(*ends) for name, ends in limits.items()}


def _alphas(given: Any, specs: Mapping[str, Spec], metrics: list[str]) -> list[float | None]:
    if not isinstance(given, Mapping) or given.keys() != specs.keys():
        raise InputError(
            f"In Ax, alpha is one number, or a dict with one for each of {list(specs)}."
        )
    return [given.get(name) for name in metrics]


def _eta(eta: float, units: Units, specs: Mapping[str, Spec]) -> float:
    if len(specs) > 1:
        raise InputError(
            "Ax scales each metric differently, so eta needs a single spec. Leave it out."
        )
    ((metric, spec),) = specs.items()
    limit = next(h for h in spec.limits if math.isfinite(h))
    lower, upper = units.spec(metric, spec_between(limit - eta, limit + eta)).limits
    return (upper - lower) / 2


def _optimize(
    owner: Any,
    spread: bool,
    n: int,
    search_space_digest: Any,
    inequality_constraints: Any = None,
    equality_constraints: Any = None,
    fixed_features: Mapping[int, float] | None = None,
    rounding_func: Any = None,
    optimizer_options: Mapping[str, Any] | None = None,
    **others: Any,
) -> tuple[Tensor, Tensor, Tensor]:
    """Stands in for `Acquisition.optimize`."""
    if given := [name for name, value in others.items() if value is not None]:
        warn_ignored(f"Ax's {' and '.join(given)} have no effect on this acquisition function.")
    acquisition, fixed, digest = owner.acqf, fixed_features or {}, search_space_digest
    snapshot = acquisition.measure.belief.snapshot
    layout, place = snapshot.layout, {c: i for i, c in enumerate(snapshot.layout.x_columns)}
    bounds = layout.points.new_tensor(digest.bounds).T

    def on_designs(constraint: Any) -> tuple[Tensor, Tensor, float]:
        if not set(columns := constraint[0].tolist()) <= place.keys():
            raise InputError("A parameter constraint names a part of the environment. Remove it.")
        return torch.tensor([place[column] for column in columns]), constraint[1], constraint[2]

    def rounded(X: Tensor) -> Tensor:
        rows = layout.join(X, layout.points[0])
        return layout.split(rounding_func(rows))[0] if layout.separable else X

    options = dict(optimizer_options or {}) | {
        "inequality_constraints": list(map(on_designs, inequality_constraints or ())),
        "equality_constraints": list(map(on_designs, equality_constraints or ())),
        "fixed_features": {place[column]: v for column, v in fixed.items() if column in place},
        "post_processing_func": rounded if rounding_func else None,
    }
    discrete = {
        place[c]: Choices(tuple(map(float, v)))
        for c, v in digest.discrete_choices.items()
        if c in place
    }
    choices = None if spread else getattr(acquisition, "choices", None)
    space = read_space(snapshot, bounds, choices, options, not spread, discrete)
    if spread:
        choices = (
            space.spread(_DEFAULT_CHOICES, resolve_seed(None))
            if space.choices is None
            else space.choices
        )
        space = replace(space, given=choices.unique(dim=0))
    if choices is not None:
        acquisition.choices = space.given
    rows, values = pick_runs(acquisition, space, n, seed=resolve_seed(None))
    for column, value in fixed.items():
        rows[:, column] = value
    rows = rows.clamp(*bounds).to(owner.dtype)
    return rounding_func(rows) if rounding_func else rows, values.to(rows), rows.new_ones(n).cpu()
