"""Print the accuracy figures of docs/devices.md: `python -m tests.posterior.figures`."""

import numpy as np
import torch

from botorch_ptr import PTRMeasure
from tests.posterior.dense import HARD_CASES, KERNELS, DenseGP, OtherGP
from tests.posterior.test_draws import path_ratios
from tests.posterior.test_float32 import tile_dtype_used


def float64_errors():
    for case, options in HARD_CASES.items():
        gps = [DenseGP(kernel, **options) for kernel in KERNELS]
        tuned, generic = (
            max(gp.error(gp.measure(**kind), gp.designs_and_runs(48)) for gp in gps)
            for kind in ({}, {"kind": OtherGP})
        )
        print(f"{case}: tuned {tuned:.0e}, generic {generic:.0e}")


def float32_errors():
    for noise in (1e-1, 1e-2, 1e-3, 1e-4, 1e-6):
        tiles, models, used = [], [], 0
        for gp in (DenseGP(kernel, n=n, noise=noise) for kernel in KERNELS for n in (100, 300)):
            X, measure = gp.designs_and_runs(48), gp.measure(tile_dtype=torch.float32)
            tiles.append(gp.error(measure, X))
            used += tile_dtype_used(measure) == torch.float32
            rounded = PTRMeasure(gp.model().float(), gp.environment, gp.threshold)
            models.append(gp.error(rounded, X.float()))
        print(
            f"noise {noise:g}: float32 tiles used in {used} of {len(tiles)}, "
            f"tiles {max(tiles):.0e}, model {max(models):.0e}"
        )


def path_variances():
    for kernel, n in [("matern52", 100), ("matern52", 300), ("matern12", 100), ("rbf", 100)]:
        ratios = path_ratios(DenseGP(kernel, n=n, d_x=1, n_w=16, noise=1e-6), 500)
        print(f"paths, {kernel}, n = {n}: median variance ratio {np.median(ratios):.2f}")


if __name__ == "__main__":
    float64_errors()
    float32_errors()
    path_variances()
