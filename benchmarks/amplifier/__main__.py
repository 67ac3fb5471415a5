"""Run the user's script, kill it midway, run it again, and look up the true yield."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.amplifier.circuit import true_yield
from benchmarks.runner import Job, Options, Table, command
from benchmarks.yields import reported, show
from botorch_ptr import Study


def run(job: Job, options: Options) -> dict[str, list[float]]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "amplifier.json"
        script = [sys.executable, "-m", "benchmarks.amplifier.script", str(path), str(job.seed)]
        with subprocess.Popen(script, stderr=subprocess.DEVNULL) as first:
            midway = 16 if options.quick else 50
            while not path.exists() or path.read_text().count('"completed"') < midway:
                if first.poll() is not None:
                    raise RuntimeError(f"{script} ended before it was killed.")
                time.sleep(0.1)
            first.kill()
        if not options.quick:
            subprocess.run(script, check=True, capture_output=True)
        study = Study.load(path, device=options.device)
        best, statuses = study.recommend(), study.to_dataframe()["status"]
    return {
        "runs": [(statuses == "completed").sum()],
        "true yield": [true_yield(best.design, 64 if options.quick else 2048)],
        **{name: [value] for name, value in best.design.items()},
        **reported(best),
    }


main = command(Table("amplifier", [("Amplifier", "Default", 10)], run, show))

if __name__ == "__main__":
    main()
