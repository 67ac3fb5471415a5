import numpy as np
import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats

import botorch_ptr as ptr


def test_the_shares_of_a_known_function_are_its_sobol_indices():
    # Variances of 3 from x, and of 1 and 1/4 from the first two conditions.
    model = GenericDeterministicModel(lambda z: z @ z.new_tensor([[6.0], [1.0], [0.5], [0.0]]))
    model.num_inputs = 4
    measure = ptr.PTRMeasure(model, ptr.Environment.from_distributions([stats.norm()] * 3), 0.0)
    table = ptr.variable_importance(measure, torch.tensor([[0.0], [1.0]])).set_index("column")
    np.testing.assert_allclose(table["share"].sort_index(), [3 / 4.25, 0.8, 0.2, 0], rtol=0.15)
    assert table["verdict"].sort_index().tolist() == ["matters"] * 3 + ["negligible"]


@pytest.mark.slow
@pytest.mark.parametrize("runs", [8, 60])
def test_a_study_calls_a_variable_negligible_only_once_its_runs_show_that(runs):
    design = {"size": (1.0, 2.0), "alloy": ["a", "b", "c"], "color": ["red", "blue"]}
    environment = {f"w{i}": stats.norm() for i in range(8)}
    study = ptr.Study(design, environment, {"y": 3.0, "z": 0.0}, seed=0, initial=runs)

    def simulate(p):
        return {
            "y": 3 * p["size"] + (p["alloy"] == "b") + 0.3 * p["w0"] + 0.1 * p["w1"],
            "z": p["w7"],
        }

    study.optimize(simulate, runs, progress=False)
    table = study.variable_importance()
    verdicts = table.set_index(["outcome", "variable"])["verdict"]
    real = [("y", "size"), ("y", "alloy"), ("y", "w0"), ("y", "w1"), ("z", "w7")]
    assert len(table) == 22 and (table["share"] <= table["at_most"]).all()
    if runs == 8:
        assert "negligible" not in set(verdicts[real]) and "undecided" in set(verdicts)
    else:
        assert set(verdicts[real]) == {"matters"} and set(verdicts.drop(real)) == {"negligible"}


def test_it_needs_no_design():
    study = ptr.Study({}, {"a": stats.norm(), "b": stats.norm()}, {"y": -3.0}, seed=0, initial=12)
    study.optimize(lambda p: p["b"], 12, progress=False)
    assert study.variable_importance()["variable"].tolist() == ["b", "a"]


def verdicts_of(environment, simulate):
    study = ptr.Study({"x": (0.0, 1.0)}, environment, {"y": 0.3}, seed=0, initial=32)
    study.optimize(simulate, 32, progress=False)
    return study.variable_importance().set_index(["outcome", "variable"])["verdict"]


def test_every_value_of_each_condition_is_seen():
    environment = {"w": (0.0, 1.0), "lot": ["u", "v"]}
    verdicts = verdicts_of(environment, lambda p: p["x"] + p["w"] + (p["lot"] == "u"))
    assert set(verdicts) == {"matters"}


def test_conditions_without_any_effect_do_not_matter():
    verdicts = verdicts_of({"w": (0.0, 1.0), "h": (0.0, 1.0)}, lambda p: p["x"] ** 2)
    assert verdicts[verdicts == "matters"].index.tolist() == [("y", "x")]


def test_a_variable_that_breaks_parts_matters():
    environment = {"w": (0.0, 1.0), "h": (0.0, 1.0)}
    verdicts = verdicts_of(environment, lambda p: ptr.BROKEN if p["h"] > 0.7 else p["x"] + p["w"])
    assert verdicts["broken", "h"] == "matters" and verdicts["y", "h"] == "negligible"


@pytest.mark.slow
def test_a_tolerance_is_judged_among_the_conditions():
    design, tolerances = {"bore": (9.0, 11.0), "pin": (9.9, 10.1)}, {"pin": stats.norm(0, 0.05)}
    study = ptr.Study(design, {"heat": stats.norm()}, {"y": 0.0}, tolerances=tolerances, seed=0)
    study.optimize(lambda p: p["bore"] - p["pin"] + 0.025 * p["heat"], 20, progress=False)
    shares = study.variable_importance().set_index("variable")["share"]
    np.testing.assert_allclose(shares[["pin tolerance", "heat"]], [0.8, 0.2], rtol=0.2)


@pytest.mark.parametrize(
    "site", [{"in": 0.9997, "out": 0.0003}, {0: 0.9997, 5: 0.0003}, stats.bernoulli(0.0003)]
)
def test_a_value_too_rare_to_be_drawn_is_not_called_negligible(site):
    environment = {"w": (0.0, 1.0), "site": site, "lot": ["u", "v"]}
    verdicts = verdicts_of(environment, lambda p: p["w"] + 10 * (p["site"] not in ("in", 0)))
    assert verdicts["y", "site"] == "undecided" and verdicts["y", "lot"] == "negligible"


def test_nor_is_it_in_a_plain_loop():
    model = GenericDeterministicModel(lambda z: z[..., :2].sum(-1, True) - 10 * z[..., 2:3])
    model.num_inputs, weights = 4, torch.ones(200, dtype=torch.float64)
    points = torch.rand(200, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    points[:, 1], points[0, 1], weights[0] = 0, 1, 0.001
    measure = ptr.PTRMeasure(model, ptr.Environment(points, weights / weights.sum()), 0.0)
    table = ptr.variable_importance(measure, torch.tensor([[0.0], [1.0]])).set_index("column")
    assert table["verdict"][[2, 3]].tolist() == ["undecided", "negligible"]


@pytest.mark.parametrize("seed", [0, 2])
def test_a_power_laws_doubt_below_zero_hides_no_variable(seed):
    environment = {"w": stats.norm(10, 4)}
    study = ptr.Study({"x": (1.0, 2.0)}, environment, {"y": ptr.Below(2.0)}, seed=seed, initial=20)
    study.optimize(lambda p: p["w"] / p["x"] ** 3, 20, progress=False)
    x = study.variable_importance().set_index("variable").loc["x"]
    assert study.to_dataframe()["w"].min() > 0 and x["verdict"] == "matters" and x["share"] > 0.3


def test_a_small_tolerance_on_a_wide_range_matters_if_nothing_else_varies_the_outcome():
    question = {"bore": (10.0, 100.0)}, {"h": stats.norm()}, {"y": ptr.Between(49.99, 50.01)}
    study = ptr.Study(*question, tolerances={"bore": stats.norm(0, 0.01)}, initial=20)
    study.optimize(lambda p: p["bore"], 20, progress=False)
    row = study.variable_importance().set_index("variable").loc["bore tolerance"]
    assert row["verdict"] == "matters" and row["share"] > 0.9


@pytest.mark.parametrize("seed", range(5))
def test_a_few_runs_do_not_make_idle_variables_matter(seed):
    design = {f"x{i}": (0.0, 1.0) for i in range(5)}
    study = ptr.Study(design, {f"w{i}": stats.norm() for i in range(25)}, {"y": 0.0}, seed=seed)
    study.optimize(lambda p: 3 * p["x0"] + p["w0"] + p["w1"] + p["w2"], 10, progress=False)
    table = study.variable_importance()
    assert set(table["variable"][table["verdict"] == "matters"]) <= {"x0", "w0", "w1", "w2"}
