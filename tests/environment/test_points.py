import math

import numpy as np
import pytest
import torch

from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor])
def test_a_flat_list_is_one_equally_weighted_variable(convert):
    environment = Environment(convert([1, 2, 3, 4]))
    assert environment.points.dtype == torch.float64
    assert environment.points.tolist() == [[1], [2], [3], [4]]
    assert environment.weights.tolist() == [0.25] * 4
    assert environment.indices is None and environment.distributions is None


@pytest.mark.parametrize("scale", [1, 5e307, 1e-320])
def test_weights_of_any_size_are_normalized(scale):
    weights = Environment([0, 1, 2], [scale, 0, 3 * scale]).weights
    assert weights.tolist() == pytest.approx([0.25, 0, 0.75])


def test_weights_are_float64_even_for_float32_points():
    assert Environment(torch.arange(3.0)).weights.tolist() == [1 / 3] * 3


def test_the_callers_tensors_are_copied_and_detached():
    points = torch.zeros(2, 1, dtype=torch.float64, requires_grad=True)
    weights = torch.ones(2, dtype=torch.float64, requires_grad=True)
    environment = Environment(points, weights)
    assert weights.tolist() == [1, 1]
    points.data[0], weights.data[0] = 7, 7
    assert environment.points.tolist() == [[0], [0]]
    assert environment.weights.tolist() == [0.5, 0.5]
    assert not environment.points.requires_grad and not environment.weights.requires_grad


@pytest.mark.parametrize("convert", [list, np.array, torch.tensor])
def test_indices_keep_their_order(convert):
    environment = Environment([[1, 2]], indices=convert([3, 0]))
    assert environment.indices == (3, 0)
    assert repr(environment) == "Environment(1 points of 2 variable(s), indices=(3, 0))"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": 1.0}, "shape n_w x d_w"),
        ({"points": torch.zeros(2, 2, 2)}, "shape n_w x d_w"),
        ({"points": []}, "empty"),
        ({"points": torch.zeros(3, 0)}, "empty"),
        ({"points": [[1, 2], [3]]}, "rectangular"),
        ({"points": ["coast"]}, "rectangular"),
        ({"points": [0, math.nan]}, "points contains NaN"),
        ({"points": torch.zeros(2, 1, device="meta")}, "meta device"),
        ({"weights": [1]}, "one weight for each point"),
        ({"weights": [[1], [1]]}, "one weight for each point"),
        ({"weights": [1, math.inf]}, "weights contains NaN"),
        ({"weights": [2, -1]}, "negative"),
        ({"weights": [0, 0]}, "All weights are zero"),
        ({"weights": torch.ones(2, device="meta")}, "Move it there"),
        ({"indices": 0}, "list of column numbers"),
        ({"indices": [0.0, 1.0]}, "list of column numbers"),
        ({"indices": [True, False]}, "list of column numbers"),
        ({"indices": torch.tensor([True, False])}, "list of column numbers"),
        ({"indices": {1, 0}}, "list of column numbers"),
        ({"indices": [0]}, "2 different"),
        ({"indices": [1, 1]}, "2 different"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        Environment(**{"points": [[0, 1], [2, 3]], **arguments})
