"""What a user writes. Kill it at any moment and start it again: `script PATH SEED`."""

import sys

from scipy import stats

from benchmarks.amplifier.circuit import simulate
from botorch_ptr import Above, Below, Study

study = Study(
    design={"collector": (0.5, 5.0), "ratio": (14.0, 24.0), "bias": (12.0, 22.0)},
    environment={
        "celsius": stats.uniform(-20, 105),
        "supply": stats.norm(9, 0.45),
        "beta": stats.lognorm(0.3, scale=200),
    },
    specs={"gain": Above(12), "distortion": Below(2)},
    path=sys.argv[1],
    seed=int(sys.argv[2]),
)
study.optimize(simulate, budget=100, workers=2)
print(study.recommend())
