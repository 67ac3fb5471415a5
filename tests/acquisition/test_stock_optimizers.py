"""The acquisition functions work in BoTorch's own optimizers."""

from functools import partial

import pytest
import torch
from botorch.acquisition import FixedFeatureAcquisitionFunction
from botorch.optim import optimize_acqf, optimize_acqf_discrete, optimize_acqf_mixed

import botorch_ptr as ptr
from tests.support.examples import BOUNDS, designs, environment, gp, uniform
from tests.support.models import MODELS

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

BOX, THRESHOLD = BOUNDS[:, :2], 3.6
KINDS = {
    "mean": ptr.PTRPosteriorMean,
    "ucb": ptr.PTRUpperConfidenceBound,
    "straddle": partial(ptr.PTRStraddle, alpha=0.6),
    "thompson": partial(ptr.PTRThompsonSampling, seed=0),
}
QUICK = {"num_restarts": 3, "raw_samples": 48, "options": {"maxiter": 8}}


def assert_distinct_experiments(acqf, X, box=BOX):
    assert ((box[0] <= X) & (box[1] >= X)).all()
    rows = ptr.choose_environment(acqf.measure, X)
    assert torch.pdist(rows).min() > 1e-3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("name", ["normalized", "subclass"])
def test_optimize_acqf_beats_random_search(kind, name):
    acqf = KINDS[kind](MODELS[name](), environment(), THRESHOLD)
    X, value = optimize_acqf(acqf, BOX, q=1, **QUICK)
    assert value.item() == pytest.approx(acqf(X).item(), abs=1e-6)
    assert value >= acqf(designs(50).unsqueeze(1)).quantile(0.95) - 1e-6


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("sequential", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_optimize_acqf_makes_batches(kind, sequential, dtype):
    pending = uniform(1, 3, seed=5).to(dtype)
    acqf = KINDS[kind](gp().to(dtype), environment(), THRESHOLD, X_pending=pending)
    X, values = optimize_acqf(acqf, BOX.to(dtype), q=3, sequential=sequential, **QUICK)
    assert X.shape == (3, 2) and X.dtype == dtype and values.isfinite().all()
    assert_distinct_experiments(acqf, X)
    assert torch.equal(acqf.pending_rows, pending.double())
    if kind != "mean":
        assert torch.pdist(X).max() > 0.01


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("q", [1, 3])
def test_optimize_acqf_discrete(kind, q):
    choices = designs(30)
    options = {"choices": choices} if kind == "thompson" else {}
    acqf = KINDS[kind](gp(), environment(), THRESHOLD, **options)
    best = acqf(choices.unsqueeze(1)).max()
    X, values = optimize_acqf_discrete(acqf, q, choices, max_batch_size=7)
    assert values.flatten()[0].item() == pytest.approx(best.item())
    assert len(X.unique(dim=0)) == q and acqf.X_pending is None


@pytest.mark.parametrize("kind", ["ucb", "straddle"])
def test_stock_discrete_batches_are_ours(kind):
    acqf = KINDS[kind](gp(), environment(), THRESHOLD, X_pending=uniform(2, 3, seed=5))
    X, values = optimize_acqf_discrete(acqf, 5, designs(30), unique=False)
    rows, ours = ptr.optimize_two_stage(acqf, choices=designs(30), q=5)
    torch.testing.assert_close((X, values), (rows[:, :2], ours))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("q", [1, 2])
def test_optimize_acqf_mixed(kind, q):
    acqf = KINDS[kind](MODELS["mixed"](), environment(), THRESHOLD)
    categories = [{0: 1.0}, {0: 3.0}]
    X, value = optimize_acqf_mixed(acqf, BOX, q, fixed_features_list=categories, **QUICK)
    assert X.shape == (q, 2) and set(X[:, 0].tolist()) <= {1.0, 3.0}
    assert value.item() == pytest.approx(acqf(X).item(), abs=1e-6)
    if q > 1:
        assert_distinct_experiments(acqf, X)


def test_fixed_feature_wrapper():
    acqf = ptr.PTRUpperConfidenceBound(gp(), environment(), THRESHOLD)
    fixed = FixedFeatureAcquisitionFunction(acqf, d=2, columns=[0], values=[2.5])
    X, values = optimize_acqf(fixed, BOX[:, 1:], q=1, **QUICK)
    assert values.item() == pytest.approx(acqf(torch.tensor([[2.5, X[0]]])).item(), abs=1e-6)
