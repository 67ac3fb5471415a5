"""Answers that could be confidently wrong are right, or come with a warning."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from benchmarks.failures import setup
from benchmarks.outcomes import CONDITION, smooth
from tests.support.plane import NORMAL, PLANE, disc

pytestmark = pytest.mark.filterwarnings("error::botorch_ptr.StudyWarning")

QUESTION = {"x": (0.0, 1.0)}, {"w": CONDITION}


def filled(report, specs, n=60, **options):
    study = ptr.Study(*QUESTION, specs, **options)
    for x, w in stats.qmc.Sobol(2, rng=0).random(128)[:n] * [1, 2.8] - [0, 1.4]:
        study.add({"x": x, "w": w}, report(x, w))
    return study


def at(study, x):
    return study.predict({"x": x}).iloc[0]


def with_runs(g, points):
    study = ptr.Study({}, PLANE, {"g": 0.0})
    for u, v in points:
        study.add({"u": u, "v": v}, g(u, v))
    return study


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Narrow", "RP107", "Rarer oscillator"])
def test_hard_failure_probabilities(name):
    study, simulate, budget, score = setup(name, seed=0)
    for runs in (budget - 7, budget):
        study.optimize(simulate, runs, progress=False)
        with warnings.catch_warnings(action="ignore"):
            assert 1 / 1.15 < score(study.recommend())["mean"] < 1.15


@pytest.mark.slow
def test_a_hidden_failure_mode_is_found():
    study, simulate, budget, score = setup("RP110", seed=0)
    study.optimize(simulate, budget, progress=False)
    with warnings.catch_warnings(action="ignore"):
        ratios = score(study.recommend())
    assert ratios["lower"] < 1 < ratios["upper"] and 0.5 < ratios["mean"] < 2


@pytest.mark.parametrize("words", [(True, False), ("pass", "FAIL"), ("true", "False")])
def test_verdicts_as_outcomes(words):
    study = filled(lambda x, w: words[int(smooth(x, w) <= 0.4)], {"ok": ptr.Above(0)})
    with pytest.warns(ptr.DetectionWarning, match="'ok' is modelled as Binary"):
        hopeless, good = at(study, 0.05), at(study, 0.45)
    assert hopeless["probability"] < 0.15 and hopeless["lower"] < 0.001
    assert good["lower"] < 0.903 < good["upper"] and good["probability"] > 0.8


def test_pass_means_the_value_that_meets_the_spec():
    assert filled(lambda x, w: "pass", {"leaks": ptr.Below(1)}, 1).trials[0].outcomes == {
        "leaks": 0
    }
    with pytest.raises(ptr.InputError, match="parts 0 from 1"):
        filled(lambda x, w: "pass", {"stress": ptr.Below(40)}, 1)


def test_declarations_are_stored_and_checked(tmp_path):
    declared = {
        "kinds": {"y": ptr.Clipped(lower=0)},
        "scatter": ["y"],
        "codes": {"y": {-1: "failed"}},
        "depends": {"y": ["x", "w"]},
    }
    study = ptr.Study(*QUESTION, {"y": ptr.Below(1)}, path=tmp_path / "study.json", **declared)
    assert vars(ptr.Study.load(tmp_path / "study.json").question.declared) == declared
    assert vars(study.what_if(rho=0.1).question.declared) == declared
    study.add({"x": 0.5, "w": 0.0}, -1)
    with pytest.raises(ptr.InputError, match="-2 is not a value of Clipped"):
        study.add({"x": 0.5, "w": 0.0}, -2)
    assert [trial.outcomes for trial in study.trials] == [{"y": -1}]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": {"yy": ptr.Count()}}, "Did you mean 'y'"),
        ({"kinds": [ptr.Count()]}, "dict by outcome"),
        ({"kinds": {"y": "counts"}}, "Did you mean 'count'"),
        ({"scatter": ["z"]}, "scatter names 'z'"),
        ({"codes": {"y": {-1: "crashed"}}}, "Map each code"),
        ({"codes": {"y": {"oops": "failed"}}}, "The code 'oops'"),
        ({"scatter": ["y"], "model": ptr.fit_model}, "need the default model"),
    ],
)
def test_bad_declarations(options, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.Study(*QUESTION, {"y": 0.0}, **options)


def solver(x, w):
    return -1 if w > 0.56 else 30 + 4 * smooth(x, w)


@pytest.mark.slow
def test_an_error_code_is_pointed_out_and_can_be_declared():
    specs = {"y": ptr.Below(40)}
    with pytest.warns(ptr.StudyWarning) as caught:
        filled(solver, specs).recommend()
    assert any("is -1 in 18 runs, which count as passes" in str(w.message) for w in caught)
    broken = filled(solver, specs, codes={"y": {-1: "broken"}})
    assert at(broken, 0.5)["probability"] == pytest.approx(CONDITION.cdf(0.56), abs=0.04)
    assert broken.verify(lambda p: -1, 3, design={"x": 0.5}, progress=False).passes == 0
    with warnings.catch_warnings(action="ignore"):
        assert at(filled(solver, specs, codes={"y": {-1: "failed"}}), 0.5)["probability"] > 0.99


def test_parts_that_break_at_random_give_a_binomial_interval():
    study, rng = ptr.Study({"x": [0, 1]}, {"w": [0, 1]}, {"y": 0.0}), np.random.default_rng(0)
    for i, breaks in enumerate(rng.permutation(160) < 32):
        study.add({"x": i % 2, "w": i // 2 % 2}, ptr.BROKEN if breaks else 5.0 + i % 4)
    with warnings.catch_warnings(action="ignore"):
        row = at(study, 0)
    assert row["lower"] < 0.8 < row["upper"] and 0.1 < row["upper"] - row["lower"] < 0.25


@pytest.mark.slow
def test_beside_a_broken_outcome_none_and_left_out_are_the_same():
    def answer(other):
        def report(x, w):
            return {"a": ptr.BROKEN, **other} if w > 0.3 else {"a": 2 + x, "b": 3 + w}

        with warnings.catch_warnings(action="ignore"):
            return at(filled(report, {"a": 0.0, "b": 0.0}, 24), 0.5)

    pd.testing.assert_series_equal(answer({}), answer({"b": None}))


@pytest.mark.slow
def test_a_stricter_design_space_is_that_of_what_if():
    study = filled(lambda x, w: x + 0.9 - w, {"y": 0.0}, 24, goal=ptr.FindDesignSpace(0.9))
    with warnings.catch_warnings(action="ignore"):
        table = study.design_space(alpha=0.9999, n=16)
        other = study.what_if(goal=ptr.FindDesignSpace(0.9999)).design_space(n=16)
    passing = CONDITION.cdf(table["x"] + 0.9) >= 0.9999
    assert (table["verdict"] == other["verdict"]).all()
    assert (table["verdict"] == "pass").sum() >= passing.sum() - 1 >= 5
    assert passing[table["verdict"] == "pass"].all()


def test_the_search_sees_rho_beside_limits():
    search = filled(
        lambda x, w: 9 + x - w, {"y": 0.0}, 12, rho=0.2, limits={"w": (-0.5, 0.5)}
    ).search_state()
    measure = ptr.PTRMeasure(search.model, search.environment, search.specs)
    assert measure(search.train_X[:1, :1]).mean.item() == pytest.approx(0.9, abs=1e-3)


@pytest.mark.slow
def test_a_skewed_cost_is_its_mean():
    rng = np.random.default_rng(0)

    def report(x, w):
        return {"y": 5 + x - w, "price": math.exp(x + rng.standard_normal())}

    study = filled(report, {"y": 0.0}, 128, goal=ptr.MinimizeCost("price", 0.5))
    with warnings.catch_warnings(action="ignore"):
        answer = study.recommend()
    assert answer.cost == pytest.approx(math.exp(answer.design["x"] + 0.5), rel=0.25)


@pytest.mark.slow
def test_a_process_with_scatter_and_no_environment():
    rng, goal = np.random.default_rng(0), ptr.FindDesignSpace(0.8)
    study = ptr.Study({"x": (0.0, 1.0)}, {}, {"y": 0.4}, goal, scatter=["y"])
    study.optimize(lambda p: np.sin(3 * p["x"]) + 0.2 * rng.standard_normal(), 40, progress=False)
    table = study.design_space(n=32)
    good = stats.norm.sf(0.4, np.sin(3 * table["x"]), 0.2) >= 0.8
    assert (table["verdict"] == "pass").sum() >= 8 and good[table["verdict"] == "pass"].all()
    assert not good[table["verdict"] == "fail"].any()
    assert study.verify(lambda p: 1.0, 3, progress=False).passes == 3


def test_a_limit_that_no_run_has_come_near():
    with pytest.warns(ptr.StudyWarning, match="No run has come near failing"):
        with_runs(lambda u, v: 5.5 - u, disc(20, 2.5)).recommend()


def with_two_outcomes(sag_limit, more=()):
    study = ptr.Study({}, PLANE, {"stress": ptr.Below(3.8), "sag": ptr.Below(sag_limit)})
    for u, v in [*disc(18, 2.0), (3.6, 0.0), (4.0, -1.0), (3.9, 1.0), *more]:
        study.add({"u": u, "v": v}, {"stress": u + 0.1 * v, "sag": v + 0.2 * u})
    return study


@pytest.mark.slow
def test_runs_near_one_limit_do_not_vouch_for_another():
    with pytest.warns(ptr.StudyWarning, match="near a limit of 'sag'"):
        with_two_outcomes(5.0).recommend()
    points = [*disc(18, 2.0), (3.6, 0.0), (4.0, -1.0), (3.9, 1.0)]
    study = ptr.Study({}, PLANE, {"g": ptr.Between(-4.5, 3.8)})
    for u, v in points:
        study.add({"u": u, "v": v}, u)
    with pytest.warns(ptr.StudyWarning, match="near a limit of 'g'"):
        study.recommend()


@pytest.mark.parametrize(("limit", "more"), [(9.0, []), (5.0, [(0.0, 3.8)])])
def test_a_limit_that_is_slack_or_beyond_harsh_runs_needs_no_run_near_it(limit, more):
    answer = with_two_outcomes(limit, more).recommend()
    assert answer.failure_probability == pytest.approx(NORMAL.sf(3.8 / 1.01**0.5), rel=0.05)


def with_a_strict_and_a_lax_spec(limit, reach):
    goal = ptr.MinimizeCost("x", {"strict": 1 - 1e-5, "lax": 0.9})
    specs = {"strict": ptr.Below(limit), "lax": ptr.Below(0.8)}
    study = ptr.Study({"x": (0.0, 1.0)}, PLANE, specs, goal)
    for x, u, v in (stats.qmc.Sobol(3, rng=0).random(32) - [0, 0.5, 0.5]) * [1, 2 * reach, 10]:
        study.add({"x": x, "u": u, "v": v}, {"strict": u - 0.2 * x, "lax": v - x})
    return study


@pytest.mark.slow
def test_a_lax_spec_does_not_hide_the_doubts_about_a_strict_one():
    with pytest.warns(ptr.StudyWarning, match="near a limit of 'strict'"):
        with_a_strict_and_a_lax_spec(4.5, reach=1.5).recommend()
    crashing = with_a_strict_and_a_lax_spec(4.5, reach=3.6)
    for u in (3.7, 3.8):
        crashing.add({"x": 0.5, "u": u, "v": 0.0}, {"strict": math.nan, "lax": math.nan})
    with pytest.warns(ptr.StudyWarning, match="crashed under conditions"):
        crashing.recommend()


@pytest.mark.slow
@pytest.mark.parametrize(("limit", "reach"), [(4.5, 5.0), (12.0, 4.0)])
def test_a_strict_spec_that_is_tried_or_slack_raises_no_doubt(limit, reach):
    answer = with_a_strict_and_a_lax_spec(limit, reach).recommend()
    assert answer.meets_alpha and answer.cost == pytest.approx(NORMAL.ppf(0.9) - 0.8, abs=0.06)


def test_a_run_that_lacks_an_outcome_has_not_tried_its_limit():
    study = with_two_outcomes(5.0)
    study.add({"u": 0.0, "v": 5.0}, {"stress": 0.5, "sag": math.nan})
    with pytest.warns(ptr.StudyWarning, match="near a limit of 'sag'"):
        study.recommend()


@pytest.mark.parametrize("runs, known", [([0, 1, 2, 3, 4], 1), ([0, 0], 2)])
def test_an_outcome_that_is_known_at_one_point_only(runs, known):
    X = torch.linspace(-2, 2, 5, dtype=torch.float64)[runs, None]
    Y = X.repeat(1, 2)
    Y[known:, 0] = math.nan
    environment = ptr.Environment.from_distributions([NORMAL], seed=0)
    measure = ptr.PTRMeasure(ptr.fit_model(X, Y), environment, [ptr.Below(4.5), ptr.Below(0.8)])
    with pytest.warns(ptr.StudyWarning, match="from one run"):
        ptr.failure_probability(measure, X[:1, :0])


def test_one_run_is_too_few_in_a_plain_loop_too():
    row, one = torch.full((1, 1), 0.5, dtype=torch.float64), torch.ones(1, 1, dtype=torch.float64)
    model = ptr.fit_model(row, one, kinds=[ptr.Count()], scatter=[0])
    with pytest.warns(ptr.StudyWarning, match="from one run"):
        ptr.failure_probability(ptr.PTRMeasure(model, ptr.Environment.empty(), ptr.Below(4)), row)


def test_a_likely_region_that_no_run_has_visited():
    points = disc(30, 1.0) * [5.5, 1.8]
    with pytest.warns(ptr.StudyWarning, match="extreme values of 'v'"):
        with_runs(lambda u, v: 4.8 - u, points).recommend()
    answer = with_runs(lambda u, v: 4.8 - u, disc(30, 5.5)).recommend()
    assert answer.failure_probability == pytest.approx(NORMAL.sf(4.8), rel=0.05)


def test_a_failure_that_the_other_runs_do_not_explain():
    study = with_runs(lambda u, v: 4.8 - u, disc(60, 5.5))
    study.add({"u": 0.0, "v": -5.0}, -1.0)
    with pytest.warns(ptr.StudyWarning, match=r"trials \[60\] fail 'g'"):
        study.recommend()


def test_a_fit_that_swings():
    points = [*disc(14, 1.0) * [5.5, 0.3], (0.0, -2.5), (1.0, -3.0)]
    with pytest.warns(ptr.StudyWarning) as caught:
        with_runs(lambda u, v: 4.8 - u - 2 * min(v + 0.5, 0) ** 2, points).recommend()
    assert any("has not settled" in str(warning.message) for warning in caught)


def test_verification_runs_that_contradict_the_model():
    study, rng = with_runs(lambda u, v: 4.8 - u, disc(30, 5.5)), np.random.default_rng(0)
    study.verify(lambda p: 4.8 - p["u"], 50, progress=False)
    study.verify(lambda p: -1.0 if rng.random() < 0.2 else 4.8 - p["u"], 80, progress=False)
    with pytest.warns(ptr.StudyWarning, match="of 80 verification runs failed"):
        study.recommend()


@pytest.mark.slow
def test_a_stop_on_relative_precision():
    study = ptr.Study({}, PLANE, {"g": 0.0})
    study.optimize(
        lambda p: 4.75 - (p["u"] + p["v"]) / 2**0.5, 80, relative_precision=0.05, progress=False
    )
    answer = study.recommend()
    assert len(study.trials) < 50 and answer.relative_precision <= 0.05
    assert answer.failure_probability == pytest.approx(NORMAL.sf(4.75), rel=0.05)
    with pytest.raises(ptr.InputError, match="relative_precision"):
        study.optimize(lambda p: 1.0, 80, relative_precision=0)


def test_one_blow_up_is_not_a_floor_under_every_failure_probability():
    study = with_runs(lambda u, v: 1 - math.exp(u - 4.8), disc(30, 5.5))
    study.add({"u": 10.5, "v": 0.0}, 1 - math.exp(5.7))
    with warnings.catch_warnings(action="ignore"):
        assert study.recommend().failure_probability == pytest.approx(NORMAL.sf(4.8), rel=0.2)


def test_passed_is_never_read_without_failed():
    def simulate(p):
        return "passed" if smooth(p["x"], p["w"]) > 0.4 else "failed"

    for word in ("passed", "failed"):
        with pytest.raises(ptr.InputError, match="need the kind Binary"):
            filled(lambda x, w, word=word: word, {"ok": 0.5}, 1)
    study = filled(lambda x, w: simulate({"x": x, "w": w}), {"ok": 0.5}, kinds={"ok": ptr.Binary()})
    assert at(study, 0.05)["probability"] < 0.15 and at(study, 0.45)["probability"] > 0.8


def test_refused_results_put_the_answer_in_doubt():
    study = filled(lambda x, w: x - w, {"y": 0.0}, 12)
    with warnings.catch_warnings(action="ignore"):
        study.optimize(lambda p: "cracked", 13, progress=False)
    with pytest.warns(ptr.StudyWarning) as caught:
        study.recommend()
    assert any("trials [12] were refused" in str(warning.message) for warning in caught)


def test_a_clipped_value_may_be_off_by_rounding():
    kinds = {"y": ptr.Clipped(0, 100)}
    study = filled(lambda x, w: 100.00000000000001 if w > 0 else -1e-17, {"y": 9}, 4, kinds=kinds)
    assert [trial.status for trial in study.trials] == ["completed"] * 4


def test_a_listed_condition_that_no_run_has_visited():
    loads = pd.DataFrame({"w": [*np.linspace(0, 1, 980), *[3.0] * 20]})
    study = ptr.Study({}, loads, {"g": 0.0})
    for w in np.linspace(0, 1, 13):
        study.add({"w": w}, 0.01 + w)
    with pytest.warns(ptr.StudyWarning, match="extreme values of 'w'"):
        study.recommend()
    study.add({"w": 3.0}, 3.01)
    assert study.recommend().probability > 0.99


def process(margin, **options):
    study, rng = ptr.Study({"x": (0.0, 1.0)}, {}, {"y": 0.0}, **options), np.random.default_rng(0)
    for x in np.linspace(0, 1, 60):
        study.add({"x": x}, margin + 0.1 * x + rng.standard_normal())
    return study


def test_scatter_that_never_came_near_the_limit():
    with pytest.warns(ptr.StudyWarning, match="No run has come near failing"):
        process(6.0, scatter=["y"]).recommend()


@pytest.mark.slow
def test_failures_that_are_taken_for_noise():
    rng = np.random.default_rng(2)  # With some noise, the interval is wide enough to need no word.
    study = filled(lambda x, w: 6 * x - 4.5 + 0.2 * w + rng.standard_normal(), {"y": 0.0}, 128)
    with pytest.warns(ptr.StudyWarning, match="takes for measurement noise"):
        study.recommend()
    truth = NORMAL.cdf(1.5 / math.hypot(1, 0.08))
    row = at(study.what_if(scatter=["y"]), 1.0)
    assert row["lower"] < truth < row["upper"]


@pytest.mark.slow
def test_what_if_declares_codes_and_keeps_crashes():
    def report(x, w):
        return {"y": solver(x, w), "z": -50.0 if w > 0.56 else 2 + x + w}

    study = filled(report, {"y": ptr.Below(40), "z": 0.0}).what_if(codes={"y": {-1: "failed"}})
    with warnings.catch_warnings(action="ignore"):
        assert at(study.what_if(specs={"y": None}), 0.5)["probability"] > 0.99
        assert at(study.what_if(codes={"y": None}), 0.5)["probability"] < 0.96
    assert study.what_if(kinds={"z": ptr.Continuous()}).question.declared.codes == {
        "y": {-1: "failed"}
    }


def test_a_relative_stop_needs_an_answer_to_the_goal():
    mapping = ptr.Study(*QUESTION, {"y": 0.0}, ptr.FindDesignSpace(0.9))
    with pytest.raises(ptr.InputError, match="Give precision too"):
        mapping.optimize(lambda p: 1.0, 10, relative_precision=0.1)
    study = filled(lambda x, w: 0.1 * x - w, {"y": 0.0}, 40, goal=ptr.MinimizeCost("x", 0.9))
    study.optimize(lambda p: 0.1 * p["x"] - p["w"], 41, relative_precision=0.5, progress=False)
    assert len(study.trials) == 41


@pytest.mark.slow
def test_scatter_without_any_variable():
    with pytest.raises(ptr.InputError, match="no variables at all"):
        ptr.Study({}, {}, {"y": 0.0}, scatter=["y"])
    study, rng = ptr.Study({"x": [1]}, {}, {"y": 0.0}, scatter=["y"]), np.random.default_rng(0)
    study.optimize(lambda p: 1 + rng.standard_normal(), 30, progress=False)
    assert study.recommend().interval.lower < NORMAL.cdf(1) < study.recommend().interval.upper


def test_a_list_of_conditions_that_all_pass_within_rho_gives_no_warning():
    study = ptr.Study({"x": (0.0, 1.0)}, {"w": list(range(9))}, {"y": ptr.Below(2)}, rho=0.1)
    for i, x in enumerate(np.linspace(0, 1, 40)):
        study.add({"x": x, "w": i % 9}, 3 * x + 0.2 * (i % 9))
    assert study.recommend().probability > 0.9


def test_a_wide_interval_from_few_runs_in_many_variables():
    study = ptr.Study({}, {f"w{i}": NORMAL for i in range(8)}, {"g": 0.0})
    for w in 1.7 * np.random.default_rng(0).standard_normal((40, 8)):
        study.add(dict(zip(study.question.variables, w, strict=True)), 5.5 - np.abs(w).sum() / 2.5)
    with pytest.warns(ptr.StudyWarning) as caught:
        study.recommend()
    assert any("40 runs are few for 8" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_rare_leak_that_is_mostly_zero():
    study = ptr.Study({}, PLANE, {"leak": ptr.Below(1.5)}, kinds={"leak": ptr.Clipped(lower=0)})
    study.optimize(lambda p: max(0.0, (p["u"] + p["v"]) / 2**0.5 - 2), 40, progress=False)
    with warnings.catch_warnings(action="ignore"):
        answer = study.recommend()
    assert answer.failure_probability == pytest.approx(NORMAL.sf(3.5), rel=0.15)
    assert answer.relative_precision < 0.3


def test_a_table_of_designs_that_have_no_variables():
    study = with_runs(lambda u, v: 1 - u, disc(20, 4))
    table = study.predict(pd.DataFrame(index=list("abc")))
    assert list(table.index) == list("abc")
    np.testing.assert_allclose(table["probability"], NORMAL.cdf(1), atol=0.01)
