"""Every finished result ends up in the runs file once, whatever happens to the file or the run."""

import csv
import io
import json
import multiprocessing
import os
import random
import signal
import sys
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import botorch_ptr as ptr
from botorch_ptr.cli.signals import interruptible
from botorch_ptr.study.settings import Settings
from tests.support import remote
from tests.support.sheets import PROBLEM, open_runs, rows_of
from tests.support.waiting import until

# It finishes only while the gate is open, and only for the process that started it.
SIMULATOR = """
import fcntl, json, os, random, time
parent, serial = os.getppid(), random.randrange(10**11, 10**12)
time.sleep(0.05 * random.random())
fcntl.flock(gate := open("gate"), fcntl.LOCK_SH)
if parent == os.getppid() and os.path.exists(f"{parent}.alive"):
    open("finished", "a").write(f"{serial}\\n")
    print(json.dumps({"y": serial}), flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "runs.csv"


def study_in(path):
    storage, _ = open_runs(path)
    question = ptr.Study({"x": (0, 100)}, {"w": (0, 100)}, {"y": 0.5}).question
    return ptr.Study.from_parts(question, Settings(initial=1000), storage, "cpu")


def resave(path, change):
    header, *rows = csv.reader(io.StringIO(path.read_text()))
    rows = change([dict(zip(header, row, strict=False)) for row in rows])
    writer = csv.DictWriter(
        text := io.StringIO(), list({k: 0 for row in rows for k in row}) or header
    )
    writer.writeheader()
    writer.writerows(rows)
    path.with_suffix(".new").write_text(text.getvalue())
    os.replace(path.with_suffix(".new"), path)


def shown(digits):
    return lambda rows: [row | {n: f"{float(row[n]):.{digits}f}" for n in "xw"} for row in rows]


EDITS = {
    "rounded": shown(2),
    "whole numbers": shown(0),
    "sorted": lambda rows: sorted(rows, key=lambda row: float(row["w"])),
    "a note": lambda rows: [row | {"note": "checked"} for row in rows],
    "no markers": lambda rows: [row | {"run_marker": ""} for row in shown(3)(rows)],
    "the row removed": lambda rows: [row for row in rows if row["y"]],
}


@pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")
@pytest.mark.parametrize("edit", EDITS)
def test_a_result_finds_its_row_after_an_edit(path, edit):
    asked = []

    def simulate(run):
        asked.append(run)
        resave(path, EDITS[edit])
        return len(asked)

    study_in(path).optimize(simulate, 4, progress=False)
    rows = sorted(rows_of(open_runs(path)[0]), key=lambda row: row[-1])
    assert [row[2:] for row in rows] == [(1,), (2,), (3,), (4,)]
    assert rows[-1] == (*asked[-1].values(), 4)


@pytest.mark.parametrize("change", [{"y": "7"}, {"x": "99", "w": "1"}])
def test_a_row_that_someone_finished_or_changed_meanwhile_is_kept_beside_the_result(path, change):
    def simulate(run):
        if len(path.read_text().splitlines()) == 2:
            resave(path, lambda rows: [rows[0] | change])
        return 1.0

    study_in(path).optimize(simulate, 1, progress=False)
    theirs, ours = open_runs(path)[0].trials
    assert (theirs.parameters | theirs.outcomes).items() >= {
        n: float(v) for n, v in change.items()
    }.items()
    assert ours.outcomes == {"y": 1} and ours.parameters["x"] != 99


def test_results_come_back_after_an_older_copy_is_saved_over_them(path):
    copies = []
    study_in(path).optimize(
        lambda _: copies.append(path.read_bytes()) or len(copies), 4, progress=False
    )
    whole = rows_of(open_runs(path)[0])
    path.write_bytes(copies[1])
    assert "3 result(s) are put back" in open_runs(path)[1]
    assert len(study_in(path).trials) == 4 and rows_of(open_runs(path)[0]) == whole


def test_a_row_that_someone_removes_stays_removed(path):
    (study := study_in(path)).optimize(lambda _: 1.0, 3, progress=False)
    resave(path, lambda rows: rows[1:])
    with pytest.warns(ptr.StudyWarning, match="1 finished run.*If that was a slip"):
        assert len(study.trials) == 2


@pytest.mark.parametrize("obstacle", ["open", "half-typed"])
def test_a_run_waits_for_a_person_and_says_so(path, obstacle):
    marker, mended = path.with_name("~$runs.csv"), []

    def mend():
        mended.append(
            marker.unlink() if obstacle == "open" else path.write_text(path.read_text() + "9,7\n")
        )

    def simulate(run):
        if not mended:
            marker.touch() if obstacle == "open" else path.write_text(path.read_text() + "40,")
            threading.Timer(0.5, mend).start()
        return 2.0

    with pytest.warns(ptr.StudyWarning, match="(spreadsheet|row 3).*This waits"):
        study_in(path).optimize(simulate, 3, progress=False)
    assert [row[2] for row in rows_of(open_runs(path)[0])] == [2, 2 if obstacle == "open" else 7, 2]


def test_results_outlast_a_spreadsheet_that_stays_open_under_another_name(path, monkeypatch):
    monkeypatch.setattr("botorch_ptr.execution.loop.WAIT_SECONDS", 0.1)
    path.with_name("link.csv").symlink_to(path)
    marker, all_started = path.with_name(".~lock.link.csv#"), threading.Barrier(3)

    def simulate(run):
        all_started.wait(60)
        marker.touch()
        return run["x"]

    with pytest.warns(ptr.StudyWarning), pytest.raises(PermissionError, match="open in a spread"):
        study_in(path).optimize(simulate, 6, workers=3, progress=False)
    before = path.read_bytes()
    assert [trial.status for trial in study_in(path).trials] == ["completed"] * 3
    assert path.read_bytes() == before
    marker.unlink()
    study_in(path).optimize(pytest.fail, 3, progress=False)
    assert [y == x for x, _, y in rows_of(open_runs(path)[0])] == [True] * 3


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
def test_long_outcomes_are_kept_beside_the_file(path, suffix):
    trace, log = np.linspace(25, 40, 2000), "two\n lines"
    result = {"y": 1, "trace": trace, "log": log, "pair": [1, 2]}
    study_in(path.with_suffix(suffix)).optimize(lambda _: result, 1, progress=False)
    header, row = open_runs(path.with_suffix(suffix))[0]._state.table.sheet.rows
    cells = dict(zip(header, row, strict=True))
    assert json.loads((path.parent / cells["trace"]).read_text()) == trace.tolist()
    assert (path.parent / cells["log"]).read_text() == log and cells["pair"] == "[1, 2]"


def test_an_unexpected_error_does_not_read_as_refuted(cli, monkeypatch):
    Path("p.toml").write_text(f"{PROBLEM}simulator.command = {json.dumps([sys.executable])}")
    for error, message in [(MemoryError, "not enough memory"), (ZeroDivisionError, "unexpectedly")]:

        def verify(*_, error=error, **__):
            raise error

        monkeypatch.setattr(ptr.Study, "verify", verify)
        assert message in cli("verify p.toml runs.csv -n 3", code=5).stderr


def test_an_interrupt_inside_a_finalizer_still_ends_the_command():
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), interruptible():
        Interrupted()
        until(lambda: False, seconds=30)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Sends POSIX signals.")
@pytest.mark.filterwarnings("ignore::botorch_ptr.StudyWarning")
def test_hundreds_of_random_mishaps_lose_and_double_no_result(path, monkeypatch, pytestconfig):
    import fcntl

    monkeypatch.setenv("PYTHONPATH", str(pytestconfig.rootpath))
    folder, rng, context = path.parent, random.Random(0), multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["botorch_ptr.cli.commands"])
    command = json.dumps([sys.executable, "-S", "-c", SIMULATOR])
    (folder / "p.toml").write_text(
        f"{PROBLEM}settings.initial = 100000\nsimulator.command = {command}"
    )
    (folder / "gate").touch(), (folder / "finished").touch(), path.write_text("x,w,y\n")
    (folder / "other").mkdir()
    (folder / "other" / "link.csv").symlink_to(path)
    marker, writers = folder / "~$runs.csv", {path: None, folder / "other" / "link.csv": None}

    def finished():
        return (folder / "finished").read_text().split()

    def all_on_disk():
        text = ""
        for file in [*(folder / ".runs.csv.work").glob("r*.json"), path]:
            text += file.read_text()
        return all(serial in text for serial in finished()[-8:])

    @contextmanager
    def gate_closed():
        with (folder / "gate").open() as gate:
            fcntl.flock(gate, fcntl.LOCK_EX)
            yield

    def start(name):
        arguments = ["run", str(folder / "p.toml"), str(name), "--budget=100000", "--workers=2"]
        with gate_closed():
            started = context.Event()
            writers[name] = context.Process(target=remote.command_line, args=(arguments, started))
            writers[name].start()
            assert started.wait(90)
            (folder / f"{writers[name].pid}.alive").touch()

    def stop(name, how):
        with gate_closed():
            until(lambda: not_vanishing(all_on_disk))
            os.kill(writers[name].pid, how)
            writers[name].join(60)
            # Code 3 is a start that was refused, since the spreadsheet was open.
            assert writers[name].exitcode in (-how, 130, 3)
            (folder / f"{writers[name].pid}.alive").unlink()
        writers[name] = None

    try:
        for _ in range(300):
            name, action = rng.choice(list(writers)), rng.random()
            if writers[name] is None or not writers[name].is_alive():
                assert writers[name] is None or writers[name].exitcode == 3
                start(name)
            elif action < 0.15:
                stop(
                    name,
                    rng.choice([signal.SIGKILL, signal.SIGKILL, signal.SIGINT, signal.SIGTERM]),
                )
            elif action < 0.5:
                marker.touch()
                time.sleep(0.1 * rng.random())
                resave(path, EDITS[rng.choice(["rounded", "sorted", "a note"])])
                marker.unlink()
            time.sleep(0.15 * rng.random())
        until(lambda: len(finished()) > 100)
    finally:
        for name in [name for name, writer in writers.items() if writer and writer.is_alive()]:
            stop(name, signal.SIGKILL)
    assert study_in(path).trials
    stored = [row["y"] for row in csv.DictReader(io.StringIO(path.read_text())) if row["y"]]
    assert sorted(stored) == sorted(finished())


def not_vanishing(look):
    try:
        return look()
    except FileNotFoundError:  # It was merged meanwhile.
        return False
