import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd
import psutil
import pytest

from tests.support import beam

QUESTION = """
[design]
width = { min = 2, max = 8 }
[environment]
load = { distribution = "norm", loc = 10, scale = 1.5 }
[specs]
sag = { below = 2.5 }
mass = { below = 6.5 }
"""
SIMULATOR = """
import json, os, subprocess, sys, time
p = json.load(sys.stdin)
print('Meshing...\\n{"level": "info"}')
%s
print(json.dumps({"sag": p["load"] / p["width"], "mass": p["width"] + p["load"] / 10}, indent=1))
print("Done.")
"""


def write_problem(more="", extra_code="", timeout=60, arguments=()):
    Path("sim.py").write_text(SIMULATOR % extra_code)
    command = json.dumps([sys.executable, "-S", "sim.py", *arguments])
    Path("p.toml").write_text(
        f"{QUESTION}{more}\n[simulator]\ncommand = {command}\ntimeout = {timeout}\n"
    )


def test_help_and_version_do_not_import_torch():
    code = (
        "import sys; from botorch_ptr.cli import main\n"
        "for line in [['--version'], ['--help'], *([name, '--help'] for name in main.commands)]:\n"
        "    main(line, standalone_mode=False)\n"
        "assert not {'torch', 'pandas', 'numpy'} & set(sys.modules)"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).count("Example") == 8


@pytest.mark.slow
def test_init_works_as_it_is_and_overwrites_nothing(cli, monkeypatch):
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    cli("init p.toml")
    assert "most reliable design" in cli("run p.toml runs.xlsx --budget 9").stdout
    Path("p.toml").write_text("mine")
    assert "exists" in cli("init p.toml", code=2).stderr and Path("p.toml").read_text() == "mine"


@pytest.mark.slow
def test_a_lab_works_through_suggest_and_report(cli):
    write_problem()
    assert len(json.loads(cli("suggest p.toml runs.csv -n 3 --json").stdout)) == 3
    assert not Path("runs.csv").exists()
    for _ in range(3):
        printed = cli("suggest p.toml runs.csv -n 6 --append").stdout
        assert len(printed.splitlines()) == 7
        table = pd.read_csv("runs.csv")
        table.assign(**beam.simulate(table), note="ok").to_csv("runs.csv", index=False)
    first, second = (cli("report p.toml runs.csv --json").stdout for _ in range(2))
    result = json.loads(first)
    truth = beam.probability(result["design"]["width"])
    assert first == second and result["runs"] == {"completed": 18}
    assert result["interval"][0] <= truth <= result["interval"][1] and truth > 0.96


@pytest.mark.slow
def test_run_and_verify_resume_and_keep_their_design(cli):
    write_problem()
    cli("run p.toml runs.csv --budget 8 --workers 2")
    design = json.loads(cli("run p.toml runs.csv --budget 10 --json").stdout)["design"]
    for n in (4, 9):
        result = json.loads(cli(f"verify p.toml runs.csv -n {n} --json").stdout)
        assert (result["design"], result["runs"]) == (design, n)
    refuted = cli("verify p.toml runs.csv -n 6 --design width=2.5 --alpha 0.9", code=1)
    assert "0 of 6" in refuted.stdout
    table = pd.read_csv("runs.csv")
    assert table["purpose"].fillna("search").value_counts().to_dict() == {
        "verify": 15,
        "search": 10,
    }


@pytest.mark.parametrize(
    "code, error",
    [
        ("sys.exit('=no licence')", "exit code 1. =no licence"),
        ("time.sleep(60)", "time limit of 0.4 seconds"),
        ("print('all good'); sys.exit()", "'level' is not an outcome"),
    ],
)
def test_crashes_are_recorded_with_their_cause(cli, code, error):
    write_problem(extra_code=code, timeout=0.4 if "sleep" in code else 60)
    assert error in cli("run p.toml runs.csv --budget 2 --workers 2", code=4).stderr
    table = pd.read_csv("runs.csv")
    assert (table["status"] == "failed").all() and table["run_error"].str.contains(error).all()


