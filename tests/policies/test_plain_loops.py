"""`suggest`, `recommend` and `precision` against closed forms."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from benchmarks.problems.exact import exact_measure
from tests.support import examples
from tests.support.examples import tensor
from tests.support.models import MODELS

LOAD, BOUNDS = stats.norm(10, 1.5), tensor([[2.0, 4.0], [8.0, 17.0]])
SPECS = [ptr.Below(2.5), ptr.Below(6.5)]
GOALS = {
    "best": ptr.MaximizeProbability(),
    "space": ptr.FindDesignSpace(0.6),
    "cost": ptr.MinimizeCost(lambda X: X.sum(dim=-1), 0.6),
}


def beam(rows):
    width, load = rows.unbind(-1)
    return torch.stack([load / width, width + 0.1 * load], dim=-1)


def truth(width):
    return np.minimum(LOAD.cdf(2.5 * width), LOAD.cdf(10 * (6.5 - width)))


def start(bounds, n):
    return bounds[0] + (bounds[1] - bounds[0]) * torch.rand(n, bounds.shape[-1]).double()


def loop(goal, specs=SPECS, runs=16):
    X, environment = start(BOUNDS, 6), ptr.Environment.from_distributions([LOAD])
    while len(X) < runs:
        model = ptr.fit_model(X, beam(X), members=1)
        X = torch.cat(
            [X, ptr.suggest(model, environment, specs, BOUNDS, goal=goal, q=2, X_avoid=X)]
        )
    assert len(X.unique(dim=0)) == runs and ((BOUNDS[0] <= X) & (BOUNDS[1] >= X)).all()
    return ptr.PTRMeasure(ptr.fit_model(X, beam(X)), environment, specs)


@pytest.mark.slow
def test_finds_the_most_reliable_design_and_knows_when_to_stop():
    measure = loop(GOALS["best"])
    best = ptr.recommend(measure, BOUNDS, goal=GOALS["best"])
    regret = truth(5.2) - truth(best.x.item())
    assert regret <= ptr.precision(measure, BOUNDS).value < 0.03
    early = start(BOUNDS, 4)
    vague = ptr.PTRMeasure(ptr.fit_model(early, beam(early)), measure.environment, SPECS)
    assert ptr.precision(vague, BOUNDS).value > 0.1
    torch.testing.assert_close(ptr.recommend(measure, BOUNDS).x, best.x)


@pytest.mark.slow
def test_finds_a_design_space():
    goal, widths = ptr.FindDesignSpace(0.8), torch.linspace(2, 8, 100).double()[:, None]
    measure = loop(goal)
    above, below, undecided = ptr.classify(measure.credible_interval(widths), 0.8)
    inside = torch.from_numpy(truth(widths[:, 0].numpy()) >= 0.8)
    assert not (above & ~inside).any() and not (below & inside).any() and above.sum() > 10
    share = ptr.precision(measure, choices=widths, goal=goal)
    assert share.value == undecided.double().mean() < 0.04 and "undecided" in str(share)
    assert type(best := ptr.recommend(measure, BOUNDS, goal=goal)) is type(ptr.recommend(measure))
    assert best.x.item() == pytest.approx(5.2, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("alpha", [0.9, [0.9999, None]])
def test_finds_the_cheapest_design_also_when_failures_are_too_rare_for_the_points(alpha):
    goal, level = ptr.MinimizeCost(lambda X: 2 * X[:, 0], alpha), np.ravel(alpha)[0]
    measure = loop(goal, [SPECS[0], None], runs=20)
    x, probability, (lower, upper) = best = ptr.recommend(measure, BOUNDS, goal=goal)
    true = LOAD.cdf(2.5 * x.item())
    assert best.meets_alpha and level < lower <= true <= upper and lower <= probability <= upper
    assert best.cost == 2 * x and best.cost.item() == pytest.approx(
        LOAD.ppf(level) / 1.25, rel=0.02
    )
    assert ptr.precision(measure, BOUNDS, goal=goal).value < 0.03
    assert pickle.loads(pickle.dumps(best)).cost == best.cost


@pytest.mark.slow
def test_says_when_no_design_is_reliable_enough():
    X, goal = start(BOUNDS, 20), ptr.MinimizeCost(lambda X: X[:, 0], 0.999)
    environment = ptr.Environment.from_distributions([LOAD])
    measure = ptr.PTRMeasure(ptr.fit_model(X, beam(X)), environment, SPECS)
    nearest, widths = ptr.recommend(measure, BOUNDS, goal=goal), np.linspace(2, 8, 601)
    assert nearest.meets_alpha is False
    assert truth(nearest.x.item()) > truth(widths).max() - 0.01
    assert ptr.precision(measure, BOUNDS, goal=goal).value == math.inf


def test_a_cheap_region_that_just_misses_alpha_does_not_end_the_search():
    index = stats.norm.ppf(alpha := 1 - 1e-6)

    def margin(rows):
        x, u = rows[..., 0], rows[..., 1:].sum(dim=-1) / 8**0.5
        return index + torch.maximum(-0.15 - 30 * (x - 0.2) ** 2, 1.8 - 30 * (x - 0.9) ** 2) - u

    environment = ptr.Environment.from_distributions([stats.norm()] * 8, seed=0)
    goal, bounds = ptr.MinimizeCost(lambda X: X[:, 0], alpha), tensor([[0.0], [1.0]])
    best = ptr.recommend(exact_measure(margin, environment, 9), bounds, goal=goal)
    assert best.meets_alpha and 0 <= best.cost - (0.9 - 0.06**0.5) < 0.02


@pytest.mark.slow
def test_a_rare_failure_with_no_design_and_what_drives_it():
    environment = ptr.Environment.from_distributions(
        [stats.norm(), torch.distributions.Normal(0, 1)]
    )
    X, weights = 2 * torch.randn(6, 2).double(), tensor([[0.96], [0.28]])
    for _ in range(8):
        model = ptr.fit_model(X, X @ weights, members=1)
        X = torch.cat([X, ptr.suggest(model, environment, ptr.Below(4.5))])
    measure = ptr.PTRMeasure(ptr.fit_model(X, X @ weights), environment, ptr.Below(4.5))
    best = ptr.recommend(measure, goal=GOALS["best"])
    assert 1 - best.probability.item() == pytest.approx(stats.norm.sf(4.5), rel=0.15)
    drivers = ptr.failure_drivers(measure, best.x)
    assert drivers["column"].tolist() == [0, 1]
    assert drivers["at_failure"].tolist() == pytest.approx([4.32, 1.26], abs=0.25)
    # Given a failure, the second score is about N(1.32, 0.96²).
    assert drivers["importance"][1] == pytest.approx(2 * stats.norm.cdf(0.67) - 1, abs=0.05)


def test_points_that_were_replaced_are_not_drawn_again():
    environment, X = ptr.Environment.from_distributions([LOAD], n=32), start(BOUNDS, 20)
    environment.points = environment.points.clamp(9, 11)
    goal, model = ptr.FindDesignSpace(0.999), ptr.fit_model(X, beam(X), members=1)
    assert torch.isin(
        ptr.suggest(model, environment, SPECS, BOUNDS, goal=goal, q=3)[:, 1], environment.points
    ).all()


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("name", MODELS)
def test_every_model_that_is_read_serves_every_goal(name, goal):
    model = MODELS[name]()
    if name.startswith("deterministic"):
        model.num_inputs = 3
    specs = [3.0] + [None] * (model.num_outputs - 1)
    fit = model, examples.environment(), specs
    options = {"choices": examples.designs(6), "goal": GOALS[goal]}
    rows, best = ptr.suggest(*fit, q=2, **options), ptr.recommend(ptr.PTRMeasure(*fit), **options)
    assert torch.pdist(rows) > 0 and torch.isin(rows[:, 2], examples.environment().points).all()
    assert torch.isin(rows[:, :2], examples.designs(6)).all()
    assert best.probability.item() == pytest.approx(ptr.PTRMeasure(*fit)(best.x).mean.item())


CONSTRAINTS = {
    "inequality": (
        {"inequality_constraints": [(torch.tensor([0, 1]), tensor([1.0, 1.0]), 5.0)]},
        lambda X: X.sum(dim=-1) >= 5 - 1e-9,
    ),
    "equality": (
        {"equality_constraints": [(torch.tensor([0, 1]), tensor([1.0, 2.0]), 6.0)]},
        lambda X: (X[:, 0] + 2 * X[:, 1] - 6).abs() < 1e-6,
    ),
    "nonlinear": (
        {"nonlinear_inequality_constraints": [(lambda x: x[0] * x[1] - 6, True)]},
        lambda X: X.prod(dim=-1) >= 6 - 1e-6,
    ),
    "fixed": ({"fixed_features": {1: 2.25}}, lambda X: X[:, 1] == 2.25),
    "fixed list": (
        {
            "fixed_features_list": [{0: 1.5}, {0: 2.5}],
            "equality_constraints": [(torch.tensor([0, 1]), tensor([1.0, 1.0]), 4.0)],
        },
        lambda X: ((X[:, 0] - 2).abs() == 0.5) & ((X.sum(dim=-1) - 4).abs() < 1e-6),
    ),
    "rounded": (
        {"post_processing_func": lambda X: (2 * X).round() / 2},
        lambda X: (X % 0.5 == 0).all(dim=-1),
    ),
}


@pytest.mark.parametrize("goal", GOALS)
@pytest.mark.parametrize("name", CONSTRAINTS)
def test_constraints_hold(name, goal):
    (options, holds), fit = CONSTRAINTS[name], (examples.gp(), examples.environment(), 3.0)
    rows = ptr.suggest(*fit, examples.BOUNDS, goal=GOALS[goal], q=2, **options)
    best = ptr.recommend(ptr.PTRMeasure(*fit), examples.BOUNDS, goal=GOALS[goal], **options)
    assert holds(rows[:, :2]).all() and holds(best.x[None]).all()


def test_a_seed_or_the_global_state_fixes_the_runs():
    fit = examples.gp(), examples.environment(), 3.0, examples.BOUNDS
    first, other = ptr.suggest(*fit, q=2, seed=1), ptr.suggest(*fit, q=2)
    assert torch.equal(ptr.suggest(*fit, q=2, seed=1), first) and not torch.equal(first, other)
    torch.manual_seed(0)
    with torch.inference_mode():
        assert torch.equal(ptr.suggest(*fit, q=2), other)


def test_pending_and_avoided_rows_are_not_run_until_nothing_is_left():
    fit, choices = (examples.gp(), examples.environment(), 3.0), examples.designs(2)
    cells = ptr.suggest(*fit, choices=choices, q=12)
    assert len(cells.unique(dim=0)) == 12
    assert torch.equal(
        ptr.suggest(*fit, choices=choices, X_pending=cells[1:5], X_avoid=cells[5:]), cells[:1]
    )
    with pytest.raises(ptr.InputError, match="Every possible experiment"):
        ptr.suggest(*fit, choices=choices, X_avoid=cells)


def test_rows_have_the_models_dtype():
    fit, goal = (examples.gp().float(), examples.environment(), 3.0), GOALS["cost"]
    assert ptr.suggest(*fit, examples.BOUNDS.float(), goal=goal).dtype == torch.float32
    best = ptr.recommend(ptr.PTRMeasure(*fit), examples.BOUNDS.float(), goal=goal)
    assert {best.x.dtype, best.probability.dtype, best.cost.dtype} == {torch.float32}


@pytest.mark.parametrize(
    "options, message",
    [
        ({"goal": "cheapest"}, "goal must be"),
        ({"goal": ptr.MinimizeCost("a + b", 0.9)}, "no names"),
        ({"goal": ptr.MinimizeCost(sum, {"y": 0.9})}, "no names"),
        ({"goal": ptr.MinimizeCost(sum, [0.9, 0.9])}, "a list of 1"),
        ({"goal": ptr.MinimizeCost(lambda X: X, 0.9)}, "one finite number for each"),
        ({"goal": ptr.MinimizeCost(lambda X: X[:, 0] / 0, 0.9)}, "one finite number for each"),
        ({"fixed_features": {0: 7.0}}, "No design meets"),
        ({"inequality_constraints": [(torch.tensor([0]), tensor([1.0]), 4.0)]}, "No design meets"),
        ({"inequality_constraint": []}, "Did you mean inequality_constraints"),
    ],
)
def test_bad_input(options, message):
    fit = examples.gp(), examples.environment(), 3.0
    with pytest.raises(ptr.InputError, match=message):
        ptr.suggest(*fit, examples.BOUNDS, **options)
    with pytest.raises(ptr.InputError, match=message):
        ptr.recommend(ptr.PTRMeasure(*fit), examples.BOUNDS, **options)
