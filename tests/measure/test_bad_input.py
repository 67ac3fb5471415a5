"""Every mistake gets an InputError whose message names it."""

import pytest
import torch

import botorch_ptr as ptr
from tests.support.examples import BOUNDS, THRESHOLD, designs, environment, gp, two_outputs

NAN = float("nan")


def measure(**options):
    return ptr.PTRMeasure(gp(), environment(), THRESHOLD, **options)


def ucb(**options):
    return ptr.PTRUpperConfidenceBound(gp(), environment(), THRESHOLD, **options)


def straddle(alpha, **options):
    return ptr.PTRStraddle(gp(), environment(), THRESHOLD, alpha, **options)


def thompson(**options):
    return ptr.PTRThompsonSampling(gp(), environment(), THRESHOLD, **options)


def optimize(*bounds, **options):
    return ptr.optimize_two_stage(ucb(), *bounds, **options)


CASES = [
    ("X needs 2 column", lambda: measure()(BOUNDS)),
    ("X needs 2 column", lambda: measure().sample(BOUNDS, 2)),
    ("X needs 2 column", lambda: measure().credible_interval(BOUNDS)),
    ("X needs 2 column", lambda: ucb()(BOUNDS[None])),
    ("X needs 2 column", lambda: thompson()(BOUNDS[None])),
    ("X needs 2 column", lambda: ptr.choose_environment(measure(), BOUNDS)),
    ("choices needs 2 column", lambda: optimize(choices=BOUNDS)),
    ("choices needs 2 column", lambda: thompson(choices=BOUNDS)),
    ("X_pending must have shape", lambda: ucb(X_pending=BOUNDS[:, :1])),
    ("X_avoid must hold whole rows", lambda: optimize(BOUNDS, X_avoid=designs())),
    ("bounds must have shape", lambda: optimize(BOUNDS.T[:2, :1])),
    ("batch x q x d_x", lambda: ucb()(designs()[0])),
    ("only 3 inputs", lambda: ptr.PTRMeasure(gp(), ptr.Environment(torch.ones(2, 4)), 1.0)),
    ("indices", lambda: ptr.PTRMeasure(gp(), environment([3]), 1.0)),
    ("must be an Environment", lambda: ptr.PTRMeasure(gp(), designs(), 1.0)),
    ("negative", lambda: ptr.Environment([1.0, 2.0], [1.0, -1.0])),
    ("weights contains NaN", lambda: ptr.Environment([1.0, 2.0], [1.0, NAN])),
    ("empty", lambda: ptr.Environment([])),
    ("lower < upper", lambda: ptr.Between(2, 2)),
    ("1 output.*2 spec", lambda: ptr.PTRMeasure(gp(), environment(), [1.0, 2.0])),
    ("2 output.*1 spec", lambda: ptr.PTRMeasure(two_outputs(), environment(), 1.0)),
    ("alpha must lie", lambda: straddle(0)),
    ("alpha must lie", lambda: straddle(1)),
    ("alpha must lie", lambda: straddle(90)),
    ("alpha must be one finite", lambda: straddle(NAN)),
    ("alpha must lie", lambda: ptr.classify(([0.1], [0.2]), 1.5)),
    ("level must lie", lambda: measure().credible_interval(designs(), 95)),
    ("level must lie", lambda: ptr.recommend(measure(), level=0)),
    ("m must be at least 2", lambda: ucb(m=1.9)),
    ("m must be at least 2", lambda: straddle(0.5, m=1)),
    ("m must be at least 2", lambda: measure()(designs()).interval(2, m=1)),
    ("beta must be at least 0", lambda: ucb(beta=-1)),
    ("eta must be at least 0", lambda: measure(eta=-0.1)),
    ("epsilon must be at least 0", lambda: ptr.classify(([0.1], [0.2]), 0.5, -0.1)),
    ("tile_dtype", lambda: measure(tile_dtype=torch.float16)),
    ("n_samples", lambda: measure().sample(designs(), 0)),
    ("seed", lambda: thompson(seed=-1)),
    ("q must be", lambda: optimize(BOUNDS, q=0)),
    ("w_rule", lambda: optimize(BOUNDS, w_rule="random")),
    ("device meta", lambda: measure()(designs().to("meta"))),
    ("device meta", lambda: ucb(X_pending=designs().to("meta"))),
    ("device meta", lambda: optimize(BOUNDS.to("meta"))),
    ("X contains NaN", lambda: measure()(designs() * NAN)),
    ("X contains NaN", lambda: measure().credible_interval(designs() * NAN)),
    ("X contains NaN", lambda: ucb()(designs()[None] * NAN)),
    ("X contains NaN", lambda: thompson()(designs()[None] * NAN)),
    ("X_pending contains NaN", lambda: ucb(X_pending=designs() * NAN)),
    ("choices contains NaN", lambda: optimize(choices=designs() * NAN)),
    ("at least one design", lambda: optimize(choices=designs(0))),
    ("nowhere to search", optimize),
    ("upper bounds", lambda: optimize(BOUNDS.flip(0))),
    ("upper bounds", lambda: optimize(BOUNDS * NAN)),
    ("raw units", lambda: optimize(BOUNDS * torch.tensor([1, 1, 0.1]))),
    ("only on its `choices`", lambda: thompson(choices=designs())(designs()[None] + 0.1)),
    ("choose_environment", lambda: ptr.optimize_two_stage(measure(), BOUNDS)),
    (r"\.measure", lambda: ptr.recommend(ucb(), BOUNDS)),
    (r"\.measure", lambda: ptr.choose_environment(ucb(), designs())),
    ("interval must be", lambda: ptr.classify(measure()(designs()), 0.5)),
    ("no smaller", lambda: ptr.classify(([0.3], [0.2]), 0.5)),
    ("NaN", lambda: ptr.classify(([NAN], [0.2]), 0.5)),
    ("Did you mean fixed_features", lambda: optimize(choices=designs(), fixed_feature={0: 1})),
    ("X_avoid is not an argument", lambda: ptr.recommend(measure(), X_avoid=BOUNDS)),
    ("num_restarts", lambda: optimize(BOUNDS, num_restarts=0)),
    ("design column", lambda: optimize(BOUNDS, fixed_features={2: 1.5})),
    ("fixed feature must be", lambda: optimize(BOUNDS, fixed_features={0: None})),
    ("Loosen", lambda: optimize(BOUNDS, fixed_features={0: 4.0})),
    ("Loosen", lambda: optimize(choices=designs(), fixed_features={0: 2.0})),
    ("Loosen", lambda: optimize(BOUNDS, inequality_constraints=[([0], [1.0], 4.0)])),
    ("Loosen", lambda: optimize(BOUNDS, equality_constraints=[([0, 1], [1.0, 1.0], 7.0)])),
    (
        "Loosen",
        lambda: optimize(BOUNDS, nonlinear_inequality_constraints=[(lambda x: -x[0], True)]),
    ),
    ("list of", lambda: optimize(BOUNDS, inequality_constraints=([0], [1.0], 2.0))),
    ("one coefficient", lambda: optimize(BOUNDS, inequality_constraints=[([0, 1], [1.0], 2.0)])),
    ("cannot join", lambda: optimize(BOUNDS, inequality_constraints=[([[0, 1]], [1.0], 2.0)])),
    ("cannot join", lambda: optimize(BOUNDS, nonlinear_inequality_constraints=[(sum, False)])),
    ("Ask for fewer", lambda: optimize(choices=designs(1), q=7)),
]


@pytest.mark.parametrize("message, mistake", CASES, ids=[message for message, _ in CASES])
def test_names_the_cause(message, mistake):
    with pytest.raises(ptr.InputError, match=message):
        mistake()
