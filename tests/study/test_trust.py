import warnings

import numpy as np
import pytest

import botorch_ptr as ptr
from tests.support import beam

SAG = {"sag": ptr.Below(2.5)}


def test_stops_when_the_design_is_near_enough_the_best():
    study = beam.study()
    study.optimize(beam.simulate, 60, precision=0.02, progress=False)
    assert len(study.trials) < 40 and study.precision().value <= 0.02
    assert beam.probability(5.2) - beam.probability(study.recommend().design["width"]) <= 0.02
    assert "within" in str(study.precision())


def test_stops_when_few_designs_are_undecided():
    study = beam.study(specs=SAG, goal=ptr.FindDesignSpace(0.8))
    study.optimize(beam.simulate, 60, precision=0.03, progress=False)
    undecided = (study.design_space()["verdict"] == "undecided").mean()
    assert len(study.trials) < 40 and study.precision().value == undecided <= 0.03


def test_is_not_sure_after_a_few_runs_of_a_wavy_function():
    study = beam.filled(8, lambda run: 2.5 + np.sin(5 * run["width"] + run["load"] / 3), specs=SAG)
    assert study.precision().value > 0.1


def test_a_good_fit_has_small_errors_and_no_warning():
    with warnings.catch_warnings(action="error", category=ptr.StudyWarning):
        table = beam.filled(specs=SAG).diagnostics()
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
    with pytest.warns(ptr.StudyWarning, match="does not fit 'sag'"):
        study.recommend()
