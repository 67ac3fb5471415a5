"""Runs that are asked for together share one search."""

import pytest
import torch
from botorch.models import SingleTaskGP
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.measure.chances import Update
from botorch_ptr.measure.lookahead import Outlook
from botorch_ptr.policies.plan import since_the_plan
from tests.devices.workloads import Problem
from tests.support import beam
from tests.support.oracles import believing, pass_chances


def test_an_outlook_that_is_updated_run_by_run_believes_them_all():
    problem = Problem.build("two_outputs", "cpu")
    (model, environment, spec), X = problem.fit, problem.X[:5]
    belief = problem.measure().belief
    pending = belief.layout.grid(X)[:3, 0]
    outlook = Outlook(belief, X, 16, 8)
    for count in (1, 2, 3):
        outlook = outlook.given(pending[:count])
    expected = pass_chances(
        believing(model, pending), environment, [ptr.Above(spec[0]), spec[1]], X
    )
    assert belief.rule.chances(outlook.surface).passing.numpy() == pytest.approx(expected, abs=1e-6)


def test_no_run_changes_a_spec_whose_margin_leaves_no_room():
    rows = torch.quasirandom.SobolEngine(2, True, seed=0).draw(8, dtype=torch.float64)
    model = SingleTaskGP(rows, (5 * rows).sin().sum(dim=-1, keepdim=True))
    environment = ptr.Environment.from_distributions([stats.uniform()], 64, seed=0)
    rule = ptr.PTRMeasure(model, environment, ptr.Between(0.9, 1.0), eta=0.2).belief.rule
    mean = torch.linspace(0.8, 1.1, 7, dtype=torch.float64).view(1, 1, 1, -1)
    shifts, results = 0.01 + 0 * mean.unsqueeze(-1), mean.new_tensor([[[-1.0, 1.0]]])
    failing = rule.failing_after([Update(mean, 1e-3 + 0 * mean, shifts, results)])
    assert failing.numpy() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("goal", [None, ptr.FindDesignSpace(0.8), ptr.MinimizeCost("width", 0.8)])
def test_a_resumed_study_asks_for_the_same_batch_of_new_runs(goal, tmp_path):
    unbroken, _ = (beam.filled(8, goal=goal, path=tmp_path / name) for name in ("a.json", "b.json"))
    first = unbroken.ask(11)
    assert [t.parameters for t in ptr.Study.load(tmp_path / "b.json").ask(11)] == [
        t.parameters for t in first
    ]
    assert len({tuple(run.values()) for run in beam.parameters(unbroken)}) == 19


@pytest.mark.slow
def test_a_long_batch_is_the_same_as_single_asks():
    whole, single = beam.filled(8), beam.filled(8)
    assert whole.ask(7) == [trial for _ in range(7) for trial in single.ask()]


def test_a_search_is_repeated_whenever_the_batch_has_doubled():
    assert [i for i in range(70) if not since_the_plan(i)] == [0, 1, 2, 4, 8, 16, 32, 48, 64]


def test_a_batch_takes_what_is_left_of_a_small_space():
    study = ptr.Study({"x": [1, 2, 3, 4]}, {"w": [0.0, 0.5, 1.0]}, {"y": 2.2})
    study.optimize(lambda p: p["x"] - p["w"] ** 2, 7, progress=False)
    assert len(study.ask(8)) == 5
    assert len({tuple(run.values()) for run in beam.parameters(study)}) == 12


def test_a_batch_on_rare_failures_keeps_its_probes():
    environment = ptr.Environment.from_distributions([stats.norm()] * 2, seed=0)
    rows = 2 * torch.randn(12, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    model = ptr.fit_model(rows, 3.5 - rows[:, 0] - 0.1 * rows[:, 1].sin())
    batch = ptr.suggest(model, environment, 0.0, choices=rows[:1, :0], q=9, seed=0)
    # The 16th and the 21st run lie far out, and not where the model expects the failures.
    is_probe = (batch.norm(dim=-1) > 3.5) & (batch[:, 0] < 2.5)
    assert is_probe.nonzero()[:, 0].tolist() == [3, 8]
