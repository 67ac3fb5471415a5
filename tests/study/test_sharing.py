"""One study file for several machines, processes and threads."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from filelock import FileLock

import botorch_ptr as ptr
from botorch_ptr import files
from botorch_ptr.execution import leases
from botorch_ptr.files import replace_file
from botorch_ptr.storage import locks
from botorch_ptr.storage.inbox import Inbox, Result
from tests.support import beam
from tests.support.waiting import until

HOST = """
import platform, sys, time
from botorch_ptr.execution import leases
from tests.support import beam
path, name, seconds = sys.argv[1:]
platform.node = lambda: name
leases.RENEW_SECONDS, leases.EXPIRE_SECONDS = 0.1, 30
def simulate(run):
    print(run["width"], flush=True)
    time.sleep(float(seconds))
    return beam.simulate(run)
study = beam.study(path=path, initial=100)
print("ready", flush=True)
sys.stdin.readline()
study.optimize(simulate, 12, progress=False)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "beam.json"


@pytest.fixture
def hosts(path, pytestconfig):
    started = []

    def start(names, seconds):
        options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        for name in names:
            command = [sys.executable, "-c", HOST, path, name, str(seconds)]
            started.append(subprocess.Popen(command, cwd=pytestconfig.rootpath, **options))
        assert all(host.stdout.readline() == "ready\n" for host in started)
        for host in started:
            print(file=host.stdin, flush=True)
        return started

    yield start
    for host in started:
        host.kill()
        host.wait()


def statuses(study):
    return [trial.status for trial in study.trials]


@pytest.mark.slow
def test_two_machines_make_each_run_once(hosts, path):
    made = [host.stdout.read().split() for host in hosts(["north", "south"], 0.3)]
    assert all(made) and len(made[0] + made[1]) == len({*made[0], *made[1]}) == 12
    assert statuses(ptr.Study.load(path)) == ["completed"] * 12


@pytest.mark.slow
def test_another_machines_run_is_left_alone_until_its_lease_expires(hosts, path, monkeypatch):
    (host,) = hosts(["north"], 600)
    theirs, ours = float(host.stdout.readline()), []

    def simulate(run):
        ours.append(run["width"])
        return beam.simulate(run)

    study = ptr.Study.load(path)
    study.optimize(simulate, 4, progress=False)
    assert theirs not in ours and statuses(study) == ["pending"] + ["completed"] * 3
    host.kill()
    monkeypatch.setattr(leases, "EXPIRE_SECONDS", 2)
    study.optimize(simulate, 4, progress=False)
    assert ours[3:] == [theirs] and statuses(study) == ["completed"] * 4


def test_a_lease_outlives_a_change_of_the_clock(tmp_path, monkeypatch):
    with leases.Lease(tmp_path) as theirs, leases.Lease(tmp_path) as ours:
        leases._held.pop(theirs.name)
        monkeypatch.setattr("psutil.Process.create_time", lambda _: 0.0)
        assert ours.holder_of(theirs.new_mark()) is not leases.Holder.GONE


def test_tell_returns_while_another_study_chooses(path):
    choosing, told = threading.Event(), threading.Event()

    class Slow(ptr.Strategy):
        def suggest(self, search):
            choosing.set()
            assert told.wait(60)
            return search.bounds.mean(dim=0)

    (trial,) = (first := beam.filled(6, path=path, strategy=ptr.BPTUCB())).ask()
    slow = ptr.Study.load(path, strategy=Slow())
    with ThreadPoolExecutor(1) as thread:
        asked = thread.submit(slow.ask)
        assert choosing.wait(60)
        first.tell(trial, beam.simulate(trial.parameters))
        slow.add({"width": 3, "load": 9}, {"sag": 3, "mass": 4})
        told.set()
        assert asked.result()[0].id == 8


def test_a_lock_that_is_never_freed_ends_in_advice_and_costs_no_result(path, monkeypatch):
    monkeypatch.setattr(locks, "QUIET_SECONDS", 0.05)
    monkeypatch.setattr(locks, "LIMIT_SECONDS", 0.1)
    study, lock = beam.study(path=path, initial=100), FileLock(f"{path}.lock")

    def simulate(run):
        lock.acquire()
        return {"sag": 1.25, "mass": 2}

    with (
        pytest.warns(ptr.StudyWarning, match="has locked"),
        pytest.raises(TimeoutError, match=r"has died.*delete .*beam.json.lock"),
    ):
        study.optimize(simulate, 3, progress=False)
    lock.release()
    assert [trial.outcomes["sag"] for trial in ptr.Study.load(path).trials] == [1.25]


