"""The climb that a device uses, on functions whose peaks are known."""

import pytest
import torch

from botorch_ptr.optim.ascent import ascend


def best_end(objective, box):
    torch.manual_seed(0)
    ends = ascend(objective, box)
    assert ((box[0] <= ends) & (ends <= box[1])).all()
    return ends[objective(ends).argmax()]


@pytest.mark.parametrize("d", [1, 4, 30])
def test_it_finds_a_peak_inside_on_a_face_and_at_a_fixed_value(d):
    widths = torch.logspace(-3, 3, d, dtype=torch.float64)
    peak = torch.linspace(0.3, 1.4, d, dtype=torch.float64) * widths
    box, weights = torch.stack([0 * widths, widths]), torch.linspace(1, 4, d, dtype=torch.float64)
    box[:, 1:2] = 0.1 * widths[1:2]
    end = best_end(lambda X: (-(((X - peak) / widths) ** 2) @ weights / d).exp(), box)
    assert ((end - peak.clamp(*box)) / widths).abs().max() < 0.01


def test_it_prefers_a_narrow_high_peak_to_a_broad_one():
    def objective(X):
        return (
            2 * (-300 * (X - 0.8).square().sum(-1)).exp() + (-3 * (X - 0.2).square().sum(-1)).exp()
        )

    end = best_end(objective, torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64))
    assert (end - 0.8).abs().max() < 0.005


def test_a_flat_objective_leaves_different_designs():
    box = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    ends = ascend(lambda X: 0 * X.sum(dim=-1), box)
    assert len(ends.unique(dim=0)) == len(ends) > 1
