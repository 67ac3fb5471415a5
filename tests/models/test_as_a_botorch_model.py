"""The default model saves, loads, conditions and fantasizes, and takes categories and breakage."""

import io
import warnings
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.acquisition.objective import LinearMCObjective
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats

import botorch_ptr as ptr
from tests.support.examples import BOUNDS, data, designs, environment, outcome, tensor, uniform
from tests.support.members import member_kernel

NEW = uniform(3, 3, seed=8)


def answers(model):
    measure = ptr.PTRMeasure(model, environment(), [3.0] * model.num_outputs)
    fit = model, environment(), measure.specs
    return (
        measure.summarize(designs()),
        model.posterior(NEW).mean,
        ptr.suggest(*fit, choices=designs()),
    )


def two(n):
    rows, first = data(n)
    return rows, torch.cat([first, outcome(rows.flip(-1))], dim=-1)


@pytest.mark.parametrize(
    "saved, other",
    [
        (
            lambda: ptr.fit_model(*data(14)),
            lambda: ptr.fit_model(uniform(14, 3, seed=2), data(14)[1]),
        ),
        (lambda: ptr.fit_model(*data(14)), lambda: ptr.fit_model(*data(5), members=1)),
        (
            lambda: ptr.fit_model(data()[0].round(), data()[1], categorical=[0], members=1),
            lambda: ptr.fit_model(*data(5)),
        ),
        (
            lambda: ptr.fit_model(*two(14), broken=data()[0][:, 2] > 2.5),
            lambda: ptr.fit_model(*two(6)),
        ),
        (
            lambda: ptr.fit_model(*two(14)),
            lambda: ptr.fit_model(*two(9), broken=data(9)[0][:, 2] > 2),
        ),
    ],
)
def test_a_state_dict_holds_the_whole_fit(saved, other):
    saved, other, file = saved(), other(), io.BytesIO()
    other.posterior(NEW)
    torch.save({key: value.clone() for key, value in saved.state_dict().items()}, file)
    file.seek(0)
    other.load_state_dict(torch.load(file, weights_only=True))
    torch.testing.assert_close(answers(other), answers(saved), atol=0, rtol=0)


def test_a_state_dict_without_a_fit_warns_and_changes_nothing():
    model = ptr.fit_model(*data())
    before = answers(model)
    with pytest.warns(ptr.IgnoredInputWarning, match="stays as it is"):
        model.load_state_dict({"train_X": uniform(14, 3, seed=2)})
    torch.testing.assert_close(answers(model), before)


def member_normal(member, train_X, rows):
    """A dense GP in NumPy."""
    kernel = partial(member_kernel, member)
    gain = np.linalg.solve(
        kernel(train_X, train_X) + np.diag(member.noise), kernel(train_X, rows)
    ).T
    return member.mean + gain @ (member.targets - member.mean), kernel(rows, rows) - gain @ kernel(
        train_X, rows
    )


def test_conditioning_is_bayes_rule():
    (X, values), rows = data(), torch.cat([NEW, uniform(4, 3, seed=9)])
    model, Y = ptr.fit_model(X, values.exp()), outcome(NEW).exp()  # So that it is warped.
    seen, means, weights = model.warp(Y[:, 0].numpy()), [], []
    for member, weight in zip(model.members, model.weights, strict=True):
        mean, covariance = member_normal(member, model.train_X, rows)
        noisy = covariance[:3, :3] + member.noise.mean() * np.eye(3)
        means.append(mean[3:] + covariance[3:, :3] @ np.linalg.solve(noisy, seen - mean[:3]))
        weights.append(weight * stats.multivariate_normal(mean[:3], noisy).pdf(seen))
    expected = np.average(means, axis=0, weights=weights)
    whole = model.condition_on_observations(NEW, Y)
    batched = model.condition_on_observations(NEW[:1], Y[None, :1]).condition_on_observations(
        NEW[1:], Y[1:]
    )
    for conditioned in (whole, batched):
        np.testing.assert_allclose(
            conditioned.posterior(rows[3:])._posterior.mean.flatten(), expected, atol=1e-6
        )
    assert len(whole.train_X) == 17 and len(model.train_X) == 14
    measure = ptr.PTRMeasure(whole, ptr.Environment(NEW[:1, 2:]), 0.98 * Y[0].item())
    assert measure(NEW[0, :2]).mean > 0.9


