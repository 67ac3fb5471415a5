import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_ptr as ptr
from tests.support import beam

RESULT = {"sag": 1.0, "mass": 2.0}


def test_batches_differ_and_results_come_in_any_order():
    study = beam.filled(8)
    batch = study.ask(3) + study.ask(1)
    assert [trial.id for trial in batch] == [8, 9, 10, 11]
    assert len({tuple(trial.parameters.values()) for trial in batch}) == 4
    study.tell(11, RESULT | {"note": "fine", "seconds": 3})
    study.fail(batch[1], "out of memory")
    study.tell(batch[0], RESULT, parameters={"load": 9.5})
    study.add({"width": 3, "load": 11}, {"sag": ptr.BROKEN, "mass": 4})
    table = study.to_dataframe().set_index("id")[8:]
    assert table["status"].tolist() == ["completed", "failed", "pending", "completed", "completed"]
    assert table.loc[8, "load"] == 9.5 and table.loc[8, "width"] == batch[0].parameters["width"]
    assert table.loc[9, "error"] == "out of memory" and table.loc[12, "sag"] is ptr.BROKEN
    assert table.loc[11, "note"] == "fine" and set(table["purpose"]) == {"search"}


def test_a_batch_is_the_same_as_single_asks():
    whole, single = beam.filled(8), beam.filled(8)
    assert whole.ask(2) == single.ask() + single.ask()


def test_a_result_may_still_arrive_for_a_failed_trial():
    study = beam.study()
    study.fail(study.ask()[0])
    assert study.tell(0, RESULT).status == "completed"


def test_a_result_without_any_number_is_a_failed_trial():
    study = beam.study()
    assert study.tell(study.ask()[0], {"sag": np.nan}).status == "failed"


def test_changing_a_returned_trial_changes_nothing():
    study = beam.study()
    study.ask()[0].parameters["width"] = -1
    study.trials[0].parameters["width"] = -1
    assert study.trials[0].parameters["width"] > 0


def test_a_study_can_be_pickled():
    study = beam.filled(8)
    assert pickle.loads(pickle.dumps(study)).ask() == study.ask()


@pytest.mark.parametrize(
    "mistake, message",
    [
        (lambda s: s.tell(0, RESULT), "Trial 0 was already told.*study.add"),
        (lambda s: s.fail(0), "Trial 0 is already completed"),
        (lambda s: s.tell(7, RESULT), "no trial 7.*0 to 1"),
        (lambda s: s.tell(1, {"sagg": 1, "mass": 1}), "Trial 1.*Did you mean 'sag'"),
        (lambda s: s.tell(1, {"sag": "high", "mass": 1}), "Trial 1.*'sag' is 'high'"),
        (lambda s: s.tell(1, {"sag": [1, 2], "mass": 1}), "Trial 1.*one number"),
        (lambda s: s.tell(1, 2.0), "Trial 1.*dict by name"),
        (lambda s: s.tell(1, RESULT, {"alloy": "C"}), "'C' is not one of the choices for 'alloy'"),
        (lambda s: s.tell(1, RESULT, {"widht": 3}), "Did you mean 'width'"),
        (lambda s: s.tell(1, RESULT, {"load": np.nan}), "'load' must be one finite number"),
        (lambda s: s.tell(ptr.Trial(1, {"width": 1}), RESULT), "another study"),
        (lambda s: s.add({"width": 3, "alloy": "A"}, RESULT), "no value for 'load'"),
        (lambda s: s.ask(0), "n must be"),
        (lambda s: s.predict([{"width": 3}]), "Design 0.*no value for 'alloy'"),
        (lambda s: s.design_space(), "no level"),
        (lambda s: s.what_if(environment={"lod": (0, 1)}), "Did you mean 'load'"),
    ],
)
def test_mistakes_name_their_cause_and_change_nothing(mistake, message):
    study = beam.study(design=beam.DESIGN | {"alloy": ["A", "B"]})
    study.tell(study.ask(2)[0], RESULT)
    before = study.trials
    with pytest.raises(ptr.InputError, match=message):
        mistake(study)
    assert study.trials == before


