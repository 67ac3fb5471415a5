"""Specs on formulas of a model's outputs, against counting draws of the stock posterior."""

import math

import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Log
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr import Above, Below, Between

NAMES = {"inputs": ["x", "w"], "outputs": ["a", "b", "c"]}
POINTS = torch.linspace(0, 1, 7, dtype=torch.float64)[:, None]
DESIGNS = torch.tensor([[0.1], [0.55], [0.9]], dtype=torch.float64)
BOUNDS = torch.tensor([[0.0], [1.0]], dtype=torch.float64)


@pytest.fixture(scope="module")
def model():
    """Few runs, so that the doubt is wide. The second outcome is lognormal."""
    X = torch.rand(5, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    x, w = X[:, :1], X[:, 1:]
    b = SingleTaskGP(X, (x - w).exp(), outcome_transform=Log())
    b.covar_module.lengthscale = 3.0
    return ModelListGP(SingleTaskGP(X, 2 * x + w), b, SingleTaskGP(X, 2 * w - x)).eval()


def counted(model, passes, n=100_000):
    """`n x designs x points` verdicts."""
    rows = torch.cartesian_prod(DESIGNS[:, 0], POINTS[:, 0])
    with torch.no_grad(), torch.random.fork_rng():
        torch.manual_seed(0)
        draws = [own.posterior(rows).rsample(torch.Size([n]))[..., 0] for own in model.models]
    return passes(*draws, *rows.T).view(n, len(DESIGNS), -1).double()


CASES = {
    "a margin": (["2 * w + 0.5 - a"], [Above(0)], lambda a, b, c, x, w: 2 * w + 0.5 > a),
    "a ratio": (["a / b"], [Between(1, 2)], lambda a, b, c, x, w: (a / b > 1) & (a / b < 2)),
    "a shared outcome": (
        ["a", "a - c"],
        [Above(1), Below(1)],
        lambda a, b, c, x, w: (a > 1) & (a - c < 1),
    ),
    "the same limit twice": (["a + c", "2 * (a + c)"], [2, 4], lambda a, b, c, x, w: a + c > 2),
    "either": (["max(a - 1.5, c - 0.5)"], [0], lambda a, b, c, x, w: (a > 1.5) | (c > 0.5)),
    "both": (["min(a, b, c + 1)"], [0.9], lambda a, b, c, x, w: (a > 0.9) & (b > 0.9) & (c > -0.1)),
    "a hidden both": (["1 - max(a / 2, c)"], [0], lambda a, b, c, x, w: (a < 2) & (c < 1)),
    "a thin gap": (["abs(a - 3 * w)"], [0.03], lambda a, b, c, x, w: (a - 3 * w).abs() > 0.03),
    "a disc": (
        ["sqrt((a - 1.5)^2 + c^2)"],
        [Below(0.8)],
        lambda a, b, c, x, w: torch.hypot(a - 1.5, c) < 0.8,
    ),
    "an undefined root": (["sqrt(c)"], [Below(1)], lambda a, b, c, x, w: (c >= 0) & (c < 1)),
    "a known spec": (["x + w", "a"], [Below(1), 1], lambda a, b, c, x, w: (x + w < 1) & (a > 1)),
    "a hump": (["c * (1 - c)"], [0.24], lambda a, b, c, x, w: c * (1 - c) > 0.24),
    "a negative power": (["c^-1"], [8], lambda a, b, c, x, w: 1 / c > 8),
    "a wave": (["cos(6 * a)"], [0.9], lambda a, b, c, x, w: (6 * a).cos() > 0.9),
    "three outcomes": (["a * b - c"], [1], lambda a, b, c, x, w: a * b - c > 1),
}


@pytest.mark.parametrize("case", CASES)
def test_means_draws_and_intervals_match_counting(model, case):
    formulas, specs, passes = CASES[case]
    derived = ptr.DerivedModel(model, formulas, **NAMES)
    measure = ptr.PTRMeasure(derived, ptr.Environment(POINTS), specs)
    truth = counted(model, passes).mean(dim=-1)
    torch.testing.assert_close(measure(DESIGNS).mean, truth.mean(dim=0), atol=0.005, rtol=0)
    draws = measure.sample(DESIGNS, 4000, seed=0)
    torch.testing.assert_close(draws.mean(dim=0), truth.mean(dim=0), atol=0.02, rtol=0)
    torch.testing.assert_close(draws.std(dim=0), truth.std(dim=0), atol=0.015, rtol=0)
    lower, upper = measure.credible_interval(DESIGNS, 0.8)
    inside = ((truth >= lower - 1e-9) & (truth <= upper + 1e-9)).double().mean(dim=0)
    strictly = ((truth > lower + 1e-9) & (truth < upper - 1e-9)).double().mean(dim=0)
    assert (inside > 0.77).all() and (strictly < 0.83).all()


@pytest.mark.parametrize("z", [1.0, 3.0, 6.0])
def test_small_chances_keep_their_digits(model, z):
    row, point = torch.tensor([[0.5, 0.5]], dtype=torch.float64), ptr.Environment([[0.5]])
    a, c = (model.models[i].posterior(row) for i in (0, 2))
    limit = (a.mean - 2 * c.mean - z * (a.variance + 4 * c.variance).sqrt()).item()
    measure = ptr.PTRMeasure(ptr.DerivedModel(model, "exp(y0 - 2 * y2)"), point, math.exp(limit))
    assert 1 - measure(row[:, :1]).mean.item() == pytest.approx(stats.norm.sf(z), rel=0.02)


def test_a_product_near_zero_and_a_pole_are_not_taken_for_settled(model):
    row, point = torch.tensor([[0.5, 0.5]], dtype=torch.float64), ptr.Environment([[0.5]])
    normals = (model.models[i].posterior(row) for i in (0, 2))
    a, c = (
        f"(y{i} - {own.mean.item()}) / {own.variance.sqrt().item()}"
        for i, own in zip((0, 2), normals, strict=True)
    )
    u, v = torch.randn(2, 10**6, generator=torch.Generator().manual_seed(0))
    for formula, limit, values in [
        (f"{a} * {c}", 0.5, u * v),
        (f"abs({a} * {c})", 1, (u * v).abs()),
        (f"(10 + 0.01 * {a}) / (1 + 0.45 * {c})", 100, (10 + 0.01 * u) / (1 + 0.45 * v)),
    ]:
        measure = ptr.PTRMeasure(ptr.DerivedModel(model, formula), point, Below(limit))
        failing = (values > limit).double().mean().item()
        assert 1 - measure(row[:, :1]).mean.item() == pytest.approx(failing, rel=0.06)


def test_the_gradient_matches_differences(model):
    derived = ptr.DerivedModel(model, ["a / b + w", "sqrt(c + 3)"], **NAMES)
    measure = ptr.PTRMeasure(derived, ptr.Environment(POINTS), [1.5, Below(2)])
    (slope,) = torch.autograd.grad(measure(X := DESIGNS.clone().requires_grad_()).mean.sum(), X)
    difference = (measure(DESIGNS + 0.005).mean - measure(DESIGNS - 0.005).mean) / 0.01
    torch.testing.assert_close(slope[:, 0], difference, atol=0.05, rtol=0.05)


def test_a_formula_that_only_moves_the_limit_changes_no_choice(model):
    environment = ptr.Environment(POINTS)
    direct, derived = (
        (model.models[0], environment, 1.5),
        (ptr.DerivedModel(model, "2 * y0"), environment, 3),
    )
    runs = torch.rand(6, 1, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    values = [ptr.PTRLevelSetLookahead(*own, 0.5, DESIGNS)(runs) for own in (direct, derived)]
    torch.testing.assert_close(*values, atol=1e-6, rtol=1e-3)
    rows = [ptr.suggest(*own, choices=DESIGNS, q=2, seed=0) for own in (direct, derived)]
    torch.testing.assert_close(*rows)


@pytest.mark.slow
@pytest.mark.parametrize("choices", [None, DESIGNS])
def test_thompson_draws_average_to_the_mean(model, choices):
    fit = ptr.DerivedModel(model, ["a - 2 * w", "a + c"], **NAMES), ptr.Environment(POINTS), [0, 1]
    draws = [ptr.PTRThompsonSampling(*fit, choices, seed)(DESIGNS[:, None]) for seed in range(60)]
    truth = counted(model, lambda a, b, c, x, w: (a > 2 * w) & (a + c > 1)).mean(dim=(0, 2))
    torch.testing.assert_close(torch.stack(draws).mean(dim=0), truth, atol=0.08, rtol=0)
    assert ptr.optimize_two_stage(ptr.PTRThompsonSampling(*fit, choices, 0), BOUNDS)[0][0, 0] > 0.4


def test_stock_acquisitions_draw_from_it(model):
    derived, row = ptr.DerivedModel(model, "a * b - w", **NAMES), torch.tensor([[[0.55, 0.5]]])
    gain = qLogExpectedImprovement(derived, 1.0)(row.double()).exp().item()
    truth = counted(model, lambda a, b, c, x, w: (a * b - w - 1).clamp_min(0))[:, 1, 3].mean()
    assert gain == pytest.approx(truth.item(), rel=0.03)


def test_a_rare_failure_of_a_known_strength_is_found():
    X = torch.rand(15, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    X[:, 1] = 10 * X[:, 1] - 5
    stress = ptr.fit_model(X, X[:, 0] + X[:, 1], depends=[[0, 1]])
    environment = ptr.Environment.from_distributions([stats.norm(), stats.norm(12, 2)])
    measure = ptr.PTRMeasure(ptr.DerivedModel(stress, "x2 - y0"), environment, 0.0)
    mean, (lower, upper) = ptr.failure_probability(measure, DESIGNS[1:2])
    assert lower < stats.norm.sf(11.45 / 5**0.5) < upper < 1.2 * mean


@pytest.mark.parametrize(
    "formulas, options, message",
    [
        ("aa - w", NAMES, "Did you mean 'a'"),
        ("y0 - x2", {}, "'x2', which is not an input or an output"),
        ("a", {"outputs": ["a"]}, "one for each of the model's 3 outputs"),
        ("a", NAMES | {"inputs": ["a", "w"]}, "names an input and an output"),
        ([lambda Y: Y], {}, "list of texts"),
        ("1 + 1", {}, "an input or an output in each"),
    ],
)
def test_bad_arguments_name_their_cause(model, formulas, options, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.DerivedModel(model, formulas, **options)


@pytest.mark.parametrize("case", ["a ratio", "a shared outcome", "either", "a disc"])
def test_an_ensemble_shares_its_lines_without_bias(case):
    X = torch.rand(4, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    x, w = X.T
    model = ptr.fit_model(X, torch.stack([2 * x + w, 1 + x * w, 2 * w - x], dim=-1))
    measure = ptr.PTRMeasure(
        ptr.DerivedModel(model, CASES[case][0], **NAMES), ptr.Environment(POINTS), CASES[case][1]
    )
    draws = measure.sample(DESIGNS, 20_000, seed=0)
    assert ((measure(DESIGNS).mean - draws.mean(dim=0)).abs() < 0.1 * draws.std(dim=0)).all()
