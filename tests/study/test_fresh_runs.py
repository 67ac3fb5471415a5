"""Only independent, finished runs at the design itself may confirm a claim."""

from concurrent.futures import BrokenExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.measure.binomial import lower_limit
from botorch_ptr.measure.weighted import weigh_failures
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


@pytest.mark.parametrize("dropped", [[], ["verifies"], ["run_marker"]])
def test_a_copied_row_counts_once(dropped, tmp_path):
    verify(in_a_table(path := tmp_path / "runs.csv"), 10, STRONG)
    rows = pd.read_csv(path).drop(columns=dropped)
    pd.concat([rows, rows.round(2), rows[:3].assign(y=-1.0)]).to_csv(path, index=False)
    found = verify(in_a_table(path), 0, STRONG)
    assert (found.runs, found.passes, found.unknown) == (10, 7, 3)
    assert verify(in_a_table(path), 15, STRONG).runs == 15


@pytest.mark.parametrize(("made", "unknown"), [(0.905, 0), (1.0, 10)])
def test_a_run_at_other_settings_is_no_evidence(made, unknown, tmp_path):
    verify(in_a_table(path := tmp_path / "runs.csv"), 10, {"x": 0.9})
    pd.read_csv(path).assign(x=made).to_csv(path, index=False)
    found = verify(in_a_table(path), 0, {"x": 0.9})
    assert (found.runs, found.unknown, found.passes) == (10, unknown, 10 - unknown)


@pytest.mark.parametrize(
    ("reported", "is_moved"),
    [
        (lambda p: {"x": p["x"] + 0.002, "w": round(p["w"], 2)}, lambda runs: runs["w"] > 9),
        (lambda p: {"x": 1.0}, lambda runs: runs["x"] == 1),
        (lambda p: {"w": 0.0 if p["w"] > 0.5 else p["w"]}, lambda runs: runs["w"] == 0),
    ],
)
def test_a_run_that_reports_other_values_is_no_evidence(reported, is_moved):
    study = ptr.Study(*QUESTION, tolerances={"x": stats.norm(0, 0.01)})
    found = verify(study, 20, WEAK, lambda p: {"y": 1.0, **reported(p)})
    assert found.moved == found.unknown == is_moved(study.to_dataframe()).sum()
    assert ("other settings" in str(found)) == bool(found.moved)


def test_another_step_of_a_wide_range_is_another_design():
    study = ptr.Study({"i": ptr.Range(1, 5000, step=1)}, *QUESTION[1:])
    assert verify(study, 3, {"i": 3}, lambda p: {"y": 1.0, "i": 7}).moved == 3


def test_an_observed_condition_is_never_drawn_twice():
    draws = iter(stats.norm.rvs(size=400, random_state=0))

    def dies_where_it_fails(p):
        if (y := margin(p | {"w": (w := next(draws))})) <= 0:
            raise BrokenExecutor("The worker is gone.")
        return {"y": y, "w": w}

    study = ptr.Study(*QUESTION, observed=["w"])
    first, again = (verify(study, 100, WEAK, dies_where_it_fails, alpha=0.95) for _ in range(2))
    assert again.unknown == first.pending > 5 and not again.confirmed and "retry" not in str(again)
    with pytest.raises(ptr.InputError, match="could hide a failure"):
        verify(study, 100, WEAK, dies_where_it_fails, retry=True)


def test_a_retry_keeps_to_the_limits_of_the_day(tmp_path):
    def within(reach):
        return ptr.Study(*QUESTION, path=tmp_path / "study.json", limits={"w": (-reach, reach)})

    verify(within(1), 40, STRONG)
    found = verify(study := within(1.5), 40, STRONG, retry=True)
    size = study.to_dataframe()["w"].abs()
    assert 0 < found.unknown == (size > 1.5).sum() < (size > 1).sum()


@pytest.mark.parametrize("name", ["study.json", "runs.csv", "runs.xlsx"])
@pytest.mark.parametrize("broken", [lambda p: 1 / 0, lambda p: None, lambda p: "no licence"])
def test_crashes_are_retried_under_their_own_conditions(name, broken, tmp_path):
    def opened():
        path = tmp_path / name
        return ptr.Study(*QUESTION, path=path) if path.suffix == ".json" else in_a_table(path)

    with pytest.raises(ptr.SimulationError):
        verify(opened(), 12, STRONG, broken)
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


def test_a_refuted_design_fails_in_the_cost_curve():
    study = ptr.Study({"x": [0.1, 0.5, 1.0]}, *QUESTION[1:], ptr.MinimizeCost("x", 0.95))
    study.optimize(margin, 8, progress=False)
    verify(study, 50, {"x": 0.5})
    assert verify(study, 60, {"x": 0.5}, lambda p: -1.0).refuted
    curve = study.cost_curve([0.91, 0.95])
    assert curve[["x", "meets_alpha"]].values.tolist() == [[0.5, True], [0.5, False]]


