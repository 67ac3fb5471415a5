from functools import partial

import numpy as np
import pytest
import torch

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import BOUNDS, data, designs, environment, gp, tensor, uniform
from tests.support.models import MODELS

SPEC = ptr.Above(3.6)
GRID = torch.cartesian_prod(*[torch.linspace(1, 3, 41, dtype=torch.float64)] * 2)
KINDS = {
    "mean": ptr.PTRPosteriorMean,
    "ucb": ptr.PTRUpperConfidenceBound,
    "straddle": partial(ptr.PTRStraddle, alpha=0.6),
    "thompson": partial(ptr.PTRThompsonSampling, seed=0),
}
QUICK = {"num_restarts": 3, "raw_samples": 32, "options": {"maxiter": 10}}


def ucb(model=None, conditions=None, **options):
    return ptr.PTRUpperConfidenceBound(model or gp(), conditions or environment(), SPEC, **options)


def best_on_grid(acqf, feasible=None):
    return acqf((GRID if feasible is None else GRID[feasible]).unsqueeze(1)).max()


@pytest.mark.parametrize("name", ["normalized", "subclass"])
@pytest.mark.parametrize("column", [0, 2])
def test_a_batch_on_choices_is_the_papers_rule_repeated(name, column):
    model, conditions, choices = MODELS[name](), environment([column]), designs(8)
    rows, values = ptr.optimize_two_stage(ucb(model, conditions), choices=choices, q=3)
    for pick in range(3):
        believed = oracles.believing(model, rows[:pick]) if pick else model
        chances = oracles.pass_chances(believed, conditions, SPEC, choices)
        doubt, weights = chances * (1 - chances), conditions.weights.numpy()
        upper = chances @ weights + np.sqrt(2 * doubt @ weights)
        best = upper.argmax()
        assert torch.equal(
            rows[pick], oracles.cells(conditions, choices)[best, doubt[best].argmax()]
        )
        assert values[pick].item() == pytest.approx(upper[best], abs=1e-6)


@pytest.mark.parametrize("kind", ["mean", "ucb", "straddle"])
@pytest.mark.parametrize("q", [1, 3])
def test_pruning_many_choices_loses_nothing(kind, q):
    model = gp(*data(120), train_Yvar=torch.full((120, 1), 0.05, dtype=torch.float64))
    acqf = KINDS[kind](model, environment(), SPEC)
    rows, values = ptr.optimize_two_stage(acqf, choices=GRID, q=q)
    for pick in range(q):
        acqf.set_X_pending(rows[:pick])
        assert values[pick].item() == pytest.approx(best_on_grid(acqf).item(), abs=1e-7)


@pytest.mark.parametrize("kind", ["mean", "ucb", "straddle"])
@pytest.mark.parametrize("unit", [1.0, 1e-7, 1e7])
def test_a_box_in_any_units_beats_a_fine_grid(kind, unit):
    rows, values = data()
    units = tensor([unit, 1.0, 1.0])
    acqf = KINDS[kind](gp(rows * units, values), environment(), SPEC)
    found, value = ptr.optimize_two_stage(acqf, BOUNDS * units)
    assert value >= acqf((GRID * units[:2]).unsqueeze(1)).max() - 2e-3
    torch.testing.assert_close(acqf(found[:, :2]), value)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("domain", [{"bounds": BOUNDS, **QUICK}, {"choices": designs(2)}])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_batches_and_pending_runs_give_different_experiments(kind, domain, dtype):
    conditions = ptr.Environment(uniform(6, 1, seed=2))
    acqf = KINDS[kind](gp().to(dtype), conditions, SPEC)
    first, _ = ptr.optimize_two_stage(acqf, q=3, **domain)
    assert acqf.X_pending is None
    acqf.set_X_pending(first)
    second, _ = ptr.optimize_two_stage(acqf, q=2, **domain)
    third, _ = ptr.optimize_two_stage(acqf, X_pending=second, **domain)
    rows = torch.cat([first, second, third])
    assert rows.dtype == dtype and torch.pdist(rows).min() > 1e-3
    assert torch.isin(rows[:, 2], conditions.points.to(dtype)).all()


def test_pending_designs_count_as_their_first_choice_of_w():
    whole, _ = ptr.optimize_two_stage(ucb(), choices=designs(), q=4)
    rest, _ = ptr.optimize_two_stage(ucb(X_pending=whole[:2, :2]), choices=designs(), q=2)
    assert torch.equal(rest, whole[2:])


def test_very_noisy_runs_are_not_repeated_in_a_batch():
    model = gp(train_Yvar=torch.full((14, 1), 100.0, dtype=torch.float64))
    rows, _ = ptr.optimize_two_stage(ucb(model), choices=designs(2), q=12)
    assert len(rows.unique(dim=0)) == 12
    rows, _ = ptr.optimize_two_stage(ucb(model, ptr.Environment([2.0])), BOUNDS, q=4, **QUICK)
    assert torch.pdist(rows).min() > 1e-3


def test_avoided_rows_are_not_run():
    every = oracles.cells(environment(), designs(2)).flatten(0, 1)
    rows, _ = ptr.optimize_two_stage(ucb(), choices=designs(2), X_avoid=every[1:])
    assert torch.equal(rows, every[:1])


