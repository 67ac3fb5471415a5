"""Restating a problem does not change its answer."""

import pytest
import torch
from botorch.models import SingleTaskGP
from hypothesis import given, settings
from hypothesis import strategies as st

import botorch_ptr as ptr
from tests.support.examples import Subclass, gp, outcome, uniform

seeded = settings(max_examples=20, deadline=None, derandomize=True, database=None)
scales = st.floats(-6, 6).map(lambda exponent: 10**exponent)


@st.composite
def problems(draw):
    seed, n_w = draw(st.integers(0, 10_000)), draw(st.integers(1, 12))
    rows = uniform(draw(st.integers(3, 20)), 3, seed)
    return {
        "kind": draw(st.sampled_from([SingleTaskGP, Subclass])),
        "rows": rows,
        "values": outcome(rows),
        "points": uniform(n_w, 1, seed + 1),
        "weights": uniform(n_w, 1, seed + 2).squeeze(-1) ** 3,
        "X": uniform(6, 2, seed + 3),
        "spec": ptr.Above(draw(st.floats(2.6, 3.4))),
        "eta": draw(st.sampled_from([0.0, 0.1])),
    }


def solve(kind, rows, values, points, weights, X, spec, eta):
    """The moments at X, and the next two experiments."""
    model, environment = gp(rows, values, kind), ptr.Environment(points, weights)
    acqf = ptr.PTRUpperConfidenceBound(model, environment, spec, eta=eta)
    return torch.stack(acqf.measure(X)), ptr.optimize_two_stage(acqf, choices=X, q=2)[0]


def assert_same(problem, restore=lambda rows: rows, **changes):
    moments, rows = solve(**problem | changes)
    torch.testing.assert_close((moments, restore(rows)), solve(**problem), atol=1e-6, rtol=0)


@pytest.mark.slow
@seeded
@given(problems(), st.data())
def test_permuting_points(problem, data):
    order = data.draw(st.permutations(range(len(problem["points"]))))
    assert_same(problem, points=problem["points"][order], weights=problem["weights"][order])


@seeded
@given(problems(), st.floats(0, 1))
def test_splitting_points(problem, share):
    weights = torch.cat([share * problem["weights"], (1 - share) * problem["weights"]])
    assert_same(problem, points=problem["points"].repeat(2, 1), weights=weights)


@pytest.mark.slow
@seeded
@given(problems(), st.floats(-250, 250))
def test_rescaling_weights(problem, exponent):
    assert_same(problem, weights=problem["weights"] * 10**exponent)


@pytest.mark.slow
@seeded
@given(problems(), scales, st.floats(-100, 100))
def test_changing_the_outcomes_units(problem, scale, shift):
    assert_same(
        problem,
        values=scale * (problem["values"] + shift),
        spec=ptr.Above(scale * (problem["spec"].threshold + shift)),
        eta=scale * problem["eta"],
    )


@seeded
@given(problems(), st.tuples(scales, scales, scales), st.floats(-100, 100))
def test_changing_the_inputs_units(problem, units, shift):
    units = torch.tensor(units, dtype=torch.float64)
    assert_same(
        problem,
        restore=lambda rows: rows / units - shift,
        rows=units * (problem["rows"] + shift),
        X=units[:2] * (problem["X"] + shift),
        points=units[2] * (problem["points"] + shift),
    )


@pytest.mark.slow
@seeded
@given(problems())
def test_above_is_below_on_the_negated_outcome(problem):
    assert_same(problem, values=-problem["values"], spec=ptr.Below(-problem["spec"].threshold))


@pytest.mark.slow
@seeded
@given(problems())
def test_a_window_with_a_distant_end_is_one_limit(problem):
    assert_same(problem, spec=ptr.Between(problem["spec"].threshold, 1e3))


@seeded
@given(problems())
def test_passing_and_failing_add_up_to_one(problem):
    problem["eta"] = 0.0
    above, _ = solve(**problem)
    below, _ = solve(**problem | {"spec": ptr.Below(problem["spec"].threshold)})
    torch.testing.assert_close((1 - above[0], above[1]), tuple(below))
