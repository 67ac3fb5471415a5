"""The adaptive sum over w, on known functions whose failure probabilities have closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from benchmarks.problems.exact import SHAPES, exact_measure
from botorch_ptr.environment.scores import at_scores, scores_of
from botorch_ptr.measure.adaptive import COARSE, AdaptiveSum
from botorch_ptr.measure.doubts import find_doubts
from tests.support.examples import tensor

pytestmark = pytest.mark.filterwarnings("error::botorch_ptr.StudyWarning")

NO_DESIGN, NORMAL = torch.zeros(0, dtype=torch.float64), stats.norm()


def check(measure, X, truth, tolerance=0.1):
    mean, (lower, upper) = ptr.failure_probability(measure, X, level=0.999)
    np.testing.assert_allclose(mean, truth, rtol=tolerance)
    assert (lower.numpy() <= truth).all() and (truth <= upper.numpy()).all()
    assert ((upper - lower) / mean < 5 * tolerance).all()


def environment_of(*laws):
    return ptr.Environment.from_distributions(list(laws), seed=0)


@pytest.mark.parametrize("d", [2, 10, pytest.param(30, marks=pytest.mark.slow)])
@pytest.mark.parametrize("shape", SHAPES)
def test_rare_failures_of_every_shape(shape, d):
    g, truth = SHAPES[shape](d)
    check(exact_measure(g, environment_of(*[NORMAL] * d), d), NO_DESIGN, truth)


@pytest.mark.slow
def test_a_hundred_variables():
    g, truth = SHAPES["Narrow"](100)
    check(exact_measure(g, environment_of(*[NORMAL] * 100), 100), NO_DESIGN, truth)


@pytest.mark.slow
def test_a_series_system_of_thirty_parts():
    measure = exact_measure(lambda u: 5.5 - u.amax(dim=-1), environment_of(*[NORMAL] * 30), 30)
    check(measure, NO_DESIGN, 30 * NORMAL.sf(5.5))


@pytest.mark.slow
def test_every_probability_gets_a_small_relative_error_whatever_else_is_asked():
    measure = exact_measure(
        lambda r: r[..., 0] - r[..., 1:].sum(-1) / 2, environment_of(*[NORMAL] * 4), 5
    )
    X = tensor([[[-1.0], [0.5]], [[2.0], [6.0]]])
    check(measure, X, NORMAL.sf(X[..., 0].numpy()), tolerance=0.03)
    alone = ptr.failure_probability(measure, X[1, 1], level=0.999).mean
    assert alone == ptr.failure_probability(measure, X, level=0.999).mean[1, 1]


@pytest.mark.slow
@pytest.mark.parametrize("turns", [0.1, 1, 20])
def test_neighbors_in_a_table_may_fail_in_different_directions(turns):
    def g(rows):
        x, u, v = rows.unbind(dim=-1)
        angle = 2 * math.pi * turns * x
        return 3.5 + 2 * x - u * angle.cos() - v * angle.sin()

    X = torch.linspace(0, 1, 48, dtype=torch.float64).unsqueeze(-1)
    summary = AdaptiveSum(exact_measure(g, environment_of(NORMAL, NORMAL), 3))(X, 0.999, COARSE)
    truth = NORMAL.sf(3.5 + 2 * X[:, 0].numpy())
    np.testing.assert_allclose(1 - summary.mean, truth, rtol=0.2)
    assert ((1 - summary.upper.numpy() <= truth) & (truth <= 1 - summary.lower.numpy())).all()


def test_discrete_variables():
    counts = stats.poisson(2)
    measure = exact_measure(lambda r: 14.5 - r.sum(dim=-1), environment_of(counts, NORMAL), 2)
    check(measure, NO_DESIGN, counts.pmf(range(60)) @ NORMAL.sf(14.5 - np.arange(60)))


def test_correlated_variables():
    law = stats.multivariate_normal([0, 0], [[1, 0.9], [0.9, 1]])
    measure = exact_measure(lambda r: 2.4 - r[..., 0] + r[..., 1], environment_of(law), 2)
    check(measure, NO_DESIGN, NORMAL.sf(2.4 / math.sqrt(0.2)))


def test_tolerances():
    environment = ptr.Environment.from_tolerances({0: ptr.Relative(stats.norm(0, 0.1))}, [NORMAL])
    measure = exact_measure(lambda r: r[..., 0] - r[..., 1], environment, 2)
    check(measure, tensor([7.0]), NORMAL.sf(7 / math.hypot(0.7, 1)))


def test_a_float32_model_keeps_the_digits_of_a_rare_failure():
    environment = environment_of(NORMAL)
    vars(environment).update(points=environment.points.float())
    result = ptr.failure_probability(
        exact_measure(lambda u: 5.8 - u[..., 0], environment, 1), NO_DESIGN
    )
    assert result.mean.dtype == torch.float32
    assert result.mean.item() == pytest.approx(NORMAL.sf(5.8), rel=0.03)


@pytest.mark.parametrize("environment", [environment_of(NORMAL), ptr.Environment(torch.rand(37))])
def test_certain_success_has_an_interval_from_zero(environment):
    mean, (lower, upper) = ptr.failure_probability(
        exact_measure(lambda u: 2 - u[..., 0].sin(), environment, 1), NO_DESIGN
    )
    assert mean == lower == 0 and upper < 1e-6


def test_a_sum_that_cannot_converge_says_so():
    # Thin shells, which no mixture of Gaussians can follow.
    measure = exact_measure(
        lambda u: (40 * u.square().sum(dim=-1)).sin().abs() - 2e-4, environment_of(*[NORMAL] * 6), 6
    )
    # Whether a sum hits a shell at all is chance. If it does, its mean may still come out as zero.
    summaries = [AdaptiveSum(measure, seed)(NO_DESIGN.view(1, 0), 0.95) for seed in range(4)]
    hits = [summary for summary in summaries if summary.lower < 1 - 1e-9]
    assert hits
    for summary in hits:
        assert "has not converged" in next(find_doubts(measure, NO_DESIGN.view(1, 0), summary))


@pytest.mark.parametrize(
    "laws",
    [
        [stats.lognorm(0.5), stats.gumbel_r(3, 2)],
        [ptr.GaussianCopula([stats.lognorm(0.3), NORMAL], [[1, 0.8], [0.8, 1]])],
    ],
)
def test_runs_are_traced_back_to_their_scores(laws):
    environment, scores = environment_of(*laws), tensor([[3.0, -2.0], [-1.0, 4.5], [0.2, 0.1]])
    rows = at_scores(environment, scores).points
    torch.testing.assert_close(
        scores_of(environment, NO_DESIGN[None], rows), scores, atol=0.1, rtol=0
    )


def test_a_failure_region_that_only_a_run_reveals():
    center = tensor([3.0, 2.0, -1.5, 1.0])

    def g(u):
        return (6 - u[..., 3]).minimum(1e3 * ((u - center).norm(dim=-1) - 0.4))

    measure = exact_measure(g, environment_of(*[NORMAL] * 4), 4)
    assert ptr.failure_probability(measure, NO_DESIGN).mean < 2e-9
    model = measure.model
    model.train_inputs = (torch.stack([center, 0 * center]),)
    truth = stats.ncx2(4, center.square().sum().item()).cdf(0.4**2)
    check(ptr.PTRMeasure(model, measure.environment, 0.0), NO_DESIGN, truth)


@pytest.mark.parametrize(
    ("X", "level"), [(tensor([1.0, 2.0]), 0.95), (tensor([math.nan]), 0.95), (tensor([1.0]), 1.0)]
)
def test_bad_input(X, level):
    with pytest.raises(ptr.InputError):
        ptr.failure_probability(
            exact_measure(lambda r: r.sum(-1), environment_of(NORMAL), 2), X, level
        )