@pytest.mark.parametrize("scatter", [(), (0,)])
def test_the_widest_gp_scales_the_deviations_after_conditioning_and_loading(scatter):
    rows, values = data(24)
    model = ptr.fit_model(rows, values + 0.3 * uniform(24, 1, seed=3), scatter=scatter)
    loaded = ptr.fit_model(*data(5))
    loaded.load_state_dict(model.state_dict())
    assert loaded.inflation == model.inflation >= 1.2
    elsewhere = uniform(4, 3, seed=9)
    for fit in (loaded, model.condition_on_observations(NEW, outcome(NEW))):
        usual, wide = (gp.member_normals(elsewhere) for gp in (fit.most_probable(), fit.widest()))
        if not scatter:
            torch.testing.assert_close(wide[0], usual[0])
            torch.testing.assert_close(wide[1], model.inflation**2 * usual[1])
        assert (wide[1].diagonal(0, -2, -1) > usual[1].diagonal(0, -2, -1)).all()


def test_the_mode_of_a_conditioned_ensemble_is_the_conditioned_mode():
    rows, values = data(24)
    floor, Y = values.median().item(), outcome(NEW)
    model = ptr.fit_model(rows, values.clamp_min(floor), kinds=[ptr.Clipped(lower=floor)])
    first = model.condition_on_observations(NEW, Y).most_probable()
    second = model.most_probable().condition_on_observations(NEW, Y)
    elsewhere = uniform(4, 3, seed=9)
    torch.testing.assert_close(first.member_normals(elsewhere), second.member_normals(elsewhere))


def test_stated_noise_weakens_a_new_run():
    model, Y = ptr.fit_model(*data(), members=1), outcome(NEW) + 1
    exact, noisy = (
        model.condition_on_observations(NEW, Y, noise=torch.full_like(Y, v)) for v in (1e-8, 1e6)
    )
    torch.testing.assert_close(exact.posterior(NEW).mean, Y, atol=1e-4, rtol=0)
    torch.testing.assert_close(
        noisy.posterior(NEW).mean, model.posterior(NEW).mean, atol=1e-4, rtol=0
    )


def test_several_outputs_are_conditioned_where_they_were_measured():
    model, Y = ptr.fit_model(*two(14), members=1), tensor([[3, 2], [4, np.nan], [2, 3]])
    assert [len(part.train_X) for part in model.condition_on_observations(NEW, Y).models] == [
        17,
        16,
    ]


def test_fantasies_obey_the_law_of_total_variance():
    model, rows = ptr.fit_model(*data(9), members=1), uniform(4, 3, seed=9)
    fantasy = model.fantasize(NEW.expand(2, -1, -1), SobolQMCNormalSampler(torch.Size([1024])))
    assert fantasy.batch_shape == (1024, 2)
    before, after = model.posterior(rows), fantasy.posterior(rows)
    torch.testing.assert_close(after.mean.mean(dim=0)[1], before.mean, atol=2e-3, rtol=0)
    total = after.variance.mean(dim=0) + after.mean.var(dim=0)
    torch.testing.assert_close(total[0], before.variance, atol=0, rtol=0.02)
    assert (after.variance < before.variance).all()


def test_fantasies_of_several_outputs_are_independent():
    model = ptr.fit_model(data(9)[0], data(9)[1].repeat(1, 2), members=1)
    means = (
        model.fantasize(NEW[:1], SobolQMCNormalSampler(torch.Size([256]))).posterior(NEW[:1]).mean
    )
    assert means[:, 0].T.corrcoef()[0, 1].abs() < 0.1


@pytest.mark.parametrize("outputs", [1, 2])
def test_stock_knowledge_gradient(outputs):
    rows, Y = two(14)
    objective = LinearMCObjective(tensor([1.0, 0.5])) if outputs == 2 else None
    model = ptr.fit_model(rows, Y[:, :outputs], members=3)
    acqf = qKnowledgeGradient(model, num_fantasies=4, objective=objective)
    if outputs == 1:
        assert torch.autograd.gradcheck(
            acqf, uniform(5, 3, seed=3)[None].requires_grad_(), atol=1e-4
        )
    options = {"maxiter": 3, "num_inner_restarts": 2, "raw_inner_samples": 8}
    with warnings.catch_warnings(action="error", category=ptr.IgnoredInputWarning):
        X, value = optimize_acqf(acqf, BOUNDS, 2, num_restarts=2, raw_samples=8, options=options)
    assert X.shape == (2, 3) and value > Y[:, 0].mean()


# The middle code is the best, which no trend in the codes would give.
OFFSETS, BOX = tensor([0.0, -0.6, 0.9, -0.3, 0.2]), tensor([[0.0, 0.0], [1.0, 4.0]])


def alloy_runs(codes):
    rows = torch.cat(
        [torch.rand(len(codes), 1), codes[:, None], torch.randn(len(codes), 1)], -1
    ).double()
    return rows, (OFFSETS[codes.long()] - 4 * (rows[:, 0] - 0.4) ** 2 + rows[:, 2])[:, None]


