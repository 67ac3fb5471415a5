import importlib
import json
import shutil
import subprocess
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from benchmarks import changes, physical
from benchmarks.problems import opamp, opamp_circuit
from benchmarks.runner import Job, Options, Table, read_results, run_jobs
from botorch_ptr import Study
from botorch_ptr.cli.problem_file import read_problem

NEEDS_NGSPICE = pytest.mark.skipif(not shutil.which("ngspice"), reason="ngspice is not installed.")
NEEDS_PYSTRA = pytest.mark.skipif(not find_spec("pystra"), reason="Pystra is not installed.")


def invoke(module, *arguments):
    main = importlib.import_module(f"benchmarks.{module}").main
    result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    return result.output


@pytest.mark.slow
@pytest.mark.parametrize(
    "module, expected",
    [
        ("paper.__main__", "| Pmax-BQO-TS |"),
        ("reliability", "| Four-branch | Default |"),
        ("failures", "| Narrow |"),
        ("outcomes", "| Varying scatter |"),
        ("sums", "| Four regions |"),
        ("stops", "| RP22 |"),
        ("lookahead", "| Sparse 5+5 |"),
        pytest.param("stock.__main__", "| qKG aimed |", marks=NEEDS_NGSPICE),
        ("variables", "| Waves 100, 12 runs |"),
        ("physical", "best: the geometric mean"),
        ("derived", "| Space-filling |"),
        ("fidelities", "| Misleading |"),
        ("ranges", "| Mould 6+2, 12 runs |"),
        ("importance", "| Blind |"),
        ("battery", "| SPM and DFN |"),
        pytest.param("peers", "| RP107 | 20 |", marks=NEEDS_PYSTRA),
        pytest.param("opamp", "Median true yield", marks=NEEDS_NGSPICE),
        pytest.param("amplifier.__main__", "Median true yield", marks=NEEDS_NGSPICE),
    ],
)
def test_quick_mode_prints_the_tables(module, expected, tmp_path):
    assert expected in invoke(module, "--quick", "--workers", 1, "--out", tmp_path)


@NEEDS_NGSPICE
def test_the_op_amps_problem_file_states_the_benchmarks_problem():
    stated = read_problem(Path(opamp.__file__).with_suffix(".toml"))
    noise = dict.fromkeys(opamp.SPECS, 0.0)
    study = Study(opamp.DESIGN, opamp.ENVIRONMENT, opamp.SPECS, noise=noise)
    assert stated.question.designs.variables == study.question.designs.variables
    assert replace(stated.question, designs=study.question.designs, units={}) == study.question
    run = study.ask()[0].parameters
    printed = subprocess.check_output(
        stated.command, input=json.dumps(run), text=True, cwd=stated.path.parent
    )
    assert json.loads(printed) == opamp_circuit.simulate(run)


def test_the_nickel_replay_runs_on_a_table_of_that_shape(tmp_path):
    cells = pd.MultiIndex.from_product([range(7), range(6)], names=["ligand", "substrate"])
    table = cells.to_frame(index=False).astype(str).radd("n")
    table.columns = ["ligand_name", "electrophile_id"]
    table["yield"] = np.random.default_rng(0).uniform(0, 100, len(table))
    table.to_csv(path := tmp_path / "made-up.csv")
    assert "| Study |" in invoke("nickel", path, "--quick", "--workers", 1, "--out", tmp_path)


@pytest.mark.slow
def test_the_qsi_problems_run_from_initial_designs(tmp_path):
    rng = np.random.default_rng(0)
    for name, columns, reach in [
        ("branin_mod", "x w", [10, 15]),
        ("hart4", "x1 x2 w1 w2", [1] * 4),
    ]:
        starts = pd.DataFrame(rng.random((12, len(reach))) * reach, columns=columns.split())
        starts.assign(run=1).to_csv(tmp_path / f"{name}_initial.csv", index=False)
    assert "| hart4 |" in invoke("qsi", tmp_path, "--quick", "--workers", 1, "--out", tmp_path)


@pytest.mark.slow
def test_the_speed_races_agree_with_stock():
    printed = invoke("speed.__main__", "--quick")
    assert "against qKG" in printed and "| Designs 9, specs 1, runs 12 |" in printed


@pytest.mark.slow
def test_a_wait_is_timed_against_a_checkout(pytestconfig, tmp_path):
    options = "--quick", "--workers", 1, "--only", "`predict`, 1,000 designs", "--out", tmp_path
    invoke("answers", pytestconfig.rootpath, *options)
    (row,) = read_results(tmp_path / "answers.jsonl").to_dict("records")
    assert 0.2 < row["Now MB"] / row["Release MB"] < 5


@pytest.mark.slow
@pytest.mark.parametrize("device", ["cpu", "simulated"])
def test_the_gpu_command_needs_no_optional_package(device, tmp_path, monkeypatch):
    for name in ("openpyxl", "pytest", "ax", "distributed", "jupytext", "hypothesis"):
        (tmp_path / f"{name}.py").write_text("raise ImportError")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    printed = invoke("gpu", "--quick", "--device", device, "--out", tmp_path / "gpu.json")
    assert "| A whole study |" in printed and "tutorials: 1 done, 0 failed" in printed
    assert printed == invoke("gpu", "--show", "--out", tmp_path / "gpu.json")


def made_up_errors(method, factor):
    rows = [(runs, seed, factor * (1 + seed) / runs) for runs in (10, 20, 40) for seed in range(3)]
    table = pd.DataFrame(rows, columns=["runs", "seed", "error"])
    return table.assign(problem="Wing 3+7", method=method, covered=1.0)


def test_errors_that_fall_as_one_over_the_runs_give_their_ratio(tmp_path, capsys):
    parts = made_up_errors("Now, best", 0.6), made_up_errors("Release, best", 1)
    physical.show(pd.concat(parts, ignore_index=True), tmp_path)
    assert "ratios is 0.60 (0.60 to 0.60)" in capsys.readouterr().out


def test_changes_are_paired_by_seed():
    table = changes.paired_changes(made_up_errors("m", 3), made_up_errors("m", 1), "error")
    assert table.loc["m: Wing 3+7", "at the end"] == f"0.1000 ± {0.05 / 3**0.5:.4f}"


def test_the_command_lines_own_time_is_measured():
    assert "seconds added to a run" in invoke("command_line", "--quick")


def seed_as_a_curve(job, options):
    return {"runs": [1], "value": [job.seed]}


def test_the_runner_resumes_after_a_kill(tmp_path):
    table, file = Table("t", [("p", "m", 3)], seed_as_a_curve, print), tmp_path / "t.jsonl"
    kept = json.dumps(vars(Job("p", "m", 1)) | {"runs": [1], "value": [77]})
    file.write_text(kept + '\n{"problem": "p", "met')
    run_jobs(table, table.jobs(None), Options(), file, workers=1)
    assert read_results(file).sort_values("seed")["value"].tolist() == [0, 77, 2]
