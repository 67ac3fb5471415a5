"""For a plain loop: the next runs, the design to use, and when to stop."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.acquisition.cost import read_requirements
from botorch_ptr.checks import as_count, as_probability
from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import InputError, warn
from botorch_ptr.goals import Goal, MaximizeProbability
from botorch_ptr.measure.adaptive import AdaptiveSum
from botorch_ptr.measure.doubts import find_doubts
from botorch_ptr.measure.drivers import find_failures
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.measure.importance import importance_table
from botorch_ptr.measure.measures import Measures
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.verdicts import Classification, classify
from botorch_ptr.optim.arguments import read_space
from botorch_ptr.optim.spending import read_levels, read_spending
from botorch_ptr.policies import policy_of
from botorch_ptr.policies.answers import CostRecommendation, Precision, Recommendation
from botorch_ptr.policies.base import Policy
from botorch_ptr.policies.plan import since_the_plan
from botorch_ptr.reading.interfaces import most_probable
from botorch_ptr.second_stage import SecondStage, require_measure
from botorch_ptr.seeds import derive_seed, resolve_seed
from botorch_ptr.specs import SpecLike
from botorch_ptr.tuning import ANSWERING

__all__ = [
    "Classification",
    "CostRecommendation",
    "FailureProbability",
    "Precision",
    "Recommendation",
    "classify",
    "failure_drivers",
    "failure_probability",
    "precision",
    "recommend",
    "suggest",
    "variable_importance",
]

_MOST_RELIABLE = MaximizeProbability()
_BATCH_STREAM = 3


@torch.inference_mode(False)
@torch.no_grad()
def suggest(
    model: Model,
    environment: Environment,
    spec: SpecLike,
    bounds: Any = None,
    *,
    goal: Goal = _MOST_RELIABLE,
    choices: Tensor | None = None,
    q: int = 1,
    X_pending: Tensor | None = None,
    X_avoid: Tensor | None = None,
    seed: int | None = None,
    posterior_transform: PosteriorTransform | None = None,
    fidelity: Mapping[int, Any] | None = None,
    run_cost: Any = None,
    **constraints: Any,
) -> Tensor:
    """Choose the next `q` runs as a study does: x and w together, by what they may change.

    Args:
        model: A BoTorch model over (x, w). Of a `fit_model` ensemble it uses the most probable GP.
        environment: The distribution of w. If it came from distributions and failures are rare,
            runs go to new points in its tails.
        spec: As for `PTRMeasure`.
        bounds: `2 x d_x` bounds on the design, or `2 x d` bounds on whole rows.
        goal: `MaximizeProbability()`, `FindDesignSpace(alpha)`, `FindAcceptableRanges(alpha)` or
            `MinimizeCost(cost, alpha)`.
        choices: `n_x x d_x` designs to pick from, instead of the whole box.
        q: The number of runs. Each is chosen with those before it pending.
        X_pending: Runs under way, as whole rows or as designs alone.
        X_avoid: `k x d` rows not to run, such as the past runs of a deterministic function.
        seed: Fixes the search. By default it follows torch's global random state.
        posterior_transform: As for `PTRMeasure`.
        fidelity: For each of the model's fidelity columns, a list of its values with the top one
            last, or a `Fidelity`. Those columns are no part of a design or of w.
        run_cost: A function from `n x d` rows to their costs, a BoTorch cost model, or an
            `InverseCostWeightedUtility`. Runs are then valued for their costs.
        constraints: The constraints, fixed features and `post_processing_func` of BoTorch's
            `optimize_acqf`, and `fixed_features_list`. Their indices count the design columns only.
            Under tolerances, runs stay within `bounds`, or within any `2 x d_x` `built_bounds`.

    Returns:
        The `q x d` rows, in the model's column order.
    """
    q, seed = as_count("q", q), resolve_seed(seed)
    if (
        (levels := read_levels(fidelity))
        and isinstance(environment, Environment)
        and not environment.fidelities
    ):
        environment = environment.at_fidelity({column: own[-1] for column, own in levels.items()})
    fit = model, environment, spec, posterior_transform
    policy = search_policy(*fit, goal, bounds, choices, seed, constraints)
    measure = policy.measures.search
    if spending := read_spending(measure.belief.layout, fidelity, run_cost, measure.dtype):
        policy.space = replace(policy.space, spending=spending)
    avoid = None if X_avoid is None else measure.belief.layout.read_rows("X_avoid", X_avoid)
    pending = SecondStage(measure.belief).read_pending(X_pending)
    for pick in range(q):
        if not (later := since_the_plan(pick)):
            plan = policy.plan(
                pending, avoid, derive_seed(seed, _BATCH_STREAM, pick) if pick else seed
            )
        pending = torch.cat([pending, plan.next_run(pending[len(pending) - later :])])
    return pending[-q:].to(measure.dtype)


def search_policy(
    model: Model,
    environment: Environment,
    spec: SpecLike,
    transform: PosteriorTransform | None,
    goal: Goal,
    bounds: Any,
    choices: Tensor | None,
    seed: int,
    options: dict[str, Any],
) -> Policy:
    """The policy behind `suggest`, from its arguments."""
    objectives = {n: options.pop(n) for n in ("objective", "constraints") if n in options}
    measure = PTRMeasure(
        most_probable(model), environment, spec, posterior_transform=transform, **objectives
    )
    space = read_space(measure.belief.snapshot, bounds, choices, options, gradients=False)
    return policy_of(goal)(_check(goal, measure), Measures(measure, measure, seed), space)


@torch.no_grad()
def recommend(
    measure: PTRMeasure,
    bounds: Tensor | None = None,
    *,
    choices: Tensor | None = None,
    level: float = 0.95,
    goal: Goal | None = None,
    **kwargs: Any,
) -> Recommendation:
    """Find the most reliable design, or the cheapest reliable one. Every call gives the same.

    Args:
        measure: The current fit.
        bounds: `2 x d_x` or `2 x d` bounds to search.
        choices: `n_x x d_x` designs to pick from instead. With neither, it picks among the
            designs that were run, as the paper does.
        level: The probability of the interval.
        goal: With a goal it answers as a study does, and resolves rare failures by importance
            sampling. `MinimizeCost` gives a `CostRecommendation`. With none it gives the highest
            mean of p(x) on the environment's own points.
        kwargs: Constraints and options, as for `optimize_two_stage`.
    """
    policy, level = _policy(measure, bounds, choices, goal, kwargs), as_probability("level", level)
    for doubt in policy.doubts(level):
        warn(doubt)
    return policy.recommend(level)


@torch.no_grad()
def precision(
    measure: PTRMeasure,
    bounds: Tensor | None = None,
    *,
    choices: Tensor | None = None,
    level: float = 0.95,
    goal: Goal | None = None,
    **kwargs: Any,
) -> Precision:
    """How far the answer of `recommend` with the same arguments may still be from the truth.

    Stop when its `value` is small enough. A model of very few runs can be sure of itself only
    because it has seen no surprise, so a study waits for 10 runs and 5 more for each variable.
    """
    return _policy(measure, bounds, choices, goal, kwargs).precision(as_probability("level", level))


class FailureProbability(NamedTuple):
    """The posterior mean of 1 − p(x), and a credible interval that includes the sum's own error."""

    mean: Tensor
    interval: Interval