def test_points_outside_the_bounds_are_not_run_but_still_count():
    acqf, bounds = ucb(), BOUNDS.clone()
    bounds[:, 2] = tensor([1.6, 2.3])
    rows, values = ptr.optimize_two_stage(acqf, bounds, choices=designs(), q=4)
    assert set(rows[:, 2].tolist()) <= {1.875, 2.25}
    assert values[0].item() == pytest.approx(acqf(designs().unsqueeze(1)).max().item())


CONSTRAINTS = {
    "inequality": (
        {"inequality_constraints": [(torch.tensor([0, 1]), tensor([1.0, -2.0]), -1.0)]},
        lambda X: X[:, 0] - 2 * X[:, 1] >= -1 - 1e-6,
    ),
    "equality": (
        {"equality_constraints": [(torch.tensor([0, 1]), tensor([1.0, 1.0]), 3.5)]},
        lambda X: (X.sum(dim=-1) - 3.5).abs() < 1e-6,
    ),
    "nonlinear": (
        {"nonlinear_inequality_constraints": [(lambda x: 0.2 - (x - 1.6).square().sum(), True)]},
        lambda X: (X - 1.6).square().sum(dim=-1) <= 0.2 + 1e-6,
    ),
    "nonlinear-with-starts": (
        {
            "nonlinear_inequality_constraints": [(lambda x: 0.2 - (x - 1.6).square().sum(), True)],
            "batch_initial_conditions": tensor([[[1.3, 1.6]], [[1.6, 1.9]], [[1.7, 1.3]]]),
        },
        lambda X: (X - 1.6).square().sum(dim=-1) <= 0.2 + 1e-6,
    ),
    "fixed": ({"fixed_features": {-1: 1.5}}, lambda X: X[:, 1] == 1.5),
    "all-fixed": ({"fixed_features": {0: 2, 1: 1.5}}, lambda X: (tensor([2, 1.5]) == X).all(-1)),
    "fixed-list": (
        {"fixed_features_list": [{0: 1.5}, {0: 2.0}]},
        lambda X: (X[:, 0] == 1.5) | (X[:, 0] == 2),
    ),
    "fixed-list-partly-infeasible": (
        {
            "fixed_features_list": [{0: 1.0}, {0: 2.5}],
            "inequality_constraints": [([0, 1], [1.0, 1.0], 4.5)],
        },
        lambda X: (X[:, 0] == 2.5) & (X[:, 1] >= 2 - 1e-6),
    ),
}


@pytest.mark.parametrize("name", CONSTRAINTS)
@pytest.mark.parametrize("choices", [None, GRID], ids=["box", "choices"])
def test_constraints_hold_at_the_constrained_optimum(name, choices):
    options, holds = CONSTRAINTS[name]
    acqf = ucb()
    few = {"num_restarts": 4, "raw_samples": 32, "options": {"n_burnin": 50, "n_thinning": 2}}
    rows, values = ptr.optimize_two_stage(acqf, BOUNDS, choices=choices, q=2, **few, **options)
    assert holds(rows[:, :2]).all()
    assert values[0] >= best_on_grid(acqf, holds(GRID)) - 2e-3


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_constraints_hold_in_any_units(unit):
    rows, values = data()
    units = tensor([unit, unit, 1.0])
    acqf = ucb(gp(rows * units, values))
    options = {"equality_constraints": [([0, 1], [1.0, 1.0], 3.5 * unit)], "raw_samples": 16}
    options["options"] = {"n_burnin": 50, "n_thinning": 2}
    for choices in (None, GRID * unit):
        found, _ = ptr.optimize_two_stage(acqf, BOUNDS * units, choices=choices, **options)
        assert (found[0, :2] / unit).sum().item() == pytest.approx(3.5, abs=1e-5)


def test_float32_choices_meet_an_equality():
    choices = torch.tensor([[1.1, 2.2], [1.5, 2.5]])
    mixture = [([0, 1], [1.0, 1.0], 3.3)]
    rows, _ = ptr.optimize_two_stage(ucb(), choices=choices, equality_constraints=mixture)
    assert torch.equal(rows[:, :2].float(), choices[:1])


def test_constraints_count_design_columns_wherever_w_is():
    rows, _ = ptr.optimize_two_stage(
        ucb(conditions=environment([0])), BOUNDS, fixed_features={0: 1.25}, **QUICK
    )
    assert rows[0, 1] == 1.25 and rows[0, 0] in environment().points


@pytest.mark.parametrize(
    "options",
    [
        {"post_processing_func": torch.round},
        {"options": {"sample_around_best": True, "batch_limit": 2, "seed": 1}},
        {"sequential": True, "return_best_only": True, "timeout_sec": 60.0},
        {"num_restarts": 40},
        {"inequality_constraints": [], "fixed_features": None},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_that_botorch_users_pass(options):
    acqf = ucb()
    rows, values = ptr.optimize_two_stage(acqf, BOUNDS.tolist(), q=2, **{**QUICK, **options})
    assert len(rows.unique(dim=0)) == 2
    whole = "post_processing_func" in options
    assert torch.equal(rows[:, :2], rows[:, :2].round()) or not whole
    assert values[0] >= acqf(designs(20).round().unsqueeze(1)).median()
