"""Draws against the dense posterior's moments. Tolerances are about five standard errors."""

import numpy as np
import pytest
import torch

from botorch_ptr.posterior.draws import draw_path, draw_surfaces
from botorch_ptr.posterior.kronecker import MAX_AXIS, rbf_mixture
from tests.posterior.dense import KERNELS, DenseGP, OtherGP, cells, correlation, process_of


def generator():
    return torch.Generator().manual_seed(0)


def variance_ratios(gp, X, draws):
    """Each cell's mean squared deviation from the exact mean, over the exact variance."""
    mean, variance = gp.moments(X)
    return ((draws.numpy() - mean) ** 2).mean(axis=0) / variance


def path_ratios(gp, n_draws, **options):
    process, X, source = process_of(gp.measure(**options)), gp.designs(32), generator()
    draws = torch.stack([draw_path(process, X, source)(X) for _ in range(n_draws)])
    return variance_ratios(gp, X, draws)


def assert_exact(gp, X, draws):
    """The first two designs are neighbours, whose difference is far smaller than either."""
    rows, flat, error = cells(X, gp.W), draws.flatten(1).numpy(), len(draws) ** -0.5
    mean, covariance = gp.moments(X)[0].ravel(), gp.covariance(rows, rows)
    deviations = np.sqrt(covariance.diagonal())
    assert np.abs((flat.mean(axis=0) - mean) / deviations).max() < 5 * error
    scaled = (np.cov(flat.T) - covariance) / np.outer(deviations, deviations)
    assert np.abs(scaled).max() < 7 * error
    contrasts = np.eye(len(rows))[: gp.n_w] - np.eye(len(rows))[gp.n_w : 2 * gp.n_w]
    exact = (contrasts @ covariance @ contrasts.T).diagonal()
    np.testing.assert_allclose((flat @ contrasts.T).var(axis=0), exact, rtol=7 * error)


def small_grid(kernel, **options):
    """It has neighbouring designs, a repeated design, and a cell that was run."""
    gp = DenseGP(kernel, n=14, d_x=1, n_w=4, **options)
    gp.W[0] = gp.rows[0, 1]
    return gp, torch.tensor([[0.3], [0.301], [0.7], [0.7], [gp.rows[0, 0]]], dtype=torch.float64)


@pytest.mark.parametrize("noise", [1e-2, 1e-8])
@pytest.mark.parametrize("kernel", KERNELS)
def test_kronecker_draws_have_the_exact_covariance(kernel, noise):
    gp, X = small_grid(kernel, noise=noise, outputscale=9.0)
    assert_exact(gp, X, process_of(gp.measure()).grid_draws(X, 4000, generator()))


@pytest.mark.parametrize("kind", [{}, {"kind": OtherGP}], ids=["tuned", "generic"])
@pytest.mark.parametrize("noise", [1e-2, 1e-8])
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_dense_draws_have_the_exact_covariance(kernel, noise, kind):
    gp, X = small_grid(kernel, noise=noise, outputscale=9.0)
    assert_exact(gp, X, draw_surfaces(process_of(gp.measure(**kind)), X, 20_000, generator()))


@pytest.mark.parametrize("nu", [0.5, 1.5, 2.5])
def test_the_rbf_mixture_is_the_matern_kernel_at_every_scale(nu):
    r = np.geomspace(1e-4, 10, 200)
    complement = sum(weight * -np.expm1(-(r**2) / (2 * s)) for weight, s in rbf_mixture(nu, 1e-14))
    np.testing.assert_allclose(complement, 1 - correlation(r, nu), rtol=5e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_an_exact_draw_on_a_million_cells(kernel):
    # The short lengthscale makes one draw hold hundreds of nearly independent values.
    gp = DenseGP(kernel, n=50, d_x=1, n_w=1000, lengthscale=0.02, noise=1e-6)
    X = gp.designs(1000)
    X[0], gp.W[0] = gp.rows[0, 0], gp.rows[0, 1]
    draw = process_of(gp.measure()).grid_draws(X, 1, generator())
    assert draw.shape == (1, 1000, 1000)
    ratios = variance_ratios(gp, X[::20], draw[:, ::20])
    assert ratios.mean() == pytest.approx(1, abs=0.25)
    assert draw[0, 0, 0].item() == pytest.approx(gp.Y[0].item(), abs=5e-3)


def test_an_axis_too_long_to_factor_still_gives_the_right_variance():
    gp = DenseGP(n=20, n_w=2, lengthscale=0.1)
    process, X = process_of(gp.measure()), gp.designs(MAX_AXIS + 1)
    assert process.grid_draws(X, 1, generator()) is None
    ratios = variance_ratios(gp, X, draw_surfaces(process, X, 8, generator()))
    assert ratios.mean() == pytest.approx(1, abs=0.25)


@pytest.mark.slow
def test_a_large_generic_grid_keeps_each_designs_correlation_over_w():
    # Most designs are far from every anchor. Independent cells would give a narrow p(x).
    gp = DenseGP("matern52", n=10, d_x=8, n_w=6, lengthscale=0.25)
    X = gp.designs(701)
    draws = draw_surfaces(process_of(gp.measure(OtherGP)), X, 2000, generator())
    assert np.abs(variance_ratios(gp, X, draws) - 1).max() < 0.17
    exact = [gp.covariance(rows, rows).mean() for rows in np.split(cells(X, gp.W), len(X))]
    np.testing.assert_allclose(draws.mean(dim=-1).var(dim=0), exact, rtol=0.17)


@pytest.mark.slow
def test_one_design_with_too_many_points_to_factor_keeps_its_spread():
    gp = DenseGP(n=10, n_w=4100)
    X = gp.designs(1)
    draws = draw_surfaces(process_of(gp.measure(OtherGP)), X, 1000, generator())
    assert np.abs(variance_ratios(gp, X, draws) - 1).max() < 0.22
    rows = cells(X, gp.W)[::10]
    exact = gp.covariance(rows, rows).mean()
    assert draws[..., ::10].mean(dim=-1).var().item() == pytest.approx(exact, rel=0.22)


@pytest.mark.parametrize(
    ("kernel", "n"), [("matern52", 100), ("matern52", 300), ("matern12", 100), ("rbf", 100)]
)
def test_paths_are_not_too_narrow_with_tiny_noise(kernel, n):
    ratios = path_ratios(DenseGP(kernel, n=n, d_x=1, n_w=16, noise=1e-6), 60)
    assert np.median(ratios) == pytest.approx(1, abs=0.2)


@pytest.mark.slow
def test_generic_paths_have_the_exact_variance():
    ratios = path_ratios(DenseGP("matern52", n=30, n_w=4, noise=1e-6), 40, kind=OtherGP)
    assert np.median(ratios) == pytest.approx(1, abs=0.25)
