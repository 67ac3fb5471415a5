"""Verification by importance sampling, and the design that stays while it is verified."""

import json

import numpy as np
import pytest
import torch
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.measure.weighted import weigh_failures
from botorch_ptr.sheets.sheet import Options
from botorch_ptr.storage.spreadsheet import RunsFile
from tests.support import beam

W, INDEX = {"u": stats.norm(), "v": stats.norm()}, stats.norm.isf(1e-5)


def margin(p, index=INDEX):
    return index - (p["u"] + p["v"]) / 2**0.5


def searched(simulate=margin, **options):
    study = ptr.Study({}, W, {"g": 0}, initial=12, **options)
    study.optimize(simulate, 12, progress=False)
    return study


def verify(study, n, simulate=margin, **options):
    return study.verify(simulate, n, method="importance", progress=False, **options)


def test_a_rare_failure_is_confirmed_in_few_runs():
    found = verify(study := searched(), 300, alpha=1 - 2e-5)
    lower, upper = found.failure_interval
    assert lower < 1e-5 < upper < 2 * lower and found.confirmed and "almost never" in str(found)
    runs = study.to_dataframe().query("purpose == 'importance'")
    assert found.failure_probability == pytest.approx(
        (runs["importance_weight"] * (runs["g"] <= 0)).mean()
    )
    assert study.verify(margin, 0, progress=False).runs == 0


def test_a_model_that_is_too_hopeful_is_refuted():
    found = verify(searched(lambda p: margin(p, stats.norm.isf(1e-6))), 300, alpha=1 - 2e-6)
    assert found.failure_interval.lower < 1e-5 < found.failure_interval.upper and found.refuted


def test_degenerate_weights_confirm_nothing():
    found = verify(searched(), 100, lambda p: 1.0, alpha=0.5)
    assert found.failure_probability == 0 and found.interval.lower > 0.5
    assert found.degenerate and not found.confirmed and "degenerate" in str(found)


def test_a_run_without_a_result_counts_against_the_claim():
    found = verify(searched(), 150, lambda p: None if p["u"] < 0 else margin(p), alpha=0.999)
    assert found.unknown and found.failure_interval.upper > 0.1 and not found.confirmed


@pytest.mark.parametrize("name", ["s.json", "runs.csv"])
def test_it_resumes_in_parallel_with_its_frozen_proposal(name, tmp_path, monkeypatch):
    blank = ptr.Study({}, W, {"g": 0}, initial=12)

    def opened():
        if name == "s.json":
            return ptr.Study({}, W, {"g": 0}, path=tmp_path / name, initial=12)
        file = RunsFile(tmp_path / name, blank.question, Options())
        return ptr.Study.from_parts(blank.question, blank.settings, file, blank.device)

    opened().optimize(margin, 12, progress=False)
    whole = verify(opened().what_if(), 30)
    verify(opened(), 10)
    monkeypatch.delattr("botorch_ptr.study.answers.Answers.proposal")
    resumed = verify(opened(), 30, workers=2)
    assert resumed.failure_interval == pytest.approx(whole.failure_interval) and resumed.runs == 30


def test_weighted_runs_never_pass_for_random_ones_in_a_runs_file(tmp_path):
    blank, path = searched(), tmp_path / "runs.csv"

    def opened():
        file = RunsFile(path, blank.question, Options())
        return ptr.Study.from_parts(blank.question, blank.settings, file, blank.device)

    opened().optimize(margin, 12, progress=False)
    verify(opened(), 2)
    path.write_text(path.read_text().replace(",importance,", ",verify,"))
    with pytest.raises(ptr.InputError, match="was importance sampled"):
        opened().verify(margin, 0, progress=False)


def test_a_new_search_or_spec_gets_a_new_proposal():
    verify(study := searched(), 5)
    assert verify(study.what_if(specs={"g": 1}), 0).runs == 0 and verify(study, 0).runs == 5
    study.add({"u": 0, "v": 1}, margin({"u": 0, "v": 1}))
    assert verify(study, 0).runs == 0


