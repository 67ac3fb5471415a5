"""float32 models and tiles, and the torch settings that lower float32's precision."""

import pytest
import torch

from botorch_ptr import PTRMeasure
from tests.posterior.dense import HARD_CASES, DenseGP, OtherGP, matmul_precision, process_of

pytestmark = pytest.mark.usefixtures("plain_torch")


def tile_dtype_used(measure):
    inverse = getattr(process_of(measure)._whitener, "inverse", None)
    return torch.float64 if inverse is None else inverse.dtype


@pytest.mark.parametrize("kernel", ["rbf", "matern12", "matern52"])
@pytest.mark.parametrize("noise", [1e-1, 1e-2])
def test_float32_tiles_are_used_on_noisy_data_and_stay_close(kernel, noise):
    gp = DenseGP(kernel, noise=noise)
    measure = gp.measure(tile_dtype=torch.float32)
    assert gp.error(measure, gp.designs_and_runs(48)) < 1e-4
    assert tile_dtype_used(measure) == torch.float32


@pytest.mark.parametrize("case", ["tiny_noise", "duplicates", "very_long", "large_scale"])
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_float32_tiles_are_refused_where_they_would_be_wrong(kernel, case):
    gp = DenseGP(kernel, **HARD_CASES[case])
    measure = gp.measure(tile_dtype=torch.float32)
    assert gp.error(measure, gp.designs_and_runs(48)) < 1e-6
    assert tile_dtype_used(measure) == torch.float64


@pytest.mark.parametrize("kind", [{}, {"kind": OtherGP}], ids=["tuned", "generic"])
@pytest.mark.parametrize("noise", [1e-2, 1e-6])
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_a_float32_model_is_factored_in_float64(kernel, noise, kind):
    gp = DenseGP(kernel, noise=noise)
    measure = PTRMeasure(gp.model(**kind).float(), gp.environment, gp.threshold)
    X = gp.designs_and_runs(32).float()
    assert measure(X).mean.dtype == torch.float32
    assert gp.error(measure, X) < 2e-4


@pytest.mark.parametrize("precision", ["high", "medium"])
@pytest.mark.parametrize("kernel", ["rbf", "matern52"])
def test_reduced_precision_turns_float32_tiles_off_even_after_their_first_use(kernel, precision):
    gp = DenseGP(kernel, noise=1e-2)
    X, measure = gp.designs(48), gp.measure(tile_dtype=torch.float32)
    exact, rounded = gp.measure()(X).mean, measure(X).mean
    assert not torch.equal(rounded, exact)
    with matmul_precision(precision):
        assert (measure(X).mean - exact).abs().max() < 1e-13
    assert (measure(X).mean - rounded).abs().max() < 1e-13


@pytest.mark.parametrize("kind", [{}, {"kind": OtherGP}], ids=["tuned", "generic"])
def test_autocast_changes_nothing(kind):
    gp = DenseGP(noise=1e-2)
    fit, X = (gp.model(**kind).float(), gp.environment, gp.threshold), gp.designs(32).float()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        inside = PTRMeasure(*fit)(X).mean
    torch.testing.assert_close(inside, PTRMeasure(*fit)(X).mean, atol=1e-7, rtol=0)
