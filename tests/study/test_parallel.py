import multiprocessing
import shutil
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import pytest

import botorch_ptr as ptr
from tests.support import beam, remote

KILLED = """
import os, sys
from tests.support import beam
study = beam.study(path=sys.argv[1])
study.ask()
def simulate(run):
    return os._exit(9) if len(study.trials) == 4 else beam.simulate(run)
study.optimize(simulate, 6, progress=False)
"""


def statuses(study):
    return [trial.status for trial in study.trials]


def test_the_budget_counts_earlier_and_failed_trials():
    study = beam.study(initial=100)
    study.fail(study.ask()[0])
    for budget in (5, 3, 5):
        study.optimize(beam.simulate, budget, progress=False)
    assert statuses(study) == ["failed"] + ["completed"] * 4


@pytest.mark.parametrize("own_executor", [False, True])
def test_workers_are_refilled_while_a_slow_run_goes_on(own_executor):
    study, started, others_done = beam.study(initial=100), [], threading.Event()

    def simulate(run):
        started.append(run)
        if run == study.trials[0].parameters:
            assert others_done.wait(60)
        elif len(started) == 6:
            others_done.set()
        return beam.simulate(run)

    with ThreadPoolExecutor(2) as pool:
        where = {"executor": pool} if own_executor else {"workers": 2}
        study.optimize(simulate, 6, progress=False, **where)
    assert statuses(study) == ["completed"] * 6


def test_a_crash_is_recorded_and_the_loop_goes_on():
    def simulate(run):
        if run["width"] > 6.5:
            subprocess.run(
                ["sh", "-c", "echo no mesh >&2; exit 3"], capture_output=True, check=True
            )
        return beam.simulate(run)

    table = beam.filled(12, simulate).to_dataframe()
    assert (table["status"] == "failed").tolist() == (table["width"] > 6.5).tolist()
    assert table["error"].dropna().str.contains("exit status 3.\nno mesh").all()


@pytest.mark.parametrize(
    "simulate, cause",
    [
        (lambda run: run["widht"], "KeyError: 'widht'"),
        (lambda run: {"sagg": 1.25}, "Did you mean 'sag'.*1.25"),
        (lambda run: None, "no value for any outcome"),
    ],
)
@pytest.mark.parametrize("budget, runs", [(100, 8), (3, 3)])
def test_stops_early_when_every_run_fails(simulate, cause, budget, runs):
    study = beam.study()
    with pytest.raises(ptr.SimulationError, match=cause):
        study.optimize(simulate, budget, progress=False)
    assert statuses(study) == ["failed"] * runs


def test_ctrl_c_leaves_a_trial_that_is_run_again():
    study = beam.study(initial=100)

    def interrupted(run):
        if len(study.trials) == 3:
            raise KeyboardInterrupt
        return beam.simulate(run)

    with pytest.raises(KeyboardInterrupt):
        study.optimize(interrupted, 5, progress=False)
    assert statuses(study) == ["completed", "completed", "pending"]
    study.optimize(beam.simulate, 5, progress=False)
    assert study.trials == beam.filled(5).trials


@pytest.mark.slow
def test_a_killed_process_leaves_its_own_trials_to_be_run_again(tmp_path, pytestconfig):
    path = tmp_path / "beam.json"
    subprocess.run([sys.executable, "-c", KILLED, path], cwd=pytestconfig.rootpath)
    study = ptr.Study.load(path)
    assert statuses(study) == ["pending", "completed", "completed", "pending"]
    study.optimize(beam.simulate, 6, progress=False)
    assert statuses(study) == ["pending"] + ["completed"] * 5


def test_two_loops_on_one_file_share_the_budget(tmp_path):
    runs = []

    def loop(_):
        study = beam.study(path=tmp_path / "beam.json", initial=100)
        study.optimize(
            lambda run: runs.append(time.sleep(0.02)) or beam.simulate(run), 10, progress=False
        )

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(loop, range(2)))
    assert statuses(ptr.Study.load(tmp_path / "beam.json")) == ["completed"] * len(runs)
    assert len(runs) == 10


@pytest.mark.parametrize("is_terminal", [False, True])
def test_progress_shows_the_best_design_and_its_interval(capsys, monkeypatch, is_terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    study = beam.study(initial=40)
    study.optimize(beam.simulate, 40)
    shown = capsys.readouterr().err
    assert ("\r" in shown) == is_terminal and (is_terminal or len(shown.splitlines()) == 5)
    last = shown.strip().splitlines()[-1]
    assert "40/40" in last and str(study.recommend()) in last


def test_a_process_pool_that_breaks_loses_nothing(tmp_path):
    study, context = beam.study(initial=100), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context) as pool:
        study.optimize(remote.simulate, 3, executor=pool, progress=False)
        with pytest.raises(ptr.SimulationError, match="new executor"):
            study.optimize(partial(remote.die_once, tmp_path), 6, executor=pool, progress=False)
    assert statuses(study)[:4] == ["completed"] * 3 + ["pending"]
    study.optimize(beam.simulate, 6, progress=False)
    assert statuses(study) == ["completed"] * 6


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("ngspice") is None, reason="ngspice is not installed.")
def test_the_amplifier_reaches_a_good_yield_after_a_kill(pytestconfig, monkeypatch):
    from benchmarks.amplifier.__main__ import run
    from benchmarks.runner import Job, Options

    monkeypatch.chdir(Path(pytestconfig.rootpath))
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    result = run(Job("Amplifier", "Default", seed=0), Options())
    assert result["runs"] == [100] and result["true yield"][0] >= 0.85
    # The workers' timing changes the runs, so a 95% interval must miss now and then. The benchmark
    # counts how often. This catches a miss by more than its own width.
    (lower,), (truth,), (upper,) = result["lower"], result["true yield"], result["upper"]
    assert 2 * lower - upper < truth < 2 * upper - lower and upper - lower < 0.3
