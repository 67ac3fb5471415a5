import dataclasses
import math

import numpy as np
import pytest
import torch

from botorch_ptr.errors import InputError
from botorch_ptr.specs import Above, Below, Between, as_spec, as_specs


@pytest.mark.parametrize(
    ("spec", "limits", "expected"),
    [
        (Above(1), (1, math.inf), [False, False, True, True, True, False]),
        (Below(3), (-math.inf, 3), [True, True, True, False, False, False]),
        (Between(1, 3), (1, 3), [False, False, True, False, False, False]),
    ],
)
def test_limits_are_open_and_nan_fails(spec, limits, expected):
    outcomes = [0.0, 1.0, 2.0, 3.0, 4.0, math.nan]
    assert spec.limits == limits
    assert [spec.passes(outcome) for outcome in outcomes] == expected
    assert spec.passes(np.array(outcomes)).tolist() == expected
    assert spec.passes(torch.tensor(outcomes)).tolist() == expected


@pytest.mark.parametrize("value", [2, 2.0, np.float32(2), np.int64(2), torch.tensor(2.0)])
def test_any_number_becomes_a_float_and_means_above(value):
    assert type(Below(value).threshold) is float
    assert as_spec(value) == Above(2.0)
    assert as_specs(value, 1) == (Above(2.0),)


def test_specs_are_immutable_values():
    assert len({Above(1), Above(1.0), Below(1), Between(1, 2)}) == 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        Above(1).threshold = 2


@pytest.mark.parametrize("bad", [math.nan, math.inf, "1", True, None, [1, 2], torch.ones(2)])
@pytest.mark.parametrize(
    "build", [Above, Below, as_spec, lambda v: Between(v, 9), lambda v: Between(-9, v)]
)
def test_a_limit_must_be_one_finite_number(build, bad):
    with pytest.raises(InputError, match="one finite number"):
        build(bad)


@pytest.mark.parametrize("limits", [(1, 1), (2, 1)])
def test_an_empty_range_is_refused(limits):
    with pytest.raises(InputError, match="lower < upper"):
        Between(*limits)


def test_a_sequence_gives_one_spec_for_each_output():
    assert as_specs([Below(1), None, 2], 3) == (Below(1), None, Above(2))
    for numbers in [(1, 2), np.array([1, 2]), torch.tensor([1.0, 2.0])]:
        assert as_specs(numbers, 2) == (Above(1), Above(2))


@pytest.mark.parametrize(
    ("spec", "num_outputs", "message"),
    [
        (Above(0), 2, "2 output.* 1 spec"),
        ((0, 1), 1, "use Between"),
        ([], 1, "0 spec"),
        (None, 1, "Every spec is None"),
        ([None, None], 2, "Every spec is None"),
        (["high"], 1, "not Above, Below or Between"),
    ],
)
def test_specs_that_do_not_fit_the_model_are_refused(spec, num_outputs, message):
    with pytest.raises(InputError, match=message):
        as_specs(spec, num_outputs)
