import numpy as np
import pytest
import torch

from botorch_ptr.measure.doubtful import draw_lots, priority_sample
from tests.support.examples import tensor

# Some are sure to be chosen, some are seldom chosen, and two must never count.
SIZES = tensor([0.3, 40.0, 0.0, 1.0, 1.0, 0.15, 6.0, 0.0, 2.5, 0.6])


def lots(*shape):
    return tensor(1 - np.random.default_rng(0).random(shape))


def weights(sizes, own_lots, k):
    """How many items each one stands for, which is 0 if it was not chosen."""
    chosen, shares = priority_sample(sizes, own_lots, k)
    # Adding them up shows an item that is chosen twice.
    return torch.zeros_like(sizes).scatter_add(-1, chosen, shares).numpy()


def assert_mean(draws, expected):
    error = draws.std(axis=0) / np.sqrt(len(draws))
    np.testing.assert_array_less(np.abs(draws.mean(axis=0) - expected), 4.5 * error + 1e-12)
    assert np.all(error <= 0.02 * np.abs(expected))  # Or the check above would allow anything.


@pytest.mark.parametrize("k", [3, 5, 7])
def test_every_item_counts_once_on_average_so_any_sum_is_unbiased(k):
    n = 400_000
    found = weights(SIZES.expand(n, -1), lots(n, len(SIZES)), k)
    assert ((found > 0).sum(axis=1) == k).all()
    assert_mean(found, (SIZES > 0).double().numpy())


def test_the_lots_of_different_seeds_give_an_unbiased_sum():
    values = (SIZES * torch.arange(len(SIZES))).numpy()
    drawn = torch.stack([draw_lots(len(SIZES), SIZES.device, seed) for seed in range(5000)])
    assert_mean(weights(SIZES.expand_as(drawn), drawn, 4) @ values, values.sum())


def test_an_example_on_paper():
    # The priorities are 8, 2, 10 and 3. The best that is left out, 3, is the threshold.
    found = weights(tensor([4.0, 1.0, 1.0, 3.0]), tensor([0.5, 0.5, 0.1, 1.0]), 2)
    assert found.tolist() == [1, 0, 3, 0]


@pytest.mark.parametrize("sizes", [SIZES, SIZES + 1, 1e-200 * SIZES, 0 * SIZES, SIZES[:1]])
@pytest.mark.parametrize("spare", [0, 1, 50])
def test_it_is_exact_when_every_positive_size_fits(sizes, spare):
    k = max(int((sizes > 0).sum()), 1) + spare
    found = weights(sizes.expand(200, -1), lots(200, len(sizes)), k)
    assert (found == (sizes > 0).numpy()).all()


def test_the_unit_of_the_sizes_does_not_matter():
    sizes, drawn = SIZES.expand(200, -1), lots(200, len(SIZES))
    assert weights(1e-200 * sizes, drawn, 3) == pytest.approx(weights(sizes, drawn, 3))


def test_each_row_of_a_batch_is_sampled_on_its_own():
    sizes, shared = lots(2, 3, 9) ** 4 * tensor([1.0, 1e-6, 1e6])[:, None], lots(9).flip(0)
    sizes[0, 1, 2:], sizes[1, 0] = 0, 0
    chosen, shares = priority_sample(sizes, shared, 4)
    assert chosen.shape == shares.shape == (2, 3, 4)
    alone = [weights(row, shared, 4) for row in sizes.flatten(0, 1)]
    assert (weights(sizes, shared, 4).reshape(6, 9) == alone).all()
