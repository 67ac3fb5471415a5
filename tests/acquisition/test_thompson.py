import numpy as np
import pytest
import torch

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import BOUNDS, THRESHOLD, designs, environment, gp, uniform
from tests.support.models import MODELS

SPEC = ptr.Above(THRESHOLD)
NAMES = ["normalized", "matern-5/2", "product", "subclass", "ensemble-saas", "list-log"]
FINE = ptr.Environment(uniform(32, 1, seed=2))


def thompson(model, conditions=FINE, **options):
    return ptr.PTRThompsonSampling(model, conditions, [SPEC] * model.num_outputs, **options)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("on_choices", [True, False])
def test_one_object_is_one_draw_however_it_is_called(name, on_choices):
    model, X = MODELS[name](), designs(12).unsqueeze(1)
    choices = designs(12) if on_choices else None
    acqf = thompson(model, choices=choices, seed=1)
    pieces = torch.cat([acqf(some) for some in X.flip(0).split(5)]).flip(0)
    torch.testing.assert_close(acqf(X), pieces, atol=1e-5, rtol=0)
    torch.testing.assert_close(thompson(model, choices=choices, seed=1)(X), acqf(X))
    assert (thompson(model, choices=choices, seed=2)(X) - pieces).abs().max() > 0.05


@pytest.mark.parametrize("choices", [None, designs(12)])
def test_each_position_and_each_set_of_pending_runs_has_a_new_draw(choices):
    acqf, X = thompson(gp(), choices=choices, seed=0), designs(12).unsqueeze(1)
    seen = [acqf(X)]
    seen.append(acqf(X.expand(-1, 2, -1)) - seen[0])
    for pending in (designs(1), designs(1), None):
        acqf.set_X_pending(pending)
        seen.append(acqf(X))
    assert torch.pdist(torch.stack(seen)).min() > 0.05


def test_without_a_seed_the_global_state_decides():
    model, X = gp(), designs(12).unsqueeze(1)
    torch.manual_seed(3)
    first, second = thompson(model)(X), thompson(model)(X)
    torch.manual_seed(3)
    assert torch.equal(thompson(model)(X), first) and not torch.equal(first, second)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normalized", "matern-5/2"])
@pytest.mark.parametrize("on_choices", [True, False])
def test_draws_have_the_joint_law_of_counted_passes(name, on_choices):
    model, X = MODELS[name](), designs(3)
    X[1] = X[0] + 0.05
    acqf = thompson(model, environment(), choices=X if on_choices else None, seed=0)
    draws = []
    for _ in range(400):
        draws.append(acqf(X.unsqueeze(1)))
        acqf.set_X_pending(None)
    draws = torch.stack(draws)
    counted = oracles.counted_draws(model, environment(), SPEC, X, 20_000)
    np.testing.assert_allclose(draws.mean(dim=0), counted.mean(axis=0), atol=0.05)
    np.testing.assert_allclose(draws.T.cov(), np.cov(counted.T), atol=0.025)


@pytest.mark.parametrize("name", ["normalized", "subclass"])
def test_on_choices_values_are_exact_counts_and_the_largest_wins(name):
    choices = designs(12)
    acqf = thompson(MODELS[name](), choices=choices, seed=4)
    counts = 32 * acqf(choices.unsqueeze(1))
    torch.testing.assert_close(counts, counts.round())
    rows, values = ptr.optimize_two_stage(acqf)
    assert acqf(rows[:, :2]).item() == values.item() == counts.max() / 32


@pytest.mark.parametrize("seed", range(3))
def test_over_a_box_results_are_ranked_by_the_exact_count(seed):
    acqf = ptr.PTRThompsonSampling(gp(), FINE, 3.9, seed=seed)
    rows, values = ptr.optimize_two_stage(acqf, BOUNDS)
    assert 32 * values.item() == pytest.approx(round(32 * values.item()))
    assert acqf(rows[:, :2]).item() == pytest.approx(values.item(), abs=0.05)
    _, on_a_grid = ptr.optimize_two_stage(acqf, choices=designs(1000))
    assert values >= on_a_grid - 1 / 32


def test_the_smoothing_is_sharp():
    acqf, X = thompson(gp(), seed=0), designs(200)
    errors = acqf(X.unsqueeze(1)) - acqf.scorer(acqf.pending_rows, 0).value(X)
    assert errors.mean().abs() < 0.002 and errors.abs().max() < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["normalized", "matern-5/2", "product", "subclass"])
def test_gradients_match_finite_differences(name):
    acqf, X = thompson(MODELS[name](), seed=0), designs(16).view(8, 2, 2).requires_grad_()
    assert torch.autograd.grad(acqf(X).sum(), X)[0].abs().max() > 1e-3
    assert torch.autograd.gradcheck(acqf, X, eps=1e-5, atol=2e-3, rtol=1e-2)


def test_a_batch_asked_for_in_parts_is_the_same_batch():
    acqf = thompson(gp(), choices=designs(30), seed=0)
    whole, _ = ptr.optimize_two_stage(acqf, q=6)
    rest, _ = ptr.optimize_two_stage(acqf, q=4, X_pending=whole[:2])
    assert torch.equal(rest, whole[2:])
    assert len(whole[:, :2].unique(dim=0)) > 1


def test_float32_results_can_be_scored_again():
    acqf = thompson(gp().float(), choices=designs(12), seed=0)
    rows, values = ptr.optimize_two_stage(acqf)
    assert rows.dtype == torch.float32
    assert torch.equal(acqf(rows[:, :2]), values)
