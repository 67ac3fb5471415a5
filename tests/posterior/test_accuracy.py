"""Surfaces against a dense Cholesky solve, through each shortcut and each fall-back."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from scipy import stats

from botorch_ptr import Environment, PTRMeasure
from botorch_ptr.posterior.generic import GenericPosterior
from botorch_ptr.posterior.tuned import TunedPosterior
from botorch_ptr.posterior.whitening import StripWhitener
from tests.posterior.dense import HARD_CASES, KERNELS, DenseGP, OtherGP, cells, process_of

pytestmark = pytest.mark.usefixtures("either_back_end")


def shortcuts_taken(measure):
    process = process_of(measure)
    strips = any(isinstance(each, StripWhitener) for each in process._whiteners.values())
    return {"strips": strips, "low_rank": vars(process).get("_low_rank") is not None}


@pytest.mark.parametrize("case", HARD_CASES)
@pytest.mark.parametrize("kernel", KERNELS)
def test_tuned_path_matches_a_dense_solve(kernel, case):
    gp = DenseGP(kernel, **HARD_CASES[case])
    measure = gp.measure()
    assert type(process_of(measure)) is TunedPosterior
    assert gp.error(measure, gp.designs_and_runs(48)) < 1e-6
    # A few designs take none of the shortcuts.
    assert gp.error(measure, gp.designs(3)) < 1e-6


@pytest.mark.parametrize("case", HARD_CASES)
@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern52"])
def test_generic_path_matches_a_dense_solve(kernel, case):
    gp = DenseGP(kernel, **HARD_CASES[case])
    measure = gp.measure(OtherGP)
    assert isinstance(process_of(measure), GenericPosterior)
    assert gp.error(measure, gp.designs_and_runs(16)) < 1e-6


@pytest.mark.parametrize(
    ("gp", "strips", "low_rank"),
    [
        (DenseGP(), True, True),
        (DenseGP(n=300, d_x=3, d_w=2, n_w=256), True, True),
        (DenseGP(**HARD_CASES["duplicates"]), True, True),
        (DenseGP(**HARD_CASES["very_long"]), True, True),
        (DenseGP(d_w=2, lengthscale=0.05), True, False),
        (DenseGP("matern52", n=173), True, False),
        (DenseGP(noise=1e-9), False, False),
        # One design's cells are more than a tile.
        (DenseGP("matern32", n=130, n_w=4100), True, False),
    ],
)
def test_every_cell_is_right_whether_a_shortcut_is_taken_or_refused(gp, strips, low_rank):
    measure, X = gp.measure(), gp.designs_and_runs(32 if gp.n_w < 1000 else 9)
    mean, variance = process_of(measure).surface(X)
    if not process_of(measure).prior.can_fuse(X):
        assert shortcuts_taken(measure) == {"strips": strips, "low_rank": low_rank}
    chances = stats.norm.cdf((mean - gp.threshold) / variance.sqrt())
    np.testing.assert_allclose(chances, gp.chances(X), atol=1e-6, rtol=0)
    np.testing.assert_allclose(variance, gp.moments(X)[1], rtol=2e-6, atol=1e-14)


@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_raw_units_and_interleaved_columns_change_nothing(kernel):
    gp = DenseGP(kernel, n=60)
    bounds = torch.tensor([[1e4, -3.0, 0.0], [1.01e4, 5.0, 1e-5]], dtype=torch.float64)

    def to_raw(values, columns):
        return bounds[0, columns] + values * (bounds[1] - bounds[0])[columns]

    kernel = gp.model().covar_module
    kernel.base_kernel.lengthscale = kernel.base_kernel.lengthscale[:, [2, 0, 1]]
    model = SingleTaskGP(
        to_raw(gp.rows[:, [2, 0, 1]], [0, 1, 2]),
        gp.Y,
        torch.full_like(gp.Y, gp.noise),
        covar_module=kernel,
        input_transform=Normalize(3, bounds=bounds),
        outcome_transform=None,
    )
    measure = PTRMeasure(model, Environment(to_raw(gp.W, [0]), indices=[0]), gp.threshold)
    X = gp.designs(32)
    assert type(process_of(measure)) is TunedPosterior
    expected = gp.chances(X).mean(axis=-1)
    np.testing.assert_allclose(measure(to_raw(X, [1, 2])).mean, expected, atol=1e-6, rtol=0)


def test_a_list_of_models_is_tuned_output_by_output():
    gps = [DenseGP("rbf"), DenseGP("matern32", n=70, seed=1)]
    model = ModelListGP(*(gp.model() for gp in gps))
    measure = PTRMeasure(model, gps[0].environment, [gp.threshold for gp in gps])
    processes = [block.posterior.process(0, 0) for block in measure.belief.snapshot.blocks]
    assert [type(process) for process in processes] == [TunedPosterior] * 2
    X = gps[0].designs(32)
    expected = (gps[0].chances(X) * gps[1].chances(X)).mean(axis=-1)
    np.testing.assert_allclose(measure(X).mean, expected, atol=1e-6, rtol=0)


def stock_chances(model, X, W, threshold):
    """The `n_x x n_w x ...` chances from BoTorch's own posterior, one cell at a time."""
    with torch.no_grad():
        posterior = model.posterior(torch.from_numpy(cells(X, W)).unsqueeze(-2))
        chances = stats.norm.cdf((posterior.mean - threshold) / posterior.variance.sqrt())
    return chances.reshape(len(X), len(W), -1)


def test_the_outputs_of_one_model_are_tuned_one_by_one():
    gp = DenseGP(n=30, n_w=24)
    model = SingleTaskGP(gp.rows, torch.cat([gp.Y, 3 * replace(gp, seed=1).Y], dim=-1)).eval()
    model.covar_module.lengthscale = torch.linspace(0.2, 0.9, 6).double().view(2, 1, 3)
    measure, X = PTRMeasure(model, gp.environment, [0.0, 0.0]), gp.designs(32)
    assert {type(process_of(measure, output=i)) for i in range(2)} == {TunedPosterior}
    expected = stock_chances(model, X, gp.W, 0.0).prod(axis=-1).mean(axis=-1)
    assert expected.max() > 0.1
    np.testing.assert_allclose(measure(X).mean, expected, atol=1e-6, rtol=0)


def test_an_ensemble_is_tuned_member_by_member():
    gp = DenseGP(n=30, n_w=24)
    model = EnsembleMapSaasSingleTaskGP(gp.rows, gp.Y, num_taus=3).eval()
    model.covar_module.base_kernel.lengthscale = torch.linspace(0.2, 2, 9).double().view(3, 1, 3)
    measure, X = PTRMeasure(model, gp.environment, gp.threshold), gp.designs(32)
    assert {type(process_of(measure, member=i)) for i in range(3)} == {TunedPosterior}
    expected = stock_chances(model, X, gp.W, gp.threshold).mean(axis=(-2, -1))
    np.testing.assert_allclose(measure(X).mean, expected, atol=1e-6, rtol=0)
