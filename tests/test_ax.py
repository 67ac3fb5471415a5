import pytest

import botorch_ptr as ptr
from tests.support import beam

ax = pytest.importorskip("ax")
from ax.generation_strategy.generation_strategy import GenerationStrategy  # noqa: E402

from botorch_ptr.ax import PTRGenerationNode, make_client, restore, study_of  # noqa: E402

QUESTION = {
    "design": beam.DESIGN | {"alloy": ["A", "B"]},
    "environment": {"load": beam.LOAD, "site": {"coast": 3, "inland": 7}},
}


def simulate(parameters):
    # Ax saves ten decimals, and a nearly exact fit would magnify the loss.
    return {name: round(value * 1024) / 1024 for name, value in beam.simulate(parameters).items()}


def run(client, rounds, batch=2, **options):
    for _ in range(rounds):
        for index, parameters in client.get_next_trials(batch, **options).items():
            client.complete_trial(index, raw_data=simulate(parameters))


@pytest.mark.slow
def test_a_client_runs_saves_reloads_and_recommends(tmp_path):
    client, direct = make_client(beam.study(**QUESTION)), beam.study(**QUESTION)
    run(client, 6)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    client = ax.Client.load_from_json_file(path)
    run(client, 4)
    for _ in range(10):
        for trial in direct.ask(2):
            direct.tell(trial, simulate(trial.parameters))
    study = study_of(client)
    for found, expected in zip(beam.parameters(study), beam.parameters(direct), strict=True):
        assert found == pytest.approx(expected)
    best = study.recommend()
    assert beam.probability(best.design["width"]) == pytest.approx(best.probability, abs=0.03)
    assert best.probability > 0.94


def test_failed_running_and_broken_trials_keep_their_meaning():
    client = make_client(beam.study())
    client.get_next_trials(3)
    client.mark_trial_failed(0)
    client.complete_trial(2, raw_data={"mass": 3.0, "broken": 1})
    trials = study_of(client).trials
    assert [trial.status for trial in trials] == ["failed", "pending", "completed"]
    assert trials[2].outcomes == {"sag": ptr.BROKEN, "mass": 3.0}


def test_fixed_parameters_are_obeyed_or_refused():
    client = make_client(beam.study())
    run(client, 4, fixed_parameters={"load": 9.25})
    assert set(study_of(client).to_dataframe()["load"]) == {9.25}
    with pytest.raises(ptr.InputError, match="'width'"):
        client.get_next_trials(1, fixed_parameters={"width": 3.0})


def test_the_bounds_of_ones_own_client_are_limits():
    client, bounds = ax.Client(), {"width": (2, 8), "load": (9, 11)}
    client.configure_experiment([ax.RangeParameterConfig(n, b, "float") for n, b in bounds.items()])
    client.configure_optimization("-sag")
    client.set_generation_strategy(GenerationStrategy(nodes=[PTRGenerationNode(beam.study())]))
    run(client, 4)
    assert study_of(client).to_dataframe()["load"].between(9, 11).all()


def test_a_cost_function_is_restored_after_loading(tmp_path):
    study = beam.study(goal=ptr.MinimizeCost(lambda design: design["width"], 0.8))
    run(client := make_client(study), 3)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    restore(loaded := ax.Client.load_from_json_file(path), study)
    assert loaded.get_next_trials(1) == client.get_next_trials(1)


@pytest.mark.parametrize("name", ["yield", "S", "CL/CD"])
def test_any_outcome_name_and_a_narrow_range_work(name, tmp_path):
    client = make_client(ptr.Study({"farads": (1e-9, 1e-8)}, {"load": beam.LOAD}, {name: 0}))
    for index, parameters in client.get_next_trials(3).items():
        client.complete_trial(index, {name: 1e9 * parameters["farads"]})
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    table = study_of(ax.Client.load_from_json_file(path)).to_dataframe()
    assert table["farads"].between(1e-9, 1e-8).all() and table["farads"].nunique() == 3
    assert table[name].tolist() == pytest.approx((1e9 * table["farads"]).tolist())


def test_a_reloaded_client_keeps_its_device_or_says_why_not(tmp_path):
    make_client(beam.study(device="meta")).save_to_json_file(str(path := tmp_path / "client.json"))
    assert study_of(ax.Client.load_from_json_file(str(path))).device.type == "meta"
    path.write_text(path.read_text().replace('\\"meta\\"', '\\"cuda:99\\"'))
    with pytest.warns(ptr.StudyWarning, match="cuda:99, which is not here"):
        assert study_of(ax.Client.load_from_json_file(str(path))).device.type == "cpu"


def test_outcomes_that_ax_would_round_away_get_a_warning():
    (client := make_client(beam.study())).get_next_trials(1)
    client.complete_trial(0, {"sag": 2e-12, "mass": 3.0})
    with pytest.warns(ptr.StudyWarning, match="ten decimals of 'sag'"):
        study_of(client)
