import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError


def points_of(distributions, n=256, seed=0):
    return Environment.from_distributions(distributions, n, seed=seed).points


@pytest.mark.parametrize(
    ("distribution", "oracle"),
    [
        (stats.gumbel_r(1000, 180), stats.gumbel_r(1000, 180)),
        (stats.Normal(mu=2, sigma=3), stats.norm(2, 3)),
        (stats.make_distribution(stats.gamma)(a=2) * 0.5, stats.gamma(2, scale=0.5)),
        (stats.truncate(stats.Normal(), -1, 2), stats.truncnorm(-1, 2)),
        (td.Normal(2.0, 3.0), stats.norm(2, 3)),
        (td.LogNormal(0.0, 0.5), stats.lognorm(0.5)),
        # torch has no quantile function for these two.
        (td.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25)),
        (td.Beta(7.5, 1.9), stats.beta(7.5, 1.9)),
    ],
)
def test_points_are_stratified_over_the_distribution(distribution, oracle):
    points = points_of([distribution])
    assert (points.shape, points.dtype) == ((256, 1), torch.float64)
    # Plain random draws would be about ten times further off.
    assert stats.kstest(points[:, 0], oracle.cdf).statistic < 1.5 / 256


@pytest.mark.parametrize(
    "distribution",
    [
        stats.binom(2, 0.3),
        stats.rv_discrete(values=([0, 1, 2], [0.49, 0.42, 0.09])),
        td.Binomial(2, 0.3),
        td.Categorical(torch.tensor([0.49, 0.42, 0.09])),
    ],
)
def test_discrete_values_appear_in_proportion(distribution):
    values, counts = points_of([distribution]).unique(return_counts=True)
    assert values.tolist() == [0, 1, 2]
    assert (counts / 256).tolist() == pytest.approx([0.49, 0.42, 0.09], abs=2 / 256)


@pytest.mark.parametrize(
    "pair",
    [
        stats.norm([1, 5], 1),
        stats.Normal(mu=[1, 5], sigma=1),
        td.Normal(torch.tensor([1.0, 5.0]), 1.0),
        td.Independent(td.Normal(torch.tensor([1.0, 5.0]), 1.0), 1),
        td.Gamma(torch.tensor([1.0, 5.0]), 1.0),
    ],
)
def test_vector_parameters_give_independent_columns_in_order(pair):
    points = points_of([stats.uniform(-4, 2), pair], n=1024)
    assert points.mean(0).tolist() == pytest.approx([-3, 1, 5], abs=0.02)
    np.testing.assert_allclose(np.corrcoef(points.T), np.eye(3), atol=0.03)


def test_two_copies_of_a_sampled_distribution_are_independent():
    assert abs(np.corrcoef(points_of([td.Beta(2.0, 2.0)] * 2).T)[0, 1]) < 0.03


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n", [1, 2, 100])
def test_any_number_of_points_works_without_a_warning(n):
    assert points_of(stats.norm(), n).shape == (n, 1)


def test_the_source_and_indices_are_kept_and_weights_are_equal():
    sources = [stats.norm(), td.Uniform(0.0, 1.0)]
    environment = Environment.from_distributions(sources, n=8, indices=[2, 0])
    assert environment.distributions == tuple(sources)
    assert environment.indices == (2, 0)
    assert environment.weights.tolist() == [1 / 8] * 8


@pytest.mark.parametrize("distribution", [stats.norm(), td.Gamma(2.0, 1.0)])
def test_a_seed_fixes_the_points_and_leaves_the_global_state_alone(distribution):
    state = torch.get_rng_state()
    first, again, other = (points_of(distribution, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first, again) and not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_without_a_seed_the_points_follow_manual_seed():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        first, second = points_of(stats.norm(), seed=None), points_of(stats.norm(), seed=None)
        torch.manual_seed(0)
        assert torch.equal(first, points_of(stats.norm(), seed=None))
    assert not torch.equal(first, second)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"distributions": []}, "empty"),
        ({"distributions": [stats.norm(), "norm"]}, r"Distribution 1 \(str\) is not a scipy"),
        ({"distributions": [td.Dirichlet(torch.ones(2))]}, "univariate torch"),
        ({"distributions": [stats.gamma]}, "lacks parameters"),
        ({"distributions": [stats.Normal]}, "lacks parameters"),
        ({"distributions": [td.Normal]}, "lacks parameters"),
        ({"distributions": [stats.norm(np.zeros((2, 2)))]}, "numbers or flat lists"),
        ({"distributions": [stats.norm(np.zeros((2, 1)))], "n": 2}, "numbers or flat lists"),
        ({"distributions": [stats.Normal(mu=np.zeros((2, 2)))]}, "numbers or flat lists"),
        ({"distributions": [stats.norm(0, -1)]}, "NaN or infinite quantiles"),
        ({"distributions": [stats.Normal(mu=0, sigma=-1)]}, "NaN or infinite quantiles"),
        ({"n": 0}, "n must be a whole number"),
        ({"n": 2.5}, "n must be a whole number"),
        ({"seed": -1}, "seed must be"),
        ({"seed": 0.5}, "seed must be"),
        ({"indices": [0, 1]}, "1 different"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Environment.from_distributions(**{"distributions": [stats.norm()], **arguments})
