"""Every kind of model gives the probabilities that SciPy finds from its own posterior."""

import copy

import numpy as np
import pytest
import torch
from botorch import models
from botorch.models import transforms
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.transforms.outcome import StratifiedStandardize
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.posterior.exact import ExactPosterior
from botorch_ptr.posterior.generic import GenericPosterior
from botorch_ptr.posterior.tuned import TunedPosterior
from tests.support import oracles
from tests.support.examples import (
    THRESHOLD,
    Subclass,
    data,
    designs,
    environment,
    gp,
    tensor,
    two_outputs,
    uniform,
)
from tests.support.models import EXACT, MODELS, TUNED, multi_task, perturbed

SPECS = [ptr.Between(2.6, 3.6), ptr.Below(3.4)]


def assert_matches(model, conditions, specs, X, reference=None, atol=1e-6):
    estimate = ptr.PTRMeasure(model, conditions, specs)(X)
    expected = oracles.moments(reference or model, conditions, specs, X.double())
    np.testing.assert_allclose(torch.stack(list(estimate)), expected, atol=atol)
    assert ((expected[0] > 0.02) & (expected[0] < 0.98)).any(), "The comparison is trivial."


@pytest.mark.parametrize("name", MODELS)
def test_moments_match_scipy(name):
    model, X = MODELS[name](), designs()
    X[0, 0] = 2.0  # A category of the mixed model.
    assert_matches(model, environment(), SPECS[: model.num_outputs], X)


@pytest.mark.parametrize("name", MODELS)
def test_takes_the_documented_path_to_a_batch_and_a_recommendation(name):
    model = MODELS[name]()
    specs = SPECS[: model.num_outputs]
    acqf = ptr.PTRUpperConfidenceBound(model, environment(), specs)
    path = (
        TunedPosterior if name in TUNED else ExactPosterior if name in EXACT else GenericPosterior
    )
    for block in acqf.measure.belief.snapshot.blocks:
        assert type(block.posterior.process(0, 0)) is path

    rows, _ = ptr.optimize_two_stage(acqf, choices=designs(), q=2)
    assert len(rows.unique(dim=0)) == 2
    draws = acqf.measure.sample(designs(), 2000, seed=0)
    mean, _ = oracles.moments(model, environment(), specs, designs())
    np.testing.assert_allclose(draws.mean(dim=0), mean, atol=0.04)
    best = ptr.recommend(acqf.measure, choices=designs())
    assert best.probability.item() == pytest.approx(mean.max(), abs=1e-6)


@pytest.mark.parametrize("name", ["normalized", "product", "subclass"])
@pytest.mark.parametrize("indices", [[0], [1], [-2], [2, 0]])
def test_w_may_be_in_any_columns(name, indices):
    conditions = ptr.Environment(uniform(7, len(indices), seed=2), indices=indices)
    assert_matches(MODELS[name](), conditions, SPECS[0], uniform(5, 3 - len(indices), seed=3))


@pytest.mark.parametrize("name", ["two-outputs", "subclass-two-outputs", "list", "list-subclass"])
@pytest.mark.parametrize("specs", [[SPECS[0], None], [None, SPECS[0]]])
def test_an_output_may_have_no_spec(name, specs):
    assert_matches(MODELS[name](), environment(), specs, designs())


@pytest.mark.parametrize(
    "name", ["normalized", "fixed-noise", "product", "subclass", "two-outputs", "variational"]
)
def test_float32_models_answer_in_float32(name):
    single = MODELS[name]().float()
    specs = SPECS[: single.num_outputs]
    double = copy.deepcopy(single).double()
    assert_matches(single, environment(), specs, designs().float(), double, atol=1e-5)
    assert ptr.PTRMeasure(single, environment(), specs)(designs()).mean.dtype == torch.float32


@pytest.mark.parametrize("name", ["normalized", "product", "subclass", "list-subclass"])
def test_a_model_in_training_mode_is_read_as_it_would_predict(name):
    model = MODELS[name]().train()
    assert_matches(model, environment(), SPECS[: model.num_outputs], designs())


@pytest.mark.parametrize("position", [1, -1])
def test_a_transform_of_one_output_is_applied_to_that_output(position):
    logged = two_outputs(outcome_transform=transforms.Log(outputs=[position]))
    by_hand = gp(data()[0], logged.train_targets.T, outcome_transform=None)
    specs = [ptr.Above(2.5), ptr.Above(np.log(3.0))]
    expected, _ = oracles.moments(by_hand, environment(), specs, designs())
    estimate = ptr.PTRMeasure(logged, environment(), [2.5, 3.0])(designs())
    np.testing.assert_allclose(estimate.mean, expected, atol=1e-6)


@pytest.mark.parametrize("kind", [models.SingleTaskGP, Subclass])
def test_a_logged_outcome_is_always_positive(kind):
    model = gp(kind=kind, outcome_transform=transforms.Log())
    for spec, expected in [(ptr.Above(0), 1), (ptr.Below(-1), 0), (ptr.Between(-2, -1), 0)]:
        mean = ptr.PTRMeasure(model, environment(), spec)(designs()).mean
        np.testing.assert_allclose(mean, expected, atol=1e-12)