@torch.no_grad()
def failure_probability(measure: PTRMeasure, X: Tensor, level: float = 0.95) -> FailureProbability:
    """The probability that `... x d_x` designs fail, down to 1e-9 and below.

    Each design gets as many points of w as it takes to make the error of the sum small beside the
    model's, in the regions where it fails. That needs an environment that came from distributions.
    Any other is summed on its own points. Every call gives the same. A `StudyWarning` gives any
    reason to doubt it.
    """
    designs = require_measure(measure).belief.layout.read_designs("X", X)
    shape, level = designs.shape[:-1], as_probability("level", level)
    designs = designs.reshape(shape.numel(), designs.shape[-1])
    summary = AdaptiveSum(measure)(designs, level)
    for doubt in find_doubts(measure, designs, summary):
        warn(doubt)
    # One minus a float32 would have no digits left.
    mean, upper, lower = ((1 - part).reshape(shape).to(measure.dtype) for part in summary[:3])
    return FailureProbability(mean, Interval(lower, upper))


@torch.no_grad()
def failure_drivers(measure: PTRMeasure, x: Tensor) -> pd.DataFrame:
    """Rank the model's input columns that vary by how they make one `d_x` design fail.

    `importance` is the total variation distance between a column's distribution and its
    distribution among the failures. `at_failure` has the likeliest failing input.
    """
    design, layout = read_one_design(measure, x), measure.belief.layout
    failures = find_failures(measure.replace(model=most_probable(measure.model)), design, seed=0)
    (rows,) = Layout(failures.environment, layout.d, layout.device).grid(design).cpu().numpy()
    table = [
        (column, failures.importance(failures.bins(values)), values[failures.worst])
        for column, values in enumerate(rows.T)
        if column in {*layout.w_columns} - {*layout.fidelity_columns} or values.min() < values.max()
    ]
    frame = pd.DataFrame(table, columns=["column", "importance", "at_failure"])
    return frame.sort_values("importance", ascending=False, ignore_index=True)


