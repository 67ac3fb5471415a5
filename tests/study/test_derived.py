"""Derived quantities and curves in a study, and in its files."""

import json
import math
import pickle
import sys
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr import Below
from botorch_ptr.cli import main
from botorch_ptr.formulas.tracing import as_formula
from botorch_ptr.sheets.sheet import Options
from botorch_ptr.storage.spreadsheet import RunsFile

X, W = {"x": (1.0, 3.0)}, {"load": stats.norm(4, 0.5), "strength": stats.norm(3, 0.4)}
MARGIN = {"derived": {"margin": "strength - stress"}, "depends": {"stress": ["x", "load"]}}
TIME = np.linspace(0, 40, 81)


def stress(p):
    return {"stress": p["load"] / p["x"]}


def reliability(x):
    return stats.norm.cdf(3 - 4 / x, scale=np.hypot(0.4, 0.5 / x))


def heating(p):
    return {"time": TIME, "heat": p["load"] / p["x"] * TIME / 10 * np.exp(1 - TIME / 10)}


def solved(simulate, runs, specs, goal=None, **options):
    study = ptr.Study(X, W, specs, goal, **options)
    study.optimize(simulate, runs, progress=False)
    return study


@pytest.fixture(scope="module")
def margin():
    return solved(stress, 14, {"margin": 0}, ptr.MinimizeCost("x", 0.99), **MARGIN)


@pytest.mark.slow
def test_a_known_strength_is_computed_and_not_learned(margin):
    answer, runs = margin.recommend(), margin.to_dataframe()
    assert 0.99 < (truth := reliability(answer.design["x"])) < 0.9915
    assert answer.interval.lower < truth < answer.interval.upper
    np.testing.assert_allclose(runs["margin"], runs["strength"] - runs["stress"])
    assert set(margin.diagnostics()["outcome"]) == {"stress"}
    assert margin.variable_importance().set_index("variable")["at_most"]["strength"] < 1e-6
    assert margin.failure_drivers()["variable"][0] == "strength"


@pytest.mark.slow
def test_verification_and_the_report_judge_the_formula(margin, tmp_path):
    study = pickle.loads(pickle.dumps(margin))
    result = study.verify(stress, 30, design={"x": 1.4}, progress=False)
    runs = study.to_dataframe().query("purpose == 'verify'")
    assert 0 < result.passes == (runs["strength"] > runs["load"] / 1.4).sum() < 30
    ptr.write_report(margin, tmp_path / "report.html")
    assert "strength - stress" in (tmp_path / "report.html").read_text()


def test_no_two_runs_differ_in_a_variable_that_only_a_formula_reads():
    environment = {"load": [3, 4, 5], "strength": [2, 3, 4, 5]}
    study = ptr.Study({"x": [1, 2, 3]}, environment, {"margin": 0}, **MARGIN)
    with pytest.warns(ptr.StudyWarning, match="Every possible experiment"):
        study.optimize(stress, 20, progress=False)
    assert len(study.trials) == len(study.to_dataframe().groupby(["x", "load"])) == 9


@pytest.mark.slow
@pytest.mark.parametrize("goal", [None, ptr.FindDesignSpace(0.7)])
def test_specs_that_share_an_outcome_match_a_closed_form(goal):
    derived = MARGIN["derived"] | {"spare": "1.1 * strength - stress"}
    study = ptr.Study(X, W, {"margin": 0, "spare": 0}, goal, **MARGIN | {"derived": derived})
    for _ in range(4):
        for trial in study.ask(4):
            study.tell(trial, stress(trial.parameters))
    table = study.predict([{"x": x} for x in (1.3, 1.6, 2.0)])
    np.testing.assert_allclose(table["probability"], reliability(table["x"]), atol=0.01)
    assert (table["probability_spare"] > table["probability"]).all()


