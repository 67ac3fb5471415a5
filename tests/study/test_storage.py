import errno
import json
import math
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from botorch.models import SingleTaskGP
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.storage.event_log import EventLog
from tests.support import beam

FORMAT_1 = Path(__file__).parents[1] / "fixtures" / "study_format_1.json"
RUN, RESULT = {"width": 3.0, "load": 9.0}, {"sag": 1.0, "mass": 2.0}
WRITER = """
import sys
from tests.support import beam
print("ready", flush=True)
sys.stdin.readline()
study = beam.study(path=sys.argv[1], initial=10**6)
for i in range(int(sys.argv[3])):
    outcomes = {"sag": float(sys.argv[2]), "mass": i}
    if i % 10 == 0:
        study.tell(study.ask()[0], outcomes)
    else:
        study.add({"width": 3, "load": 9}, outcomes)
    print(i, flush=True)
"""


@pytest.fixture
def path(tmp_path):
    return tmp_path / "beam.json"


def start_writers(path, count, results, root):
    options = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True, "cwd": root}
    commands = [[sys.executable, "-c", WRITER, path, str(i), str(results)] for i in range(count)]
    writers = [subprocess.Popen(command, **options) for command in commands]
    assert [writer.stdout.readline() for writer in writers] == ["ready\n"] * count
    for writer in writers:
        print(file=writer.stdin, flush=True)
    return writers


def test_every_kind_of_result_reads_back(path):
    study = beam.study(path=path, design=beam.DESIGN | {"größe": ["001", 2, "\udc80", True]})
    trials = study.ask(6)
    for trial, sag in zip(trials, [0.1 + 0.2, ptr.BROKEN, math.inf, -math.inf], strict=False):
        study.tell(trial, {"sag": sag, "mass": 1, "note": "inf"})
    study.fail(4, 'a "quoted"\nline')
    assert ptr.Study.load(path).trials == study.trials
    assert json.loads(path.read_bytes(), parse_constant=pytest.fail)["version"] == 1


@pytest.mark.slow
@pytest.mark.parametrize("reopen", [ptr.Study.load, lambda path: beam.study(path=path)])
def test_resuming_gives_the_suggestions_of_an_unbroken_run(path, reopen):
    unbroken, first = beam.study(seed=3), beam.study(seed=3, path=path)
    for study in (unbroken, first):
        for i in range(26):  # Past the point where hyperparameters are reused between runs.
            run = {"width": 2 + i * 7 % 26 / 4.5, "load": 6 + i / 3}
            study.add(run, beam.simulate(run))
    unbroken.optimize(beam.simulate, 30, progress=False)
    for budget in (27, 30):
        reopen(path).optimize(beam.simulate, budget, progress=budget == 27)
    assert beam.parameters(ptr.Study.load(path)) == beam.parameters(unbroken)


@pytest.mark.slow
def test_format_1_opens_whole(path):
    shutil.copy(FORMAT_1, path)
    study = ptr.Study.load(path)
    table = study.to_dataframe()
    assert table["status"].value_counts().to_dict() == {"completed": 22, "failed": 1, "pending": 1}
    assert table["sag"][20] is ptr.BROKEN and table["note"][21] == "bench 2"
    assert study.question.goal == ptr.FindDesignSpace(0.8) and study.settings.seed == 5
    found = study.predict({"width": 4.6, "alloy": "A"})["probability"].item()
    assert found == pytest.approx(beam.probability(4.6), abs=0.1)
    assert path.read_bytes() == FORMAT_1.read_bytes()
    study.tell(23, RESULT)


def test_reopening_asks_a_new_question_of_the_same_runs(path):
    runs = beam.filled(8, path=path).trials
    beam.study(path=path, specs={"mass": ptr.Below(5)}, environment={"load": stats.norm(9, 1)})
    study = ptr.Study.load(path)
    assert study.trials == runs and study.question.specs == {"mass": ptr.Below(5)}


def test_runs_in_a_category_that_a_new_question_drops_are_kept(path):
    beam.filled(12, path=path, environment={"load": beam.LOAD, "site": ["a", "b"]}).ask(2)
    study = beam.study(path=path, environment={"site": ["a"], "load": beam.LOAD})
    assert study.ask()[0].parameters["site"] == "a" and len(study.trials) == 15