def test_the_command_line_reaches_the_simulator_as_it_is(cli):
    words = ["$HOME; echo *", "a b"]
    write_problem(extra_code=f"assert sys.argv[1:] == {words}", arguments=words)
    cli("run p.toml runs.csv --budget 1")
    assert pd.read_csv("runs.csv")["status"].tolist() == ["completed"]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Sends a POSIX signal.")
def test_ctrl_c_ends_the_children_and_the_run_resumes(cli):
    child = "subprocess.Popen([sys.executable, '-S', '-c', 'import time; time.sleep(90)'])"
    write_problem(extra_code=f"child = {child}; open(f'{{child.pid}}.pid', 'w'); child.wait()")
    command = [
        sys.executable,
        "-m",
        "botorch_ptr",
        *["run", "p.toml", "r.csv", "--budget", "3", "--workers", "2"],
    ]
    restore = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.default_int_handler)}
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, **restore) as process:
        while len(list(Path().glob("*.pid"))) < 2 and process.poll() is None:
            time.sleep(0.1)
        children = [psutil.Process(int(file.stem)) for file in Path().glob("*.pid")]
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.communicate(timeout=60)[1] and process.returncode == 130
    alive = psutil.wait_procs(children, timeout=3)[1]
    assert all(child.status() == psutil.STATUS_ZOMBIE for child in alive)
    asked = pd.read_csv("r.csv")["width"].tolist()
    write_problem()
    cli("run p.toml r.csv --budget 3")
    table = pd.read_csv("r.csv")
    assert table["width"][:2].tolist() == asked and table["status"].tolist() == ["completed"] * 3


@pytest.mark.parametrize("marker", ["~$runs.csv", ".~lock.runs.csv#"])
def test_a_file_that_is_open_elsewhere_is_left_alone(cli, marker):
    write_problem()
    cli("suggest p.toml runs.csv --append")
    before = Path("runs.csv").read_bytes()
    Path(marker).touch()
    for line in ("suggest p.toml runs.csv --append", "run p.toml runs.csv --budget 3"):
        assert "open in a spreadsheet" in cli(line, code=3).stderr
    assert Path("runs.csv").read_bytes() == before


def test_the_problem_file_can_say_what_a_study_can(cli):
    Path("weather.csv").write_text("Celsius;sky\n3,5;wet\n20,25;dry\n")
    Path("p.toml").write_text(
        """
        constraints = ["a + n <= 6"]
        observed = ["sky"]
        rho = 0.02
        goal = { kind = "minimize-cost", cost = "a * sqrt(n)", alpha = { y = 0.9 } }
        design = { a = { min = 1, max = 9, log = true }, n = { min = 1, max = 4, integer = true } }
        specs.y = { above = 0, below = 1 }
        noise.y = 0.1
        limits.u = { min = -0.5, max = 0.5 }
        tolerances.a = { min = -0.01, max = 0.01, relative = true }
        settings = { seed = 3, initial = 9, strategy = { name = "bpt-ucb", beta = 3 } }
        [environment]
        weather = { file = "weather.csv", columns = ["celsius"], categories = ["sky"] }
        pair.marginals = { u = { distribution = "norm" }, v = { min = 0, max = 1 } }
        pair.correlation = 0.5
        """
    )
    rows = pd.DataFrame(json.loads(cli("suggest p.toml r.csv -n 8 --json --today sky=dry").stdout))
    assert set(rows["celsius"]) == {3.5, 20.25} and set(rows["sky"]) == {"dry"}
    assert rows["u"].abs().max() <= 0.5 and (rows["a"] + rows["n"]).max() < 6.06


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("[specs]", "[spec]", "Did you mean 'specs'"),
        ("max = 8", "maxx = 8", "design.width: 'maxx'.*Did you mean 'max'"),
        ('"norm"', '"nrom"', "Did you mean 'norm'"),
        ("scale", "sclae", "Did you mean 'scale'"),
        ("below = 2.5", "below = 2,5", "not valid TOML.*line"),
        ("below = 2.5", 'below = "2.5"', "specs.sag.*number"),
        ("{ min = 2, max = 8 }", "[2, 8]", "design.width: Expected a table"),
        ("[simulator]", "[goal]\nkind = 'design-space'\n[simulator]", "'alpha' is missing"),
        (
            "[simulator]",
            "[goal]\nkind='minimize-cost'\nalpha=0.9\ncost='exec(1)'\n[simulator]",
            "arithmetic",
        ),
        ("command = [", 'command = ["no-such-program", ', "was not found"),
        ("timeout", "time_out", "Did you mean 'timeout'"),
        (
            "[design]",
            "[design]\n" + "".join(f"x{i} = {{ values = [1] }}\n" for i in range(201)),
            "limit of 200",
        ),
    ],
    ids=lambda text: text[:20],
)
def test_mistakes_in_the_problem_file_are_named(cli, old, new, message):
    write_problem()
    Path("p.toml").write_text(Path("p.toml").read_text().replace(old, new))
    assert re.search(message, cli("run p.toml runs.csv --budget 1", code=2).stderr)


