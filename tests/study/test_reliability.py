import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.study.verification import runs_needed
from tests.support import beam

SAG = {"sag": ptr.Below(2.5)}
NORMALS = {"u": stats.norm(), "v": stats.norm()}


def cheapest_width(alpha):
    return beam.LOAD.ppf(alpha) / 2.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "cost, alpha, offset",
    [(lambda design: design["width"], 0.9, 0), ("mass", 0.9, 1), ("width", {"sag": 0.99999}, 0)],
)
def test_the_cheapest_design_meets_alpha_with_confidence(cost, alpha, offset):
    study = beam.study(specs=SAG, goal=ptr.MinimizeCost(cost, alpha))
    study.optimize(beam.simulate, 16, progress=False)
    best, level = study.recommend(), alpha if isinstance(alpha, float) else alpha["sag"]
    assert best.meets_alpha and best.interval.lower > level
    assert 1 <= best.design["width"] / cheapest_width(level) < 1.02
    assert best.cost == pytest.approx(best.design["width"] + offset, abs=0.02)


def test_the_cost_curve_comes_from_the_same_runs():
    curve = beam.filled(specs=SAG, goal=ptr.MinimizeCost("width", 0.9)).cost_curve([0.5, 0.95])
    np.testing.assert_allclose(curve["cost"], cheapest_width(curve["alpha"]), rtol=0.015)


def test_the_cost_curve_goes_through_the_recommended_design():
    study = beam.filled(specs=SAG, goal=ptr.MinimizeCost("width", 0.9))
    curve, best = study.cost_curve(), study.recommend()
    assert curve.loc[np.isclose(curve["alpha"], 0.9), "cost"].tolist() == [best.cost]
    assert curve["cost"].is_monotonic_increasing and curve["cost"].is_unique


@pytest.mark.slow
def test_says_so_when_no_design_is_reliable_enough():
    study = beam.filled(goal=ptr.MinimizeCost("width", {"sag": 0.995, "mass": 0.98}))
    with pytest.warns(ptr.StudyWarning, match="No design is known to meet alpha"):
        nearest = study.recommend()
    assert not nearest.meets_alpha and 5.1 < nearest.design["width"] < 5.6


def test_a_cost_function_is_asked_for_after_loading(tmp_path):
    goal, path = ptr.MinimizeCost(lambda design: design["width"], 0.9), tmp_path / "s.json"
    expected = beam.filled(8, specs=SAG, goal=goal, path=path).ask()
    with pytest.raises(ptr.InputError, match="cost="):
        ptr.Study.load(path).recommend()
    assert ptr.Study.load(path, cost=goal.cost).trials[-1:] == expected


@pytest.mark.slow
def test_finds_a_rare_failure_in_two_separate_regions():
    study = ptr.Study({}, NORMALS, {"g": 0.0})
    study.optimize(lambda run: 4.8**2 - (run["u"] + run["v"]) ** 2 / 2, 40, progress=False)
    answer, truth = study.recommend(level=0.999), 2 * stats.norm.sf(4.8)
    assert answer.failure_interval.lower < truth < answer.failure_interval.upper < 1.05 * truth
    assert "e-06" in str(answer)


@pytest.mark.slow
def test_maximizing_goes_on_beyond_three_nines():
    study = ptr.Study({"x": (0, 1)}, {"u": stats.norm()}, {"g": 0.0})
    study.optimize(lambda run: 5 - 6 * (run["x"] - 0.3) ** 2 - run["u"], 25, progress=False)
    best = study.recommend()
    assert best.design["x"] == pytest.approx(0.3, abs=0.06)
    assert best.failure_probability == pytest.approx(stats.norm.sf(5), rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design, tolerance, spread",
    [
        ((2, 8), stats.norm(0, 0.3), lambda x: 0.3),
        ((2, 8), ptr.Relative(stats.norm(0, 0.1)), lambda x: 0.1 * x),
        (ptr.Range(2, 8, log=True), ptr.Relative(stats.norm(0, 0.1)), lambda x: 0.1 * x),
        ([2, 4, 5, 8], stats.norm(0, 0.3), lambda x: 0.3),
    ],
)
def test_tolerances_add_no_input(design, tolerance, spread):
    study = beam.study(
        design={"width": design}, tolerances={"width": tolerance}, specs=SAG, initial=14
    )
    study.optimize(beam.simulate, 16, progress=False)
    widths = np.array([4, 5])
    truth = stats.norm.cdf((2.5 * widths - 10) / np.hypot(1.5, 2.5 * spread(widths)))
    np.testing.assert_allclose(
        study.predict(pd.DataFrame({"width": widths}))["probability"], truth, atol=0.02
    )
    assert study.search_state().train_X.shape == (16, 2)


@pytest.mark.parametrize(
    "pair",
    [
        stats.multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]]),
        ptr.GaussianCopula([stats.norm(), stats.norm()], 0.8),
        stats.multivariate_t([0, 0], [[1, -0.5], [-0.5, 1]], df=6),
        stats.dirichlet([2, 3]),
    ],
)
def test_correlated_conditions(pair, tmp_path):
    path = tmp_path / "s.json"
    oracle = pair if hasattr(pair, "rvs") else stats.multivariate_normal(cov=[[1, 0.8], [0.8, 1]])
    study = ptr.Study({}, {("u", "v"): pair}, {"g": ptr.Below(1.2)}, path=path, initial=16)
    study.optimize(lambda run: 2 * run["u"] + run["v"], 16, progress=False)
    truth = (oracle.rvs(100_000, random_state=1) @ [2, 1] < 1.2).mean()
    assert ptr.Study.load(path).recommend().probability == pytest.approx(truth, abs=0.02)