@pytest.mark.slow
def test_a_pair_fails_only_if_both_do_and_real_scatter_counts():
    rng = np.random.default_rng(0)

    def simulate(p):
        return {"a": p["x"] - 2 + 0.5 * rng.normal(), "b": p["load"] - 4}

    options = {"derived": {"either": "max(a, b)"}, "scatter": ["a"], "initial": 60}
    options["depends"] = {"a": ["x"], "b": ["load"]}
    study = ptr.Study({"x": [2.0]}, W, {"either": 0}, **options)
    study.optimize(simulate, 60, progress=False)
    assert 0.6 < (interval := study.recommend().interval).lower < 0.75 < interval.upper < 0.9


@pytest.mark.slow
def test_a_cost_and_a_constraint_may_be_derived():
    derived = {"bill": "2 * x + stress * strength", "area": "x^2"}
    goal, options = ptr.MinimizeCost("bill", 0.9), {"constraints": ["area <= 8"]}
    answer = solved(stress, 14, {"stress": Below(9)}, goal, derived=derived, **options).recommend()
    assert answer.cost == pytest.approx(2 * math.sqrt(24), rel=0.01)  # The least of 2x + 12/x.


@pytest.mark.slow
def test_a_broken_outcome_fails_the_formulas_that_read_it():
    def simulate(p):
        return ptr.BROKEN if p["load"] > 4.3 else stress(p)

    study = solved(simulate, 30, {"margin": 0}, **MARGIN)
    assert study.recommend().probability == pytest.approx(stats.norm.cdf(0.6), abs=0.05)


@pytest.mark.parametrize(
    "formula, value",
    [
        ("max(heat)", 2),
        ("min(heat - load)", -4),
        ("last(heat)", 8 * math.exp(-3)),
        ("mean(time)", 20),
        ("mean(time^2, time^2)", 800),
        ("at(time^2, time, 0.25)", 0.125),
        ("max(window(heat, time, 20, 30))", 4 / math.e),
        ("max(max(heat), 3) + 1", 4),
        (lambda run: run["time"][run["heat"].argmax()], 10),
    ],
)
def test_curves_reduce_to_numbers(formula, value):
    study = ptr.Study(X, W, {"y": 0}, derived={"y": formula})
    study.add(run := {"x": 2.0, "load": 4.0, "strength": 3.0}, heating(run))
    assert study.to_dataframe()["y"][0] == pytest.approx(value)


@pytest.mark.slow
def test_a_new_spec_on_stored_curves_needs_no_new_runs(tmp_path):
    path, derived = tmp_path / "study.json", {"end": lambda run: run["heat"][-1]}
    before = solved(heating, 16, {"end": Below(0.4)}, derived=derived, path=path).recommend()
    assert ptr.Study.load(path, derived=derived).recommend() == before
    with pytest.raises(ptr.InputError, match=r"Study.load\(path, derived="):
        ptr.Study.load(path).recommend()
    other = ptr.Study.load(path).what_if(
        specs={"end": None, "margin": 0},
        derived={"margin": "strength - max(heat)"},
        depends={"heat": ["x", "load"]},
    )
    assert other.question.modelled_variables == ["x", "load"]
    (row,) = other.predict([{"x": 1.6}]).to_dict("records")
    assert row["probability"] == pytest.approx(reliability(1.6), abs=0.01)


@pytest.mark.slow
def test_a_resumed_study_goes_on_as_an_unbroken_one(tmp_path):
    options = {"derived": {"margin": lambda run: run["strength"] - run["stress"]}}
    solved(stress, 8, {"margin": 0}, path=tmp_path / "study.json", **MARGIN | options)
    (resumed := ptr.Study.load(tmp_path / "study.json")).optimize(stress, 10, progress=False)
    assert resumed.trials == solved(stress, 10, {"margin": 0}, **MARGIN).trials


@pytest.mark.parametrize(
    "function, is_arithmetic",
    [
        (lambda v: (v["a b"] - 2) ** 2 / np.sqrt(v["c"]) * -1.5, True),
        (lambda v: sum(np.maximum(v[name], 1) for name in "ab"), True),
        (lambda v: abs(v["a"]), True),
        (lambda v: v["a"] if v["kind"] == "A" else v["b"], False),
        (lambda v: math.exp(v["a"]), False),
        (lambda v: np.max(v["a"]), False),
        (lambda v: v["a"] * (2 if isinstance(v["a"], float) else 1), False),
    ],
)
def test_only_plain_arithmetic_is_traced(function, is_arithmetic):
    assert (as_formula(function) is not None) == is_arithmetic


