"""Print the table of docs/benchmarks.md on the op-amp. It needs ngspice."""

import time

from benchmarks.problems import opamp, opamp_circuit
from benchmarks.runner import Job, Options, Table, command
from benchmarks.yields import reported, show
from botorch_ptr import Study

RUNS, SEEDS = 50, 10


def run(job: Job, options: Options) -> dict[str, list[float]]:
    question, start = (opamp.DESIGN, opamp.ENVIRONMENT, opamp.SPECS), time.process_time()
    noise, runs = dict.fromkeys(opamp.SPECS, 0.0), 11 if options.quick else RUNS
    study = Study(*question, noise=noise, seed=job.seed, device=options.device)
    study.optimize(opamp_circuit.simulate, runs, progress=False)
    seconds, best = time.process_time() - start, study.recommend()
    return {
        "runs": [runs],
        "seconds": [seconds],
        "true yield": [opamp.true_yield(best.design, 16 if options.quick else 8192)],
        **reported(best),
    }


main = command(Table("opamp", [("Op-amp", "Default", SEEDS)], run, show))

if __name__ == "__main__":
    main()
