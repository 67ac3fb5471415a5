import numpy as np
import pytest
import torch

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import THRESHOLD, designs, environment, gp, tensor, uniform
from tests.support.models import MODELS

SPEC = ptr.Above(THRESHOLD)


@pytest.mark.parametrize("w_rule", ["uncertainty", "weighted"])
@pytest.mark.parametrize("name", ["normalized", "subclass", "two-outputs", "ensemble-saas"])
def test_each_row_is_the_most_doubtful_given_those_before_it(w_rule, name):
    model, conditions, pending = MODELS[name](), environment([1]), uniform(1, 3, seed=5)
    specs = [ptr.Between(2.6, 3.6), SPEC][: model.num_outputs]
    X = designs(3)[[0, 1, 0, 2]]
    rows = ptr.choose_environment(ptr.PTRMeasure(model, conditions, specs), X, w_rule, pending)
    weights = conditions.weights.numpy() if w_rule == "weighted" else 1
    for i, design in enumerate(X.unsqueeze(1)):
        believed = oracles.believing(model, torch.cat([pending, rows[:i]]))
        chances = oracles.pass_chances(believed, conditions, specs, design)[0]
        cells = oracles.cells(conditions, design)[0]
        new = (torch.cdist(cells, rows[:i], p=0) > 0).all(dim=-1).numpy()
        assert torch.equal(rows[i], cells[np.argmax(new * weights * chances * (1 - chances))])


def test_only_the_weighted_rule_shuns_a_condition_that_never_occurs():
    points, X = environment().points, designs(1)
    favourite = ptr.choose_environment(ptr.PTRMeasure(gp(), environment(), SPEC), X)[0, 2]
    measure = ptr.PTRMeasure(gp(), ptr.Environment(points, points[:, 0] != favourite), SPEC)
    assert ptr.choose_environment(measure, X)[0, 2] == favourite
    assert ptr.choose_environment(measure, X, "weighted")[0, 2] != favourite


def test_eta_steers_the_choice_of_w():
    eta, X, conditions = 0.15, designs(12), ptr.Environment(uniform(40, 1, seed=2))
    cells = oracles.cells(conditions, X)
    with torch.no_grad():
        posterior = gp().posterior(cells)
    margin = posterior.mean - THRESHOLD
    z = torch.where(margin.abs() < eta, margin - 2 * eta, margin) / posterior.variance.sqrt()
    expected = conditions.points[z.abs().argmin(dim=1).flatten(), 0]

    def chosen(eta):
        measure = ptr.PTRMeasure(gp(), conditions, SPEC, eta)
        return torch.cat([ptr.choose_environment(measure, x[None])[:, 2] for x in X])

    assert torch.equal(chosen(eta), expected) and not torch.equal(chosen(0), expected)


def test_a_row_is_repeated_only_when_its_design_has_no_other_w():
    twins = ptr.Environment(tensor([1.5, 1.5, 2.0, 2.5]))
    rows = ptr.choose_environment(ptr.PTRMeasure(gp(), twins, SPEC), designs(1).expand(4, 2))
    assert sorted(rows[:3, 2].tolist()) == [1.5, 2.0, 2.5] and rows[3, 2] in twins.points
