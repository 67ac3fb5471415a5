"""What the release stored opens whole, gives the same answers, and can be continued."""

import json
import shutil
from collections.abc import Mapping
from functools import cached_property
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from tests.release import cases
from tests.release.cases import FIXTURES

EXPECTED = json.loads((FIXTURES / "expected.json").read_text(encoding="utf-8"))
# Later releases may improve the numerics.
CLOSE = 0.03
STUDIES = [
    pytest.param(name, marks=[pytest.mark.slow] if name == "everything" else [])
    for name in cases.STUDIES
]
RUNS_FILES = ["runs.csv", "runs.xlsx"]

pytestmark = pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")


@pytest.fixture(autouse=True)
def _among_copies(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(FIXTURES, tmp_path / "copies"))


def load(name):
    return ptr.Study.load(f"{name}.json", **cases.CODE.get(name, {}))


def is_unaltered(file):
    return Path(file).read_bytes() == (FIXTURES / file).read_bytes()


def leaves(item, path=""):
    """Every plain value in an object, so that two compare without our knowing their classes."""
    item = item.tolist() if isinstance(item, np.ndarray | torch.Tensor) else item
    if isinstance(item, Mapping):
        parts = {"keys": repr(list(item))} | {f"[{key!r}]": part for key, part in item.items()}
    elif isinstance(item, list | tuple):
        parts = {"length": len(item)} | dict(enumerate(item))
    elif hasattr(item, "__dict__") and not callable(item):
        parts = {"class": type(item).__name__} | {
            name: part
            for name, part in vars(item).items()
            if not isinstance(getattr(type(item), name, None), cached_property)
        }
    else:
        return {path: item}
    return {k: v for name, part in parts.items() for k, v in leaves(part, f"{path}/{name}").items()}


def assert_whole(study, arguments, expected, rounding=0):
    trials = leaves(cases.plain_trials(study))
    assert trials == pytest.approx(leaves(expected["trials"]), abs=rounding)
    assert dict(study.question.specs) == arguments["specs"]
    assert study.question.goal == arguments.get("goal", ptr.MaximizeProbability())
    stated = ptr.Study(**arguments)
    assert leaves(study.question) == pytest.approx(leaves(stated.question), abs=1e-9)
    assert leaves(study.settings) == leaves(stated.settings)


def agrees(probability, stored, lower, upper):
    return abs(probability - stored) <= CLOSE or lower <= probability <= upper


def assert_predicts_the_same(study, expected):
    table = study.predict(expected["designs"]).to_dict("records")
    for row, stored in zip(table, expected["predictions"], strict=True):
        assert stored.keys() <= row.keys()
        assert agrees(row["probability"], *(stored[k] for k in ("probability", "lower", "upper")))
        assert row["lower"] - CLOSE <= stored["probability"] <= row["upper"] + CLOSE
        if "failure_probability" in stored:  # Beside a rare failure, `CLOSE` allows anything.
            assert 0.5 < row["failure_probability"] / stored["failure_probability"] < 2


@pytest.mark.parametrize("name", cases.STUDIES)
def test_a_study_opens_whole(name):
    assert_whole(load(name), cases.STUDIES[name], EXPECTED[f"{name}.json"])
    assert is_unaltered(f"{name}.json")


@pytest.mark.parametrize("name", cases.STUDIES)
def test_the_script_that_wrote_a_study_resumes_it(name):
    study = ptr.Study(**cases.STUDIES[name], path=f"{name}.json")
    assert cases.plain_trials(study) == EXPECTED[f"{name}.json"]["trials"]
    assert is_unaltered(f"{name}.json")


def test_outcomes_that_are_no_plain_numbers_keep_their_meaning():
    trials = load("everything").trials[48:56]
    broken, infinite, missing, negative, text, told, failed, pending = trials
    assert broken.outcomes == {"sag": ptr.BROKEN, "mass": 4.4}
    assert (infinite.outcomes["sag"], negative.outcomes["price"]) == (np.inf, -np.inf)
    assert np.isnan(missing.outcomes["sag"]) and missing.status == "completed"
    assert (text.outcomes["note"], text.outcomes["word"]) == ("Riß, 5 µm", "inf")
    assert (told.parameters["load"], told.parameters["site"]) == (9.25, "coast")
    assert (failed.status, failed.error) == ("failed", 'The "license" server\nwas down.')
    assert pending.status == "pending" and "site" not in pending.parameters


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_predicts_the_same_and_goes_on(name):
    study, expected = load(name), EXPECTED[f"{name}.json"]
    assert_predicts_the_same(study, expected)
    assert is_unaltered(f"{name}.json")
    (trial,) = study.ask()
    simulate = cases.simulate_with_site if name == "everything" else cases.simulate
    outcomes = simulate(trial.parameters)
    study.tell(trial, outcomes)
    *earlier, last = cases.plain_trials(load(name))
    assert earlier == expected["trials"]
    assert (last["id"], last["outcomes"]["sag"]) == (len(earlier), outcomes["sag"])


@pytest.mark.parametrize("name", ["everything", "outcome_cost"])
def test_verification_runs_still_count(name):
    study, expected = load(name), EXPECTED[f"{name}.json"]["verification"]
    # Without a design it must go on with the one under way, and need no new run.
    result = study.verify(cases.simulate, expected["runs"], progress=False)
    assert cases.plain_verification(result) == expected
    assert is_unaltered(f"{name}.json")


