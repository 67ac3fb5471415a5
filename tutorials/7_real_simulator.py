# %% [markdown]
# # A real simulator: several specs, failures, workers and resuming
#
# We size a transistor amplifier in ngspice (`apt-get install ngspice`), so that its gain exceeds 12
# and its distortion stays under 2%, whatever the temperature, the supply and the transistor's β.
# The circuit is in `benchmarks/amplifier/circuit.py`, so start Jupyter in the project's folder or
# in this one. On a GPU, the study widens its search by itself, and we draw a finer map.

# %%
import os
import random
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr import plots

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

sys.path += [".", ".."]
from benchmarks.amplifier import circuit

question = {
    "design": {"collector": (0.5, 5.0), "ratio": (14.0, 24.0), "bias": (12.0, 22.0)},
    "environment": {
        "celsius": stats.uniform(-20, 105),
        "supply": stats.norm(9, 0.45),
        "beta": stats.lognorm(0.3, scale=200),
    },
    "specs": {"gain": ptr.Above(12), "distortion": ptr.Below(2)},
    "device": device,
}

# %% [markdown]
# Runs go wrong in two ways. A job that crashes says nothing about the design, so we let it raise;
# here one job in twenty pretends to lose its license. A stage that clips has no meaningful gain,
# but it surely fails, so we report it as `BROKEN`.

# %%
luck = random.Random(0)


def simulate(run: dict) -> dict:
    if luck.random() < 0.05:
        raise RuntimeError("The license server did not answer.")
    outcomes = circuit.simulate(run)
    return ptr.BROKEN if outcomes["distortion"] > 25 else outcomes


path = Path(tempfile.mkdtemp()) / "amplifier.json"
ptr.Study(**question, path=path).optimize(
    simulate, 10 if SMOKE_TEST else 40, workers=2, progress=False
)

# %% [markdown]
# Every result is on disk as soon as it exists. After a crash, we go on from the file. The map
# shows which designs are known to reach a yield of 0.8, or known not to.

# %%
study = ptr.Study.load(path, device=device)
study.optimize(simulate, 15 if SMOKE_TEST else 100, workers=2, progress=False)
best = study.recommend()
print(
    study.to_dataframe()["status"].value_counts().to_dict(), best, best.spec_probabilities, sep="\n"
)

figure, axes = plt.subplots(1, 3, figsize=(13, 3.2), layout="constrained")
side = 4 if SMOKE_TEST else 96 if device.type == "cuda" else 18
plots.probability(study, "ratio", ax=axes[0])
plots.design_space(study, "ratio", "bias", alpha=0.8, n=side, ax=axes[1])
plots.failure_drivers(study, ax=axes[2]);

# %%
truth = circuit.true_yield(best.design, 16 if SMOKE_TEST else 1024)
print(f"We say {best.probability:.3f}, and 1,024 more simulations give {truth:.3f}.")
assert SMOKE_TEST or truth > 0.85

# %% [markdown]
# ## The same from Ax
#
# An Ax client can keep the trials instead. We give it the runs so far, and let it ask for two more.

# %%
import logging

from botorch_ptr.ax import make_client, study_of

logging.disable(logging.WARNING)
client = make_client(ptr.Study(**question))
for trial in study.trials:
    if trial.status == "completed":
        broken = ptr.BROKEN in trial.outcomes.values()
        index = client.attach_trial(trial.parameters)
        client.complete_trial(index, {"broken": 1} if broken else trial.outcomes)
for index, run in client.get_next_trials(max_trials=2).items():
    client.complete_trial(index, circuit.simulate(run))
print(study_of(client).recommend())
