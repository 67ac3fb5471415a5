"""The amplifier with its two specs folded into one margin, which single-output methods need."""

import math
from typing import Any

import numpy as np

from benchmarks.amplifier import circuit
from benchmarks.problems.base import Problem
from botorch_ptr.variables import Columns, row_of

_TRUTH_POINTS = 256


class AmplifierMargin(Problem):
    best = circuit.BEST_KNOWN

    def __init__(self, seed: int) -> None:
        super().__init__(seed)
        question = {"design": circuit.DESIGN, "environment": circuit.ENVIRONMENT}
        self.arguments = question | {"specs": {"f0": 0.0}}

    def simulate(self, parameters: dict[str, Any]) -> dict[str, float]:
        run, specs = circuit.simulate(parameters), circuit.SPECS
        gain = 5 * math.log(run["gain"] / specs["gain"].threshold)
        return {"f0": min(gain, math.log(specs["distortion"].threshold / run["distortion"]))}

    def probability(self, designs: Columns) -> np.ndarray:
        rows = range(len(designs["ratio"]))
        return np.array([circuit.true_yield(row_of(designs, i), _TRUTH_POINTS) for i in rows])
