"""Cheap and costly versions of a simulator, and what runs cost."""

import json
import sys
import time

import numpy as np
import pytest
import torch
from botorch.acquisition.cost_aware import InverseCostWeightedUtility
from botorch.models import SingleTaskMultiFidelityGP
from botorch.models.cost import AffineFidelityCostModel
from click.testing import CliRunner
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.cli import main
from botorch_ptr.sheets.sheet import Options
from botorch_ptr.storage.spreadsheet import RunsFile

QUESTION = {"x": (0.0, 1.0)}, {"w": stats.norm(0, 0.3)}, {"y": 0.5}
MESH = {"mesh": ptr.Fidelity({"coarse": 1, "fine": 10})}


def simulate(p):
    """The coarse mesh is far too hopeful, and has its peak elsewhere."""
    return np.sin(3 * p["x"]) + p["w"] + (p["mesh"] == "coarse") * (0.2 + 0.5 * p["x"])


def truth(x):
    return stats.norm.cdf(np.sin(3 * x) - 0.5, scale=0.3)


def solved(spend, goal=None, **options):
    study = ptr.Study(*QUESTION, goal, **{"fidelity": MESH} | options)
    study.optimize(simulate, spend=spend, progress=False)
    return study


@pytest.mark.slow
@pytest.mark.parametrize("goal", [None, ptr.FindDesignSpace(0.8), ptr.MinimizeCost("x", 0.8)])
def test_answers_are_about_the_top_fidelity(goal):
    study = solved(100, goal)
    answer, counts = study.recommend(), study.to_dataframe()["mesh"].value_counts()
    assert answer.probability == pytest.approx(truth(answer.design["x"]), abs=0.02)
    assert truth(answer.design["x"]) == pytest.approx(
        0.95 if answer.cost is None else 0.82, abs=0.02
    )
    assert 90 < study.spent == counts["coarse"] + 10 * counts["fine"] <= 100
    assert counts["coarse"] > 6 and counts["fine"] >= 5


def test_the_doubt_about_the_difference_is_in_the_interval():
    study = ptr.Study(*QUESTION, fidelity=MESH)
    rng = np.random.default_rng(0)
    for x, w, mesh in zip(rng.random(30), rng.normal(0, 0.3, 30), ["coarse"] * 30, strict=True):
        study.add(run := {"x": x, "w": w, "mesh": mesh}, simulate(run))
    with pytest.raises(ptr.InputError, match="no run yet at the top fidelity"):
        study.recommend()
    for x, w in [(0.0, 0.0), (0.05, 0.3), (0.1, -0.3)]:
        study.add(run := {"x": x, "w": w, "mesh": "fine"}, simulate(run))
    with pytest.warns(ptr.StudyWarning, match=r"Only 3 run\(s\) are at the top"):
        near, far = study.predict([{"x": 0.07}, {"x": 0.85}]).to_dict("records")
    assert far["upper"] - far["lower"] > 3 * (near["upper"] - near["lower"])


@pytest.mark.slow
def test_verification_and_the_report_use_the_top_fidelity(tmp_path):
    study = solved(70)
    study.verify(simulate, 5, progress=False)
    assert {trial.parameters["mesh"] for trial in study.trials[-5:]} == {"fine"}
    assert study.spent <= 70 and "mesh" not in {*study.variable_importance()["variable"]}
    assert study.ask(conditions={"mesh": "coarse"})[0].parameters["mesh"] == "coarse"
    ptr.write_report(study, tmp_path / "report.html")
    assert "coarse or fine. All results are about fine" in (tmp_path / "report.html").read_text()


@pytest.mark.slow
def test_a_resumed_study_and_a_batch_go_on_as_single_runs_do(tmp_path):
    solved(45, path=tmp_path / "study.json")
    (resumed := ptr.Study.load(tmp_path / "study.json")).optimize(
        simulate, spend=60, progress=False
    )
    assert resumed.trials == (unbroken := solved(60)).trials
    assert resumed.ask(3) == [unbroken.ask()[0] for _ in range(3)]
    with pytest.raises(ptr.InputError, match="fidelities of 'mesh'"):
        ptr.Study(
            *QUESTION, path=tmp_path / "study.json", fidelity={"mesh": {"fine": 1, "coarse": 2}}
        )


