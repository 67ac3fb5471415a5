# %% [markdown]
# # The cheapest reliable design, with tolerances and verification
#
# A bar must carry a random load and fail at most once in a thousand. Its two sides are machined
# with a tolerance of 0.03, and its cost is its cross-section. One spec limits the stress, and
# another the sideways bending.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr import plots

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

loads = {"down": stats.gumbel_r(1000, 60), "sideways": stats.norm(500, 80)}
tolerance = stats.norm(0, 0.03)


def simulate(run: dict) -> dict:
    width, depth = run["width"], run["depth"]  # These are the built values.
    stress = 600 * (run["down"] / depth + run["sideways"] / width) / (width * depth)
    return {"stress": stress, "bending": 0.14 * run["sideways"] / (width**3 * depth)}


study = ptr.Study(
    design={"width": (1.5, 4.0), "depth": (2.5, 5.0)},
    environment=loads,
    specs={"stress": ptr.Below(40_000), "bending": ptr.Below(1.6)},
    goal=ptr.MinimizeCost("width * depth", alpha=0.999),
    tolerances={"width": tolerance, "depth": tolerance},
    device=device,
)
study.optimize(simulate, 10 if SMOKE_TEST else 45, progress=False)
best = study.recommend()
print(best)

# %% [markdown]
# The whole interval of the failure probability lies under 1e-3, and not just its mean. The same
# runs say what other levels would cost, and what makes this design fail.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
if not SMOKE_TEST:
    plots.cost_curve(study, [0.9, 0.99, 0.999, 0.9999], ax=axes[0])
plots.failure_drivers(study, ax=axes[1]);

# %% [markdown]
# Someone who does not trust a model wants plain random trials. A design that is barely above 0.999
# would need very many to show that, so we verify the claim 0.99.

# %%
print(study.verify(simulate, 20 if SMOKE_TEST else 1000, alpha=0.99, progress=False))

# %% [markdown]
# This simulator is cheap, so we can also check against two million draws.

# %%
rng, n = np.random.default_rng(0), 2_000_000
built = {name: size + tolerance.rvs(n, random_state=rng) for name, size in best.design.items()}
outcomes = simulate(built | {name: load.rvs(n, random_state=rng) for name, load in loads.items()})
truth = np.mean((outcomes["stress"] >= 40_000) | (outcomes["bending"] >= 1.6))
print(f"We say {best.failure_probability:.2e}, and the truth is {truth:.2e}.")
assert SMOKE_TEST or 5e-4 < truth < 1.1e-3
