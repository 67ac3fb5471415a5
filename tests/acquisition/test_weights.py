"""How much each design counts in the look-aheads that a study uses by default."""

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.acquisition.challengers import ChallengerLookahead
from tests.support import oracles
from tests.support.examples import data, designs, gp, outcome, tensor, uniform

# A narrow band, since designs that pass everywhere in a draw would tie for the best.
SPEC = ptr.Between(2.9, 3.2)
# Few enough points that none is left out, with weights that make ties between designs rare.
ENVIRONMENT = ptr.Environment(uniform(12, 1, seed=4), uniform(12, 1, seed=5)[:, 0] ** 2)
WEIGHTS, PENDING = ENVIRONMENT.weights.numpy(), uniform(3, 3, seed=3)
# The number of draws behind the challengers' weights, which sets how far they may stray.
DRAWS = 512


def noisy_gp(*arguments):
    model = gp(*arguments)
    model.likelihood.noise = 0.1
    return model


def believing(model, pending):
    return model if pending is None else oracles.believing(model, pending)


def mean_and_spread(chances):
    """The mean of p(x), and the bound Σ p(w) √(π (1 − π)) on its standard deviation."""
    return chances @ WEIGHTS, np.sqrt(chances * (1 - chances)) @ WEIGHTS


def share_limits(draws, leader, spread):
    """The range of each challenger's weight over many sets of `DRAWS` draws of p(x)."""
    gaps = (draws - draws[:, [leader]]).reshape(-1, DRAWS, draws.shape[1])
    regret = gaps.max(axis=-1, keepdims=True)
    best = gaps > regret - 1e-12
    limits = []
    # The regret of a tie may go to any of the designs that tie.
    for blamed, level in [(best & (best.sum(axis=-1, keepdims=True) == 1), 0.001), (best, 0.999)]:
        blame = (regret * blamed).mean(axis=1)
        blame += 1e-3 * blame.max(axis=1, keepdims=True)
        shares = blame / (gaps.var(axis=1, ddof=1) + 1e-3 * spread**2)
        limits.append(np.quantile(shares, level, axis=0))
    return limits


# Close neighbours move together, so a gap varies less than a design, and they split the blame.
CROWDED = torch.cat([designs(4), designs(4) + 0.1])


@pytest.mark.parametrize(
    ("spec", "choices", "pending", "most"),
    [
        pytest.param(ptr.Above(3.2), designs(6), None, 64, id="one-sided"),
        pytest.param(SPEC, designs(6), None, 64, id="apart"),
        pytest.param(SPEC, CROWDED, None, 64, id="crowded"),
        pytest.param(SPEC, CROWDED, PENDING, 64, id="pending"),
        pytest.param(SPEC, designs(40), None, 5, id="sampled"),
    ],
)
def test_challengers_count_by_regret_over_the_variance_of_their_gap(spec, choices, pending, most):
    model, effort = noisy_gp(), ptr.Effort(designs=most)
    acqf = ChallengerLookahead(model, ENVIRONMENT, spec, choices, pending, effort=effort)
    stakes, believed = acqf.stakes(acqf.pending_rows), believing(model, pending)
    order, shares = torch.cdist(stakes.designs, choices).argmin(dim=1), stakes.shares.numpy()
    assert len(order.unique()) == min(most, len(choices))
    mean, spread = mean_and_spread(oracles.pass_chances(believed, ENVIRONMENT, spec, choices))
    leader, spread = order.tolist().index(mean.argmax()), spread[order]
    assert shares[leader] == pytest.approx(0.05 / spread[leader], rel=1e-6)

    # Pending runs change the leader and its weight, but the regret is that of the fit alone.
    draws = oracles.counted_draws(model, ENVIRONMENT, spec, choices[order], 300 * DRAWS)
    low, high = (np.delete(limit, leader) for limit in share_limits(draws, leader, spread))
    assert (high < 2.5 * low).any()  # Or the range would allow anything.
    np.testing.assert_array_less(0.95 * low, np.delete(shares, leader))
    np.testing.assert_array_less(np.delete(shares, leader), 1.05 * high)
    # However ties are settled, the parts add up to the expected regret.
    gaps = draws - draws[:, [leader]]
    parts = np.delete(shares * (gaps.var(axis=0) + 1e-3 * spread**2), leader)
    assert parts.sum() == pytest.approx(gaps.max(axis=1).mean(), rel=0.2)


def test_a_lone_design_counts_by_its_own_doubt():
    model, choices = noisy_gp(), designs(1)
    acqf = ChallengerLookahead(model, ENVIRONMENT, SPEC, choices)
    _, spread = mean_and_spread(oracles.pass_chances(model, ENVIRONMENT, SPEC, choices))
    assert acqf.stakes(acqf.pending_rows).shares.numpy() == pytest.approx(0.05 / spread)