@pytest.mark.parametrize("specs", [[SPECS[0], None], [None, SPECS[0]]])
def test_one_of_several_correlated_outputs_can_be_read(specs):
    assert_matches(multi_task(), environment(), specs, designs())


@torch.no_grad()
def test_a_kronecker_model_keeps_the_correlations_that_its_posterior_leaves_out():
    rows, values = data()
    model = perturbed(models.KroneckerMultiTaskGP(rows, torch.cat([values, 6 - values], -1)))
    X, conditions = designs(1), environment()
    cells = oracles.cells(conditions, X)[0]
    f = model.posterior(cells).rsample(torch.Size([20_000]))[..., 1]
    counted = (f > 3.0).double() @ conditions.weights

    measure = ptr.PTRMeasure(model, conditions, [None, 3.0])
    draws = measure.sample(X, 20_000, seed=0)
    assert measure(X).mean.item() == pytest.approx(counted.mean().item(), abs=0.01)
    assert draws.std().item() == pytest.approx(counted.std().item(), rel=0.03)


class OneTask:
    """Asks a multi-task model about one task, by filling in its task column."""

    def __init__(self, model, task):
        self.model, self.task = model, task

    def posterior(self, rows):
        task = torch.full_like(rows[:, :1], self.task)
        return self.model.posterior(torch.cat([rows[:, :1], task, rows[:, 1:]], dim=-1))


@pytest.mark.parametrize("tasks, specs", [([1], [SPECS[0]]), ([1, 0], [SPECS[0], None])])
def test_outcomes_standardized_by_task_use_the_right_task(tasks, specs):
    # Given rows without a task column, BoTorch takes a design column for the task.
    transform = StratifiedStandardize(1, torch.arange(2))
    model = multi_task(outcome_transform=transform, output_tasks=tasks)
    X = designs() - tensor([0.0, 1.0])
    expected, _ = oracles.moments(OneTask(model, 1), environment(), SPECS[0], X)
    estimate = ptr.PTRMeasure(model, environment(), specs)(X)
    np.testing.assert_allclose(estimate.mean, expected, atol=1e-6)


def test_tasks_can_be_the_environment():
    model = multi_task()
    model.num_inputs = 4
    sites = ptr.Environment([[0.0], [1.0]], [1, 3], indices=[1])
    assert_matches(model, sites, SPECS[0], uniform(5, 3, seed=2))
    assert ptr.recommend(ptr.PTRMeasure(model, sites, THRESHOLD)).x in data()[0]


def test_a_model_without_data_gives_its_prior():
    empty = torch.empty(0, 3, dtype=torch.float64)
    model = models.SingleTaskGP(empty, empty[:, :1], outcome_transform=None)
    acqf = ptr.PTRUpperConfidenceBound(model, environment(), 1.0)
    np.testing.assert_allclose(acqf.measure(designs()).mean, stats.norm.sf(1))
    assert len(ptr.optimize_two_stage(acqf, choices=designs(), q=2)[0].unique(dim=0)) == 2


def test_a_known_outcome_that_equals_the_limit_fails():
    model = GenericDeterministicModel(lambda rows: rows.sum(dim=-1, keepdim=True))
    dice = ptr.Environment(torch.arange(1.0, 7.0).double())
    X = tensor([[0.0], [1.0]])
    measure = ptr.PTRMeasure(model, dice, ptr.Between(2, 7))
    expected = tensor([4 / 6, 4 / 6])
    torch.testing.assert_close(measure(X).mean, expected)
    torch.testing.assert_close(measure.sample(X, 50), expected.expand(50, 2))
    torch.testing.assert_close(tuple(measure.credible_interval(X)), (expected, expected))


@pytest.mark.parametrize(
    "name", ["normalized", "input-chain", "filtered", "variational-normalized", "multi-task"]
)
def test_designs_that_were_run_are_in_raw_units(name):
    model = MODELS[name]()
    tried = data()[0][:, :2]
    mean, _ = oracles.moments(model, environment(), ptr.Above(THRESHOLD), tried)
    best = ptr.recommend(ptr.PTRMeasure(model, environment(), THRESHOLD))
    assert best.probability.item() == pytest.approx(mean.max(), abs=1e-6)
    assert torch.isclose(best.x, tried).all(dim=-1).any()


def test_a_run_that_several_models_have_seen_counts_once():
    rows, values = data()
    replicated = torch.cat([rows[:8], rows[:1]]), torch.cat([values[:8], values[:1]])
    model = models.ModelListGP(gp(*replicated), gp(rows[4:], values[4:]))
    runs = ptr.PTRMeasure(model, environment(), [3.0, 3.0]).belief.snapshot.training_rows
    assert sorted(runs.tolist()) == sorted([*rows.tolist(), rows[0].tolist()])
