# %% [markdown]
# # Why not expected improvement or knowledge gradient?
#
# Out of the box, BoTorch's acquisitions seek the highest f, which means the luckiest w. They can be
# aimed at the probability with a Monte Carlo objective, at a price in time. We race them on one
# small problem, with the same first runs, model and way of reporting. `docs/benchmarks.md` has the
# full comparison, over many seeds. On a GPU, each method searches more widely: ours by itself.

# %%
import copy
import os
import time
import warnings

import matplotlib.pyplot as plt
import numpy as np
import torch
from botorch.acquisition import qKnowledgeGradient, qLogExpectedImprovement
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms.input import AppendFeatures
from botorch.optim import optimize_acqf
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import botorch_ptr as ptr

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

warnings.simplefilter("ignore")
restarts, fantasies, n_w = (16, 64, 256) if device.type == "cuda" else (2, 8, 64)
SEARCH = {
    "q": 1,
    "num_restarts": restarts,
    "raw_samples": 16 * restarts,
    "options": {"maxiter": 3 if SMOKE_TEST else 40},
}


def f(rows: torch.Tensor) -> torch.Tensor:
    a, b, w = rows.split(1, dim=-1)
    return (
        torch.sin(4 * a + 1) * (4 * w - 2) + 2 * torch.exp(-8 * (a - 0.6) ** 2) - 6 * (b - w) ** 2
    )


def model_of(train_X: torch.Tensor, train_Y: torch.Tensor) -> SingleTaskGP:
    model = SingleTaskGP(train_X, train_Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model


# %% [markdown]
# Each method is a `Strategy`, which turns the state of a study into the next row.


# %%
class PlainEI(ptr.Strategy):
    def suggest(self, search: object) -> torch.Tensor:
        best = search.model.posterior(search.train_X).mean.max().detach()
        acqf = qLogExpectedImprovement(search.model, best)
        return optimize_acqf(acqf, search.bounds, **SEARCH)[0]


class PlainKG(ptr.Strategy):
    def suggest(self, search: object) -> torch.Tensor:
        acqf = qKnowledgeGradient(search.model, fantasies)
        return optimize_acqf(acqf, search.bounds, **SEARCH)[0]


class AimedEI(ptr.Strategy):
    def suggest(self, search: object) -> torch.Tensor:
        measure = ptr.PTRMeasure(search.model, search.environment, search.specs)
        expanded = copy.deepcopy(search.model)
        expanded.input_transform = AppendFeatures(search.environment.points[:n_w])
        objective = ptr.PTRObjective(search.specs, n_w=n_w, smoothing=0.03)
        best = measure(search.train_X[:, :2]).mean.max()
        acqf = qLogExpectedImprovement(expanded.eval(), best, objective=objective)
        design, _ = optimize_acqf(acqf, search.bounds[:, :2], **SEARCH)
        return ptr.choose_environment(measure, design)


# %%
condition = stats.beta(4, 4)
draws = torch.tensor(condition.ppf((np.arange(2000) + 0.5) / 2000))


def probability(a: float, b: float) -> float:
    rows = torch.cartesian_prod(*draws.new_tensor([[a], [b]]), draws)
    return (f(rows) > 1.4).double().mean().item()


def simulate(run: dict) -> float:
    return f(draws.new_tensor(list(run.values()))).item()


best = max(probability(a, b) for a in np.linspace(0.4, 0.7, 31) for b in np.linspace(0.4, 0.6, 21))
budgets, regrets = [8] if SMOKE_TEST else [10, 14, 18, 22, 26], {}
methods = {"default": None, "qLogEI": PlainEI(), "qKG": PlainKG(), "qLogEI, aimed": AimedEI()}
for (name, strategy), style in zip(methods.items(), ["o-", "s--", "^:", "D-."], strict=True):
    question = {"a": (0, 1), "b": (0, 1)}, {"w": condition}, {"f": ptr.Above(1.4)}
    study, seconds = ptr.Study(*question, strategy=strategy, model=model_of, device=device), 0.0
    regrets[name] = []
    for budget in budgets:
        start = time.perf_counter()
        study.optimize(simulate, budget, progress=False)
        seconds += time.perf_counter() - start
        regrets[name].append(best - probability(**study.recommend().design))
    plt.plot(budgets, regrets[name], style, label=f"{name} ({seconds:.0f} s)")
plt.gca().set(xlabel="runs", ylabel="true regret")
plt.legend();

# %% [markdown]
# One seed proves little, so give `ptr.Study` another `seed=` before drawing conclusions.

# %%
for name, curve in regrets.items():
    print(f"{name}: {max(curve[-1], 0):.3f} short of the best probability, {best:.3f}")
assert SMOKE_TEST or regrets["default"][-1] < 0.01