@torch.no_grad()
def variable_importance(
    measure: PTRMeasure, bounds: Any = None, *, choices: Tensor | None = None, **constraints: Any
) -> pd.DataFrame:
    """Which input columns each output with a spec depends on, over some designs and p(w).

    `share` is a total Sobol index on the model's warped scale, as far as the runs have shown it,
    and `at_most` adds the model's doubt. The `verdict` is "matters", "negligible" (under 1%) or
    "undecided". The share of a condition, or of a tolerance such as "0 tolerance", is of the
    variance at a fixed design. If parts broke, the rows of "broken" say what that depends on. The
    arguments are as for `suggest`.
    """
    belief = require_measure(measure).belief
    space = read_space(belief.snapshot, bounds, choices, constraints, gradients=False)
    columns = {i: [i] for i in range(belief.layout.d) if i not in belief.layout.fidelity_columns}
    table = importance_table(belief, space.spread(ANSWERING.importance_pairs, 0), columns)
    return table.rename(columns={"variable": "column"})


def read_one_design(measure: PTRMeasure, x: Any) -> Tensor:
    """Check a caller's `d_x` design, and return it as `1 x d_x`."""
    layout = require_measure(measure).belief.layout
    design = layout.read_designs("x", x)
    if design.shape[:-1].numel() != 1:
        raise InputError(f"x must be one design, but it has shape {tuple(design.shape)}.")
    return layout.read_design_list(
        "x", design.reshape(1, -1) if layout.d_x else design.new_zeros(1, 0)
    )


def _policy(
    measure: PTRMeasure, bounds: Any, choices: Any, goal: Goal | None, options: dict[str, Any]
) -> Policy:
    resamples, goal = goal is not None, goal or _MOST_RELIABLE
    snapshot, kind = require_measure(measure).belief.snapshot, policy_of(goal)
    if bounds is None and choices is None and snapshot.training_rows is not None:
        choices = snapshot.layout.split(snapshot.training_rows)[0]
    space = read_space(snapshot, bounds, choices, options, kind.climbs)
    # Without gradients a search scores many more designs, so it uses a cheaper model.
    search = measure if kind.climbs else measure.replace(model=most_probable(measure.model), eta=0)
    policy = kind(_check(goal, measure), Measures(measure, search, seed=0), space)
    policy.can_resample &= resamples
    return policy


def _check(goal: Any, measure: PTRMeasure) -> Goal:
    if hasattr(goal, "cost"):
        if not callable(goal.cost) or isinstance(goal.alpha, Mapping):
            raise InputError(
                "A plain loop has no names. Give MinimizeCost a function from n x d_x designs to "
                "n costs, and as alpha a number or a list with one for each output."
            )
        if measure.belief.layout.d_x == 0:
            raise InputError("There is no design whose cost could be lowered. Leave the goal out.")
        if isinstance(goal.alpha, Sequence):
            levels = {own[0]: alpha for own, alpha in read_requirements(goal.alpha, measure)}
            return replace(goal, alpha=list(map(levels.get, range(len(measure.specs)))))
    return goal
