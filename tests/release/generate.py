"""Write the record of a release's public surface, and the files that the release stores.

Only the release itself may write them. Copy this folder into a checkout of it, and run it there:

    git worktree add ../release <the release's commit>
    mkdir -p ../release/tests/release && cp tests/release/*.py ../release/tests/release
    cd ../release && python -m tests.release.generate <a new folder>

Then move that folder to `tests/release/fixtures/<version>`. Never rewrite a folder to make a test
pass: users hold files and programs like those in it.
"""

import inspect
import json
import math
import pkgutil
import re
import sys
import tempfile
import warnings
from contextlib import chdir, suppress
from pathlib import Path

import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.ax import make_client, study_of
from botorch_ptr.cli import main
from tests.release import cases, surface
from tests.release.cases import simulate, simulate_with_site

PROBLEM = """\
constraints = ["width + 0.5 * ribs <= 8.5"]
rho = 0.02

[design]
width = { min = 3, max = 8 }
ribs = { min = 0, max = 3, integer = true }
alloy = { values = ["A", "B"] }

[environment]
load = { distribution = "norm", loc = 10, scale = 1.5 }
site = { values = ["coast", "inland"], weights = [3, 7] }
weather = { file = "weather.csv", columns = ["celsius"] }

[specs]
sag = { below = 2.5 }
mass = { above = 3, below = 7.5 }

[goal]
kind = "minimize-cost"
cost = "width + ribs / 2"
alpha = 0.8

[tolerances]
width = { distribution = "norm", scale = 0.01, relative = true }

[limits]
load = { min = 4, max = 16 }

[noise]
mass = 0

[settings]
seed = 2
initial = 30
strategy = { name = "bpt-ucb", beta = 3 }

[simulator]
command = ["python", "-S", "beam.py"]
timeout = 60
"""
SIMULATOR = """\
import json
import sys

p = json.load(sys.stdin)
if p["load"] < 7:
    sys.exit("The mesh did not converge.")
strength = p["width"] * {"A": 1.0, "B": 1.15}[p["alloy"]] * (1 + 0.02 * p["ribs"])
load = p["load"] + 0.05 * p["celsius"] + 0.6 * (p["site"] == "coast")
sag, mass = load / strength, p["width"] + 0.1 * p["load"]
print(json.dumps({"sag": "broken" if sag > 3.4 else sag, "mass": mass}))
"""
VERIFIED = {"width": 5.0, "grain": 1.0, "ribs": 2, "gauge": 1.0, "alloy": "B"}


def record_surface(checkout):
    listed = re.findall(r"^::: (\S+)", (checkout / "docs" / "api.md").read_text(), re.MULTILINE)
    found = {f"botorch_ptr.{name}": getattr(ptr, name) for name in sorted(ptr.__all__)}
    for path in [*listed, "botorch_ptr.test_functions"]:
        found[path] = item = pkgutil.resolve_name(path)
        if inspect.ismodule(item):
            found |= {f"{path}.{name}": getattr(item, name) for name in surface.public_names(item)}
    names, first, instances = {}, {}, surface.examples()
    for path, item in found.items():
        if first.setdefault(id(item), path) == path:
            names[path] = surface.describe(item, instances)
        else:
            names[first[id(item)]].setdefault("also", []).append(path)
    codes = {}
    for situation in cases.SITUATIONS:
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            codes[situation] = cases.exit_code(situation)
    return {
        "exports": sorted(ptr.__all__),
        "names": names,
        "command": surface.describe_command(main),
        "exit_codes": codes,
    }


def write_everything(path):
    final = cases.STUDIES["everything"]
    earlier = final | {
        "environment": final["environment"] | {"snow": stats.uniform(0, 0.6)},
        "specs": {"sag": ptr.Below(3.5), "mass": ptr.Above(3.0)},
        "goal": ptr.MaximizeProbability(),
        "rho": 0.0,
    }
    study = ptr.Study(**earlier, path=path)
    study.optimize(simulate_with_site, 48, progress=False)
    study = ptr.Study(**final, path=path)
    runs = [trial.parameters for trial in study.trials]
    study.add(runs[0] | {"width": 3.0, "load": 13.0}, {"sag": ptr.BROKEN, "mass": 4.4})
    study.add(runs[1] | {"width": 3.1, "load": 12.9}, {"sag": math.inf, "mass": 4.5})
    for run, odd in zip(
        [run | {"width": 6.0} for run in runs[2:5]],
        [{"sag": None}, {"price": -math.inf}, {"note": "Riß, 5 µm", "word": "inf"}],
        strict=True,
    ):
        study.add(run, simulate(run) | odd)
    told, failed = study.ask(2, conditions={"site": "coast"})
    study.tell(told, simulate(told.parameters | {"load": 9.25}), parameters={"load": 9.25})
    study.fail(failed, 'The "license" server\nwas down.')
    study.ask()  # It stays pending, with the site left open.
    return study, study.verify(simulate_with_site, 8, design=VERIFIED, progress=False)


