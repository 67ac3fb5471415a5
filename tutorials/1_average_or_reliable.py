# %% [markdown]
# # The best average is not the most reliable design
#
# A process has one setting x, and its yield also depends on a condition w that we cannot control in
# production. A batch is sold only if its yield is above 0.6. One setting has a tall peak that is
# sensitive to w, and another has a lower peak that is not.

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr import plots

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

torch.manual_seed(0)


def f(rows: torch.Tensor) -> torch.Tensor:
    x, w = rows[..., :1], rows[..., 1:]
    tall, steady = torch.exp(-(((x - 0.25) / 0.17) ** 2)), torch.exp(-(((x - 0.75) / 0.17) ** 2))
    return tall * (1.0 + 0.45 * w) + steady * (0.75 + 0.07 * w)


bounds = torch.tensor([[0.0, -3.0], [1.0, 3.0]], dtype=torch.float64, device=device)
n_w = 8192 if device.type == "cuda" else 256
environment = ptr.Environment.from_distributions([stats.norm()], n=n_w)

grid = torch.linspace(0, 1, 201, dtype=torch.float64)
values = f(torch.cartesian_prod(grid, environment.points[:, 0])).view(len(grid), -1)
average, truth = values.mean(dim=1), (values > 0.6).double().mean(dim=1)
plt.plot(grid, average, "--", label="average yield")
plt.plot(grid, truth, label="chance of a yield above 0.6")
plt.xlabel("x")
plt.legend();

# %% [markdown]
# Optimizing the average leads to the left peak, where about one batch in five is scrap. To optimize
# the probability instead, an ordinary BoTorch loop changes in two places: the acquisition function,
# which is the paper's BPT-UCB, and the optimizer, which chooses w as well as x.

# %%
train_X = bounds[0] + (bounds[1] - bounds[0]) * torch.rand(10, 2).to(bounds)
for _ in range(1 if SMOKE_TEST else 25):
    model = SingleTaskGP(train_X, f(train_X), input_transform=Normalize(2))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    acqf = ptr.PTRUpperConfidenceBound(model, environment, ptr.Above(0.6))
    candidates, _ = ptr.optimize_two_stage(acqf, bounds)
    train_X = torch.cat([train_X, candidates])

plots.pass_map(acqf.measure, bounds=bounds, names=["x", "w"]);

# %% [markdown]
# The runs gather on the border between pass and fail, at the designs that might be the best. For
# the final answer we fit the package's own model, whose intervals include the doubt about its
# hyperparameters.

# %%
measure = ptr.PTRMeasure(ptr.fit_model(train_X, f(train_X)), environment, ptr.Above(0.6))
best = ptr.recommend(measure, bounds)
plots.probability(measure, bounds=bounds, names=["x", "w"]).plot(grid, truth, "k--", linewidth=1)

reached = truth[(grid - best.x.item()).abs().argmin()]
print(f"x = {best.x.item():.3f}: we say {best.probability:.3f}, and the truth is {reached:.3f}.")
print(f"The design with the best average has {truth[average.argmax()]:.3f}.")
assert SMOKE_TEST or reached > truth.max() - 0.01
