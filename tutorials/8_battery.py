# %% [markdown]
# # Curves, and a cheap model beside a costly one
#
# How fast can a lithium-ion cell be charged in three steps, so that nine cells in ten stay under
# 42 °C and do not plate lithium? The air, the cooling and the cell's wear vary. The simulator in
# `benchmarks/problems/battery.py` returns curves from PyBaMM (`pip install pybamm`), by the rough
# model SPM or by DFN, which takes 15 times as long or more. Start Jupyter in the project's folder
# or in this one. On a GPU, the study widens its search by itself, and we draw a finer map.

# %%
import os
import sys

import matplotlib.pyplot as plt
import torch

import botorch_ptr as ptr
from botorch_ptr import plots

sys.path += [".", ".."]
from benchmarks.problems import battery

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

study = ptr.Study(
    design={"c1": (0.8, 3.0), "c2": (0.6, 2.2), "c3": (0.4, 1.6)},
    environment=battery.ENVIRONMENT,
    derived={"peak": "max(celsius)", "plating": "min(anode)"},
    specs={"peak": ptr.Below(42), "plating": ptr.Above(0)},
    goal=ptr.MinimizeCost("15 / c1 + 15 / c2 + 12 / c3", alpha=0.9),
    fidelity={"model": ptr.Fidelity({"SPM": 1, "DFN": 15})},
    device=device,
)
study.optimize(battery.charge, spend=60 if SMOKE_TEST else 36 * 15, progress=False)
best = study.recommend()
print(study.to_dataframe()["model"].value_counts().to_dict(), best, sep="\n")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
side = 4 if SMOKE_TEST else 96 if device.type == "cuda" else 18
plots.design_space(study, "c1", "c2", n=side, ax=axes[0])
plots.failure_drivers(study, ax=axes[1]);

# %% [markdown]
# The cost is the charging time in minutes. The answer is about DFN, so we check it there.

# %%
truth = battery.true_probability(best.design, nodes=1 if SMOKE_TEST else 3)
print(f"We say {best.probability:.3f}, and a quadrature of DFN gives {truth:.3f}.")
assert SMOKE_TEST or truth > 0.89

# %% [markdown]
# The curves are stored, so a new spec needs no new runs. What if it must also end under 34 °C?

# %%
cool = study.what_if(derived={"end": "last(celsius)"}, specs={"end": ptr.Below(34)})
print(cool.predict([best.design]).filter(like="probability").round(3))