@pytest.mark.slow
def test_categories_have_no_order_and_are_suggested_whole():
    rows, Y = alloy_runs(torch.arange(60.0) % 5)
    normal, order = ptr.Environment.from_distributions([stats.norm()]), tensor([3.0, 0, 4, 1, 2])
    model, relabelled = ptr.fit_model(rows, Y, categorical=[1]), rows.clone()
    relabelled[:, 1] = order[rows[:, 1].long()]
    measure = ptr.PTRMeasure(model, normal, 0.0)
    other = ptr.PTRMeasure(ptr.fit_model(relabelled, Y, categorical=[-2]), normal, 0.0)
    X = torch.stack([torch.full((5,), 0.4), torch.arange(5.0)], dim=-1).double()
    np.testing.assert_allclose(measure(X).mean, stats.norm.cdf(OFFSETS), atol=0.03)
    torch.testing.assert_close(other(torch.stack([X[:, 0], order], dim=-1)), measure(X))
    assert ptr.recommend(measure, BOX).x.tolist() == pytest.approx([0.4, 2], abs=0.08)
    acqf = ptr.PTRUpperConfidenceBound(model.most_probable(), normal, 0.0)
    runs = torch.cat(
        [ptr.suggest(model, normal, 0.0, BOX, q=2), ptr.optimize_two_stage(acqf, BOX)[0]]
    )
    assert torch.isin(runs[:, 1], X[:, 1]).all()


def test_a_category_that_was_never_run_is_in_doubt_and_gets_a_run():
    rows, Y = alloy_runs(tensor([0.0, 1, 3, 4]).repeat(10))
    fit = (
        ptr.fit_model(rows, Y, categorical=[1]),
        ptr.Environment.from_distributions([stats.norm()]),
        0.0,
    )
    lower, upper = ptr.PTRMeasure(*fit).credible_interval(tensor([[0.4, 1], [0.4, 2]]))
    assert upper[1] - lower[1] > 3 * (upper[0] - lower[0])
    assert 2 in ptr.suggest(*fit, BOX, q=2)[:, 1]


def breakable_runs():
    rows = torch.quasirandom.SobolEngine(2, True, 0).draw(96).double()
    return rows, torch.ones(96, 2).double() + rows / 100, rows[:, 1] > 0.4 + rows[:, 0] / 2


@pytest.mark.slow
def test_broken_runs_count_once_as_failures():
    (rows, Y, broken), X = breakable_runs(), tensor([[0.1], [0.5], [0.9]])
    uniform_w, Y[broken] = ptr.Environment.from_distributions([stats.uniform()]), torch.inf
    model, truth = ptr.fit_model(rows, Y, broken=broken), 0.4 + X[:, 0] / 2
    for fitted, specs in [(model, [0, 0]), (model, [None, 0]), (model.subset_output([1]), 0)]:
        mean, (lower, upper) = ptr.PTRMeasure(fitted, uniform_w, specs).summarize(X)
        np.testing.assert_allclose(mean, truth, atol=0.05)
        assert ((lower < truth) & (truth < upper)).all()
    goal = ptr.MinimizeCost(lambda X: X[:, 0], [0.6, 0.6])
    best = ptr.recommend(
        ptr.PTRMeasure(model, uniform_w, [0, 0]), tensor([[0.0], [1.0]]), goal=goal
    )
    assert best.meets_alpha and 0.4 < best.x < 0.65
    run = ptr.suggest(model, uniform_w, [0, 0], tensor([[0.0], [1.0]]), goal=goal)[0]
    assert run[1].item() == pytest.approx(0.4 + run[0].item() / 2, abs=0.15)


def test_an_outcome_may_break_alone():
    (rows, Y, broken), X = breakable_runs(), tensor([[0.5]])
    model = ptr.fit_model(rows, Y, broken=torch.stack([broken, broken & False], dim=-1))
    uniform_w = ptr.Environment.from_distributions([stats.uniform()])
    means = [
        ptr.PTRMeasure(model, uniform_w, specs)(X).mean.item()
        for specs in ([0, None], [None, 0], [0, 0])
    ]
    assert means == pytest.approx([0.65, 1, 0.65], abs=0.05)


@pytest.mark.parametrize(
    "options, message",
    [
        ({"broken": [1, 4]}, "mask of True and False"),
        ({"broken": torch.arange(14)}, "mask of True and False"),
        ({"broken": torch.ones(14, dtype=torch.bool)}, "without numbers"),
        ({"categorical": [3]}, "column numbers from 0 to 2"),
        ({"categorical": [True, False, False]}, "column numbers"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.fit_model(*data(), **options)
