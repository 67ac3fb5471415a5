"""Print the table of docs/performance.md on what the command line adds to a run.

Every run is space-filling, so no model is fitted, and the simulator's own time is taken off.
"""

import json
import subprocess
import sys
import tempfile
import time
from contextlib import redirect_stderr, redirect_stdout
from io import StringIO
from pathlib import Path

import click
import numpy as np
import pandas as pd

from benchmarks import display
from botorch_ptr import cli

DESIGN, ENVIRONMENT = [f"x{i}" for i in range(4)], [f"w{i}" for i in range(30)]
# Its outcome is the time, so the file shows how long each run took from one start to the next.
SIMULATOR = [sys.executable, "-S", "-c", "import time; print('{\"y\": %f}' % time.time())"]


def measure(rows: int, runs: int, folder: Path) -> dict[str, float]:
    """The median seconds that a run takes beyond its simulator, in a CSV of so many rows."""
    lines = [f"design.{name} = {{ min = 0, max = 1 }}" for name in DESIGN]
    lines += [f'environment.{name} = {{ distribution = "norm" }}' for name in ENVIRONMENT]
    lines += ["specs.y.above = 0", "specs.rare.above = 0", "settings.initial = 1000000"]
    problem, file = folder / "problem.toml", folder / f"{rows}.csv"
    problem.write_text("\n".join([*lines, f"simulator.command = {json.dumps(SIMULATOR)}"]))
    columns = [*DESIGN, *ENVIRONMENT, "y"]
    table = pd.DataFrame(np.random.default_rng(0).random((rows, len(columns))), columns=columns)
    # An outcome that was measured only once spares the closing answer its model.
    table.assign(rare=pd.Series({0: 1.0})).to_csv(file, index=False)
    start = time.time()
    with redirect_stdout(StringIO()), redirect_stderr(StringIO()):
        arguments = ["run", str(problem), str(file), f"--budget={rows + runs}"]
        cli.main(arguments, standalone_mode=False)
    times = pd.read_csv(file)["y"].to_numpy()[rows:]
    alone = [float(json.loads(subprocess.check_output(SIMULATOR))["y"]) for _ in range(runs)]
    added = np.median(np.diff(times)) - np.median(np.diff(alone))
    return {"rows": rows, "seconds added to a run": added, "seconds to start": times[0] - start}


@click.command(help=__doc__)
@click.option("--quick", is_flag=True, help="A few rows and runs.")
def main(quick: bool) -> None:
    with tempfile.TemporaryDirectory() as folder:
        sizes = [(10, 3)] if quick else [(100, 30), (5000, 30)]
        results = pd.DataFrame([measure(*size, Path(folder)) for size in sizes])
    display.print_table("34 variables", results.set_index("rows").round(3))


if __name__ == "__main__":
    main()
