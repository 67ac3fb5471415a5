# %% [markdown]
# # Finding a design space with BPT-LSE
#
# A health authority chooses how far to lower an infection rate, x. Strict measures cost money, and
# lax ones let the epidemic grow. The recovery rate w is uncertain. We want *every* x whose risk
# stays under 135 with a probability of at least 0.9, so that other concerns can choose among them.
# A CPU gets the paper's grid of 50 by 50, and a GPU one that is 8 times as fine each way.

# %%
import os

import matplotlib.pyplot as plt
import numpy as np
import torch

import botorch_ptr as ptr
from botorch_ptr.test_functions import InfectionControl

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

torch.manual_seed(0)
problem = InfectionControl()
x = torch.linspace(-1, 1, 400 if device.type == "cuda" else 50, dtype=torch.float64)
density = np.interp(x, problem.environment.points[:, 0], problem.environment.weights)
environment, spec, alpha = ptr.Environment(x, torch.from_numpy(density)), ptr.Below(135), 0.9
choices = x.unsqueeze(-1).to(device)


def f(rows: torch.Tensor) -> torch.Tensor:
    return problem.evaluate_true(rows.cpu()).reshape(-1, 1).to(rows)


# %% [markdown]
# `PTRStraddle` is the paper's BPT-LSE. It scores a design by how far its interval reaches past α on
# both sides. The first runs draw w from p(w). The loop ends when no design is undecided, or when
# the budget is spent.

# %%
cells = torch.cartesian_prod(choices[:, 0], environment.points[:, 0].to(choices))
train_X, measures = cells[torch.multinomial(environment.weights.repeat(len(x)), 10)], []
while True:
    model = ptr.fit_model(train_X, f(train_X))
    measures.append(measure := ptr.PTRMeasure(model, environment, spec))
    verdicts = ptr.classify(measure.credible_interval(choices), alpha)
    if (verdicts.finished and len(train_X) >= 20) or len(train_X) == (11 if SMOKE_TEST else 60):
        break
    acqf = ptr.PTRStraddle(model, environment, spec, alpha)
    new, _ = ptr.optimize_two_stage(acqf, choices=choices, X_avoid=train_X)
    train_X = torch.cat([train_X, new])

# %% [markdown]
# The dashed line is the truth, from all pairs of x and w. The band narrows where it crosses α,
# and stays wide where that decides nothing.

# %%
figure, axes = plt.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
truth = (f(cells).cpu().reshape(len(x), -1) < 135).double() @ environment.weights
for ax, own, runs in zip(axes, [measures[0], measure], [10, len(train_X)], strict=True):
    mean, (lower, upper) = own.summarize(choices)
    ax.fill_between(x, lower.cpu(), upper.cpu(), alpha=0.25)
    ax.plot(x, mean.cpu(), x, truth, "k--", x, 0 * x + alpha, "r:")
    ax.set(title=f"After {runs} runs", xlabel="x", ylabel="p(x)", xticks=[-1, -0.5, 0, 0.5, 1])

found = verdicts.above.cpu()
print(f"We found {found.sum()} designs. The true set has {(truth >= alpha).sum()}.")
assert SMOKE_TEST or (found == (truth >= alpha))[(truth - alpha).abs() > 0.005].all()

# %% [markdown]
# Each verdict is about one design. For a range in which all are reliable at once, ask for a box.

# %%
print(ptr.acceptable_ranges(measure, choices[[0, -1]], alpha))
