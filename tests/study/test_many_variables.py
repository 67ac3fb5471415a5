"""A short start, a search by gradients, and sums that keep up with a sure model."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from scipy import optimize, stats

import botorch_ptr as ptr
from botorch_ptr.optim.gradients import climb_from
from botorch_ptr.tuning import ANSWERING


def normals(count):
    return {f"w{i}": stats.norm() for i in range(count)}


def test_the_start_is_short_and_stays_near_the_mass_of_many_conditions():
    study, plain = (ptr.Study({}, normals(60), {"g": 0.0}, seed=0, initial=n) for n in (None, 11))
    for each in (study, plain):
        each.optimize(lambda p: 3 - p["w0"], 11, progress=False)
    runs, even = (each.to_dataframe()[list(normals(60))].to_numpy() for each in (study, plain))
    assert (runs[:10] == even[:10]).all() and (runs[10] != even[10]).any()
    assert np.square(runs[:10]).sum(axis=1).mean() < stats.chi2(60).ppf(0.95)
    with pytest.warns(ptr.StudyWarning, match="Make at least 62"):
        study.recommend()


@pytest.mark.parametrize("constraints", [[], [" + ".join(f"x{i}" for i in range(30)) + " <= 10"]])
def test_gradients_reach_an_optimum_on_bounds_and_constraints(constraints):
    design = {f"x{i}": (0.0, 1.0) for i in range(30)} | {"kind": ["a", "b"]}
    study = ptr.Study(design, normals(1), {"y": 0.0}, constraints=constraints, initial=3)
    study.optimize(lambda p: p["x0"], 3, progress=False)
    space, aim = study.search_state().space, torch.linspace(-0.3, 1.3, 30, dtype=torch.float64)
    shifts = torch.linspace(0, 1, 10_001, dtype=torch.float64)[:, None]
    projections = (aim - shifts).clamp(0, 1)
    best = projections[projections.sum(dim=-1) <= (10 if constraints else 30)][0]

    def objective(X):
        return -(X[..., :30] - aim).square().sum(dim=-1)

    tops = climb_from(objective, space, space.spread(2, 0), ANSWERING.climbing_steps)
    assert objective(tops).min() > objective(best) - 0.05
    assert tops[:, :30].sum(dim=-1).max() <= (10 + 1e-9 if constraints else 30)


@pytest.mark.slow
def test_the_best_of_forty_design_variables_is_found():
    slopes = dict(zip(map("x{}".format, range(40)), np.linspace(-0.5, 0.5, 40), strict=True))
    study = ptr.Study(
        dict.fromkeys(slopes, (-1.0, 1.0)), normals(1), {"y": 9.0}, initial=70, seed=0
    )

    def mean(p):
        return sum(slope * p[name] for name, slope in slopes.items())

    study.optimize(lambda p: mean(p) + 2 * p["w0"], 70, progress=False)
    best = stats.norm.sf(9, np.abs(list(slopes.values())).sum(), 2)
    assert stats.norm.sf(9, mean(study.recommend().design), 2) > best - 0.01


@pytest.mark.slow
@pytest.mark.parametrize("cap", [4.0, 0.3])
def test_the_cheapest_of_twenty_design_variables_is_found_on_a_sure_model(cap):
    slopes = dict(zip(map("x{}".format, range(20)), np.linspace(0.5, 1.5, 20), strict=True))
    goal = ptr.MinimizeCost(lambda p: sum(p[name] ** 2 for name in slopes), 0.9)
    design = dict.fromkeys(slopes, (0.0, 1.0)) | {"idle": ["a", "b"]}
    options = {"constraints": [f"x18 + x19 <= {cap}"], "initial": 60, "seed": 0}
    study = ptr.Study(design, normals(1), {"y": 7.0}, goal, **options)

    def mean(p):
        return sum(slope * p[name] for name, slope in slopes.items())

    study.optimize(lambda p: mean(p) + p["w0"], 60, progress=False)
    rows = [list(slopes.values()), np.arange(20) >= 18]
    limits = optimize.LinearConstraint(rows, [7 + stats.norm.ppf(0.9), 0], [np.inf, cap])
    least = optimize.minimize(lambda x: x @ x, np.ones(20), constraints=limits).fun
    best = study.recommend()
    assert best.cost < 1.02 * least and stats.norm.sf(7 - mean(best.design)) >= 0.9
    assert best.design["x18"] + best.design["x19"] <= cap + 1e-9


def test_far_points_of_no_weight_do_not_widen_the_blur():
    model = GenericDeterministicModel(lambda rows: rows[..., :1] + rows[..., 1:] ** 3)
    points = torch.tensor(np.r_[stats.norm.ppf((np.arange(200) + 0.5) / 200), 1e3])[:, None]
    weights = torch.tensor([1 / 200] * 200 + [1e-30], dtype=torch.float64)
    measure = ptr.PTRMeasure(model, ptr.Environment(points, weights), ptr.Above(0.0))
    odds = measure.belief.smooth_log_odds(torch.tensor([[2.0]], dtype=torch.float64))
    assert float(odds.sigmoid()) == pytest.approx(stats.norm.cdf(2 ** (1 / 3)), abs=0.01)


@pytest.mark.slow
def test_a_sure_models_table_is_not_held_back_by_its_sum():
    errors, x = [], np.linspace(-1, 1, 12)
    for seed in range(3):
        study = ptr.Study({"x": (-1.0, 1.0)}, normals(9), {"y": 0.0}, initial=50, seed=seed)
        study.optimize(lambda p: p["x"] + sum(p[w] for w in normals(9)) / 3, 50, progress=False)
        table = study.predict(pd.DataFrame({"x": x}))
        errors += list(table["probability"] - stats.norm.cdf(x))
    assert np.abs(errors).mean() < 0.004  # On 1,024 points it is over 0.005.


def without_gradients(train_X, train_Y):
    model = GenericDeterministicModel(lambda rows: rows.detach().sum(dim=-1, keepdim=True))
    model.num_inputs = train_X.shape[-1]
    return model


@pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")
@pytest.mark.parametrize("model", [None, without_gradients])
@pytest.mark.parametrize("goal", [None, ptr.MinimizeCost("x0 + x1 + x2 + x3 + x4 + x5", 0.5)])
def test_a_search_of_many_variables_needs_no_gradients_and_no_particular_mode(model, goal):
    design = {f"x{i}": (0.0, 1.0) for i in range(6)}
    study = ptr.Study(design, {"w": (0.0, 1.0)}, {"y": 6.3}, goal, model=model, seed=0)
    with torch.inference_mode():
        study.optimize(lambda p: sum(p.values()), 16, progress=False)
        assert sum(study.recommend().design.values()) > 5


def test_a_plain_loop_climbs_a_sure_models_staircase():
    center = torch.linspace(0.2, 0.8, 20, dtype=torch.float64)
    model = GenericDeterministicModel(
        lambda z: 2 - 8 * (z[..., :20] - center).square().sum(dim=-1, keepdim=True) + z[..., 20:]
    )
    model.num_inputs, bounds = 21, torch.stack([0 * center, 0 * center + 1])
    environment = ptr.Environment.from_distributions([stats.norm()], n=256)
    for design, wanted in [
        (ptr.recommend(ptr.PTRMeasure(model, environment, 0.0), bounds)[0], stats.norm.cdf(2)),
        (
            ptr.optimize_two_stage(ptr.PTRUpperConfidenceBound(model, environment, 0.0), bounds)[0],
            0.977,
        ),
        (
            ptr.optimize_two_stage(ptr.PTRStraddle(model, environment, 0.0, alpha=0.8), bounds)[0],
            0.8,
        ),
    ]:
        margin = 2 - 8 * (design.flatten()[:20] - center).square().sum()
        assert stats.norm.cdf(float(margin)) == pytest.approx(wanted, abs=0.01)


SLOPES = np.linspace(0.5, 1.5, 12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "top, noise, cost, idle",
    [
        (1, stats.norm(0, 0.5), lambda x: x @ x + 300 * x[0], 1),
        (1, stats.norm(0, 0.5), lambda x: np.square(np.ceil(200 * x) / 200).sum(), 0),
        (1, stats.uniform(-1, 2), lambda x: x @ x, 0),
        (1000, stats.norm(0, 0.5), lambda x: x @ x, 0),
    ],
    ids=["one dear variable", "a cost in steps", "a bounded w", "integers"],
)
def test_the_cheapest_design_is_found_where_gradients_mislead(top, noise, cost, idle):
    design = {f"x{i}": ptr.Range(0, top, integer=top > 1) for i in range(12)}

    def levels(p):
        return np.array([p[name] for name in design]) / top

    goal = ptr.MinimizeCost(lambda p: float(cost(levels(p))), 0.99)
    study = ptr.Study(design, {"w": noise}, {"y": 4.0}, goal, initial=40, seed=0)
    study.optimize(lambda p: SLOPES @ levels(p) + p["w"], 40, progress=False)
    needed, best = 4 - noise.ppf(0.01), study.recommend()
    assert best.cost < 1.02 * needed**2 / np.square(SLOPES[idle:]).sum()
    assert SLOPES @ levels(best.design) >= needed


@pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")
def test_a_model_without_gradients_is_polished():
    def bowl(train_X, train_Y):
        def f(z):
            return 2 - 8 * (z[..., :12] - 0.3).square().sum(dim=-1, keepdim=True) + 4 * z[..., 12:]

        model = GenericDeterministicModel(lambda z: f(z.detach()))
        model.num_inputs = 13
        return model

    design = {f"x{i}": (0.0, 1.0) for i in range(12)}
    study = ptr.Study(design, {"w": (0.0, 1.0)}, {"y": 2.4}, model=bowl, seed=0)
    study.optimize(lambda p: p["w"], 10, progress=False)
    assert float(study.recommend().probability) == pytest.approx(0.9, abs=0.01)
