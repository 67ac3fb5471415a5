# %% [markdown]
# # Finding a design space
#
# A health authority chooses how far to lower an infection rate, x. Strict measures cost money, and
# lax ones let the epidemic grow. The recovery rate w is uncertain. We want *every* x whose risk
# stays under 135 with a probability of at least 0.9, so that other concerns can choose among them.

# %%
import os

import matplotlib.pyplot as plt
import torch

import botorch_ptr as ptr
from botorch_ptr import plots
from botorch_ptr.test_functions import InfectionControl

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

problem = InfectionControl()
grid = problem.choices[:, 0].tolist()


def simulate(run: dict) -> dict:
    return {"risk": problem.evaluate_true([run["x"], run["w"]]).item()}


study = ptr.Study(
    design={"x": grid},
    environment={"w": dict(zip(grid, problem.environment.weights.tolist(), strict=True))},
    specs={"risk": ptr.Below(135)},
    goal=ptr.FindDesignSpace(0.9),
    device=device,
)

# %% [markdown]
# After ten runs, many designs are undecided. We go on until none is, or the budget is spent.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
truth = problem.true_probability(problem.choices).numpy()
for ax, budget in zip(axes, [10, 11 if SMOKE_TEST else 60], strict=True):
    study.optimize(simulate, budget, precision=0.01, progress=False)
    plots.probability(study, ax=ax).plot(grid, truth, "k--", linewidth=1)
    print(f"After {len(study.trials)} runs: {study.precision()}")

# %% [markdown]
# The dashed line is the truth, from all 2,500 pairs of x and w. The runs went to the border
# between pass and fail, at the designs whose verdict was open.

# %%
plots.pass_map(study)

found = study.design_space()["verdict"] == "pass"
print(f"We found {found.sum()} designs. The true set has {(truth >= 0.9).sum()}.")
assert SMOKE_TEST or (found == (truth >= 0.9)).all()
