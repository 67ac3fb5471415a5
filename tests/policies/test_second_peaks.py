"""The search for the most reliable design must leave a peak that it knows well."""

import pytest
import torch
from botorch.models import SingleTaskGP
from gpytorch.kernels import RBFKernel
from gpytorch.means import ZeroMean
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.policies.most_reliable import _leader_and_challengers
from botorch_ptr.tuning import SUGGESTING

PEAK, NOISE, LIMIT = 0.2, 0.1, 1.3
BOUNDS = torch.tensor([[0.0] * 4, [1.0] * 4], dtype=torch.float64)
ENVIRONMENT = ptr.Environment.from_distributions([stats.uniform()], 128, seed=0)


def crowded_model(seed):
    """Noisy runs around a peak where p(x) is about 0.7, half of them very close, and none far."""
    generator = torch.Generator().manual_seed(seed)
    rows = torch.rand(80, 4, generator=generator, dtype=torch.float64)
    rows[:40, :3] *= 2 * PEAK
    rows[40:, :3] = PEAK + 0.05 * (rows[40:, :3] - 0.5)
    values = LIMIT + 0.7 - rows[:, 3:] - 12 * (rows[:, :3] - PEAK).square().sum(-1, keepdim=True)
    values = values + NOISE * torch.randn(80, 1, generator=generator, dtype=torch.float64)
    kernel = RBFKernel(ard_num_dims=4).double()
    kernel.lengthscale = torch.tensor([0.25, 0.25, 0.25, 1.5])
    parts = {"covar_module": kernel, "mean_module": ZeroMean(), "outcome_transform": None}
    return SingleTaskGP(rows, values, torch.full_like(values, NOISE**2), **parts).eval()


def test_a_crowd_of_runs_at_one_peak_does_not_hide_the_rest_of_the_box():
    # Under the prior, each of dozens of separate places beats the peak with a chance near 0.08.
    runs = [ptr.suggest(crowded_model(s), ENVIRONMENT, LIMIT, BOUNDS, seed=s) for s in range(8)]
    distances = (torch.cat(runs)[:, :3] - PEAK).norm(dim=-1)
    assert (distances > 0.6).sum() >= 6


@pytest.mark.parametrize("n", [2, 19, 20, 21, 60])
def test_repeated_designs_leave_no_place_empty(n):
    X = torch.linspace(0, 1, n, dtype=torch.float64).repeat(3)[:, None]
    space = ptr.Study({"x": (0.0, 1.0)}, {"w": stats.norm()}, {"y": 0.0}).search_state().space
    estimate = Estimate(0.1 + 0.8 * X[:, 0], torch.full_like(X[:, 0], 0.01))
    chosen = _leader_and_challengers(space, X, estimate)
    assert chosen[0] == 1
    assert len(chosen.unique()) == len(chosen) == min(n, SUGGESTING.rivals)