@pytest.mark.parametrize(
    "options, message",
    [
        ({"derived": {"y": "z + 1", "z": "2 * y"}}, "circular: y → z → y"),
        ({"derived": {"y": "a.b"}}, "derived.y: .* other than arithmetic"),
        ({"derived": {"y": "at(a, 3)"}}, r"write at as at\(curve, time, 30\)"),
        ({"derived": {"y": "window(a, t, 1, 2)"}}, "a curve, where a number is needed"),
        ({"derived": {"y": "x + load"}}, "No spec reads an outcome"),
        ({"derived": {"y": "a", "x": "a"}}, "'x' names two"),
        ({"derived": {"y": 3}}, "formula or a function"),
        ({"derived": {"y": "2 * a"}, "depends": {"y": ["x"]}}, "computed and not modelled"),
        ({"depends": {"y": ["laod"]}}, "Did you mean 'load'"),
        ({"depends": {"y": []}}, "List the names"),
        ({"derived": {"z": "2 * a"}, "constraints": ["z <= 1"]}, "on the design alone"),
    ],
)
def test_bad_definitions_name_their_cause(options, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.Study(X, W, {"y": 0}, **options)


@pytest.mark.parametrize(
    "formula, message",
    [
        ("strenght - max(heat)", "'strenght'.*Did you mean 'strength'"),
        ("strength - max(haet)", "'haet'.*Did you mean 'heat'"),
        ("strength - voltage", "'voltage', which is no variable"),
        ("strength - heat", "'heat' is a curve of 81 values"),
        ("1 / min(heat)", "trial 0. It divides by zero"),
        ("at(heat, time, 50)", "times go from 0 to 40"),
        (lambda run: run["haet"][0], "KeyError"),
    ],
)
def test_a_bad_formula_stops_the_runs_and_loses_none(formula, message, tmp_path):
    path = tmp_path / "study.json"
    with pytest.raises(ptr.InputError, match=message):
        solved(heating, 20, {"y": 0}, derived={"y": formula}, path=path)
    stored = ptr.Study.load(path).to_dataframe()
    mended = ptr.Study(X, W, {"y": 0}, derived={"y": "strength - max(heat)"}, path=path)
    assert 0 < len(stored) <= 6 and set(stored["status"]) == {"completed"}
    assert mended.to_dataframe()["y"].notna().all()


@pytest.mark.slow
def test_one_odd_result_does_not_block_a_study():
    derived = {"margin": "strength - stress", "end": lambda run: run["heat"][-1]}
    study = solved(
        lambda p: stress(p) | heating(p), 8, {"margin": 0, "end": Below(1)}, derived=derived
    )
    first, second = study.ask(2)
    study.tell(first, None)
    study.tell(second, heating(second.parameters) | {"stress": "diverged"})
    with pytest.warns(ptr.StudyWarning, match=r"'stress' is diverged.*trials \[9\]"):
        study.predict(study.ask()[0].parameters)


def test_a_pandas_series_is_a_curve_and_a_function_may_read_a_flag():
    derived = {"y": "max(heat)", "z": lambda run: run["y"] + 2 * run["coated"]}
    study = ptr.Study({"coated": [False, True]}, W, {"z": 0}, derived=derived)
    study.add({"coated": True, "load": 1, "strength": 1}, {"heat": pd.Series([1, 3], [0.5, 9])})
    assert study.to_dataframe()["z"][0] == 5


@pytest.mark.parametrize("codes", [{"peak": {-1: "broken"}}, {"scale": {0: "broken"}}])
def test_a_code_behind_a_formula_fails_its_verification(codes):
    derived = {"peak": "max(heat / scale)", "y": "45 - peak"}
    result = {"heat": [-1, -1], "scale": float("peak" in codes)}
    study = ptr.Study(X, W, {"y": 0}, derived=derived, codes=codes)
    found = study.verify(lambda p: result, 3, design={"x": 2}, progress=False)
    assert (found.passes, found.unknown) == (0, 0)
    assert list(study.to_dataframe()["y"]) == [ptr.BROKEN] * 3


def test_a_misspelt_formula_stops_verification_and_a_misspelt_result_is_refused():
    study = ptr.Study(X, W, {"y": 0, "mass": 0}, derived={"y": "3 - stres"})
    with pytest.raises(ptr.InputError, match="Did you mean 'mass'"):
        study.add({"x": 2, "load": 4, "strength": 3}, {"stress": 9, "Mass": 9})
    with pytest.raises(ptr.InputError, match="Did you mean 'stress'"):
        study.verify(lambda p: stress(p) | {"mass": 1}, 9, design={"x": 2}, progress=False)


def test_a_study_can_start_to_collect_a_new_outcome(tmp_path):
    solved(stress, 7, {"margin": 0}, path=tmp_path / "study.json", **MARGIN)
    options = {
        "derived": {"y": "stress / area"},
        "run_cost": "hours",
        "path": tmp_path / "study.json",
    }
    study = solved(lambda p: stress(p) | {"area": p["x"], "hours": 2}, 9, {"y": 1}, **options)
    assert study.to_dataframe()["y"].notna().sum() == 2


def test_scatter_is_not_dropped_when_its_quantity_becomes_a_formula():
    study = ptr.Study(X, W, {"y": 0}, derived={"y": "45 - max(heat)"}, scatter=["y"])
    with pytest.raises(ptr.InputError, match=r"scatter names 'y'.*'max\(heat\)'"):
        study.what_if(derived={"drop": "max(heat) - last(heat)"})


PROBLEM = """
design.x = { min = 1, max = 3, step = 0.05 }
environment.load = { distribution = "norm", loc = 4, scale = 0.5 }
environment.strength = { distribution = "norm", loc = 3, scale = 0.4 }
specs.margin = { above = 0 }
goal = { kind = "minimize-cost", cost = "x", alpha = 0.9 }
derived = { peak = "%s", margin = "strength - peak" }
depends.peak = ["x", "load"]
[simulator]
command = [%s, "-c", '''
import json, sys
p = json.load(sys.stdin)
print(json.dumps({n: [k * p["load"] / p["x"] for k in (0, 1, 0.5)] for n in ("heat", "other")}))''']
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["runs.csv", "runs.xlsx"])
def test_a_spreadsheet_keeps_its_curves_beside_it(name, tmp_path):
    def cli(formula, *arguments):
        problem = tmp_path / "problem.toml"
        problem.write_text(PROBLEM % (formula, json.dumps(sys.executable)))
        words = [arguments[0], problem, tmp_path / name, "--json", *arguments[1:]]
        return CliRunner().invoke(main, list(map(str, words)))

    assert cli("max(heat)", "run", "--budget", 12).exit_code == 0
    table = (pd.read_csv if name.endswith("csv") else pd.read_excel)(tmp_path / name)
    curve = json.loads((tmp_path / table["heat"][0]).read_text())
    assert curve[1] == pytest.approx(table["load"][0] / table["x"][0])
    assert reliability(1.7) > 0.9 > reliability(1.65)
    assert json.loads(cli("2 * last(other)", "report").stdout)["design"] == {"x": 1.7}
    (tmp_path / table["heat"][0]).unlink()
    assert "There is no file" in cli("max(heat)", "report").output


@pytest.mark.parametrize("lost", [None, [0.0, 99.0, math.nan]])
def test_a_run_without_a_usable_result_is_a_crash(lost):
    study = ptr.Study(X, {"w": stats.norm()}, {"m": 0}, derived={"m": "3 - max(y)"})
    for x, w in stats.qmc.scale(stats.qmc.Sobol(2, rng=0).random(16), [1, -2.5], [3, 2.5]):
        study.add({"x": x, "w": w}, {"y": lost if w > 0.7 else [0, x - w], "seconds": 3})
    with pytest.warns(ptr.StudyWarning) as caught:
        study.predict([{"x": 1.5}])
    assert any("crashed under conditions" in str(warning.message) for warning in caught)


def verified(study, result=None, n=0):
    found = study.verify(lambda p: result, n, design={"x": 2}, progress=False)
    return found.passes, found.unknown


def test_a_code_in_a_curve_counts():
    options = {"derived": {"peak": "max(heat)"}, "codes": {"heat": {-1: "broken"}}}
    assert verified(ptr.Study(X, W, {"peak": Below(3)}, **options), {"heat": [0, -1]}, 2) == (0, 0)


def test_codes_outlast_another_question():
    study = ptr.Study(X, W, {"stress": Below(3)}, codes={"stress": {-1: "broken"}})
    verified(study, {"stress": -1}, 2)
    function = {"m": lambda run: max(3 - run["stress"], -1)}
    assert verified(study.what_if(specs={"stress": None, "m": 0}, derived=function)) == (0, 0)
    options = {"derived": {"peak": "max(heat)"}, "codes": {"peak": {-1: "failed"}}}
    verified(study := ptr.Study(X, W, {"peak": Below(3)}, **options), {"heat": [-1, -1]}, 2)
    other = study.what_if(specs={"peak": None, "end": Below(3)}, derived={"end": "last(heat)"})
    assert verified(other) == (0, 2)


def test_a_spec_on_a_whole_curve_names_the_fix_and_its_runs_count_later(tmp_path):
    with pytest.raises(ptr.SimulationError, match=r"The last 3 runs failed.*max\(heat\)"):
        solved(heating, 3, {"heat": Below(3)}, path=tmp_path / "s.json")
    options = {"derived": {"peak": "max(heat)"}, "path": tmp_path / "s.json"}
    study = solved(heating, 3, {"peak": Below(3)}, **options)
    assert len(study.search_state().train_X) == study.to_dataframe()["peak"].count() == 3


def test_a_time_axis_adds_no_inputs():
    options = {"derived": {"y": "at(heat, time, 30)"}, "depends": {"heat": ["x", "load"]}}
    assert ptr.Study(X, W, {"y": 0}, **options).question.inputs_of("y") == ["x", "load"]


def test_a_name_may_be_a_keyword_or_a_sign():
    study = ptr.Study({"µ": (1.0, 3.0)}, W, {"m": 0}, derived={"m": "yield - 1e1 * µ"})
    study.add({"µ": 2, "load": 1, "strength": 1}, {"yield": 85})
    assert study.to_dataframe()["m"][0] == 65


def in_a_runs_file(path, formula):
    blank = ptr.Study({"T": (1.0, 3.0)}, W, {"m": 0}, derived={"m": formula})
    file = RunsFile(path, blank.question, Options())
    return ptr.Study.from_parts(blank.question, blank.settings, file, blank.device)


@pytest.mark.parametrize("text", ["[ERROR] diverged", "see log.json"])
def test_a_simulators_text_does_not_block_a_runs_file(text, tmp_path):
    results, study = iter([1.0, text, 2.0]), in_a_runs_file(tmp_path / "runs.csv", "3 - y")
    study.optimize(lambda p: {"y": next(results)}, 3, progress=False)
    assert list(study.to_dataframe()["m"].dropna()) == [2, 1]


@pytest.mark.parametrize(
    ("first", "later", "value"),
    [
        ("max(haet)", "max(heat)", 5),
        ("max(Heat)", "max(heat)", 5),
        ("max(heat)", "at(heat, t, 1)", 3),
        ("max(heat)", "max(v) - max(V)", 6),
    ],
)
def test_a_later_formula_finds_every_curve_in_a_runs_file(first, later, value, tmp_path):
    result = {"heat": [1, 5], "t": [0, 2], "V": [0, 1], "v": [0, 7]}
    with suppress(ptr.InputError):
        in_a_runs_file(tmp_path / "runs.csv", first).optimize(lambda p: result, 2, progress=False)
    assert set(in_a_runs_file(tmp_path / "runs.csv", later).to_dataframe()["m"]) == {value}
