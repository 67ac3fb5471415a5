"""The compiled loops against SciPy, at every edge of their blocks, panels and threads."""

import copy
import math
import pickle
import sys
from functools import cache

import numpy as np
import pytest
import torch
from scipy import linalg, special
from scipy.spatial.distance import cdist

import botorch_ptr as ptr
from botorch_ptr.posterior.fused import calls, programs
from botorch_ptr.posterior.kernels import PROFILES, Term
from tests.posterior.dense import DenseGP, cells, correlation, process_of, uniform

SCALES = [torch.tensor(scales, dtype=torch.float64) for scales in ([2, 0.5, 3], [1, 4, 0])]
TERMS = [Term(0.7, SCALES[0], 2.5), Term(0.3, SCALES[1], math.inf)]


def kernel(terms, a, b):
    return sum(
        t.variance
        * correlation(cdist(a * t.inverse_lengthscales, b * t.inverse_lengthscales), t.nu)
        for t in terms
    )


def check_moments(terms, n, groups, k, used, d_shared=1):
    sites, shared, own = uniform(0, n, 3), uniform(1, groups, d_shared), uniform(2, k, 3 - d_shared)
    factor = np.linalg.cholesky(kernel(terms, sites, sites) + 1e-4 * np.eye(n))
    fit = sites, uniform(3, n), torch.from_numpy(factor)
    mean, explained = calls.FusedKernel(terms).moments(fit, shared, own, used)
    cross = kernel(terms, sites, torch.from_numpy(cells(shared, own)))
    whitened = linalg.solve_triangular(factor, cross, lower=True)[:used]
    np.testing.assert_allclose(mean.ravel(), fit[1].numpy() @ cross, atol=1e-12)
    np.testing.assert_allclose(explained.ravel(), (whitened**2).sum(axis=0), atol=1e-10)
    return explained


@pytest.mark.parametrize("nu", PROFILES)
def test_each_kernel_is_right_to_rounding_at_any_distance(nu):
    terms, far = [Term(1.5, torch.ones(1).double(), nu)], np.r_[0, np.geomspace(1e-9, 1e150, 999)]
    origin, points = torch.zeros(1, 1).double(), torch.from_numpy(far[:, None])
    values = calls.FusedKernel(terms).matrix(origin, points)[0]
    expected = kernel(terms, origin, points.clamp_max(1e3))
    np.testing.assert_allclose(values, expected, rtol=1e-13, atol=1e-50)


@pytest.mark.parametrize("k", [1, 7, 31, 32, 33, 100])
@pytest.mark.parametrize("n, used", [(1, 1), (5, 5), (6, 6), (13, 13), (20, 0), (20, 7)])
def test_moments_at_the_edges_of_blocks_and_panels(n, used, k):
    check_moments(TERMS, n, 3, k, used)


@pytest.mark.parametrize("groups, k", [(8, 9), (33, 40), (70, 300)])
def test_moments_of_several_blocks_of_groups(groups, k):
    check_moments(TERMS, 7, groups, k, 7)


@pytest.mark.parametrize("d_shared", [0, 3])
def test_features_may_all_be_shared_or_all_be_own(d_shared):
    check_moments(TERMS, 9, 2, 5, 9, d_shared)


def test_either_side_of_a_matrix_may_have_groups():
    sites, others, fused = uniform(0, 4, 5, 3), uniform(1, 4, 37, 3), calls.FusedKernel(TERMS)
    for a, b in [(sites, others), (sites[0], others), (sites, others[0])]:
        pairs = zip(a.expand(4, -1, -1), b.expand(4, -1, -1), strict=True)
        np.testing.assert_allclose(fused.matrix(a, b), [kernel(TERMS, *p) for p in pairs], 1e-13)
    assert fused.matrix(sites[:, :0], others).shape == (4, 0, 37)


def test_nan_stays_in_its_own_cell():
    others = uniform(1, 9, 3)
    others[4, 0] = math.nan
    values = calls.FusedKernel(TERMS).matrix(uniform(0, 2, 3), others)[0]
    assert values.isnan().tolist() == [[i == 4 for i in range(9)]] * 2


@pytest.mark.parametrize("openmp", [True, False])
@pytest.mark.parametrize("groups, k", [(40, 300), (2, 9000)])
def test_threads_and_short_calls_change_no_bit(groups, k, openmp, monkeypatch):
    alone = check_moments(TERMS, 40, groups, k, 40)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(calls, "_FLOPS_PER_CALL", 1.0)
    if not openmp:
        monkeypatch.setattr(calls, "_openmp", lambda: None)
    assert check_moments(TERMS, 40, groups, k, 40).equal(alone)


