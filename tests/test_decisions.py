import pytest
import torch
from botorch.models import ModelListGP

import botorch_ptr as ptr
from tests.support import oracles
from tests.support.examples import BOUNDS, data, designs, environment, gp, outcome, tensor, uniform

SPEC = ptr.Above(3.6)
GRID = torch.cartesian_prod(*[torch.linspace(1, 3, 41, dtype=torch.float64)] * 2)


def measure():
    return ptr.PTRMeasure(gp(), environment(), SPEC)


@pytest.mark.parametrize("choices", [designs(20), None])
def test_recommends_the_highest_mean_among_choices_or_past_runs(choices):
    among = data()[0][:, :2] if choices is None else choices
    mean, _ = oracles.moments(gp(), environment(), SPEC, among)
    best = ptr.recommend(measure(), choices=choices, level=0.8)
    assert torch.equal(best.x, among[mean.argmax()])
    assert best.probability.item() == pytest.approx(mean.max())
    assert best.interval == measure().credible_interval(best.x, 0.8)


def test_past_runs_include_those_of_every_output():
    rows, values = data()
    model = ModelListGP(gp(rows[:3], values[:3]), gp())
    specs = [ptr.Above(0.0), SPEC]
    mean, _ = oracles.moments(model, environment(), specs, rows[:, :2])
    assert mean.argmax() >= 3
    best = ptr.recommend(ptr.PTRMeasure(model, environment(), specs))
    assert torch.equal(best.x, rows[mean.argmax(), :2])


@pytest.mark.parametrize("bounds", [BOUNDS, BOUNDS[:, :2]])
def test_over_a_box_it_beats_a_grid_and_never_varies(bounds):
    state = torch.get_rng_state()
    best = ptr.recommend(measure(), bounds)
    assert torch.equal(state, torch.get_rng_state())
    assert best.probability >= measure()(GRID).mean.max() - 1e-6
    torch.manual_seed(1)
    assert torch.equal(ptr.recommend(measure(), bounds).x, best.x)


def test_constraints_also_bind_past_runs():
    best = ptr.recommend(measure(), tensor([[1.9, 1.0], [2.1, 3.0]]), fixed_features={1: 1.25})
    assert 1.9 <= best.x[0] <= 2.1 and best.x[1] == 1.25


def test_a_narrow_peak_that_was_run_is_not_lost():
    rows = uniform(14, 3)
    values = outcome(rows)
    values[5] = 10.0
    model = gp(rows, values)
    model.covar_module.lengthscale = tensor([1e-3, 1e-3, 10.0]).clamp_min(0.026)
    wide = tensor([[-50.0, -50.0], [50.0, 50.0]])
    best = ptr.recommend(ptr.PTRMeasure(model, environment(), 8.0), wide)
    assert best.x.tolist() == pytest.approx(rows[5, :2].tolist(), abs=0.02)


@pytest.mark.parametrize(
    "lower, upper, epsilon, verdict",
    [
        (0.6, 0.9, 0.0, "above"),
        (0.1, 0.4, 0.0, "below"),
        (0.4, 0.6, 0.0, "undecided"),
        (0.5, 0.6, 0.0, "undecided"),
        (0.4, 0.5, 0.0, "undecided"),
        (0.46, 0.9, 0.1, "above"),
        (0.44, 0.9, 0.1, "undecided"),
        (0.1, 0.54, 0.1, "below"),
        (0.1, 0.56, 0.1, "undecided"),
        (0.48, 0.54, 0.1, "above"),
        (0.46, 0.52, 0.1, "below"),
        (-3.0, 4.0, 0.1, "undecided"),
    ],
)
def test_classifies_by_the_epsilon_rule(lower, upper, epsilon, verdict):
    result = ptr.classify(ptr.Interval(tensor([lower]), tensor([upper])), 0.5, epsilon)
    assert [name for name, mask in result._asdict().items() if mask.item()] == [verdict]
    assert result.finished == (verdict != "undecided")


@pytest.mark.parametrize("epsilon", [0.0, 0.1, 0.3])
def test_a_design_is_undecided_while_its_straddle_reaches_half_epsilon(epsilon):
    acqf = ptr.PTRStraddle(gp(), environment(), SPEC, alpha=0.4)
    result = ptr.classify(acqf.measure(GRID).interval(1.5), 0.4, epsilon)
    assert torch.equal(result.undecided, acqf(GRID.unsqueeze(1)) >= epsilon / 2)
    assert (torch.stack(result).sum(dim=0) == 1).all() and not result.finished
