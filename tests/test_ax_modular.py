"""Ax's modular generator, with the spec and the environment in the user's own units."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from tests.support.examples import tensor

ax = pytest.importorskip("ax")
from ax.adapter.registry import Generators  # noqa: E402
from ax.generation_strategy.generation_node import GenerationNode  # noqa: E402
from ax.generation_strategy.generation_strategy import GenerationStrategy  # noqa: E402
from ax.generation_strategy.generator_spec import GeneratorSpec  # noqa: E402

import botorch_ptr.ax  # noqa: E402

pytestmark = pytest.mark.filterwarnings("error::botorch_ptr.IgnoredInputWarning")

LOAD = stats.lognorm(0.15, scale=1000)
WIDTH, WIDTHS = ax.RangeParameterConfig("width", (3.0, 7.0), "float"), tensor([[4.0], [4.6], [5.2]])


def simulate(p):
    size = p["width"] * {"A": 1.0, "B": 1.15}[p.get("alloy", "A")] * (1 + p.get("ribs", 0) / 50)
    return {"sag": p["load"] / size, "mass": size + p["load"] / 1000}


def make_client(
    kind, options, design=(WIDTH,), scaling="linear", f=simulate, limits=(), constraints=()
):
    load = ax.RangeParameterConfig("load", (550.0, 1800.0), "float", scaling=scaling)
    client = ax.Client(random_seed=0)
    client.configure_experiment([load, *design], parameter_constraints=constraints)
    client.configure_optimization("-sag", outcome_constraints=limits)
    client.configure_tracking_metrics(["mass"] * (not limits))
    environment = ptr.Environment.from_distributions([LOAD], n=128, indices=[0], seed=0)
    own = {"environment": environment, "spec": ptr.Below(250)} | options
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR, {"botorch_acqf_class": kind, "botorch_acqf_options": own}
    )
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("PTR", [spec])]))
    for i, (u, v) in enumerate(stats.qmc.Sobol(2, rng=0).random(32).tolist()):
        run = {"load": 550 + 1250 * u, "width": 3 + 4 * v, "alloy": "AB"[i % 3 % 2], "ribs": i % 2}
        run = {name: run[name] for name in client._experiment.parameters}
        client.complete_trial(client.attach_trial(run), f(run))
    return client


def acquisition_of(client):
    return client._generation_strategy.adapter.generator._acquisition.acqf


@pytest.mark.parametrize("scaling", ["linear", "log"])
def test_probabilities_are_those_of_the_raw_spec_and_environment(scaling):
    client = make_client(ptr.PTRUpperConfidenceBound, {}, scaling=scaling)
    client.get_next_trials(1)
    found = acquisition_of(client).measure(WIDTHS).mean
    np.testing.assert_allclose(found, LOAD.cdf(250 * WIDTHS[:, 0]), atol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        {"limits": ["mass <= 6.25"]},
        {"options": {"spec": {"sag": ptr.Below(250), "mass": ptr.Below(6.25)}}},
    ],
)
def test_several_specs_by_name_or_as_outcome_constraints(options):
    client = make_client(ptr.PTRPosteriorMean, **{"options": {}} | options)
    (run,) = client.get_next_trials(1).values()
    truth = np.minimum(LOAD.cdf(250 * WIDTHS[:, 0]), LOAD.cdf(6250 - 1000 * WIDTHS[:, 0]))
    np.testing.assert_allclose(acquisition_of(client).measure(WIDTHS).mean, truth, atol=0.07)
    assert run["width"] == pytest.approx(5.0, abs=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, options",
    [
        (ptr.PTRStraddle, {"alpha": 0.83}),
        (ptr.PTRLevelSetLookahead, {"alpha": 0.83}),
        (ptr.PTRCostLookahead, {"alpha": 0.83, "cost": lambda X: X[:, 0]}),
    ],
)
def test_runs_go_to_the_border_on_log_scales_too(kind, options):
    width = ax.RangeParameterConfig("width", (3.0, 7.0), "float", scaling="log")
    first, second = make_client(kind, options, [width], "log").get_next_trials(2).values()
    assert first != second and first["width"] == pytest.approx(LOAD.ppf(0.83) / 250, abs=0.25)
    assert simulate(first)["sag"] == pytest.approx(250, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [ptr.PTRThompsonSampling, ptr.PTRKnowledgeGradient])
def test_choices_constraints_and_fixed_parameters(kind):
    alloy = ax.ChoiceParameterConfig("alloy", ["A", "B"], "str", is_ordered=False)
    ribs = ax.RangeParameterConfig("ribs", (0, 3), "int")
    client = make_client(kind, {}, [WIDTH, alloy, ribs], constraints=["width + ribs <= 8"])
    for run in client.get_next_trials(2, fixed_parameters={"alloy": "B", "load": 900.0}).values():
        assert run["width"] + run["ribs"] <= 8 + 1e-6 and (run["alloy"], run["load"]) == ("B", 900)


def test_a_limit_that_ax_would_clip_away():
    def steep(run):
        return simulate(run) | {"sag": math.exp(simulate(run)["sag"] / 25)}

    client = make_client(ptr.PTRPosteriorMean, {"spec": ptr.Below(math.exp(16))}, f=steep)
    with pytest.warns(ptr.IgnoredInputWarning, match="Winsorize"):
        client.get_next_trials(1)
    found = acquisition_of(client).measure(tensor([[3.0], [4.0]])).mean
    np.testing.assert_allclose(found, LOAD.cdf([1200, 1600]), atol=0.03)


@pytest.mark.slow
def test_a_client_saves_and_loads(tmp_path):
    options = {"choices": WIDTHS, "effort": ptr.Effort(4, 16, 8), "alpha": 0.83}
    client = make_client(ptr.PTRLevelSetLookahead, options)
    client.get_next_trials(1)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    loaded = ax.Client.load_from_json_file(path)
    assert next(iter(loaded.get_next_trials(1).values()))["width"] in WIDTHS
    before, after = (acquisition_of(each).measure.summarize(WIDTHS) for each in (client, loaded))
    torch.testing.assert_close(after, before, atol=0.01, rtol=0)


def test_an_unknown_metric():
    with pytest.raises(ptr.InputError, match="Did you mean 'mass'"):
        make_client(ptr.PTRPosteriorMean, {"spec": {"mas": 1.0}}).get_next_trials(1)


def test_listed_costs_stay_with_their_designs():
    widths = tensor([[5.2], [9.0], [4.0], [4.6]])
    options = {"alpha": 0.8, "choices": widths, "cost": widths[:, 0]}
    client = make_client(ptr.PTRCostLookahead, options)
    client.get_next_trials(1)
    acqf = acquisition_of(client)
    assert acqf.costs[acqf.choices[:, 0].argsort()].tolist() == [4.0, 4.6, 5.2]


def test_a_constraint_on_standardized_outcomes_is_refused():
    client = make_client(ptr.PTRPosteriorMean, {"constraints": [lambda Y: Y[..., 0] - 200]})
    with pytest.raises(ptr.InputError, match="standardized outcomes"):
        client.get_next_trials(1)
