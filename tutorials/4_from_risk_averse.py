# %% [markdown]
# # From a risk-averse BoTorch loop
#
# A part is never built exactly as drawn. BoTorch handles that with `InputPerturbation` and a risk
# measure such as the value at risk. But if the part only has to meet a spec, the question is how
# often it does. We start with the stock loop, and then change it to answer that question.

# %%
import os
import warnings

import matplotlib.pyplot as plt
import torch
from botorch.acquisition import qLogNoisyExpectedImprovement
from botorch.acquisition.risk_measures import VaR
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.sampling import draw_sobol_normal_samples, draw_sobol_samples
from gpytorch.mlls import ExactMarginalLogLikelihood

import botorch_ptr as ptr

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

warnings.simplefilter("ignore")
torch.manual_seed(0)
bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64, device=device)
spec = ptr.Above(0.55)


def f(X: torch.Tensor) -> torch.Tensor:
    tall = 1.4 * torch.exp(-((X - 0.3) ** 2).sum(dim=-1, keepdim=True) / 0.03)
    return tall + 0.75 * torch.exp(-((X - 0.7) ** 2).sum(dim=-1, keepdim=True) / 0.2)


def errors(n: int) -> torch.Tensor:
    return 0.1 * draw_sobol_normal_samples(2, n, device, torch.float64, seed=0)


def fit(train_X: torch.Tensor, n_w: int) -> SingleTaskGP:
    model = SingleTaskGP(train_X, f(train_X), input_transform=InputPerturbation(errors(n_w)))
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# %% [markdown]
# The stock loop maximizes the value that 80% of the parts exceed. Its cost grows with the cube of
# the number of errors `n_w`, so it makes do with few.

# %%
n_w = 8 if SMOKE_TEST else 16
train_X = draw_sobol_samples(bounds, 12, 1, seed=0)[:, 0]
for _ in range(1 if SMOKE_TEST else 6):
    sampler, risk = SobolQMCNormalSampler(torch.Size([32])), VaR(0.8, n_w)
    acqf = qLogNoisyExpectedImprovement(fit(train_X, n_w), train_X, sampler, objective=risk)
    new, _ = optimize_acqf(acqf, bounds, 1, 2, 32, options={"maxiter": 3 if SMOKE_TEST else 30})
    train_X = torch.cat([train_X, new])
stock_runs = len(train_X)

# %% [markdown]
# The model stays as it is, and `Environment.from_model` reads its perturbations. One call of
# `suggest` replaces the acquisition function and its optimizer. Its cost grows only in proportion
# to `n_w`, so we take hundreds, or thousands on a GPU.

# %%
n_w = 4096 if device.type == "cuda" else 256
for _ in range(1 if SMOKE_TEST else 22):
    model = fit(train_X, n_w)
    new = ptr.suggest(model, ptr.Environment.from_model(model), spec, bounds, X_avoid=train_X)
    train_X = torch.cat([train_X, new])

model = fit(train_X, n_w)
best = ptr.recommend(ptr.PTRMeasure(model, ptr.Environment.from_model(model), spec), bounds)

# %% [markdown]
# The stock loop ran nominal designs. Ours are built parts, near the line where they start to fail,
# because that line decides the probability. The shading is the true probability.

# %%
axis = torch.linspace(0, 1, 51).to(bounds)
designs = torch.cat([torch.cartesian_prod(axis, axis), best.x[None]])
truth = spec.passes(f(designs[:, None] + errors(2048))).double().mean(dim=(1, 2)).cpu()
plt.pcolormesh(axis.cpu(), axis.cpu(), truth[:-1].view(51, 51).T, cmap="Blues", rasterized=True)
plt.colorbar(label="true p(x)")
plt.scatter(*train_X[12:stock_runs].T.cpu(), c="white", edgecolors="black", label="value at risk")
plt.scatter(*train_X[stock_runs:].T.cpu(), c="orange", edgecolors="black", label="suggest")
plt.scatter(*best.x.cpu(), c="red", marker="*", s=150, label="recommended")
plt.legend(loc="lower right")

print(f"We say {best.probability:.3f}. The truth is {truth[-1]:.3f}, of at most {truth.max():.3f}.")
assert SMOKE_TEST or truth[-1] > truth.max() - 0.02