def test_a_processor_without_wide_vectors(monkeypatch):
    def portable(profiles, _):
        return programs.compile_program(programs.Moments, profiles, portable=True)

    monkeypatch.setattr(calls, "_program", cache(portable))
    check_moments(TERMS, 20, 3, 33, 20)


def test_without_llvmlite_the_answers_are_the_same(monkeypatch):
    gp = DenseGP("matern52")
    for name in ("programs", "lanes"):
        monkeypatch.delitem(sys.modules, f"botorch_ptr.posterior.fused.{name}")
    monkeypatch.delattr("botorch_ptr.posterior.fused.programs")
    monkeypatch.setitem(sys.modules, "llvmlite", None)
    monkeypatch.setattr(calls, "_program", cache(calls._program.__wrapped__))
    with pytest.warns(RuntimeWarning, match="Install llvmlite"):
        assert gp.error(gp.measure(), gp.designs(9)) < 1e-6


def test_measures_of_one_default_model_share_its_factors():
    gp = DenseGP(n=20)
    model = ptr.fit_model(gp.rows, gp.Y)
    first = ptr.PTRMeasure(model, gp.environment, 0.0)
    second = ptr.PTRMeasure(model, ptr.Environment(gp.W[:5]), 1.0)
    assert process_of(first).factor is process_of(second).factor
    loaded = ptr.PTRMeasure(pickle.loads(pickle.dumps(model)), gp.environment, 0.0)
    assert loaded(gp.designs(3)).mean.equal(first(gp.designs(3)).mean)


def test_factors_follow_a_change_of_the_runs():
    gp = DenseGP(n=20)
    model, X = ptr.fit_model(gp.rows, gp.Y), gp.designs(3)
    before = ptr.PTRMeasure(model, gp.environment, 0.0)(X).mean
    next(model.buffers())[:, 0] += 0.25
    unfactored = pickle.loads(pickle.dumps(model))
    moved, expected = (ptr.PTRMeasure(m, gp.environment, 0.0)(X).mean for m in (model, unfactored))
    torch.testing.assert_close(moved, expected)
    assert (moved - before).abs().max() > 0.01


@pytest.mark.filterwarnings("ignore")
def test_tracers_and_transforms_see_the_whole_computation():
    gp = DenseGP("matern52", n=20, n_w=32)
    X, fit = gp.designs(2), (gp.model(), gp.environment, gp.threshold)
    measure = ptr.PTRMeasure(*fit)
    slopes = torch.func.grad(lambda Z: (measure(Z).mean + ptr.PTRMeasure(*fit)(X).mean).sum())(X)
    (expected,) = torch.autograd.grad(measure(leaf := X.clone().requires_grad_()).mean.sum(), leaf)
    torch.testing.assert_close(slopes, expected)
    traced = torch.jit.trace(lambda X: measure(X).mean, X, check_trace=False)
    torch.testing.assert_close(traced(X / 2), copy.deepcopy(measure)(X / 2).mean)


def test_rows_of_another_width_are_refused():
    gp = DenseGP(n=20)
    with pytest.raises(ptr.InputError, match="rows of 3 columns, but got 1"):
        ptr.fit_model(gp.rows, gp.Y).posterior(uniform(0, 9, 1))


@pytest.mark.parametrize("width", [math.inf, 0.5])
def test_with_many_runs_only_the_cells_in_doubt_get_their_exact_variance(width):
    gp = DenseGP("matern52", n=640, lengthscale=2.0, noise=1e-6)
    X, limits = gp.designs(6), (gp.threshold, gp.threshold + width)
    spec = ptr.Between(*limits) if width < math.inf else gp.threshold
    measure, (mean, variance) = ptr.PTRMeasure(gp.model(), gp.environment, spec), gp.moments(X)
    bounds = measure.belief.deciding_moments(X)[0].variance[0, 0].numpy()
    assert (bounds > variance * (1 - 1e-6)).all() and 0.2 < np.mean(bounds > 1.01 * variance) < 1
    lower, upper = (special.ndtr((limit - mean) / np.sqrt(variance)) for limit in limits)
    np.testing.assert_allclose(measure(X).mean, (upper - lower).mean(axis=-1), atol=1e-8)
