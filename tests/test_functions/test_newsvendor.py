import math

import numpy as np
import pytest
import scipy.stats
import torch

from botorch_ptr.test_functions import Newsvendor


@pytest.fixture(scope="module")
def problem():
    return Newsvendor()


def profit_of_one_day(stock, w, shares):
    left, profit = list(stock), -4 * stock[0] - 13 * stock[1]
    for customer in shares:
        best, best_utility = None, 0.0
        for j in range(2):
            xi = -(np.euler_gamma + math.log(-math.log(1 - math.exp(-w[j] * customer[j]))))
            if left[j] > 0 and 1 + xi > best_utility:
                best, best_utility = j, 1 + xi
        if best is not None:
            left[best] -= 1
            profit += (10, 23)[best]
    return profit


@pytest.mark.parametrize("stock", [(0, 0), (0, 50), (50, 0), (50, 50), (3, 4), (18, 26), (30, 9)])
@pytest.mark.parametrize("w", [(50, 50), (30, 76), (71.5, 33.3)])
def test_profit_matches_a_plain_loop_over_the_same_customers(stock, w):
    problem = Newsvendor(n_days=8)
    days = problem.shares.permute(2, 0, 1).tolist()
    expected = np.mean([profit_of_one_day(stock, w, day) for day in days])
    assert problem.evaluate_true([*stock, *w]).item() == pytest.approx(expected)


def test_sales_without_shortage_follow_the_logit_formula(problem):
    # Averaged over w the ξ are independent Gumbel variates with mean zero.
    W = problem.environment.points
    rows = torch.cat([torch.full_like(W, 50), W], dim=-1)
    buys = 1 - scipy.stats.gumbel_r(-np.euler_gamma).cdf(-1) ** 2
    expected = 50 * buys * (10 + 23) / 2 - 50 * (4 + 13)
    assert problem.evaluate_true(rows).mean().item() == pytest.approx(expected, abs=4)


def test_stock_is_rounded_to_whole_units(problem):
    rows = [[18, 26, 50, 50], [17.6, 26.4, 50, 50], [17.4, 26, 50, 50]]
    whole, near, other = problem.evaluate_true(rows)
    assert whole == near != other


def test_the_seed_fixes_the_function():
    first, again, other = (Newsvendor(32, seed)([18, 26, 50, 50]) for seed in (1, 1, 2))
    assert first == again != other


def test_w_is_gamma_within_its_central_range(problem):
    np.testing.assert_allclose(problem.bounds[:, 2], [29.95, 76.58], atol=0.005)
    for column in problem.environment.points.T:
        assert scipy.stats.kstest(column, scipy.stats.gamma(50).cdf).statistic < 0.006


def test_probability_matches_counting_passes_at_random_w():
    problem = Newsvendor(n_days=32)
    W = np.random.default_rng(0).gamma(50, size=(20_000, 2))
    W = W[((W > 29.95) & (W < 76.58)).all(-1)]
    # More designs than one group holds, unsorted and with a repeat.
    X = np.array([[25, 21], [14, 30], *([k % 10, k // 10] for k in range(40)), [25.2, 21]])
    probability = problem.true_probability(X)
    for i in (0, 1, 2, -1):
        profit = problem.evaluate_true(np.hstack([np.broadcast_to(X[i], W.shape), W]))
        assert probability[i].item() == pytest.approx(np.mean(profit.numpy() > 350), abs=0.012)


def test_reference_probabilities(problem):
    *ridge, best_mean = problem.true_probability([[18, 26], [21, 24], [23, 23], [14, 30]]).tolist()
    assert ridge == pytest.approx([0.93] * 3, abs=0.01)
    assert best_mean == pytest.approx(0.86, abs=0.01)


def test_the_best_mean_profit_is_not_at_the_most_reliable_design(problem):
    # The mean is nearly flat from (8, 34) to (19, 27), so compare profits and not places.
    X = torch.tensor([[a, total - a] for a in range(6, 24, 2) for total in range(42, 47)]).double()
    W = problem.environment.points[:64]
    rows = torch.cat([X[:, None].expand(-1, 64, -1), W.expand(len(X), -1, -1)], dim=-1)
    means = problem.evaluate_true(rows).mean(-1)
    shortfall = dict(zip(map(tuple, X.tolist()), (means.max() - means).tolist(), strict=True))
    assert shortfall[14, 30] < 0.5
    assert shortfall[20, 24] > 3