def test_a_verification_lapses_when_its_setting_is_dropped(tmp_path):
    def opened(design):
        blank = ptr.Study(design, *QUESTION[1:], ptr.FindDesignSpace(0.95))
        storage = RunsFile(tmp_path / "runs.csv", blank.question, Options())
        return ptr.Study.from_parts(blank.question, blank.settings, storage, blank.device)

    (study := opened({"x": (0, 1), "u": (0, 1)})).optimize(margin, 8, progress=False)
    assert verify(study, 80, {"x": 0.0, "u": 0.5}).refuted
    assert opened({"x": (0, 1)}).predict([STRONG])["verdict"].item() == "pass"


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


def with_a_table(rows, **options):
    table = pd.DataFrame({"w": stats.norm.ppf((np.arange(rows) + 0.5) / rows)})
    return ptr.Study(QUESTION[0], table, QUESTION[2], **options)


def test_runs_cannot_confirm_more_than_their_table_of_conditions_shows():
    with pytest.warns(ptr.StudyWarning, match="table of conditions is too short for 36 runs"):
        result = verify(with_a_table(10), None, STRONG, alpha=0.9)
    assert (result.runs, result.passes, result.runs_needed) == (36, 36, None)
    assert not result.confirmed and result.interval.lower == pytest.approx(0.025 ** (46 / 360))
    assert "table of conditions" in str(result)


def test_a_longer_table_takes_a_few_more_runs():
    result = verify(with_a_table(200), None, STRONG, alpha=0.9)
    assert result.confirmed and result.runs == 43  # 1 / 43 + 1 / 200 < ln 0.9 / ln 0.025


def test_a_table_that_runs_do_not_draw_from_adds_no_error():
    study = with_a_table(10, observed=["w"])
    result = verify(study, None, STRONG, lambda p: {"y": 1.0, "w": 0.0}, alpha=0.9)
    assert result.confirmed and result.runs == 36


@pytest.mark.parametrize(("rows", "runs"), [(30, 368), (200, 200), (1000, 100)])
@pytest.mark.parametrize("failure", [0.005, 0.02, 0.1, 0.4])
def test_intervals_hold_over_the_tables_that_could_have_been_observed(rows, runs, failure):
    bad_rows, counts = np.arange(rows + 1), np.arange(runs + 1)
    chances = stats.binom.pmf(bad_rows, rows, failure) @ stats.binom.pmf(
        counts, runs, bad_rows[:, None] / rows
    )
    counts = counts[chances > 1e-6]
    exact = [1 - lower_limit(runs - k, runs, 0.95, rows) for k in counts]
    weighed = [
        weigh_failures(np.ones(runs), np.arange(runs) < k, np.zeros(runs, bool), 0.95, rows=rows)
        for k in counts
    ]
    for highest in exact, [own.interval.upper for own in weighed]:
        assert chances[counts][np.array(highest) < failure].sum() <= 0.025


def test_importance_sampling_includes_the_error_of_a_table():
    study = with_a_table(40)
    study.optimize(margin, 8, progress=False)
    result = verify(study, 150, {"x": 0.3}, method="importance", alpha=0.9)
    # One of the 40 rows fails, which alone allows a failure probability of 0.13.
    assert result.failure_probability == pytest.approx(1 / 40, rel=0.5)
    assert result.failure_interval.upper > 0.12
    assert not result.confirmed and result.runs_needed is None


def test_typed_rows_are_said_to_be_taken_on_trust(tmp_path):
    (path := tmp_path / "runs.csv").write_text("x,w,y,purpose\n" + "0.1,0,1.3,verify\n" * 3)
    assert "no record of a draw for 3 of these runs" in str(verify(in_a_table(path), 5, WEAK))
    assert "no record of a draw for 3 of these runs" in str(verify(in_a_table(path), 6, WEAK))
    assert not verify(in_a_table(tmp_path / "drawn.csv"), 5, WEAK).notes


def test_an_open_claim_warns_against_running_until_it_is_confirmed():
    study = ptr.Study(*QUESTION)
    assert "Choose the total once" in str(verify(study, 5, STRONG, alpha=0.9))
    assert "Choose the total once" not in str(verify(study, 36, STRONG, alpha=0.9))


def test_the_report_says_that_noise_can_fail_a_fresh_run(tmp_path):
    verify(study := searched(noise=0.1), 3, None)
    ptr.write_report(study, tmp_path / "report.html", plots=False, ranges=False)
    evidence = (tmp_path / "report.html").read_text().partition("<h2>Evidence")[2]
    assert "noise in y can fail a good part" in evidence
