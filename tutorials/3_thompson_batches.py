# %% [markdown]
# # Batches on a large grid with BPT-TS
#
# With eight machines, we want eight experiments at a time. Thompson sampling gives each its own
# draw of f, so they differ naturally. Here each draw is exact on 400 designs × 256 conditions,
# where a dense covariance would have ten billion entries. A GPU gets 1,600 × 2,048.

# %%
import os
import time

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import botorch_ptr as ptr

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

torch.manual_seed(0)


def f(rows: torch.Tensor) -> torch.Tensor:
    a, b, w = rows.split(1, dim=-1)
    return torch.sin(5 * a) * torch.cos(3 * b - 2 * w) - (w - b) ** 2


def fit(train_X: torch.Tensor) -> SingleTaskGP:
    model = SingleTaskGP(train_X, f(train_X))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


side, n_w = (40, 2048) if device.type == "cuda" else (20, 256)
axis = torch.linspace(0, 1, side, dtype=torch.float64, device=device)
choices, spec = torch.cartesian_prod(axis, axis), ptr.Above(0.7)
environment = ptr.Environment.from_distributions([stats.beta(3, 4)], n=n_w)

train_X = torch.rand(16, 3).to(axis)
for _ in range(1 if SMOKE_TEST else 6):
    acqf = ptr.PTRThompsonSampling(fit(train_X), environment, spec, choices)
    batch, _ = ptr.optimize_two_stage(acqf, q=8)
    train_X = torch.cat([train_X, batch])

# %% [markdown]
# The first batch tries several designs, and the later ones (lighter) agree on the best, each run
# with another w. The shading is the true probability.

# %%
points = environment.points.to(axis)
cells = torch.cartesian_prod(axis, axis, points[:, 0])
truth = spec.passes(f(cells)).view(len(choices), -1).double().mean(dim=1)
plt.pcolormesh(axis.cpu(), axis.cpu(), truth.view(side, side).T.cpu(), cmap="Blues")
plt.colorbar(label="true p(x)")
runs = train_X[16:].cpu()
plt.scatter(runs[:, 0], runs[:, 1], c=np.arange(len(runs)) // 8, cmap="autumn", edgecolors="black")
plt.gca().set(xlabel="a", ylabel="b");

# %% [markdown]
# The same code runs on a GPU when the model is there. This cell times one batch on each device that
# this machine has.

# %%
model = fit(train_X)
for place in dict.fromkeys([torch.device("cpu"), device]):
    for _ in range(2):  # The first pass warms up.
        start = time.perf_counter()
        acqf = ptr.PTRThompsonSampling(model.to(place), environment, spec, choices.to(place))
        ptr.optimize_two_stage(acqf, q=8)[0].cpu()
    print(f"{place}: {time.perf_counter() - start:.2f} s for a batch of 8")

# %%
best = ptr.recommend(acqf.measure, choices=choices)
reached = truth[(choices == best.x).all(dim=1)].item()
print(f"We say {best.probability:.3f}. The truth is {reached:.3f}, of at most {truth.max():.3f}.")
assert SMOKE_TEST or reached > truth.max() - 0.02