@pytest.mark.parametrize(
    "damage, message",
    [
        (lambda text: text[: len(text) // 2], "damaged: it is not valid JSON"),
        (lambda text: "", "damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), "newer.*Upgrade"),
        (lambda text: '{"name": "other"}', "not a study file"),
        (lambda text: text.replace('"id": 1,', '"id": 5,'), "damaged.*trial 1 is missing"),
        (lambda text: text.replace('"completed"', '"done"'), "damaged.*status"),
        (lambda text: text.replace('{"sag": 1.0', '{"sag": "x"'), "damaged.*not a number"),
        (lambda text: text.replace('"load": 9.0', '"lod": 9.0'), "damaged.*trial 0.*'lod'"),
        (lambda text: text.replace('"norm"', '"nrm"'), "damaged.*'nrm'"),
    ],
)
@pytest.mark.parametrize("reopen", [ptr.Study.load, lambda path: beam.study(path=path)])
def test_a_bad_file_is_refused_and_left_alone(path, damage, message, reopen):
    study = beam.study(path=path)
    study.add(RUN, RESULT), study.add(RUN, RESULT)
    path.write_text(damaged := damage(path.read_text()))
    with pytest.raises(ptr.InputError, match=message):
        reopen(path)
    assert path.read_text() == damaged


@pytest.mark.parametrize(
    "change, message",
    [
        ({"design": {"width": (2.0, 9.0)}}, "'width' is .*8.0.* there, but .*9.0"),
        ({"design": {"depth": (2.0, 8.0)}}, "'width', which is missing"),
        ({"environment": {"load": beam.LOAD, "wind": (0, 1)}}, "no variable 'wind'"),
        ({"environment": {"load": ["low", "high"]}}, "numbers and categories"),
    ],
)
def test_other_variables_are_a_mismatch(path, change, message):
    beam.study(path=path).add(RUN, RESULT)
    before = path.read_bytes()
    with pytest.raises(ptr.InputError, match=message):
        beam.study(path=path, **change)
    assert path.read_bytes() == before


@pytest.mark.parametrize(
    "save",
    [
        lambda text: json.dumps(json.loads(text), indent=2, sort_keys=False),
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
    ],
)
def test_a_file_that_an_editor_saved_still_works(path, save):
    (study := beam.study(path=path)).add(RUN, RESULT)
    path.write_bytes(save(path.read_text()).encode())
    study.add(RUN, RESULT)
    assert len(ptr.Study.load(path).trials) == 2


def test_a_deleted_file_is_written_again(path):
    (study := beam.study(path=path)).add(RUN, RESULT)
    path.unlink()
    study.add(RUN, RESULT)
    assert len(ptr.Study.load(path).trials) == 2


def test_a_replaced_file_is_not_overwritten_and_the_runs_can_be_rescued(path):
    (study := beam.study(path=path)).add(RUN, RESULT)
    shutil.copy(FORMAT_1, path)
    with pytest.raises(ptr.InputError, match="replaced"):
        study.add(RUN, RESULT)
    with pytest.warns(ptr.StudyWarning):
        assert len(study.to_dataframe()) == 1


def test_a_missing_file(path):
    with pytest.raises(ptr.InputError, match="no study at"):
        ptr.Study.load(path)


def test_functions_are_asked_for_when_needed(path):
    beam.filled(8, path=path, model=SingleTaskGP, strategy=ptr.BPTUCB(beta=3))
    study = ptr.Study.load(path)
    assert len(study.to_dataframe()) == 8 and study.settings.strategy == ptr.BPTUCB(beta=3)
    with pytest.raises(ptr.InputError, match=r"Study.load\(path, model=...\)"):
        study.ask()
    assert ptr.Study.load(path, model=SingleTaskGP).ask()[0].id == 8


@pytest.mark.parametrize("cut", [1, 2, 5, 60, -4, -1])
def test_a_write_that_a_power_cut_tore_is_undone(path, monkeypatch, cut):
    (study := beam.study(path=path)).add(RUN, RESULT)
    crashed = path.parent / "crashed"

    def tear(self, offset, content, write=EventLog._write_at):
        with self.path.open("r+b") as file:
            file.seek(offset)
            file.write(content[:cut])
        shutil.copytree(path.parent, crashed, ignore=shutil.ignore_patterns("crashed"))
        write(self, offset, content)

    with monkeypatch.context() as patch:
        patch.setattr(EventLog, "_write_at", tear)
        study.add(RUN, RESULT | {"mass": 3.0})
    recovered = ptr.Study.load(crashed / path.name)
    assert recovered.trials == study.trials[: 2 if cut == -1 else 1]
    assert recovered.add(RUN, RESULT) == ptr.Study.load(crashed / path.name).trials[-1]


@pytest.mark.skipif(sys.platform == "win32", reason="Needs a limit on file size.")
@pytest.mark.parametrize("room", [-500, 0, 30])
def test_a_full_disk_loses_nothing(path, room):
    import resource

    study = beam.study(path=path)
    trial, before = study.ask(4)[0], path.read_bytes()
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) + room, limits[1]))
    try:
        with pytest.raises(OSError, match="still holds every earlier result") as refusal:
            study.tell(trial, RESULT)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert refusal.value.errno == errno.EFBIG and path.read_bytes() == before
    study.tell(trial, RESULT)
    assert ptr.Study.load(path).trials[0].outcomes == RESULT


@pytest.mark.parametrize("at_sync", [0, 1, 2])
def test_ctrl_c_during_a_write_loses_nothing(path, monkeypatch, at_sync):
    (study := beam.study(path=path)).add(RUN, RESULT)
    calls = iter(range(100))

    def interrupted(descriptor, sync=os.fsync):
        sync(descriptor)
        if next(calls) == at_sync:
            raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study.add(RUN, RESULT)
    study.add(RUN, RESULT)
    assert ptr.Study.load(path).trials == study.trials and len(study.trials) == 2


@pytest.mark.slow
def test_two_processes_create_and_write_one_study(path, pytestconfig):
    for writer in start_writers(path, 2, 60, pytestconfig.rootpath):
        writer.communicate()
    table = ptr.Study.load(path).to_dataframe()
    assert sorted(zip(table["sag"], table["mass"], strict=True)) == [
        (writer, i) for writer in range(2) for i in range(60)
    ]


@pytest.mark.slow
def test_killed_writers_lose_no_result_that_they_were_told_is_stored(path, pytestconfig):
    confirmed = []
    for writer in start_writers(path, 3, 10**6, pytestconfig.rootpath):
        first = writer.stdout.readline()
        time.sleep(0.1)
        writer.kill()
        confirmed.append(int((first + writer.stdout.read()).split()[-1]))
        writer.communicate()
    table = ptr.Study.load(path).to_dataframe()
    for number, last in enumerate(confirmed):
        assert set(range(last + 1)) <= set(table[table["sag"] == number]["mass"])


def test_adding_a_result_does_not_rewrite_the_file(path):
    study = beam.study(path=path)
    for _ in range(3):
        before, inode = path.read_bytes(), path.stat().st_ino
        study.add(RUN, RESULT)
        assert path.stat().st_ino == inode and path.read_bytes().startswith(before[:-4])