def test_a_value_in_other_units_is_kept_with_a_warning():
    with pytest.warns(ptr.StudyWarning, match="'width' = 3000 .*units"):
        assert beam.study().add({"width": 3000, "load": 9}, RESULT).status == "completed"


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, ptr.BPTUCB(), ptr.BPTTS()])
def test_experiments_stay_within_limits_and_constraints(strategy):
    study = beam.study(
        design=beam.DESIGN | {"ribs": ptr.Range(0, 6, integer=True), "depth": (0, 5)},
        environment={"load": beam.LOAD, "site": ["coast", "inland", "sea"], "n": stats.poisson(3)},
        limits={"load": (8, 11), "site": ["coast", "sea"], "n": (1, 4)},
        constraints=["width + ribs <= 7", "depth + width == 6"],
        strategy=strategy,
        initial=8,
    )
    study.optimize(beam.simulate, 12, progress=False)
    runs = study.to_dataframe()
    assert runs["load"].between(8, 11).all() and set(runs["site"]) <= {"coast", "sea"}
    assert set(runs["n"]) <= {1, 2, 3, 4} and runs["ribs"].dtype == int
    with pytest.warns(ptr.StudyWarning):
        designs = pd.concat([runs, pd.DataFrame([study.recommend().design])])
    assert (designs["width"] + designs["ribs"] <= 7 + 1e-9).all()
    np.testing.assert_allclose(designs["width"] + designs["depth"], 6)


def test_conditions_beyond_the_limits_still_count():
    study = beam.filled(limits={"load": (5, 11.5)}, specs={"sag": ptr.Below(2.5)})
    found = study.predict({"width": 4.8})["probability"].item()
    assert found == pytest.approx(beam.LOAD.cdf(12), abs=0.03)


@pytest.mark.parametrize("runs", [2, 8])
def test_observed_conditions_are_given_or_left_open(runs):
    study = beam.study(environment={"load": beam.LOAD, "humidity": (0, 1)}, observed=["humidity"])
    rng = np.random.default_rng(0)
    study.optimize(
        lambda run: beam.simulate(run) | {"humidity": rng.random()}, runs, progress=False
    )
    (open_one,), (given,) = study.ask(), study.ask(conditions={"humidity": 0.37})
    assert list(open_one.parameters) == ["width", "load"] and given.parameters["humidity"] == 0.37
    with pytest.raises(ptr.InputError, match="no value for 'humidity'"):
        study.tell(open_one, RESULT)
    assert study.tell(open_one, RESULT, {"humidity": 0.9}).parameters["humidity"] == 0.9


def categorical(**options):
    return ptr.Study({"ligand": list("abcd")}, {"substrate": list("uvw")}, {"y": 0.5}, **options)


def reaction(run):
    return "abcd".index(run["ligand"]) / 3 - "uvw".index(run["substrate"]) / 5


@pytest.mark.parametrize("options", [{}, {"strategy": ptr.BPTUCB()}, {"initial": 100}])
def test_a_deterministic_table_is_never_run_twice(options):
    study = categorical(**options)
    with pytest.warns(ptr.StudyWarning, match="Every possible experiment"):
        study.optimize(reaction, 20, progress=False)
    cells = sorted(tuple(run.values()) for run in beam.parameters(study))
    assert cells == list(itertools.product("abcd", "uvw"))
    with pytest.raises(ptr.InputError, match="noise="):
        study.ask()


def test_a_noisy_table_may_be():
    study = categorical(noise=0.2)
    study.optimize(reaction, 14, progress=False)
    assert len(study.trials) == 14


def test_main_effects_carry_over_to_cells_that_were_not_run():
    rng, names = np.random.default_rng(0), list("abcdefgh")
    ligand, substrate = (dict(zip(names, rng.normal(size=8), strict=True)) for _ in range(2))
    study = ptr.Study({"x": names}, {"w": names}, {"y": 0.0}, initial=28)
    study.optimize(lambda run: ligand[run["x"]] + substrate[run["w"]], 28, progress=False)
    truth = [np.mean([ligand[x] + effect > 0 for effect in substrate.values()]) for x in names]
    np.testing.assert_allclose(study.design_space(0.5)["probability"], truth, atol=0.13)
