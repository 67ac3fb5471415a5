import warnings

import numpy as np
import pytest

import botorch_ptr as ptr
from tests.support import beam

SAG = {"sag": ptr.Below(2.5)}


@pytest.mark.slow
def test_stops_when_the_design_is_near_enough_the_best():
    study = beam.study()
    study.optimize(beam.simulate, 60, precision=0.02, progress=False)
    assert len(study.trials) < 40 and study.precision().value <= 0.02
    assert beam.probability(5.2) - beam.probability(study.recommend().design["width"]) <= 0.02
    assert "within" in str(study.precision())


def test_never_claims_the_very_best_of_a_range():
    study = beam.filled(40)
    assert 0 < study.precision().value < 0.02


@pytest.mark.slow
def test_stops_when_few_designs_are_undecided():
    study = beam.study(specs=SAG, goal=ptr.FindDesignSpace(0.8))
    study.optimize(beam.simulate, 60, precision=0.03, progress=False)
    undecided = (study.design_space()["verdict"] == "undecided").mean()
    assert len(study.trials) < 40 and study.precision().value == undecided <= 0.03


@pytest.mark.slow
def test_is_not_sure_after_a_few_runs_of_a_wavy_function():
    study = beam.filled(8, lambda run: 2.5 + np.sin(5 * run["width"] + run["load"] / 3), specs=SAG)
    assert study.precision().value > 0.1


def test_a_good_fit_has_small_errors_and_no_warning():
    with warnings.catch_warnings(action="error", category=ptr.StudyWarning):
        table = beam.filled(specs={"sag": ptr.Below(1.5)}).diagnostics()
    assert table["id"].tolist() == list(range(24)) and table["z"].abs().median() < 1
    np.testing.assert_allclose(table["predicted"], table["value"], rtol=0.05)


def test_warns_when_the_outcome_is_mostly_noise():
    rng = np.random.default_rng(0)
    with pytest.warns(ptr.StudyWarning, match="can hardly predict 'sag'"):
        beam.filled(40, lambda run: rng.normal(2.5), specs=SAG).recommend()


def test_warns_of_runs_that_contradict_the_rest():
    study = beam.study(specs=SAG, initial=60, noise=0.02)
    for trial in study.ask(60):
        sag = beam.simulate(trial.parameters)["sag"]
        study.tell(trial, 5 - sag if trial.id in (11, 30, 47) else sag)
    with pytest.warns(ptr.StudyWarning, match=r"trials \[((11|30|47)(, )?)+\]"):
        study.recommend()


@pytest.mark.parametrize("run_out", [np.inf, 1e20])
def test_a_region_of_run_outs_passes(run_out):
    study = ptr.Study({"x": (0, 1)}, {"w": (0, 1)}, {"life": 100}, initial=28)
    study.optimize(
        lambda p: run_out if p["x"] > 0.5 else 20 + 30 * p["x"] + 5 * p["w"], 28, progress=False
    )
    assert study.predict([{"x": 0.2}, {"x": 0.8}])["probability"].tolist() == pytest.approx(
        [0, 1], abs=0.1
    )


def test_a_stray_infinity_is_left_out_with_a_warning():
    study = beam.filled(specs=SAG)
    study.add({"width": 3.0, "load": 10.0}, -np.inf)
    with pytest.warns(ptr.StudyWarning, match=r"\[24\].*left out"):
        assert study.predict({"width": 3.0})["probability"].item() == pytest.approx(
            beam.LOAD.cdf(7.5), abs=0.01
        )


def test_a_part_that_broke_stays_broken_in_a_new_question():
    study = beam.filled(
        24, lambda run: ptr.BROKEN if run["width"] > 5 else beam.simulate(run), specs=SAG
    )
    other = study.what_if(specs={"sag": None, "mass": ptr.Below(99)})
    assert other.predict({"width": 7.5})["probability"].item() < 0.1


def test_warns_when_the_rare_failures_lie_beyond_the_limits():
    study = ptr.Study({}, {"load": beam.LOAD}, {"y": ptr.Below(17)}, limits={"load": (6, 14)})
    study.optimize(lambda run: run["load"], 7, progress=False)
    with pytest.warns(
        ptr.StudyWarning, match=r"extrapolation, and may be as high as [6-9]\.\de-03"
    ):
        study.recommend()


def test_stops_when_an_outcome_is_never_reported():
    study = beam.study(goal=ptr.MinimizeCost("widht", 0.9))
    with pytest.raises(ptr.InputError, match=r"reported 'widht'. Did you mean 'width'"):
        study.optimize(beam.simulate, 40, progress=False)
    assert len(study.trials) < 10


def test_a_trial_that_lacked_one_questions_outcome_serves_another():
    study = beam.filled(8, specs=SAG)
    study.add({"width": 3.0, "load": 10.0}, {"sag": None, "mass": 4.0})
    assert len(study.what_if(specs={"sag": None, "mass": 5}).diagnostics()) == 9


@pytest.mark.slow
def test_an_unexplored_region_keeps_the_search_open():
    study = ptr.Study({"a": (0, 1), "b": (0, 1)}, {"w": (0, 1)}, {"y": 0.0})
    for a, b, w in np.random.default_rng(0).random((40, 3)) * [0.3, 0.3, 1]:
        study.add({"a": a, "b": b, "w": w}, 0.6 * np.sin(10 * a) * np.sin(10 * b) - w)
    assert study.precision().value > 0.2