@pytest.mark.parametrize(
    "line, message",
    [
        ("report other.toml runs.csv", "no problem file"),
        ("report p.toml runs.csv", "no runs file"),
        ("report p.toml .", "is a folder"),
        ("report p.toml sim.py", "no column 'width'"),
        ("report p.toml sim.py --html sim.py", "would replace"),
        ("run p.toml nowhere/runs.csv --budget 1", "does not exist"),
        ("verify p.toml runs.csv -n 1", "too few runs"),
        ("verify p.toml runs.csv -n 1 --design widht=3", "Did you mean 'width'"),
        ("verify p.toml runs.csv --design width=3", "number of runs"),
    ],
)
def test_mistakes_on_the_command_line_are_named(cli, line, message):
    write_problem()
    assert message in cli(line, code=2).stderr


@pytest.mark.slow
def test_a_study_too_large_for_memory_is_refused_before_it_tries(cli):
    write_problem()
    rows = (f"{2 + i / 1e4},10,{i % 5},{i % 7}\n" for i in range(40_000))
    Path("runs.csv").write_text("width,load,sag,mass\n" + "".join(rows))
    assert "GB of memory" in cli("report p.toml runs.csv", code=2).stderr


@pytest.mark.slow
def test_a_design_goes_from_runs_to_a_review(cli):
    write_problem('[goal]\nkind = "acceptable-ranges"\nalpha = 0.8\n[units]\nwidth = "mm"')
    ends = beam.LOAD.ppf(0.8) / 2.5, 6.5 - beam.LOAD.ppf(0.8) / 10
    found = json.loads(cli("run p.toml runs.xlsx --budget 12 --json").stdout)["ranges"]["width"]
    assert ends[0] < found[0] < found[1] < ends[1] and found == pytest.approx(ends, abs=0.08)
    wide = cli("ranges p.toml runs.xlsx --least-widths width=2 --json")
    assert json.loads(wide.stdout)["ranges"] == {} and "No box is known" in wide.stderr
    checked = json.loads(cli("verify p.toml runs.xlsx -n 4 --method importance --json").stdout)
    assert checked["method"] == "importance" and "almost never" in checked["caveat"]
    cli("report p.toml runs.xlsx --html r.html --title Beam --baseline width=6 --no-plots")
    page = Path("r.html").read_text()
    assert "<h1>Beam</h1>" in page and "<td>6 mm</td>" in page and "4 importance-sampled" in page
    cli("report p.toml runs.xlsx --html r.html --no-plots --no-ranges")
    assert "Acceptable range" in page and "Acceptable range" not in Path("r.html").read_text()
    assert "--html" in cli("report p.toml runs.xlsx --no-ranges", code=2).stderr
    assert "--html" in cli("report p.toml runs.xlsx --title Beam", code=2).stderr