CHOICES = designs(10)
RUNS = torch.cat([CHOICES + 0.02, uniform(10, 1, seed=6)], dim=1)[:, None]


@torch.no_grad()
def chances_after(model, spec, run):
    """The `results x n_x x n_w` chances after really conditioning, and each result's mass."""
    z, predicted = np.linspace(-5, 5, 25), model.posterior(run, observation_noise=True)
    results = predicted.mean + predicted.variance.sqrt() * tensor(z).view(-1, 1, 1)
    rows, (lower, upper), chances = oracles.cells(ENVIRONMENT, CHOICES), spec.limits, []
    for result in results:
        posterior = model.condition_on_observations(run, result).posterior(rows.flatten(0, 1))
        normal = stats.norm(posterior.mean.numpy(), posterior.variance.sqrt().numpy())
        chances.append((normal.cdf(upper) - normal.cdf(lower)).reshape(rows.shape[:2]))
    return np.stack(chances), stats.norm.pdf(z) / stats.norm.pdf(z).sum()


def variance_of_the_mean(outputs, run):
    """How much a run moves each design's mean. Outputs multiply on a product grid of results."""
    chances, mass = np.ones((1, len(CHOICES), len(WEIGHTS))), np.ones(1)
    for model, spec in outputs:
        own, own_mass = chances_after(model, spec, run)
        chances = (chances[:, None] * own).reshape(-1, *own.shape[1:])
        mass = np.outer(mass, own_mass).ravel()
    means = chances @ WEIGHTS
    return mass @ (means - mass @ means) ** 2


def cost_weights(requirements, costs):
    """Each requirement's weight for each design, and which designs are known to meet them all."""
    meets, spreads = [], []
    for outputs, alpha in requirements:
        chances = [oracles.pass_chances(m, ENVIRONMENT, spec, CHOICES) for m, spec in outputs]
        mean, spread = mean_and_spread(np.prod(chances, axis=0))
        meets.append(stats.norm(mean, 0.65 * spread).sf(alpha))
        spreads.append(spread)
    meets, span = np.array(meets), np.ptp(costs)
    feasible = meets.prod(axis=0)
    known = feasible > 0.5
    to_beat = costs[known].min() if known.any() else costs.max() + span
    savings = np.where(costs <= to_beat, (to_beat - costs) / span + 1e-3, 0)
    doubts = np.minimum(meets, 1 - meets)
    return savings * feasible * np.sqrt(doubts) / np.square(spreads), known


def cost_of(X):
    return 100 + 7 * X[:, 0] + 3 * X[:, 1]


def assert_cost_values(acqf, requirements, any_known):
    costs = cost_of(CHOICES).numpy()
    weights, known = cost_weights(requirements, costs)
    # With a known design, some must cost less than it and some more.
    assert known.any() == any_known
    assert not any_known or costs.min() < costs[known].min() < costs.max()
    values = acqf(RUNS).detach()
    for index in values.argsort(descending=True)[[0, 4]]:
        variances = [variance_of_the_mean(outputs, RUNS[index]) for outputs, _ in requirements]
        expected = (weights * variances).sum()
        assert expected > 1e-4
        assert values[index].item() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("alpha", "any_known", "pending"),
    [(0.5, True, None), (0.5, True, PENDING), (0.97, False, None)],
)
def test_the_cost_lookahead_matches_conditioning(alpha, any_known, pending):
    model, spec, effort = noisy_gp(), ptr.Above(2.7), ptr.Effort(nodes=256)
    acqf = ptr.PTRCostLookahead(
        model, ENVIRONMENT, spec, alpha, cost_of, CHOICES, pending, effort=effort
    )
    assert_cost_values(acqf, [([(believing(model, pending), spec)], alpha)], any_known)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "any_known"), [([0.55, 0.35], True), ([0.9, 0.7], False), (0.7, False)], ids=str
)
def test_the_cost_lookahead_matches_conditioning_with_two_outputs(alpha, any_known):
    rows, first = data()
    models = [noisy_gp(rows, first), noisy_gp(rows, outcome(rows.flip(-1)))]
    specs, effort = [ptr.Above(2.7), ptr.Below(2.9)], ptr.Effort(nodes=1024)
    acqf = ptr.PTRCostLookahead(
        ModelListGP(*models), ENVIRONMENT, specs, alpha, cost_of(CHOICES), CHOICES, effort=effort
    )
    outputs = list(zip(models, specs, strict=True))
    requirements = [(outputs, alpha)]
    if isinstance(alpha, list):
        requirements = [([output], own) for output, own in zip(outputs, alpha, strict=True)]
    assert_cost_values(acqf, requirements, any_known)