def test_measured_costs_replace_the_first_guess():
    def timed(p):
        return {"y": simulate(p), "seconds": 0.5 if p["mesh"] == "fine" else 0.6}

    study = ptr.Study(*QUESTION, fidelity=MESH, run_cost="seconds")
    study.optimize(timed, 9, progress=False)
    study.optimize(timed, spend=10, progress=False)
    runs = study.to_dataframe()
    assert 9.4 < study.spent == pytest.approx(runs["seconds"].sum()) and study.spent <= 10
    assert set(runs["mesh"][9:]) == {"fine"}


def test_a_formula_as_the_run_cost_steers_the_runs():
    def mean_w(**options):
        study = ptr.Study({"x": (0, 1)}, {"w": (-1, 1)}, {"y": 0.5}, **options)
        study.optimize(lambda p: np.sin(3 * p["x"]) - p["w"] ** 2, 12, progress=False)
        return study.to_dataframe()["w"][6:].mean()

    assert mean_w(run_cost="exp(3 * w)") < -0.1 < 0.1 < mean_w(run_cost="exp(-3 * w)")


def test_three_numeric_fidelities_are_each_started():
    study = ptr.Study(*QUESTION, fidelity={"n": {10: 1, 20: 4, 80: 64}}, run_cost="n^2")
    runs = [trial.parameters for trial in study.ask(12)]
    assert [run["n"] for run in runs] == [10] * 6 + [20] * 3 + [80] * 3
    assert runs[-1] == runs[2] | {"n": 80} and study.spent == 600 + 1200 + 19_200


