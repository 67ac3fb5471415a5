"""Only independent, finished runs at the design itself may confirm a claim."""

from concurrent.futures import BrokenExecutor

import pandas as pd
import pytest
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.report.summary import summarize_study
from botorch_ptr.sheets.sheet import Options
from botorch_ptr.storage.spreadsheet import RunsFile

pytestmark = pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")
QUESTION = {"x": (0.0, 1.0)}, {"w": stats.norm()}, {"y": 0}
# Their true probabilities are 0.903 and 0.99997.
WEAK, STRONG = {"x": 0.1}, {"x": 1.0}


def margin(p):
    return 1 + 3 * p["x"] - p["w"]


def verify(study, n, design, simulate=margin, **options):
    return study.verify(simulate, n, design=design, progress=False, **options)


def searched(goal=None, **options):
    study = ptr.Study(*QUESTION, goal, **options)
    study.optimize(margin, 8, progress=False)
    return study


def in_a_table(path):
    study = ptr.Study(*QUESTION)
    storage = RunsFile(path, study.question, Options())
    return ptr.Study.from_parts(study.question, study.settings, storage, study.device)


def test_runs_that_lose_their_workers_count_against_the_claim():
    def dies_where_it_fails(p):
        if margin(p) <= 0:
            raise BrokenExecutor("The worker is gone.")
        return margin(p)

    study = searched(ptr.MinimizeCost("x", 0.93))
    found = verify(study, 200, WEAK, dies_where_it_fails)
    lost = sum(trial.status == "pending" for trial in study.trials)
    assert lost > 10 and (found.runs, found.unknown, found.pending) == (200, lost, lost)
    assert found.interval.lower < 0.903 and not found.confirmed
    assert f"{lost} did not end" in " ".join(summarize_study(study).sentences)
    resumed = verify(study, 200, WEAK)
    assert (resumed.runs, resumed.passes, resumed.unknown) == (200, 200 - lost, 0)


@pytest.mark.parametrize("has_labels", [True, False])
def test_draws_stay_fresh_after_rows_are_deleted(has_labels, tmp_path):
    verify(in_a_table(path := tmp_path / "runs.csv"), 10, STRONG)
    verify(in_a_table(path), 10, WEAK)
    kept = pd.read_csv(path).query("x < 1")
    (kept if has_labels else kept.drop(columns="verifies")).to_csv(path, index=False)
    assert verify(in_a_table(path), 20, WEAK).runs == 20
    assert pd.read_csv(path)["w"].round(9).nunique() == 20


def test_a_copied_row_counts_once(tmp_path):
    verify(in_a_table(path := tmp_path / "runs.csv"), 10, STRONG)
    pd.concat([pd.read_csv(path)] * 2).to_csv(path, index=False)
    assert verify(in_a_table(path), 0, STRONG).runs == 10
    assert verify(in_a_table(path), 15, STRONG).runs == 15


@pytest.mark.parametrize(("made", "unknown"), [(0.9001, 0), (1.0, 10)])
def test_a_run_at_other_settings_is_no_evidence(made, unknown, tmp_path):
    verify(in_a_table(path := tmp_path / "runs.csv"), 10, {"x": 0.9})
    pd.read_csv(path).assign(x=made).to_csv(path, index=False)
    found = verify(in_a_table(path), 0, {"x": 0.9})
    assert (found.runs, found.unknown, found.passes) == (10, unknown, 10 - unknown)


@pytest.mark.parametrize("name", ["study.json", "runs.csv", "runs.xlsx"])
def test_crashes_are_retried_under_their_own_conditions(name, tmp_path):
    def opened():
        path = tmp_path / name
        return ptr.Study(*QUESTION, path=path) if path.suffix == ".json" else in_a_table(path)

    with pytest.raises(ptr.SimulationError):
        verify(opened(), 12, STRONG, lambda p: 1 / 0)
    spoiled = verify(opened(), 12, STRONG, alpha=0.7)
    assert spoiled.unknown == 8 and "retry" in str(spoiled)
    drawn = opened().to_dataframe()["w"].tolist()
    mended = verify(opened(), 12, STRONG, alpha=0.7, retry=True)
    assert (mended.runs, mended.passes) == (12, 12) and mended.confirmed
    runs = opened().to_dataframe()
    assert runs["w"].tolist() == drawn and "error" not in runs


def test_a_refuted_design_is_in_no_box_and_does_not_pass():
    study, notch = searched(ptr.FindAcceptableRanges(0.95)), {"x": 0.61}
    assert study.acceptable_ranges().holds(notch)
    verify(study, 50, notch)  # The model sees only these.
    assert verify(study, 60, notch, lambda p: -1.0).refuted
    with pytest.warns(ptr.StudyWarning, match="contains x = 0.61, which verification has refuted"):
        assert not study.acceptable_ranges()
    assert study.acceptable_ranges(alpha=0.6).holds(notch)  # 50 of 60 do not refute that.
    assert study.predict([notch, STRONG])["verdict"].tolist() == ["fail", "pass"]


def test_the_model_learns_from_each_verified_design():
    verify(study := searched(), 55, STRONG)
    verify(study, 3, WEAK)
    assert len(study.search_state().train_X) == 8 + 50 + 3


def test_the_report_has_the_claim_that_was_verified(tmp_path):
    study = searched(ptr.MinimizeCost("x", 0.999), path=tmp_path / "study.json")
    assert verify(study, 20, None, alpha=0.8).confirmed
    ptr.write_report(ptr.Study.load(tmp_path / "study.json"), page := tmp_path / "a", plots=False)
    assert "The claim of 0.8 is confirmed" in page.read_text()
    assert "Confirmed: 0.8. Open: 0.999" in page.read_text()


def test_a_result_names_an_unusual_level_and_rho():
    found = verify(ptr.Study(*QUESTION, rho=0.002), 20, STRONG, alpha=0.9, level=0.5)
    assert "with 50% confidence" in str(found) and "takes 0.901 with rho" in str(found)


def test_a_design_that_breaks_a_constraint_is_flagged(tmp_path):
    study = searched(constraints=["x <= 0.8"])
    with pytest.warns(ptr.StudyWarning, match="breaks the constraint x <= 0.8"):
        verify(study, 1, STRONG)
    ptr.write_report(study, page := tmp_path / "a", baseline=STRONG, plots=False, ranges=False)
    assert "that it breaks</th><td>None</td><td>x &lt;= 0.8" in page.read_text()


@pytest.mark.parametrize("name", ["study.json", "missing/report.html"])
def test_a_report_is_refused_a_place_that_cannot_hold_it(name, tmp_path):
    study = searched(path=tmp_path / "study.json")
    with pytest.raises(ptr.InputError, match=r"would be lost|folder that exists"):
        ptr.write_report(study, tmp_path / name)
    assert len(ptr.Study.load(tmp_path / "study.json").trials) == 8


def test_a_borrowed_bound_says_so():
    goal, specs = ptr.MinimizeCost("x", {"y": 0.999, "z": 0.999}), {"y": 0, "z": 0}

    def simulate(p):
        return {"y": margin(p), "z": 50 + p["x"] + p["w"]}

    (study := ptr.Study(*QUESTION[:2], specs, goal)).optimize(simulate, 10, progress=False)
    found = verify(study, 100, STRONG, simulate, method="importance")
    assert [own.failures.is_borrowed for own in found.specs.values()] == [False, True]
    assert "for z is confirmed. That spec was missed too seldom" in str(found)
