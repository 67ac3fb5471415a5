import math

import pytest
import torch

from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import InputError


def layout_of(indices=None, d=4):
    return Layout(Environment([[10, 20], [30, 40]], indices=indices), d, torch.device("cpu"))


@pytest.mark.parametrize(
    ("indices", "row"),
    [
        (None, [1, 2, 10, 20]),
        ([0, 1], [10, 20, 1, 2]),
        ([3, 0], [20, 1, 2, 10]),
        ([-3, -1], [1, 10, 2, 20]),
    ],
)
def test_join_puts_w_in_its_columns_and_split_undoes_it(indices, row):
    layout = layout_of(indices)
    joined = layout.join(torch.tensor([1.0, 2.0]).double(), layout.points[0])
    assert joined.tolist() == row
    assert [part.tolist() for part in layout.split(joined)] == [[1, 2], [10, 20]]


def test_grid_pairs_each_design_with_each_point_and_passes_gradients():
    X = torch.tensor([[[1.0]], [[2.0]]], dtype=torch.float64, requires_grad=True)
    grid = layout_of([0, 2], d=3).grid(X)
    assert grid.tolist() == [[[[10, 1, 20], [30, 1, 40]]], [[[10, 2, 20], [30, 2, 40]]]]
    grid.sum().backward()
    assert X.grad.flatten().tolist() == [2, 2]


def test_a_model_may_have_no_design_columns():
    assert layout_of(d=2).grid(torch.zeros(1, 0)).tolist() == [[[10, 20], [30, 40]]]


def test_a_layout_is_a_float64_snapshot():
    environment = Environment(torch.ones(2, 1))
    layout = Layout(environment, 2, torch.device("cpu"))
    environment.weights[0] = 9
    assert layout.weights.tolist() == [0.5, 0.5]
    assert layout.points.dtype == torch.float64


def test_readers_return_float64():
    layout = layout_of()
    assert layout.read_designs("X", torch.ones(3, 1, 2)).dtype == torch.float64
    assert layout.read_design_list("X", [[1, 2]]).tolist() == [[1, 2]]
    assert layout.read_rows_or_designs("X", torch.ones(1, 4)).dtype == torch.float64


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: layout_of(d=1), "only 1 inputs"),
        (lambda: layout_of([0, 4]), "from 0 to 3"),
        (lambda: layout_of([0, -5]), "from 0 to 3"),
        (lambda: layout_of([3, -1]), "2 different columns"),
        (lambda: layout_of().read_designs("X", torch.ones(4)), "design columns only"),
        (lambda: layout_of().read_designs("X", 1.0), "design columns only"),
        (lambda: layout_of().read_designs("X", torch.ones(2, device="meta")), "Move it there"),
        (lambda: layout_of().read_design_list("X", torch.ones(0, 2)), "at least one design"),
        (lambda: layout_of().read_design_list("X", [1, 2]), "shape n x 2"),
        (lambda: layout_of().read_design_list("X", [[1, math.nan]]), "X contains NaN"),
        (lambda: layout_of().read_rows_or_designs("X", torch.ones(1, 3)), "whole rows"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()
