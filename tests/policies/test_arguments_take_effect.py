"""Arguments and assignments that could be misread in silence."""

import pytest
import torch
from botorch.acquisition.objective import (
    ExpectationPosteriorTransform,
    ScalarizedPosteriorTransform,
)
from botorch.models import MixedSingleTaskGP, ModelListGP, SingleTaskGP
from scipy import stats

import botorch_ptr as ptr
from tests.support.examples import tensor

ROWS = tensor(stats.qmc.Sobol(2, rng=0).random(32)) * tensor([1.0, 6]) - tensor([0.0, 3])
Y = ROWS[:, :1] + 1.5 - ROWS[:, 1:]
BOX, NORMAL = (
    tensor([[0.0], [1.0]]),
    ptr.Environment.from_distributions([stats.norm(0, 0.6)], n=64, seed=0),
)
CHEAP = ptr.MinimizeCost(lambda X: X[:, 0], 0.9)


@pytest.fixture(scope="module")
def model():
    return ptr.fit_model(ROWS, Y, members=3)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [{}, {"goal": ptr.MaximizeProbability()}])
def test_precision_is_about_the_design_that_the_same_arguments_recommend(model, goal):
    measure = ptr.PTRMeasure(model, NORMAL, 0.0)
    x = ptr.recommend(measure, BOX, **goal).x.item()
    regret = stats.norm(0, 0.6).sf(x + 1.5) - stats.norm(0, 0.6).sf(2.5)
    assert regret <= ptr.precision(measure, BOX, **goal).value


def with_codes(codes):
    return torch.cat([tensor(codes).repeat(11)[:32, None], ROWS], dim=-1)


def test_codes_with_gaps_are_the_only_categories():
    rows, box = with_codes([0.0, 10, 20]), tensor([[0.0, 0], [20, 1]])
    fit = MixedSingleTaskGP(rows, Y - 2, cat_dims=[0]), NORMAL, 0.0
    with pytest.warns(ptr.IgnoredInputWarning, match="large gaps"):
        assert set(ptr.suggest(*fit, box, q=3, seed=0)[:, 0].tolist()) <= {0, 10, 20}
    assert ptr.suggest(*fit, box, fixed_features_list=[{0: 15}], seed=0)[0, 0] == 15


def test_categories_stay_whole_under_a_posterior_transform():
    rows = with_codes([0.0, 1, 2])
    both = ModelListGP(*(MixedSingleTaskGP(rows, y, cat_dims=[0]) for y in (Y, Y**2)))
    transform = ScalarizedPosteriorTransform(tensor([1.0, -0.5]))
    runs = ptr.suggest(both, NORMAL, 0.0, tensor([[0.0, 0], [2, 1]]), posterior_transform=transform)
    assert runs[0, 0] in (0, 1, 2)


def test_alpha_may_be_listed_by_spec_or_by_output():
    measure = ptr.PTRMeasure(SingleTaskGP(ROWS, torch.cat([-Y, Y], -1)), NORMAL, [None, 1.5])

    def cheapest(alpha):
        return ptr.recommend(measure, BOX, goal=ptr.MinimizeCost(CHEAP.cost, alpha)).x

    with pytest.warns(ptr.IgnoredInputWarning, match="without a spec"):
        assert cheapest([0.999, 0.7]) == cheapest([0.7]) == cheapest([None, 0.7])


def test_assigned_weights_are_normalized(model):
    environment, objective = ptr.Environment([0.0, 2.5]), ptr.PTRObjective(9.0, 2)
    environment.weights = objective.weights = tensor([3.0, 1])
    objective.spec = ptr.Above(0)
    assert ptr.PTRMeasure(model, environment, 0.0)(BOX[0]).mean.item() == pytest.approx(0.75)
    assert objective(tensor([[[1.0], [-1.0]]])).item() == 0.75


def test_a_later_change_to_the_environment_never_reaches_a_measure(model):
    environment = ptr.Environment([0.0, 2.5])
    measure = ptr.PTRMeasure(model, environment, 0.0)
    environment.points, measure.eta = tensor([[2.5], [2.6]]), 0.0
    assert measure(BOX[0]).mean.item() == pytest.approx(0.5)


def test_subclasses_may_assign_before_the_constructor_and_keep_their_own_attributes(model):
    class Mine(ptr.PTRUpperConfidenceBound):
        def __init__(self, beta):
            self.beta = beta
            super().__init__(model, NORMAL, 0.0, beta)
            self.objective, self.X_baseline = "mine", ROWS

    mine = Mine(3.0)
    assert (mine.beta, mine.objective) == (3.0, "mine") and mine.X_baseline is ROWS
    with pytest.warns(ptr.IgnoredInputWarning, match="holds no model"):
        mine.load_state_dict(mine.state_dict())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: ptr.fit_model(ROWS, Y, categorical=0), "list of column numbers"),
        (
            lambda m: ptr.suggest(m, NORMAL, 0, BOX, constraints=[lambda Y: Y[..., 0] - 3]),
            "Between",
        ),
        (lambda m: ptr.suggest(m, ptr.Environment(ROWS), 0, goal=CHEAP), "no design"),
        (
            lambda m: ptr.PTRMeasure(
                m, NORMAL, 0, posterior_transform=ExpectationPosteriorTransform(4)
            ),
            "averages over w",
        ),
        (
            lambda m: ptr.fit_model(ROWS, Y.repeat(1, 2), members=1).posterior(
                ROWS, posterior_transform=ScalarizedPosteriorTransform(tensor([1.0, 1]))
            ),
            "not Gaussian",
        ),
    ],
)
def test_errors_name_the_cause(model, call, message):
    with pytest.raises(ptr.InputError, match=message):
        call(model)
