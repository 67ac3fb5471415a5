"""Clipped, counted and pass/fail outcomes, and real scatter, against closed forms."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import minimize

import botorch_ptr as ptr
from benchmarks.outcomes import CONDITION, TIED, smooth
from botorch_ptr.models.covariance import Inputs, Kernel
from botorch_ptr.models.detection import detect_kind, suspected_code
from botorch_ptr.models.fitting import Traits, fit_outcome
from botorch_ptr.models.propagation import propagate
from botorch_ptr.posterior.base import Moments
from botorch_ptr.posterior.ties import tie_noise
from botorch_ptr.posterior.tuned import TunedPosterior
from tests.support.examples import tensor

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

ROWS = stats.qmc.Sobol(2, rng=0).random(128)[:70] * [1, 2.8] - [0, 1.4]
SMOOTH, DESIGNS = smooth(*ROWS.T), tensor([[0.1], [0.25], [0.4], [0.6], [0.75]])
ENVIRONMENT = ptr.Environment.from_distributions([CONDITION], n=512, seed=0)
KINDS = {
    "Clipped": ptr.Clipped(lower=0),
    "Capped": ptr.Clipped(upper=100),
    "Count": ptr.Count(),
    "Binary": ptr.Binary(),
}


def test_propagation_matches_counting_draws():
    covariance = np.array([[1.0, 0.6, 0.3], [0.6, 1.5, 0.5], [0.3, 0.5, 0.8]])
    intervals = np.array([[0.5, np.inf], [-0.5, 0.5], [-np.inf, 0.2]])
    f = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 10**6)
    inside = ((f > intervals[:, 0]) & (f < intervals[:, 1])).all(axis=1)
    (targets, noise), loss, _ = propagate(covariance, intervals, None)
    mean = covariance @ np.linalg.solve(covariance + np.diag(noise), targets)
    np.testing.assert_allclose(mean, f[inside].mean(axis=0), atol=0.01)
    # The loss leaves out the normal density's constant, as regression's does.
    assert loss + 1.5 * math.log(2 * math.pi) == pytest.approx(-math.log(inside.mean()), abs=0.02)


@pytest.mark.parametrize("distance", [3, 299, 301, 1e4])
@pytest.mark.parametrize("side", [-1, 1])
def test_an_interval_far_in_a_tail_has_its_normal_probability(distance, side):
    ends = np.sort(side * np.array([[distance, np.inf]]))
    (targets, noise), loss, _ = propagate(np.eye(1), ends, None)
    assert loss + math.log(2 * math.pi) / 2 == pytest.approx(-stats.norm.logsf(distance), rel=1e-4)
    mean = np.exp(stats.norm.logpdf(distance) - stats.norm.logsf(distance))
    assert targets / (1 + noise) == pytest.approx(side * mean, rel=1e-3)


@pytest.mark.parametrize("repeats", [5, 40, 200])
def test_propagation_settles_on_many_repeats_of_one_tie(repeats):
    noise, intervals = 1e-4, np.tile([1.0, np.inf], (repeats, 1))
    covariance = 1 + noise * np.eye(repeats)
    sites, loss, _ = propagate(covariance, intervals, None)
    f = np.linspace(0, 8, 10**5)
    density = stats.norm.pdf(f) * stats.norm.sf(1, f, noise**0.5) ** repeats
    mean = np.average(f, weights=density)
    deviation = np.average((f - mean) ** 2, weights=density) ** 0.5
    found = np.linalg.solve(covariance + np.diag(sites.noise), sites.targets).sum()
    # EP counts a repeated border more than once, which moves the mean away from it.
    assert math.isfinite(loss) and found == pytest.approx(mean, abs=deviation / 2)


def leak(seed):
    rows = stats.qmc.Sobol(2, rng=seed).random(128)[:70] * [1, 2.8] - [0, 1.4]
    return rows, TIED["Clipped"][0](smooth(*rows.T))


def test_ties_never_make_the_exact_runs_likelier_under_any_hyperparameters():
    rows, values = leak(7)
    inputs, exact = Inputs(rows, np.array([1, 2.8]), [[0], [1]]), values > 0
    kernel, intervals = Kernel(inputs, math.inf), ptr.Clipped(lower=0).intervals(values)
    sites, finite = None, 0
    for corner in itertools.product([-4, 0, 4], repeat=3):
        covariance = kernel.matrix(kernel.prior_mean + kernel.prior_std * corner)[0]
        covariance = covariance + 1e-7 * covariance[0, 0] * np.eye(len(rows))
        new, loss, _ = propagate(covariance, intervals, sites)
        sites, finite = new if math.isfinite(loss) else None, finite + math.isfinite(loss)
        own = covariance[exact][:, exact]
        alone = np.linalg.slogdet(own)[1] + values[exact] @ np.linalg.solve(own, values[exact])
        assert loss + (~exact).sum() * math.log(2 * math.pi) / 2 > alone / 2 - 0.01
    assert finite > 18


@pytest.mark.parametrize("seed", [1, 7, 8])
def test_each_kernel_of_a_clipped_outcome_is_climbed_to_a_mode(seed):
    rows, values = leak(seed)
    inputs = Inputs(rows, np.array([1, 2.8]), [[0], [1]])
    fitted = fit_outcome(tensor(rows), inputs, values, Traits(kind=ptr.Clipped(lower=0)))
    for evidence, mode in fitted.candidates:
        start = (mode.theta - evidence.prior_mean) / evidence.prior_std
        further = minimize(
            lambda scaled, own=evidence: own.loss(scaled)[0],
            start,
            method="Nelder-Mead",
            bounds=[(-4, 4)] * len(start),
            options={"maxfev": 60},
        )
        # The nugget lets no run gain more than 10.
        assert -10 * len(rows) < mode.loss < further.fun + 1


@pytest.mark.parametrize("kind", [ptr.Clipped(0, 4), ptr.Count(), ptr.Binary(0, 4)])
@pytest.mark.parametrize("limit", [-1, 0, 0.5, 1, 2, 4, 5])
def test_latent_limits_give_each_value_its_verdict(kind, limit):
    values = np.array([0.0, 4] if isinstance(kind, ptr.Binary) else [0.0, 1, 2, 3, 4])
    for latent in (
        kind.intervals(values).clip(-9, 9) @ [share, 1 - share] for share in (0.25, 0.75)
    ):
        assert ((latent > kind.latent_limit(limit, 1)) == (values > limit)).all()
        assert ((latent < kind.latent_limit(limit, -1)) == (values < limit)).all()


@pytest.mark.parametrize(("name", "error"), [*zip(TIED, [0.01, 0.01, 0.03, 0.08], strict=True)])
def test_tied_outcomes_are_detected_and_take_the_tuned_path(name, error):
    report, spec = TIED[name]
    with pytest.warns(ptr.DetectionWarning, match=type(KINDS[name]).__name__):
        model = ptr.fit_model(tensor(ROWS), tensor(report(SMOOTH)), spec=spec)
    measure, w = (
        ptr.PTRMeasure(model, ENVIRONMENT, spec),
        CONDITION.ppf(np.linspace(0, 1, 10**4)[1:-1]),
    )
    truth = tensor(spec.passes(report(smooth(DESIGNS.numpy(), w))).mean(axis=1))
    mean, (lower, upper) = measure.summarize(DESIGNS)
    assert model.kind == KINDS[name] and (mean - truth).abs().mean() < error
    assert ((lower <= truth + 1e-4) & (truth - 1e-4 <= upper)).sum() >= 4  # The truth's own grid.
    assert isinstance(
        measure.belief.snapshot.blocks[0].posterior.process(0, 0).latent, TunedPosterior
    )


def test_a_count_cannot_be_below_zero():
    counts, spec = tensor(TIED["Count"][0](SMOOTH)), ptr.Below(0)
    with pytest.warns(ptr.StudyWarning, match="limits are strict"):
        model = ptr.fit_model(tensor(ROWS), counts, spec=spec, kinds=[ptr.Count()], members=2)
    mean, (_, upper) = ptr.PTRMeasure(model, ptr.Environment(ENVIRONMENT.points), spec).summarize(
        DESIGNS
    )
    assert mean.max() < 1e-12 and upper.max() < 1e-12


@pytest.mark.parametrize(
    ("values", "spec", "kind"),
    [
        (SMOOTH, ptr.Above(0), ptr.Continuous()),
        (SMOOTH.round(1), ptr.Above(0), ptr.Continuous()),
        ((1000 * SMOOTH).round().clip(min=0), ptr.Above(9), ptr.Clipped(lower=0)),
        (SMOOTH.clip(-0.5, 0.5), ptr.Above(0), ptr.Clipped(-0.5, 0.5)),
        (SMOOTH.clip(min=0), ptr.Above(-1), ptr.Continuous()),
        (np.where(SMOOTH > 0, 7.0, -2.0), ptr.Above(0), ptr.Binary(-2, 7)),
        (1.0 * (SMOOTH > 0), ptr.Below(2), ptr.Count()),
        (np.where(ROWS[:, 1] > 0.6, -1, 30 + SMOOTH), ptr.Below(40), ptr.Continuous()),
    ],
)
def test_detection(values, spec, kind):
    assert detect_kind(values, ROWS, spec, smooth=True) == kind


def test_only_a_repeated_value_that_stands_apart_is_taken_for_a_code():
    assert suspected_code(np.where(ROWS[:, 1] > 0.6, 999, SMOOTH), ROWS) == 999
    assert suspected_code(np.where(ROWS[:, 1] > 0.6, 0, SMOOTH), ROWS) == 0
    assert suspected_code(SMOOTH.clip(min=0), ROWS) is None
    assert suspected_code(SMOOTH[[0, 0, 0, *range(9)]], ROWS[[0, 0, 0, *range(9)]]) is None


def test_codes_in_pairs_and_among_whole_numbers():
    def coded(first, second, others):
        return np.where(ROWS[:, 1] > 0.75, first, np.where(ROWS[:, 1] < 0.2, second, others))

    assert suspected_code(coded(-1, -2, SMOOTH + 30), ROWS) in (-1, -2)
    assert suspected_code(coded(999, 9999, SMOOTH), ROWS) in (999, 9999)
    assert suspected_code(coded(-1, -1, (9 * ROWS[:, 0]).round()), ROWS) == -1
    assert suspected_code(SMOOTH.clip(*np.quantile(SMOOTH, [0.2, 0.8])), ROWS) is None


def test_tails_of_tied_outcomes_are_seldom_taken_for_codes():
    rng, rows = np.random.default_rng(0), np.arange(50.0)[:, None]
    rounded = [suspected_code(rng.normal(2, 2, 50).round(), rows) for _ in range(100)]
    assert rounded.count(None) >= 90
    for _ in range(20):
        values = (np.exp(rng.normal(3, 1.3, 50)) - 10).clip(0, 100)
        assert isinstance(detect_kind(values, rows, ptr.Below(50), smooth=True), ptr.Clipped)


def scattered(n, deviation, noise=None, seed=0):
    x, rng = stats.qmc.Sobol(1, rng=seed).random(256)[:n], np.random.default_rng(seed)
    y = np.sin(3 * x) + np.hypot(deviation(x), noise or 0) * rng.standard_normal(x.shape)
    model = ptr.fit_model(tensor(x), tensor(y), scatter=[0], noise=noise)
    truth = stats.norm.sf(0.4, np.sin(3 * DESIGNS[:, 0].numpy()), deviation(DESIGNS[:, 0].numpy()))
    return ptr.PTRMeasure(model, ptr.Environment.empty(), 0.4), tensor(truth)


@pytest.mark.slow
@pytest.mark.parametrize("deviation", [lambda x: 0.3 + 0 * x, lambda x: 0.1 + 0.6 * x])
def test_scatter_counts_as_failure_and_its_interval_shrinks_with_data(deviation):
    many, truth = scattered(240, deviation)
    mean, (lower, upper) = many.summarize(DESIGNS, 0.99)
    assert (mean - truth).abs().mean() < 0.05 and ((lower <= truth) & (truth <= upper)).all()
    # With few runs, a width depends much on where chance puts the estimate.
    few = [scattered(60, deviation, seed=i)[0].credible_interval(DESIGNS, 0.99) for i in range(3)]
    assert (upper - lower).mean() < 0.75 * torch.cat([b - a for a, b in few]).mean()


def test_stated_noise_does_not_count_as_scatter():
    measure, truth = scattered(240, lambda x: 0.2 + 0 * x, noise=0.3)
    with_noise = stats.norm.sf(0.4, math.sin(1.2), math.hypot(0.2, 0.3))
    assert measure(DESIGNS).mean[2] > (truth[2] + with_noise) / 2


def test_doubt_bounds_the_variance_of_draws_and_leaves_scatter_out():
    measure, _ = scattered(120, lambda x: 0.3 + 0 * x)
    (mean, gamma2), draws = measure(DESIGNS), measure.sample(DESIGNS, 4000, seed=0)
    torch.testing.assert_close(draws.mean(dim=0), mean, atol=0.005, rtol=0)
    assert (gamma2 > 0.85 * draws.var(dim=0)).all() and (gamma2 < 1.5 * draws.var(dim=0)).all()
    fit = measure.model, measure.environment, 0.4
    for choices in (None, DESIGNS):
        drawn = ptr.PTRThompsonSampling(*fit, choices=choices, seed=0)(DESIGNS[:, None])
        torch.testing.assert_close(drawn, mean, atol=0.25, rtol=0)


def test_a_state_dict_holds_kinds_and_scatter():
    rows, counts = tensor(ROWS[:30]), tensor(TIED["Count"][0](SMOOTH[:30]))
    model, other = (
        ptr.fit_model(rows, counts, kinds=ptr.Count(), scatter=[0], members=2),
        ptr.fit_model(rows, rows[:, 0]),
    )
    other.load_state_dict(model.state_dict())
    torch.testing.assert_close(
        *(ptr.PTRMeasure(m, ENVIRONMENT, ptr.Below(1))(DESIGNS) for m in (model, other))
    )


def test_the_order_of_the_runs_changes_no_answer():
    rows, order = tensor(ROWS), np.argsort(SMOOTH)
    Y = tensor(SMOOTH + 0.3 * abs(ROWS[:, 1] - 0.2))
    measures = (
        ptr.PTRMeasure(ptr.fit_model(rows[i], Y[i]), ENVIRONMENT, 0.4) for i in (slice(None), order)
    )
    torch.testing.assert_close(*(m.summarize(DESIGNS) for m in measures), atol=1e-3, rtol=0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"kinds": [ptr.Count()]}, "not a value of Count"),
        ({"kinds": [ptr.Clipped(lower=0)]}, "not a value of Clipped"),
        ({"kinds": [ptr.Binary]}, "A kind is"),
        ({"kinds": [None, None]}, "each of 1 outcome"),
        ({"scatter": [1]}, "scatter must be a list"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ptr.InputError, match=message):
        ptr.fit_model(tensor(ROWS), tensor(SMOOTH), **options)


@pytest.mark.parametrize(
    "kind", [ptr.Clipped(lower=0), ptr.Clipped(0, 1), ptr.Count(), ptr.Binary()]
)
@pytest.mark.parametrize("mean", [-1.0, 0.3, 2.0])
def test_the_noise_of_a_tie_leaves_the_variance_that_the_result_leaves(kind, mean):
    latent = mean + 0.8 * np.random.default_rng(0).standard_normal(10**6)
    left = 0.0
    for low, high in kind.ties:
        if (tied := latent[(latent > low) & (latent < high)]).size:
            left += tied.var() * tied.size / latent.size
    noise = tie_noise(Moments(tensor([mean]), tensor([0.64])), tensor(kind.ties)).item()
    assert 0.64 * noise / (0.64 + noise) == pytest.approx(left, rel=0.02, abs=1e-4)