def test_a_result_reaches_the_disk_while_the_next_run_is_being_chosen(path):
    choosing = threading.Event()

    class Waits(ptr.Strategy):
        def suggest(self, search):
            if len(search.pending):
                choosing.set()
                until(
                    lambda: any(b"1.2345" in f.read_bytes() for f in path.parent.rglob("r*.json"))
                )
            return search.bounds[0] + 0.1 * len(search.pending)

    study = beam.filled(6, path=path, strategy=Waits())
    study.optimize(lambda _: choosing.wait(60) and {"sag": 1.2345}, 8, workers=2, progress=False)
    assert statuses(study) == ["completed"] * 8


def test_a_result_is_stored_once_if_its_writer_dies_after_storing_it(path, monkeypatch):
    def die(self, results):
        if results:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Inbox, "remove", die)
        beam.filled(3, path=path)
    assert list(path.parent.rglob("r*.json"))
    assert statuses(ptr.Study.load(path)) == ["completed", "pending"] and not list(
        path.parent.rglob("r*.json")
    )


@pytest.mark.parametrize("link", [os.symlink, os.link])
def test_a_file_has_one_lock_and_one_content_under_all_names(path, link):
    path.write_bytes(b"old")
    (other := path.parent / "elsewhere").mkdir()
    link(path, other / "link.json")
    assert files.canonical(other / "link.json") == files.canonical(path)
    files.replace_file(files.canonical(path), b"new")
    assert path.read_bytes() == (other / "link.json").read_bytes() == b"new"


@pytest.mark.skipif(sys.platform == "win32", reason="Needs fcntl.")
def test_macos_is_asked_to_flush_the_drive(path, monkeypatch):
    asked = []
    monkeypatch.setattr(sys, "platform", "darwin")
    monkeypatch.setattr("fcntl.F_FULLFSYNC", 51, raising=False)
    monkeypatch.setattr("fcntl.fcntl", lambda _, request: asked.append(request))
    files.replace_file(path, b"new")
    assert asked == [51, 51]  # The file, and its folder.


def test_a_call_waits_for_the_runs_that_an_interrupted_one_left_going(path):
    calls, started, finish = [], threading.Event(), threading.Event()

    def simulate(run):
        calls.append(run)
        if len(calls) == 1:
            started.set()
            finish.wait(60)
        elif len(calls) == 2:
            started.wait(60)
            raise KeyboardInterrupt
        return beam.simulate(run)

    study = beam.study(path=path, initial=100)
    with pytest.raises(KeyboardInterrupt):
        study.optimize(simulate, 3, workers=2, progress=False)
    with pytest.warns(ptr.StudyWarning, match="still running") as caught:
        threading.Thread(target=lambda: (until(lambda: len(caught)), finish.set())).start()
        study.optimize(simulate, 3, progress=False)
    assert calls.count(calls[0]) == 1
    assert [trial.status for trial in study.trials] == ["completed"] * 3


def test_a_new_file_does_not_inherit_the_results_of_a_deleted_one(path):
    study = beam.study(path=path)
    (trial,) = study._engine.start(1, {}, "L1-r1")
    study._engine.recorder.keep_result(trial, beam.simulate(trial.parameters))
    path.unlink()
    with pytest.warns(ptr.StudyWarning, match="waited for an earlier file"):
        assert beam.study(path=path).trials == []
    assert len(list(path.parent.glob(".*.work/earlier/*.json"))) == 1


def test_a_result_may_be_merged_while_it_is_being_written(tmp_path, monkeypatch):
    inbox, started = Inbox(tmp_path / "work"), ptr.Trial(0, {"x": 1.0})
    result = Result(started, ptr.Trial(0, {"x": 1.0}, status="failed", runner="r1"))

    def write_after_a_merge(*arguments):
        inbox.remove(inbox.waiting())
        return replace_file(*arguments)

    monkeypatch.setattr("botorch_ptr.storage.inbox.replace_file", write_after_a_merge)
    inbox.put(result)
    assert inbox.waiting() == [result]