@pytest.mark.parametrize(
    "options, message",
    [
        ({"fidelity": {"m": {"fine": 20, "coarse": 1}}}, "List the cheapest first"),
        ({"fidelity": {"m": {"only": 1}}}, "at least two values"),
        ({"fidelity": {"w": MESH["mesh"]}}, "'w' names two"),
        ({"fidelity": MESH, "limits": {"mesh": ["fine"]}}, "not a variable of the environment"),
        ({"run_cost": 3}, "an outcome's name or a formula"),
        ({"run_cost": "x - 2"}, "must be positive"),
        ({"run_cost": "yy"}, "'yy', which is no variable"),
    ],
)
def test_bad_arguments_name_their_cause(options, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.Study(*QUESTION, **options).optimize(lambda p: {"y": p["w"]}, spend=9, progress=False)


@pytest.mark.slow
def test_the_command_line_spends_a_budget(tmp_path):
    script = "import json, sys; p = json.load(sys.stdin); "
    script += "print(json.dumps({'y': p['x'] + p['w'], 's': p['n']}))"
    (tmp_path / "problem.toml").write_text(
        'run_cost = "s"\ndesign.x = { min = 0, max = 1 }\nenvironment.w = { min = 0, max = 1 }\n'
        "specs.y = { above = 1.2 }\nfidelity.n = { values = [1, 8], costs = [1, 2] }\n"
        f"simulator.command = {json.dumps([sys.executable, '-c', script])}"
    )
    words = ["run", tmp_path / "problem.toml", tmp_path / "runs.csv", "--spend", 55, "--json"]
    result = CliRunner().invoke(main, list(map(str, words)), catch_exceptions=False)
    assert json.loads(result.stdout)["probability"] == pytest.approx(0.8, abs=0.02)
    assert 47 < np.genfromtxt(tmp_path / "runs.csv", delimiter=",", names=True)["s"].sum() <= 55


@pytest.mark.parametrize("result", [None, "diverged"])
def test_a_runs_file_keeps_the_cost_of_a_run_without_a_result(result, tmp_path):
    options = {"derived": {"z": "2 * y"}, "run_cost": "hours"} if result else {"run_cost": "hours"}
    blank = ptr.Study(*QUESTION[:2], {"z" if result else "y": 0}, **options)
    file = RunsFile(tmp_path / "runs.csv", blank.question, Options())
    study = ptr.Study.from_parts(blank.question, blank.settings, file, blank.device)
    results = iter([1.0, result, 2.0, 3.0])
    study.optimize(lambda p: {"y": next(results), "hours": 0.1}, spend=0.35, progress=False)
    assert list(study.to_dataframe()["status"]) == ["completed", "failed", "completed"]
    assert study.spent == pytest.approx(0.3)


def test_a_plain_loop_works_with_botorchs_model_and_cost_utility():
    X = torch.rand(24, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X[:, 2] = torch.tensor([0.5, 1.0]).repeat(12)
    model = SingleTaskMultiFidelityGP(X, X[:, :1].sin() + X[:, 1:2] * X[:, 2:], data_fidelities=[2])
    environment, bounds = (
        ptr.Environment(torch.linspace(0, 1, 16).double()),
        torch.tensor([[0.0], [1.0]]),
    )

    def fidelities(fixed_cost):
        utility = InverseCostWeightedUtility(AffineFidelityCostModel({2: 1.0}, fixed_cost))
        options = {"fidelity": {2: [0.5, 1.0]}, "run_cost": utility, "q": 2, "seed": 0}
        return ptr.suggest(model, environment, 1.2, bounds, **options)[:, 2].tolist()

    assert fidelities(100.0) == [1, 1] and fidelities(-0.49) == [0.5, 0.5]
    rows = torch.cartesian_prod(X[:1, 0], environment.points[:, 0], X[1:2, 2])
    top = model.posterior(rows)
    expected = torch.special.ndtr((top.mean - 1.2) / top.variance.sqrt()).mean().item()
    measure = ptr.PTRMeasure(model, environment.at_fidelity({-1: 1.0}), 1.2)
    assert measure(X[:1, :1]).mean.item() == pytest.approx(expected, abs=1e-6)
    with pytest.raises(ptr.InputError, match="Say what runs cost"):
        ptr.suggest(model, environment, 1.2, bounds, fidelity={2: [0.5, 1.0]})


def curves(p):
    return {"trace": np.linspace(0, 1, 5) * (simulate(p) + 2)}


@pytest.mark.slow
def test_workers_share_one_spend_on_curves(tmp_path):
    options = {"fidelity": MESH, "derived": {"y": "last(trace) - 2"}, "path": tmp_path / "s.json"}
    study = ptr.Study(*QUESTION, **options)
    study.optimize(curves, spend=100, workers=3, progress=False)
    stored = ptr.Study.load(tmp_path / "s.json")
    answer, runs = stored.recommend(), stored.to_dataframe()
    assert 80 < runs["mesh"].map({"coarse": 1, "fine": 10}).sum() == stored.spent <= 100
    assert set(runs["status"]) == {"completed"} and not runs.duplicated(["x", "w", "mesh"]).any()
    assert answer.probability == pytest.approx(truth(answer.design["x"]), abs=0.03)


def test_cheap_runs_confirm_nothing():
    study, fallback = ptr.Study(*QUESTION, fidelity=MESH), {"y": 1, "mesh": "coarse"}
    found = study.verify(lambda p: fallback, 6, design={"x": 0.5}, alpha=0.5, progress=False)
    assert (found.passes, found.unknown, found.confirmed) == (0, 6, False)


def test_nothing_is_assumed_about_a_cost_until_a_run_reports_it():
    results = iter([None, *({"y": i, "hours": 0.1} for i in range(9))])
    (study := ptr.Study(*QUESTION, run_cost="hours")).optimize(
        lambda p: next(results), spend=0.55, progress=False
    )
    assert len(study.trials) == 5

    def slowly(p):
        time.sleep(0.2)
        return {"y": p["w"], "seconds": 600}

    study = ptr.Study(*QUESTION, run_cost="seconds")
    study.optimize(slowly, spend=1300, workers=6, progress=False)
    assert study.spent == pytest.approx(1200)
