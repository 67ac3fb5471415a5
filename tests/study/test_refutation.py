"""What fresh runs have shown must reach every answer, and the report."""

import numpy as np
import pytest
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.report.summary import summarize_study
from botorch_ptr.study.verification import describe_interval

pytestmark = pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")
NORMAL = stats.norm()


def margin(p):
    return p["a"] + p["w"]


def test_a_refutation_outlives_later_verifications():
    study = ptr.Study({"a": [1.0, 4.0]}, {"w": NORMAL}, {"y": 0}, ptr.MinimizeCost("a", 0.999))
    study.optimize(margin, 10, progress=False)
    assert not study.verify(margin, 50, progress=False).refuted  # The model sees only these.
    assert study.verify(lambda p: -1.0, 55, progress=False).refuted
    study.verify(margin, 3, design={"a": 1.0}, progress=False)
    with pytest.warns(ptr.StudyWarning, match="5 of 55 verification runs failed.* at a = 4"):
        assert study.recommend().meets_alpha is False
    summary = summarize_study(study)
    assert summary.sentences[0] == "Fresh runs refute the model's answer."
    assert summary.to_json()["verifications"][0]["refuted"]


@pytest.mark.slow
def test_a_lax_spec_does_not_hide_the_refutation_of_a_strict_one(tmp_path):
    def simulate(p):
        return {"y": margin(p), "z": p["v"]}

    goal, specs = ptr.MinimizeCost("a", {"y": 0.9999, "z": 0.8}), {"y": 0, "z": ptr.Below(1.5)}
    study = ptr.Study({"a": [1.0, 3.8]}, {"w": NORMAL, "v": NORMAL}, specs, goal)
    study.optimize(simulate, 14, progress=False)
    assert "The spec on y limits it most" in " ".join(summarize_study(study).sentences)
    study.verify(simulate, 50, progress=False)
    result = study.verify(lambda p: simulate(p) | {"y": -1.0}, 52, progress=False)
    assert "The claim of 0.9999 for y is refuted" in str(result)
    with pytest.warns(ptr.StudyWarning, match="2 of 52 verification runs failed on y"):
        study.recommend()
    ptr.write_report(study, tmp_path / "report.html", plots=False)
    assert "Refuted: 0.9999" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("ends", "words"),
    [
        ((0.989999, 1.0), "probability between 0.9899 and 1"),
        ((1 - 2.191e-5, 1 - 1.549e-6), "failure probability between 1.54e-06 and 2.2e-05"),
    ],
)
def test_an_interval_is_rounded_outward(ends, words):
    assert " ".join(describe_interval(Interval(*ends))) == words


def test_weighted_runs_without_a_result_count_as_failures():
    study = ptr.Study({}, {"w": NORMAL}, {"y": 0}, limits={"w": (-3.4, 9)})
    study.optimize(lambda p: 3.5 + p["w"], 10, progress=False)
    result = study.verify(lambda p: 3.5 + p["w"], method="importance", progress=False)
    assert result.failure_probability == pytest.approx(NORMAL.sf(3.4), rel=0.4)
    assert "widen any limits" in str(result)


def test_a_verification_resumes_without_its_cost_function(tmp_path):
    goal, path = ptr.MinimizeCost(lambda design: design["a"], 0.9), tmp_path / "study.json"
    study = ptr.Study({"a": (0, 3)}, {"w": NORMAL}, {"y": 0}, goal, path=path)
    study.optimize(margin, 8, progress=False)
    design = study.verify(margin, 5, progress=False).design
    resumed = ptr.Study.load(path).verify(margin, 10, progress=False)
    assert (resumed.design, resumed.runs) == (design, 10)


@pytest.mark.slow
def test_a_design_is_let_go_when_only_its_own_price_changes(tmp_path):
    def study_with(prices):
        goal = ptr.MinimizeCost(lambda design: prices.get(design["a"], design["a"]), 0.9)
        design = {"a": np.arange(2.0, 6.0, 0.25).tolist()}
        return ptr.Study(design, {"w": NORMAL}, {"y": 0}, goal, path=tmp_path / "study.json")

    (study := study_with({})).optimize(margin, 10, progress=False)
    assert study.verify(margin, 3, progress=False).design == {"a": 2.0}
    assert study_with({2.0: 100.0}).recommend().design == {"a": 2.25}


def with_late_failures(alpha):
    """A study whose model has seen none of the failures of its verification."""
    study = ptr.Study({"a": (1.0, 6.0)}, {"w": NORMAL, "u": (0.0, 1.0)}, {"y": 0})
    study = study.what_if(goal=ptr.MinimizeCost("a", alpha))
    study.optimize(margin, 10, progress=False)
    study.verify(margin, 50, design={"a": 5.0}, progress=False)
    study.verify(lambda p: -1.0, 57, design={"a": 5.0}, progress=False)
    return study, [trial.parameters for trial in study.trials[-7:]]


def test_the_search_repeats_the_first_failures_behind_a_refutation():
    study, failures = with_late_failures(0.999)
    asked = [trial.parameters for trial in study.ask(2) + study.ask(4)]
    assert asked[:5] == failures[:5] and asked[5] not in failures


def test_failures_that_refute_nothing_are_not_repeated():
    study, failures = with_late_failures(0.9)
    assert study.ask()[0].parameters not in failures