def test_an_interrupted_run_is_made_again():
    study, stored = load("maximize"), EXPECTED["maximize.json"]["trials"]
    assert stored[-1]["status"] == "pending"
    study.optimize(cases.simulate, len(stored), progress=False)
    last = load("maximize").trials[-1]
    assert (last.status, last.parameters) == ("completed", stored[-1]["parameters"])


def test_a_study_with_code_of_its_own_opens_without_it_and_asks_for_it():
    study = ptr.Study.load("own_code.json")
    assert cases.plain_trials(study) == EXPECTED["own_code.json"]["trials"]
    with pytest.raises(ptr.InputError, match=r"Study\.load"):
        study.recommend()


def command(verb, file, options):
    result = cases.invoke(f"{verb} problem.toml {file} {options}")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def assert_same_count(found, stored):
    """Later releases may add keys. 0.1.0 left out the error of the 200 rows of weather."""
    share = 200 / (200 + stored["runs"])
    passes, others = share * stored["passes"], share * (stored["runs"] - stored["passes"])
    interval = [stats.beta.ppf(0.025, passes, others + 1), stored["interval"][1]]
    stored = stored | {"interval": interval, "runs_needed": None}
    assert leaves({key: found[key] for key in stored}) == pytest.approx(leaves(stored))


@pytest.mark.slow
@pytest.mark.parametrize("file", RUNS_FILES)
def test_a_runs_file_gives_the_same_report(file):
    report, stored = command("report", file, "--json"), EXPECTED[file]["report"]
    assert stored.keys() <= report.keys() and report["runs"] == stored["runs"]
    assert agrees(report["probability"], stored["probability"], *stored["interval"])
    # One broken run leaves the lower limit within chance of α, so the verdict may go either way.
    assert report["interval"] == pytest.approx(stored["interval"], abs=0.05)
    assert report["meets_alpha"] == (report["interval"][0] >= stored["verification"]["alpha"])
    assert report["cost"] == pytest.approx(stored["cost"], rel=0.1)
    assert_same_count(report["verification"], stored["verification"])
    assert_same_count(command("verify", file, "-n 6 --json"), EXPECTED[file]["verify"])
    assert is_unaltered(file) and is_unaltered("problem.toml")


@pytest.mark.slow
@pytest.mark.parametrize("file", RUNS_FILES)
def test_a_runs_file_goes_on(file):
    stored = EXPECTED[file]["rows"]
    assert command("verify", file, "-n 7 --json")["runs"] == 7
    (suggested,) = command("suggest", file, "--append --json")
    *earlier, verified, new = (row[: len(stored[0])] for row in cases.rows_of(file))
    assert earlier == stored
    verified, new = (dict(zip(stored[0], row, strict=True)) for row in (verified, new))
    assert (verified["purpose"], verified["alloy"]) == ("verify", "B")
    assert float(new["width"]) == pytest.approx(suggested["width"]) and not new["sag"]


@pytest.mark.slow
def test_an_ax_client_opens_whole_and_goes_on():
    ax = pytest.importorskip("ax")
    from botorch_ptr.ax import study_of

    client, expected = ax.Client.load_from_json_file("ax_client.json"), EXPECTED["ax_client.json"]
    # Ax saves outcomes to ten decimals.
    assert_whole(study := study_of(client), cases.AX_STUDY, expected, rounding=1e-9)
    assert_predicts_the_same(study, expected)
    assert is_unaltered("ax_client.json")
    ((index, parameters),) = client.get_next_trials(1).items()
    client.complete_trial(index, {"sag": 2.0, "mass": 6.0})
    client.save_to_json_file("later.json")
    *earlier, last = cases.plain_trials(study_of(ax.Client.load_from_json_file("later.json")))
    assert leaves(earlier) == pytest.approx(leaves(expected["trials"]), abs=1e-9)
    assert (last["parameters"], last["outcomes"]) == (parameters, {"sag": 2.0, "mass": 6.0})


@pytest.mark.parametrize("file", ["model.pt", "model_list.pt"])
def test_a_saved_model_predicts_the_same_and_chooses_a_run(file):
    model, expected = torch.load(file, weights_only=False), EXPECTED[file]
    fit = model, cases.MODEL_ENVIRONMENT, cases.MODEL_SPECS[: expected["outputs"]]
    rows = torch.tensor(expected["rows"], dtype=torch.float64)
    draws = model.posterior(rows).rsample(torch.Size([64])).detach().numpy()
    assert np.median(draws, axis=0).reshape(16, -1) == pytest.approx(
        np.array(expected["outcomes"]), abs=0.02
    )
    found = ptr.PTRMeasure(*fit)(cases.MODEL_DESIGNS).mean.tolist()
    assert found == pytest.approx(expected["probabilities"], abs=CLOSE)
    acqf = ptr.PTRUpperConfidenceBound(*fit)
    run, _ = ptr.optimize_two_stage(acqf, choices=cases.MODEL_DESIGNS)
    assert run[0, 0] == cases.MODEL_DESIGNS[np.argmax(expected["probabilities"])]