def test_a_small_sample_of_conditions_widens_the_interval():
    loads = pd.DataFrame({"load": beam.LOAD.ppf((np.arange(20) + 0.5) / 20)})
    row = beam.filled(environment=loads, specs=SAG).predict({"width": 4.5}).iloc[0]
    jeffreys = stats.beta(16.5, 4.5).ppf([0.025, 0.975])
    assert row[["probability", "lower", "upper"]].tolist() == pytest.approx(
        [0.8, *jeffreys], abs=0.025
    )


def test_the_worst_case_is_lower_by_half_of_rho():
    table = (
        beam.filled(specs=SAG)
        .what_if(rho=0.2)
        .predict([{"width": 2.0}, {"width": 4.5}, {"width": 8}])
    )
    assert table["probability"].tolist() == pytest.approx(
        [0, beam.LOAD.cdf(11.25) - 0.1, 0.9], abs=0.01
    )
    assert table["upper"].max() <= 0.9


def test_drivers_are_ranked_with_the_likeliest_failing_conditions():
    study = ptr.Study({}, NORMALS | {"idle": (0, 1)}, {"g": 0.0}, initial=24)
    study.optimize(lambda run: 3 - 0.6 * run["u"] - 0.8 * run["v"], 24, progress=False)
    table = study.failure_drivers()
    assert table["variable"].tolist() == ["v", "u", "idle"] and table["importance"][2] < 0.1
    assert table["at_failure"].tolist() == pytest.approx([2.4, 1.8, 0.5], abs=0.1)


def verify(study, n, simulate=beam.simulate, width=4.5, **options):
    return study.verify(simulate, n, design={"width": width}, progress=False, **options)


@pytest.mark.slow
def test_verification_is_an_exact_binomial_count_of_its_own_runs(tmp_path):
    study = beam.study(path=tmp_path / "s.json")
    study.add({"width": 4.5, "load": 5}, {"sag": 1, "mass": 1})
    verify(study, 5, width=7), verify(study, 40)
    result = verify(ptr.Study.load(tmp_path / "s.json"), 150, workers=2, alpha=0.6)
    loads = study.to_dataframe().query("purpose == 'verify' and width == 4.5")["load"]
    exact = stats.binomtest(int((loads < 11.25).sum()), 150).proportion_ci()
    assert result.runs == len(loads) == 150 and result.interval == pytest.approx(exact)
    assert result.confirmed and stats.kstest(loads, beam.LOAD.cdf).pvalue > 0.01
    study.optimize(beam.simulate, 3, progress=False)
    assert len(study.trials) == 158
    assert verify(study.what_if(environment={"load": (9, 10)}), 0).runs == 0


def test_runs_without_a_result_count_against_both_ends():
    def simulate(run):
        return {"sag": 1 / (run["load"] < 11), "mass": 1}

    result = verify(beam.study(limits={"load": (8.5, 20)}), 60, simulate)
    assert result.passes + result.unknown == 60 and result.unknown > 15
    assert result.interval == pytest.approx(
        (stats.binomtest(result.passes, 60).proportion_ci().low, 1)
    )


@pytest.mark.parametrize("alpha", [0.9, 0.999])
def test_the_runs_needed_for_a_claim(alpha):
    assert runs_needed(alpha) == math.ceil(math.log(0.025) / math.log(alpha))
    assert runs_needed(alpha, failure_rate=0.2) is None


def test_verification_makes_the_runs_that_the_goal_needs():
    result = verify(beam.study(specs=SAG, goal=ptr.FindDesignSpace(0.9)), None, width=8)
    assert result.runs == 36 and result.confirmed and "confirmed" in str(result)


def test_a_new_question_verifies_its_own_design():
    study = beam.filled(10, specs=SAG, goal=ptr.MinimizeCost("width", 0.5))
    study.verify(beam.simulate, 2, progress=False)
    other = study.what_if(goal=ptr.MinimizeCost("width", 0.9))
    assert other.verify(beam.simulate, 1, progress=False).design["width"] > 4.7


def test_rho_leaves_the_rest_of_the_allowance_to_save_cost_with():
    study = beam.filled(specs=SAG, goal=ptr.MinimizeCost("width", 0.9), rho=0.19)
    assert 1 <= study.recommend().cost / cheapest_width(0.995) < 1.02
    with pytest.raises(ptr.InputError, match="no design can reach"):
        study.what_if(rho=0.2)


def test_a_rare_value_of_a_discrete_variable_drives_failure():
    study = ptr.Study({}, {"v": {0: 0.05, 1: 0.95}, "w": [-1, 0, 1]}, {"y": 0.5})
    study.optimize(lambda run: run["v"] + run["w"] / 10, 6, progress=False)
    assert study.failure_drivers(pd.Series())["importance"].tolist() == pytest.approx(
        [0.95, 0], abs=1e-3
    )


def test_choices_cannot_lose_their_tolerance(tmp_path):
    question = {"design": {"width": [2, 4]}, "path": tmp_path / "s.json"}
    beam.filled(3, tolerances={"width": (-0.1, 0.1)}, **question)
    with pytest.raises(ptr.InputError, match="has a tolerance there"):
        beam.study(**question)
    assert len(ptr.Study.load(question["path"]).trials) == 3


@pytest.mark.slow
def test_a_spec_that_is_far_from_failing_does_not_raise_the_cost():
    specs, alpha = SAG | {"mass": ptr.Below(100)}, 0.9999
    study = beam.filled(specs=specs, goal=ptr.MinimizeCost("width", dict.fromkeys(specs, alpha)))
    best = study.recommend()
    assert best.meets_alpha and 1 <= best.design["width"] / cheapest_width(alpha) < 1.05
