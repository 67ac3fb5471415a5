"""Steps, mixtures, formulas as constraints, and limits on built values."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.problem.arguments import read_designs

W = {"w": stats.norm()}


def parts(k, values, sign="==", total=100):
    names = [f"p{i}" for i in range(k)]
    return dict.fromkeys(names, values), [f"{' + '.join(names)} {sign} {total}"]


def asked(study, n):
    return pd.DataFrame([trial.parameters for trial in study.ask(n)])


@pytest.mark.parametrize(
    "variable, values",
    [
        (ptr.Range(0, 0.5, step=0.1), [0, 0.1, 0.2, 0.3, 0.4, 0.5]),
        (ptr.Range(-0.25, 1, step=0.5), [-0.25, 0.25, 0.75]),
        (ptr.Range(2, 11, integer=True, step=3), [2, 5, 8, 11]),
        (ptr.Range(1, 21, log=True, step=10), [1, 11, 21]),
        (ptr.Range(1e-9, 3e-9, step=1e-9), [1e-9, 2e-9, 3e-9]),
    ],
)
def test_a_range_in_steps_has_exactly_its_decimal_values(variable, values, tmp_path):
    ptr.Study({"x": variable}, W, {"y": 0}, path=tmp_path / "study.json")
    loaded = ptr.Study.load(tmp_path / "study.json").question.designs.variables["x"]
    assert sorted(set(loaded.quantile(np.linspace(0, 1, 999)))) == values
    assert list(loaded.support.values) == values and sum(loaded.support.weights) == pytest.approx(1)


@pytest.mark.parametrize("options", [{"step": 0}, {"step": 9}, {"step": 0.5, "integer": True}])
def test_a_step_must_fit(options):
    with pytest.raises(ptr.InputError, match="The step of the range 0 to 4"):
        ptr.Range(0, 4, **options)


def test_a_design_between_steps_is_refused_but_a_run_there_is_kept():
    study = ptr.Study({"x": ptr.Range(0, 9, step=0.5)}, W, {"y": 0})
    assert study.add({"x": 1.3, "w": 0}, 1.0).parameters["x"] == 1.3
    with pytest.raises(ptr.InputError, match=r"nearest value is 1\.5"):
        study.predict([{"x": 1.3}])


@pytest.mark.parametrize(
    "k, values, sign",
    [
        (5, ptr.Range(0, 100, integer=True), "=="),
        (7, list(range(0, 101, 5)), "=="),
        (6, ptr.Range(0, 100, step=5), "=="),
        (8, ptr.Range(0, 100, step=5), "<="),
        (20, ptr.Range(0, 100, step=0.1), "=="),
    ],
)
def test_a_batch_of_mixtures_holds_different_recipes_that_add_up(k, values, sign):
    design, constraints = parts(k, values, sign)
    recipes = asked(ptr.Study(design, W, {"y": 0}, constraints=constraints), 12)[list(design)]
    totals = recipes.sum(axis=1).round(9)
    assert (totals == 100).all() if sign == "==" else totals.max() <= 100 and totals.min() < 90
    assert len(recipes.drop_duplicates()) == 12 and recipes.equals(recipes.round(1))


@pytest.mark.parametrize("values", [(0.0, 100.0), ptr.Range(0, 100, step=0.5)])
@pytest.mark.parametrize("k, sign", [(5, "=="), (8, "<=")])
def test_mixtures_are_sampled_evenly(values, k, sign):
    # A part of a uniform point of a simplex has a beta distribution.
    sample = read_designs(*parts(k, values, sign)).sample(2000, seed=0)["p0"] / 100
    assert stats.kstest(sample, stats.beta(1, k - (sign == "==")).cdf).statistic < 0.06


@pytest.mark.slow
def test_the_best_mixture_in_steps_is_found():
    design, constraints = parts(5, ptr.Range(0, 100, step=5))
    best = np.array([40, 25, 0, 30, 5])
    study = ptr.Study(design, W, {"y": -1.0}, constraints=constraints)
    study.optimize(
        lambda p: p["w"] - (([p[n] for n in design] - best) ** 2).sum() / 300, 35, progress=False
    )
    assert (study.to_dataframe()[list(design)].sum(axis=1) == 100).all()
    assert list(study.recommend().design.values()) == best.tolist()


def test_an_equality_that_few_steps_meet_is_solved():
    design = dict.fromkeys("abc", ptr.Range(0, 40, integer=True))
    true = {
        v for v in itertools.product(range(41), repeat=3) if np.dot(v, [1009, 1511, 2003]) == 57_910
    }
    space = read_designs(design, ["1009 * a + 1511 * b + 2003 * c == 57910"])
    assert true and set(zip(*space.sample(20, seed=0).values(), strict=True)) <= true


@pytest.mark.parametrize(
    "design, constraints, message",
    [
        (*parts(7, ptr.Range(0, 100, step=5), total=101), "No design meets"),
        (*parts(7, [0, 10, 30, 90], total=95), "No design meets"),
        ({"a": (0, 1), "b": (0, 1)}, ["a * b >= 0.1", "a + b >= 3"], "No design meets"),
        ({"a": [1, 2], "b": [1, 2]}, ["a * b == 3"], "No design meets"),
        ({"a": (0, 1), "b": (0, 1)}, ["a * b >= 2"], "the search gave up"),
    ],
)
def test_a_problem_is_called_infeasible_only_with_proof(design, constraints, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.Study(design, W, {"y": 0}, constraints=constraints)


@pytest.mark.parametrize(
    "constraint, holds",
    [
        ("a * b == 0.3", lambda a, b: np.abs(a * b - 0.3) < 1e-9),
        ("(a - 0.7)^2 + (b - 0.2)^2 < 1e-8", lambda a, b: np.hypot(a - 0.7, b - 0.2) < 1e-4),
        ("sqrt(a - 0.5) >= b", lambda a, b: a - 0.5 >= b**2),
        ("max(a + b - 1.9, 0) > 0", lambda a, b: a + b > 1.9),
    ],
)
def test_runs_meet_any_formula(constraint, holds):
    study = ptr.Study({"a": (0, 1), "b": (0, 1)}, W, {"y": 0}, constraints=[constraint])
    study.optimize(lambda p: p["a"] + p["w"], 9, progress=False)
    runs = study.to_dataframe()
    assert holds(runs["a"], runs["b"]).all() and runs["a"].nunique() > 3


@pytest.mark.parametrize(
    "constraint, upper, holds",
    [
        ("exp(a) <= 10", 100, lambda a, b: np.exp(a) <= 10 + 1e-9),
        ("a^4 <= 16", 1e4, lambda a, b: a <= 2),
        ("a^3 * b == 10", 1000, lambda a, b: np.abs(a**3 * b - 10) < 1e-8),
    ],
)
def test_a_formula_that_is_vast_elsewhere_is_met_exactly(constraint, upper, holds):
    design = dict.fromkeys("ab", (0.1, upper))
    runs = asked(ptr.Study(design, W, {"y": 0}, constraints=[constraint]), 5)
    assert holds(runs["a"], runs["b"]).all()


@pytest.mark.slow
@pytest.mark.parametrize("goal", [None, ptr.MinimizeCost("a + 2 * b", 0.9)])
def test_the_optimum_on_a_curved_constraint_is_found(goal):
    # The first has the most a + b in a circle, and the second the least cost above a hyperbola.
    constraint, best = ("a * b >= 2", (2, 1)) if goal else ("a^2 + b^2 <= 2", (1, 1))
    study = ptr.Study({"a": (0, 4), "b": (0, 4)}, W, {"y": 1.0}, goal, constraints=[constraint])
    study.optimize(lambda p: p["a"] + p["b"] + p["w"], 14, progress=False)
    a, b = study.recommend().design.values()
    assert (a, b) == pytest.approx(best, abs=0.08) and (a * b >= 2 if goal else a**2 + b**2 <= 2)


@pytest.mark.slow
def test_runs_keep_built_values_within_their_limits():
    options = {"tolerances": {"content": stats.norm(0, 5)}, "limits": {"content": (0, 100)}}
    # Likely values of w put the spec's border at the lower limit, so that runs press against it.
    study = ptr.Study({"content": (0, 100)}, W, {"y": ptr.Below(0.2)}, **options)
    study.optimize(lambda p: p["content"] / 10 + p["w"] / 5, 16, progress=False)
    runs, answer = study.to_dataframe(), study.recommend()
    assert runs["content"].min() == 0 and len(runs[["content", "w"]].drop_duplicates()) == 16
    truth = stats.norm.cdf(0.2, answer.design["content"] / 10, np.hypot(0.5, 0.2))
    assert answer.probability == pytest.approx(truth, abs=0.01)
    result = study.verify(lambda p: 0.0 if p["content"] >= 0 else 1.0, 20, progress=False)
    assert result.unknown > 0 and result.passes + result.unknown == 20


@pytest.mark.slow
def test_a_plain_loop_keeps_built_values_within_its_bounds():
    X = torch.rand(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    environment = ptr.Environment.from_tolerances({0: stats.norm(0, 0.2)}, [stats.uniform()])
    fit = ptr.fit_model(X, X[:, 0] + 0.1 * torch.sin(9 * X[:, 1])), environment, ptr.Below(-0.05)
    bounds, wider = torch.tensor([[0.0], [1.0]]), torch.tensor([[-0.1], [torch.inf]])
    paper = ptr.optimize_two_stage(ptr.PTRUpperConfidenceBound(*fit), bounds, q=3)[0]
    for rows in (ptr.suggest(*fit, bounds, q=3, seed=0), paper):
        assert rows[:, 0].min() == 0 and len(rows.unique(dim=0)) == 3
    assert -0.1001 < ptr.suggest(*fit, bounds, q=3, seed=0, built_bounds=wider)[:, 0].min() < 0


def test_a_constraint_can_be_met_at_its_kink():
    design = dict.fromkeys("ab", ptr.Range(0.1, 1, step=0.1))
    study = ptr.Study(design, {"w": (0, 1)}, {"y": 0}, constraints=["abs(a + b - 0.3) <= 0"])
    assert {trial.parameters["a"] for trial in study.ask(4)} == {0.1, 0.2}
