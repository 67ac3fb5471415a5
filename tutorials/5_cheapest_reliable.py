# %% [markdown]
# # The cheapest reliable design, with `suggest`
#
# A bar must carry a random load and fail at most once in 100,000. Its two sides are machined with a
# tolerance of 0.03, and its cost is its cross-section. One spec limits the stress, and another the
# sideways bending. `suggest` chooses both the bar and the loads of each test.

# %%
import os

import matplotlib.pyplot as plt
import torch
from botorch.utils.sampling import draw_sobol_samples
from scipy import stats

import botorch_ptr as ptr

SMOKE_TEST = bool(os.environ.get("SMOKE_TEST"))
device = torch.device("cuda" if torch.cuda.is_available() else "cpu")

torch.manual_seed(0)


def f(rows: torch.Tensor) -> torch.Tensor:
    width, depth, down, sideways = rows.split(1, dim=-1)  # These are the built values.
    stress = 600 * (down / depth + sideways / width) / (width * depth)
    return torch.cat([stress, 0.14 * sideways / (width**3 * depth)], dim=-1)


def fails(rows: torch.Tensor) -> torch.Tensor:
    return (f(rows) >= rows.new_tensor([40_000, 1.6])).any(dim=-1)


loads, tolerance = [stats.gumbel_r(1000, 60), stats.norm(500, 80)], stats.norm(0, 0.03)
n_w = 2048 if device.type == "cuda" else 256
environment = ptr.Environment.from_tolerances({0: tolerance, 1: tolerance}, loads, n=n_w)
bounds = torch.tensor([[1.5, 2.5], [4.0, 5.0]], dtype=torch.float64, device=device)
specs = [ptr.Below(40_000), ptr.Below(1.6)]
goal = ptr.MinimizeCost(lambda X: X[:, 0] * X[:, 1], alpha=1 - 1e-5)

# %% [markdown]
# The search needs only the most probable GP, which `members=1` gives. The answer uses the whole
# ensemble, so that its interval includes the doubt about the model.

# %%
designs = draw_sobol_samples(bounds, 10, 1, seed=0)[:, 0]
train_X = torch.cat([designs, environment.points[:10].to(bounds)], dim=-1)
for _ in range(1 if SMOKE_TEST else 15):
    model = ptr.fit_model(train_X, f(train_X), members=1)
    new = ptr.suggest(model, environment, specs, bounds, goal=goal, q=2, X_avoid=train_X)
    train_X = torch.cat([train_X, new])

measure = ptr.PTRMeasure(ptr.fit_model(train_X, f(train_X)), environment, specs)
best = ptr.recommend(measure, bounds, goal=goal)
print(best.x, f"costs {best.cost:.3f}, and fails at most {1 - best.interval.lower:.2e}.")

# %% [markdown]
# A reviewer wants evidence from real runs, and random ones would take 370,000 to confirm this. We
# draw 300 where the model expects failures, and weigh them. The estimate is unbiased even if the
# model is wrong. It would almost never meet a rare failure mode that the model does not know.

# %%
sample = ptr.importance_sample(measure, best.x, n=300)
failed = fails(sample.rows)
print(checked := sample.estimate(failed))

for label, some in [("passed", sample.rows[~failed]), ("failed", sample.rows[failed])]:
    plt.scatter(*some[:, 2:].T.cpu(), s=10, label=label)
plt.scatter(*environment.points[:256].T.cpu(), s=4, c="black", label="in use")
plt.gca().set(xlabel="downward load", ylabel="sideways load")
plt.legend();

# %% [markdown]
# The interval contains 1e-5, as it should for a design that only just meets α. So these runs
# confirm a claim of 2e-5, and not α itself. To confirm α, design for a higher one.
#
# This function is cheap, so we can also count the failures among forty million random bars.

# %%
laws = [stats.norm(size, 0.03) for size in best.x.tolist()] + loads
counts = []
for seed in range(1 if SMOKE_TEST else 40):
    draws = [torch.tensor(law.rvs(10**6, random_state=4 * seed + i)) for i, law in enumerate(laws)]
    counts.append(fails(torch.stack(draws, dim=-1).to(device)).double().mean().item())
truth = sum(counts) / len(counts)
error = 2 * (truth / len(counts) / 10**6) ** 0.5
print(f"We say {1 - best.probability:.2e}, and the count gives {truth:.2e} ± {error:.0e}.")
assert SMOKE_TEST or (5e-6 < truth < 1.1e-5 and checked.interval[0] < truth < checked.interval[1])