def test_what_cannot_be_sampled_is_refused():
    with pytest.raises(ptr.InputError, match="can only be observed"):
        verify(ptr.Study({}, W, {"g": 0}, observed=["u"]), 5)
    with pytest.raises(ptr.InputError, match="Did you mean 'importance'"):
        searched().verify(margin, 5, method="importanse")


def test_a_rare_category_is_sampled():
    weather = {"sky": {"calm": 0.9999, "storm": 1e-4}}
    study = ptr.Study({}, weather, {"g": 0})
    for sky, g in [("calm", 1), ("storm", -1), ("calm", 1.01), ("storm", -1.01)] * 2:
        study.add({"sky": sky}, g)
    lower, upper = verify(study, 300, lambda p: 1 - 2 * (p["sky"] == "storm")).failure_interval
    assert lower < 1e-4 < upper < 3 * lower


@pytest.mark.slow
def test_a_blind_model_leaves_no_bias_in_a_plain_loop():
    index = stats.norm.isf(0.005)
    model = GenericDeterministicModel(lambda rows: index - rows[..., :1])
    measure = ptr.PTRMeasure(model, ptr.Environment.from_distributions(list(W.values())), 0.0)
    sample = ptr.importance_sample(measure, torch.zeros(0), 6000, seed=0)
    found = sample.estimate((sample.rows > index).any(dim=-1))
    assert found.interval.lower < 1 - 0.995**2 < found.interval.upper
    assert found.interval.lower > 0.006


def test_the_interval_holds_for_skewed_weights():
    # Draws from N(4.75, 1) estimate the tail of N(0, 1) beyond the index.
    draws = np.random.default_rng(0).normal(4.75, 1, (400, 120))
    weights, none = np.exp(-4.75 * draws + 4.75**2 / 2), np.zeros(120, dtype=bool)
    each = [weigh_failures(*own, none, 0.95) for own in zip(weights, draws > INDEX, strict=True)]
    assert 0.94 < np.mean([own.interval.lower < 1e-5 < own.interval.upper for own in each]) < 0.999


@pytest.mark.slow
@pytest.mark.parametrize("goal", [None, ptr.MinimizeCost("width", 0.8)])
def test_the_design_stays_until_the_search_goes_on(goal, tmp_path):
    study = beam.filled(8, goal=goal, path=tmp_path / "s.json")
    design = study.recommend().design
    study.verify(beam.simulate, 20, design=design, progress=False)
    study.verify(beam.simulate, 3, design={"width": 7.0}, progress=False)
    assert ptr.Study.load(tmp_path / "s.json").recommend().design == design
    study.add({"width": 3, "load": 9}, beam.simulate({"width": 3, "load": 9}))
    assert study.recommend().design != design


@pytest.mark.slow
def test_a_refuted_design_does_not_stay():
    study = beam.filled(8, goal=ptr.MinimizeCost("width", 0.8))
    design = study.recommend().design
    found = study.verify(lambda p: beam.simulate(p) | {"sag": 2.6}, 12, progress=False)
    assert found.refuted and study.recommend().design != design
    assert json.dumps(study.trials[-1].verifies).count("claimed") == 1


@pytest.mark.slow
def test_the_design_does_not_stay_for_another_constraint_or_cost(tmp_path):
    options = {"goal": ptr.MinimizeCost(lambda d: d["width"], 0.8), "path": tmp_path / "s.json"}
    study = beam.filled(12, **options)
    assert study.verify(beam.simulate, 2, progress=False).design["width"] < 4.7
    widest = study.what_if(goal=ptr.MinimizeCost(lambda d: -d["width"], 0.8))
    assert widest.recommend().design["width"] > 5.2
    wider = beam.study(constraints=["width >= 4.8"], **options)
    assert wider.verify(beam.simulate, 0, progress=False).design["width"] >= 4.8