def write_study(name, path):
    if name == "everything":
        return write_everything(path)
    study, result = ptr.Study(**cases.STUDIES[name], path=path), None
    study.optimize(simulate, {"no_design": 10, "maximize": 16}.get(name, 20), progress=False)
    if name == "maximize":
        with suppress(KeyboardInterrupt):
            study.optimize(interrupt, 17, progress=False)
    if name == "outcome_cost":
        result = study.verify(simulate, 6, design={"width": 4.75}, progress=False)
    return study, result


def interrupt(parameters):
    raise KeyboardInterrupt


def answers(study, arguments):
    """The trials, and predictions at designs that mostly neither always pass nor always fail."""
    designs = [VERIFIED | {"width": width} for width in (3.6, 4.0, 4.5, 5.0, 5.8)]
    designs = [{name: design[name] for name in arguments["design"]} for design in designs]
    if isinstance(widths := arguments["design"].get("width"), list):
        designs = [{"width": width, "alloy": alloy} for width in widths[:4] for alloy in "AB"]
    designs = designs if arguments["design"] else [{}]
    return {
        "trials": cases.plain_trials(study),
        "designs": designs,
        "predictions": study.predict(designs).drop(columns=list(designs[0])).to_dict("records"),
    }


def write_runs(name):
    def command(verb, options):
        result = cases.invoke(f"{verb} problem.toml {name} {options}")
        assert result.exit_code == 0, result.output
        return result.stdout

    command("run", "--budget 31")
    command("suggest", "-n 2 --append")
    verified = command("verify", "-n 6 --design width=5 ribs=1 alloy=B --json")
    report = json.loads(command("report", "--json"))
    return {"rows": cases.rows_of(name), "verify": json.loads(verified), "report": report}


def write_client():
    client = make_client(ptr.Study(**cases.AX_STUDY))
    for _ in range(9):
        for index, p in client.get_next_trials(2).items():
            client.complete_trial(index, {name: simulate(p)[name] for name in ("sag", "mass")})
    failed, _ = client.get_next_trials(2)
    client.mark_trial_failed(failed)
    index = client.attach_trial({"width": 2.0, "alloy": "A", "load": 14.0})
    client.complete_trial(index, {"mass": 3.4, "broken": 1})
    client.save_to_json_file("ax_client.json")
    return answers(study_of(client), cases.AX_STUDY)


def write_model(name, outputs, members):
    unit = torch.quasirandom.SobolEngine(2, scramble=True, seed=0).draw(16, dtype=torch.float64)
    rows = torch.tensor([2.0, 7.0]) + 6 * unit
    results = [simulate({"width": width, "load": load}) for width, load in rows.tolist()]
    outcomes = rows.new_tensor([[each["sag"], each["mass"]] for each in results])[:, :outputs]
    specs = cases.MODEL_SPECS[:outputs]
    model = ptr.fit_model(rows, outcomes, spec=specs, **members)
    torch.save(model, name)
    measure = ptr.PTRMeasure(model, cases.MODEL_ENVIRONMENT, specs)
    return {
        "outputs": outputs,
        "rows": rows.tolist(),
        "outcomes": outcomes.tolist(),
        "probabilities": measure(cases.MODEL_DESIGNS).mean.tolist(),
    }


def write_files():
    expected = {}
    for name, arguments in cases.STUDIES.items():
        study, result = write_study(name, f"{name}.json")
        verification = result and cases.plain_verification(result)
        expected[f"{name}.json"] = answers(study, arguments) | {"verification": verification}
    Path("problem.toml").write_text(PROBLEM)
    Path("beam.py").write_text(SIMULATOR)
    cases.WEATHER[["celsius"]].to_csv("weather.csv", index=False)
    expected |= {name: write_runs(name) for name in ("runs.csv", "runs.xlsx")}
    expected["ax_client.json"] = write_client()
    expected["model.pt"] = write_model("model.pt", 1, {})
    expected["model_list.pt"] = write_model("model_list.pt", 2, {"members": 1})
    for lock in Path().glob("*.lock"):
        lock.unlink()
    return expected


def dumps(value, indent=""):
    """JSON with a line for each small part, so that it can be read and searched."""
    text, deeper = json.dumps(value, ensure_ascii=False, allow_nan=False), indent + " "
    if len(text) < 200 or isinstance(value, str) or len(indent) > 3:
        return text
    if isinstance(value, dict):
        lines = [f"{deeper}{json.dumps(key)}: {dumps(item, deeper)}" for key, item in value.items()]
    else:
        lines = [deeper + json.dumps(item, ensure_ascii=False, allow_nan=False) for item in value]
    return "\n".join([text[0], ",\n".join(lines), indent + text[-1]])


if __name__ == "__main__":
    checkout, target = Path.cwd(), Path(sys.argv[1])
    if not Path(ptr.__file__).is_relative_to(checkout):
        sys.exit(f"This would record {ptr.__file__}. Run it in the release's checkout.")
    warnings.simplefilter("ignore", ptr.StudyWarning)
    target.mkdir(parents=True)
    with chdir(target):
        for name, record in {
            "surface.json": record_surface(checkout),
            "expected.json": write_files(),
        }.items():
            Path(name).write_text(dumps(record) + "\n", encoding="utf-8")
