"""Print the megabytes that a measure adds to this process, with 1,000 w and 200 runs. Linux only.

    python -m tests.posterior.peak_memory 10000 rbf matern52 generic matern52+gradient

Each figure is the peak so far, so give one case for a figure of its own.
"""

import re
import sys
from pathlib import Path

from botorch_ptr import PTRMeasure
from tests.posterior.dense import DenseGP, OtherGP


def megabytes(field):
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def main(n_x, cases):
    DenseGP(n=2).measure()  # Loading the compiler takes the same memory for any size.
    before = megabytes("VmRSS")
    for case in cases:
        name, _, gradient = case.partition("+")
        gp = DenseGP("rbf" if name == "generic" else name, n=200, d_x=3, d_w=2, n_w=1000)
        model = gp.model(OtherGP) if name == "generic" else gp.model()
        X = gp.designs(n_x).requires_grad_(bool(gradient))
        mean = PTRMeasure(model, gp.environment, gp.threshold)(X).mean
        if gradient:
            mean.sum().backward()
        print(case, round(megabytes("VmHWM") - before))


if __name__ == "__main__":
    main(int(sys.argv[1]), sys.argv[2:])
