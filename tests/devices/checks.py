"""What must hold on an accelerator. Each check takes a rig, and raises if it fails.

They use no pytest, so that `benchmarks.gpu` can run them anywhere.
Run as a module, it tries them all on the simulated device and writes the failures to a file.
"""

import json
import sys
import traceback
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import TestCase, mock

import numpy as np
import pandas as pd
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms.input import AppendFeatures
from botorch.sampling import SobolQMCNormalSampler
from scipy import stats
from torch.utils._pytree import tree_leaves

import botorch_ptr as ptr
from benchmarks.speed import waits
from botorch_ptr.posterior import tiles, tuned
from botorch_ptr.seeds import seeded
from tests.devices.rigs import SimulatedRig
from tests.devices.workloads import ACQUISITIONS, CALLS, GP, MODELS, Problem, gradient
from tests.posterior.dense import matmul_precision
from tests.support import beam

MB = 10**6
raises = TestCase().assertRaisesRegex
# Each design's kernel array takes 0.4 MB.
WIDE_GP = replace(GP, n=100, n_w=512)

# On a device, only large surfaces take them.
with_shortcuts = mock.patch.object(tuned, "MIN_FLOPS_FOR_SHORTCUTS", 0)
# The searches of a device and of the CPU are the same but for their breadth.
as_narrow_as_the_cpu = mock.patch.object(tiles, "EVOLUTION", replace(tiles.EVOLUTION, breadth=1))


def assert_same(results, expected, device, atol=1e-6):
    for result, reference in zip(tree_leaves(results), tree_leaves(expected), strict=True):
        assert result.device == device
        torch.testing.assert_close(result.cpu(), reference, atol=atol, rtol=atol)


def matches_the_cpu(model, call, rig):
    results = []
    for device in (rig.device, "cpu"):
        torch.manual_seed(0)
        results.append(CALLS[call](Problem.build(model, device)))
    # Rounding differences grow in a search, and in the roots of nearly singular covariances.
    loose = model == "float32" or call.endswith("box") or call.startswith("thompson")
    assert_same(*results, rig.device, atol=1e-3 if loose else 1e-6)


def syncs_do_not_grow_with_the_grid(model, call, rig):
    def syncs(n_x, n_w):
        problem = Problem.build(model, rig.device, n_x, replace(GP, n=24, n_w=n_w))
        return rig.syncs(lambda: CALLS[call](problem))

    # Data can add a few: a tie, a second attempt at a factor, or a step in finding a rank.
    assert 0 < syncs(280, 128) <= syncs(70, 64) + 4


@with_shortcuts
def syncs_do_not_grow_with_the_tiles(model, rig):
    problem = Problem.build(model, rig.device, 3000, replace(GP, n=400, n_w=64, lengthscale=2.0))
    measure = problem.measure()
    measure(problem.X[:1000])
    with rig.free_memory(200 * MB):
        assert rig.syncs(lambda: measure(problem.X)) == 1


def tiles_follow_free_memory(model, rig):
    problem = Problem.build(model, rig.device, 128, WIDE_GP)
    measure, refusals = problem.measure(), rig.refusals()
    roomy = rig.peak(lambda: measure(problem.X))
    with rig.free_memory(200 * MB):
        tight = rig.peak(lambda: measure(problem.X))
    assert rig.refusals() == refusals
    assert tight < 40 * MB < roomy / 2


def tiles_shrink_when_memory_runs_out(model, with_gradient, rig):
    def evaluate(problem, measure):
        return (
            gradient(lambda X: measure(X).mean, problem.X) if with_gradient else measure(problem.X)
        )

    problem, on_cpu = (Problem.build(model, device, 64, WIDE_GP) for device in (rig.device, "cpu"))
    measure, refusals = problem.measure(), rig.refusals()
    with rig.free_memory(2000 * MB), rig.hidden_limit(30 * MB):
        results = evaluate(problem, measure)
    assert rig.refusals() > refusals
    assert_same(results, evaluate(on_cpu, on_cpu.measure()), rig.device)


def no_memory_at_all_is_an_error(rig):
    problem = Problem.build("matern", rig.device, 4096, WIDE_GP)
    measure = problem.measure()
    with rig.hidden_limit(0), raises(torch.OutOfMemoryError, ""):
        measure(problem.X)


def gradients_hold_one_tile(model, rig):
    problem = Problem.build(model, rig.device, 160, WIDE_GP)
    measure, refusals = problem.measure(), rig.refusals()
    with rig.free_memory(400 * MB):
        peak = rig.peak(lambda: gradient(lambda X: measure(X).mean, problem.X))
    assert rig.refusals() == refusals
    assert peak < 60 * MB


def free_memory_may_change_before_the_backward_pass(rig):
    gp = replace(GP, n=2, n_w=2048)
    problem, on_cpu = (Problem.build("matern", device, 300, gp) for device in (rig.device, "cpu"))
    X = problem.X.clone().requires_grad_()
    with rig.free_memory(200 * MB):
        mean = problem.measure()(X).mean
    expected = gradient(lambda X: on_cpu.measure()(X).mean, on_cpu.X)
    assert_same((mean, *torch.autograd.grad(mean.sum(), X)), expected, rig.device)


@with_shortcuts
def shortcuts_match_the_cpu(model, rig):
    matches_the_cpu(model, "measure", rig)


@with_shortcuts
def tf32_changes_no_answer(model, rig):
    problem = Problem.build(model, rig.device)
    warm = problem.measure(tile_dtype=torch.float32)
    expected = [part.cpu() for part in warm(problem.X)]
    with matmul_precision("high"):
        for measure in (warm, problem.measure(tile_dtype=torch.float32)):
            assert_same(measure(problem.X), expected, rig.device, atol=2e-5)


def mixed_devices_are_refused(rig):
    here, cpu = Problem.build("rbf", rig.device), Problem.build("rbf", "cpu")
    acquisition, pending = ptr.PTRUpperConfidenceBound(*here.fit), GP.rows[:1]
    mistakes = [
        lambda: here.measure()(cpu.X),
        lambda: cpu.measure()(here.X),
        lambda: here.measure().sample(cpu.X, 1),
        lambda: here.measure().credible_interval(cpu.X),
        lambda: ptr.PTRMeasure(cpu.fit[0], *here.fit[1:]),
        lambda: ptr.PTRMeasure(ModelListGP(here.fit[0], cpu.fit[0]), here.fit[1], [0.0, 0.0]),
        lambda: ptr.Environment(here.X, weights=cpu.X[:, 0]),
        lambda: acquisition(cpu.X.unsqueeze(-2)),
        lambda: acquisition.set_X_pending(pending),
        lambda: ptr.PTRThompsonSampling(*here.fit, choices=cpu.X),
        lambda: ptr.optimize_two_stage(acquisition, cpu.bounds),
        lambda: ptr.optimize_two_stage(acquisition, choices=cpu.X),
        lambda: ptr.optimize_two_stage(acquisition, choices=here.X, X_avoid=pending),
        lambda: ptr.choose_environment(here.measure(), cpu.X),
        lambda: ptr.recommend(here.measure(), choices=cpu.X),
    ]
    for mistake in mistakes:
        with raises(ptr.InputError, "device"):
            mistake()


def a_cpu_environment_and_plain_lists_are_moved(rig):
    here, cpu = Problem.build("rbf", rig.device), Problem.build("rbf", "cpu")
    measure = ptr.PTRMeasure(here.fit[0], *cpu.fit[1:])
    assert_same(measure(cpu.X.tolist()), cpu.measure()(cpu.X), rig.device)


def draws_ignore_the_default_device(model, rig):
    problem, on_cpu = (Problem.build(model, device) for device in (rig.device, "cpu"))
    with rig.device:
        results = CALLS["thompson_score"](problem)
    assert_same(results, CALLS["thompson_score"](on_cpu), rig.device, atol=1e-3)


@as_narrow_as_the_cpu
def a_study_runs_on_the_device(rig):
    def simulate(run):
        return ptr.BROKEN if run["load"] > 11.5 else beam.simulate(run)["sag"]

    studies = [beam.filled(10, simulate, specs={"sag": 2.0}, device=d) for d in (rig.device, "cpu")]
    assert studies[0].search_state().train_X.device == rig.device
    here, there = (study.ask(2)[1].parameters for study in studies)
    np.testing.assert_allclose([*here.values()], [*there.values()], rtol=1e-6)
    here, there = (study.predict({"width": 4.0}).iloc[0].tolist() for study in studies)
    np.testing.assert_allclose(here, there, rtol=0, atol=1e-3)


@as_narrow_as_the_cpu
def many_designs_follow_gradients_on_the_device(rig):
    design = {f"x{i}": (0.0, 1.0) for i in range(6)}
    goal = ptr.MinimizeCost(" + ".join(f"{name} * {name}" for name in design), 0.8)

    def suggested(device):
        study = ptr.Study(design, {"w": (0.0, 1.0)}, {"y": 3.2}, goal, seed=0, device=device)
        study.optimize(lambda p: sum(p.values()), 10, progress=False)
        return list(study.ask()[0].parameters.values())

    np.testing.assert_allclose(suggested(rig.device), suggested("cpu"), atol=1e-3)


@as_narrow_as_the_cpu
def formulas_and_built_limits_work_on_the_device(rig):
    def results(device):
        study = ptr.Study(
            {"x": ptr.Range(1, 2, step=0.25)},
            {"w": (0.0, 1.0), "strength": [1.0, 2.0]},
            {"margin": 0, "ratio": ptr.Below(3)},
            derived={"margin": "max(strength - a, b - 1)", "ratio": "a / b"},
            depends={"a": ["x", "w"], "b": ["w"]},
            tolerances={"x": stats.norm(0, 0.1)},
            limits={"x": (1, 2)},
            device=device,
        )
        study.optimize(lambda p: {"a": p["x"] * p["w"], "b": 1.5 - p["w"]}, 8, progress=False)
        search = study.search_state()
        drawn = ptr.PTRThompsonSampling(search.model, search.environment, search.specs, seed=0)
        draw = gradient(drawn, search.train_X[:2, None, :1])[0].tolist()
        return [*study.ask()[0].parameters.values(), study.recommend().probability, *draw]

    np.testing.assert_allclose(results(rig.device), results("cpu"), atol=2e-3)


@as_narrow_as_the_cpu
def a_fidelity_is_chosen_on_the_device(rig):
    def runs(device):
        options = {"fidelity": {"n": {1: 1, 2: 5}}, "device": device}
        study = ptr.Study({"x": (0.0, 1.0)}, {"w": (0.0, 1.0)}, {"y": 0.9}, **options)
        study.optimize(lambda p: p["x"] + p["w"] ** p["n"], 11, progress=False)
        return [*study.trials[-1].parameters.values(), study.recommend().probability]

    np.testing.assert_allclose(runs(rig.device), runs("cpu"), atol=2e-3)


@as_narrow_as_the_cpu
def a_design_is_signed_off_on_the_device(rig):
    def results(device):
        study = beam.filled(10, specs={"sag": ptr.Below(2.5)}, device=device)
        design, search = {"width": 5.5}, study.search_state()
        checked = study.verify(beam.simulate, 3, design=design, method="importance", progress=False)
        measure = ptr.PTRMeasure(search.model, search.environment, search.specs)
        sample = ptr.importance_sample(measure, search.train_X[0, :1], 2, seed=0)
        box = ptr.acceptable_ranges(measure, search.bounds, 0.9).bounds
        assert box.device == sample.rows.device == sample.weights.device == study.device
        return [
            *box.flatten().tolist(),
            checked.runs,
            *study.failure_modes(design)["probability"],
            study.sample_outcomes(design, 64)["sag"].mean(),
            study.what_if(goal=ptr.FindAcceptableRanges(0.9)).ask()[0].parameters["width"],
        ]

    np.testing.assert_allclose(results(rig.device), results("cpu"), atol=2e-2)


def a_roomy_device_searches_more_widely(rig):
    here, there = (beam.filled(10, device=device) for device in (rig.device, "cpu"))
    sizes = [len(study.search_state().environment.weights) for study in (here, there)]
    assert sizes[0] == 4 * sizes[1]
    assert here.recommend().probability > there.recommend().probability - 0.003


def an_ensembles_table_matches_the_cpu(rig):
    designs = {"width": np.linspace(3, 6, 12)}
    tables = [
        beam.filled(20, device=device).predict(pd.DataFrame(designs))
        for device in (rig.device, "cpu")
    ]
    np.testing.assert_allclose(*tables, rtol=0, atol=2e-3)


def a_regret_bound_needs_little_memory(rig):
    model = _fitted(rig.device, members=8)
    measure = ptr.PTRMeasure(model, ptr.Environment(WIDE_GP.W), [GP.threshold, None])
    with rig.free_memory(300 * MB):
        assert ptr.precision(measure, choices=GP.designs(16).to(rig.device)).value >= 0


def all_starts_climb_as_high_as_botorch_does(rig):
    def best(device, **options):
        problem = Problem.build("matern", device)
        torch.manual_seed(0)
        acquisition = ptr.PTRUpperConfidenceBound(*problem.fit)
        return float(ptr.optimize_two_stage(acquisition, problem.bounds, **options)[1])

    for options in ({}, {"fixed_features": {0: 0.25}}):
        assert abs(best(rig.device, **options) - best("cpu", **options)) < 1e-4


def a_large_model_is_fitted_on_the_device(rig):
    problem = waits.Problem(0, runs=200)
    rows = torch.from_numpy(problem.rows())
    Y = torch.from_numpy(problem.outcomes(problem.rows())) + 0.05 * (997 * rows[:, :1]).sin()
    means = []

    def fit(device):
        model = ptr.fit_model(rows.to(device), Y.to(device), members=2)
        means.append(model.posterior((0.9 * rows[:9]).to(device)).mean)

    assert rig.syncs(lambda: fit(rig.device)) > 100  # Each step of the fit reads its loss.
    fit("cpu")
    assert_same(*means, rig.device, atol=1e-3)


def draws_shrink_when_memory_runs_out(rig):
    problem = Problem.build("matern", rig.device, 4)
    measure, refusals = problem.measure(), rig.refusals()
    with rig.hidden_limit(12 * MB):
        draws = measure.sample(problem.X, 20_000, seed=0)
    assert rig.refusals() > refusals
    assert draws.shape == (20_000, 4)
    assert_same(draws.mean(dim=0), measure(problem.X).mean.cpu(), rig.device, atol=5e-3)


def _fitted(device, **options):
    rows = torch.cat([GP.rows[:20], (GP.rows[:20, :1] * 97).floor() % 3], dim=-1)[:, [0, 3, 2]]
    Y = torch.cat([GP.Y[:20], rows.sum(dim=-1, keepdim=True)], dim=-1)
    return ptr.fit_model(rows.to(device), Y.to(device), **{"members": 2} | options)


@as_narrow_as_the_cpu
def a_plain_loop_runs_on_the_device(goal, rig):
    goals = {
        "reliable": ptr.MaximizeProbability(),
        "space": ptr.FindDesignSpace(0.7),
        "cheap": ptr.MinimizeCost(lambda X: X.sum(dim=-1), 0.6),
        "rare": ptr.MinimizeCost(lambda X: X.sum(dim=-1), 0.999),
    }
    environment = ptr.Environment.from_distributions([stats.norm(0.5, 0.1)], n=32, seed=0)

    def answers(device):
        problem = Problem.build("matern", device)
        fit, own = (problem.fit[0], environment, problem.fit[2]), {"goal": goals[goal]}
        own["choices"], measure = problem.X[:8], ptr.PTRMeasure(*fit)
        rows = ptr.suggest(*fit, q=2, seed=0, **own), ptr.suggest(*fit, problem.bounds, seed=0)
        return (rows, tuple(ptr.recommend(measure, **own))), ptr.precision(measure, **own).value

    (here, gap), (there, expected_gap) = answers(rig.device), answers("cpu")
    assert_same(here, there, rig.device, atol=1e-3)
    assert np.isclose(gap, expected_gap, rtol=0, atol=1e-2)


def the_default_model_works_on_the_device(rig):
    def results(device):
        model = _fitted(device, categorical=[1], broken=(GP.rows[:20, 2] > 0.8).to(device))
        rows, other = model.models[0].train_X[:3] + 0.01, _fitted(device)
        other.load_state_dict(model.state_dict())
        sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
        fantasies = model.fantasize(rows[None, :2], sampler).posterior(rows).mean
        updated = other.condition_on_observations(rows, rows[:, :2])
        measure = ptr.PTRMeasure(updated, ptr.Environment(GP.W), [GP.threshold, None])
        return fantasies, measure(model.models[0].train_X[:4, :2])

    assert_same(results(rig.device), results("cpu"), rig.device, atol=1e-4)


def outcomes_share_one_pass(rig):
    def measure_on(device):
        rows = GP.rows[:24].to(device) + 0.1
        x, y, w = rows.T
        # A wave, a plane and a power law, so that the batch mixes kinds of kernel.
        Y = torch.stack([(6 * x + 3 * w).sin(), x - y + w, x * w**2 / y], dim=-1)
        model = ptr.fit_model(rows, Y, members=3, seed=0)
        return ptr.PTRMeasure(model, ptr.Environment(GP.W + 0.1), [0.0, 0.5, ptr.Below(0.4)])

    measure, X = measure_on(rig.device), GP.designs(4) + 0.1
    assert measure.belief.snapshot.batch.shape[0] >= 9
    results = [
        gradient(lambda X, own=own: own(X).mean, X.to(device))
        for own, device in [(measure, rig.device), (measure_on("cpu"), "cpu")]
    ]
    assert_same(*results, rig.device, atol=1e-3)


def rare_failures_and_scatter_are_summed_on_the_device(rig):
    environment = ptr.Environment.from_distributions([stats.norm(0.5, 0.05)], n=32, seed=0)

    def results(device):
        rows = GP.rows[:24].to(device)
        Y = (rows[:, 2] + 0.02 * (97 * rows[:, 0]).sin()).clamp_min(0.2)
        model = ptr.fit_model(rows, Y, kinds=ptr.Clipped(lower=0.2), scatter=[0], members=1)
        measure = ptr.PTRMeasure(model, environment, ptr.Below(0.72))
        return ptr.failure_probability(measure, rows[:1, :2]).mean.log()

    assert_same(results(rig.device), results("cpu"), rig.device, atol=1e-2)


def to_moves_an_acquisition(name, rig):
    here, cpu = Problem.build("rbf", rig.device), Problem.build("rbf", "cpu")
    acquisition = ACQUISITIONS[name](cpu.fit, None)
    acquisition.set_X_pending(GP.rows[:1])
    expected = acquisition(cpu.X[:4, None])
    assert_same(acquisition.to(rig.device)(here.X[:4, None]), expected, rig.device, atol=1e-3)
    assert cpu.fit[0].train_targets.device.type == "cpu"


def a_model_with_appended_features_is_read_on_the_device(rig):
    def results(device):
        model = SingleTaskGP(GP.rows, GP.Y, input_transform=AppendFeatures(GP.W)).to(device)
        measure = ptr.PTRMeasure(model, ptr.Environment.from_model(model), GP.threshold)
        return measure(GP.designs(4).to(device))

    assert_same(results(rig.device), results("cpu"), rig.device)


def intervals_shrink_when_memory_runs_out(rig):
    gp = replace(WIDE_GP, noise=1.0)
    problem, on_cpu = (Problem.build("matern", device, 48, gp) for device in (rig.device, "cpu"))
    measure, refusals = problem.measure(), rig.refusals()
    with rig.free_memory(8000 * MB), rig.hidden_limit(60 * MB):
        results = measure.credible_interval(problem.X)
    assert rig.refusals() > refusals
    assert_same(results, on_cpu.measure().credible_interval(on_cpu.X), rig.device, atol=1e-3)


def a_seed_fixes_the_devices_draws_and_leaves_its_generator_alone(rig):
    def draw():
        return torch.empty(3, device=rig.device).normal_().tolist()

    def between_seeded_draws(use_inner):
        with seeded(1, rig.device):
            if use_inner:
                with seeded(2, rig.device):
                    draw()
            return draw()

    assert between_seeded_draws(True) == between_seeded_draws(False) != draw()


def a_second_device_is_kept_apart(rig):
    if rig.second_device is None:
        return
    first, second = (Problem.build("matern", device) for device in (rig.device, rig.second_device))
    for call in ("credible_interval", "ucb_choices", "thompson_choices"):
        expected = CALLS[call](Problem.build("matern", "cpu"))
        assert_same(CALLS[call](second), expected, rig.second_device, atol=1e-3)
    with raises(ptr.InputError, "device"):
        first.measure()(second.X)


def _each(check, *cases):
    return {
        "-".join([check.__name__, *map(str, case)]): partial(check, *case) for case in cases or [()]
    }


_PATHS = [("matern",), ("generic",)]
_ON_THE_GRID = ["measure", "sample", "recommend_choices", *(f"{a}_choices" for a in ACQUISITIONS)]
_ON_EVERY_MODEL = ["measure", "sample", "credible_interval", "ucb_choices", "thompson_score"]
CHECKS = {
    **_each(matches_the_cpu, *((model, call) for model in ("rbf", "generic") for call in CALLS)),
    **_each(matches_the_cpu, *((model, call) for model in MODELS for call in _ON_EVERY_MODEL)),
    **_each(syncs_do_not_grow_with_the_grid, *(("rbf", call) for call in _ON_THE_GRID)),
    **_each(syncs_do_not_grow_with_the_grid, ("generic", "measure"), ("generic", "ucb_choices")),
    **_each(syncs_do_not_grow_with_the_grid, ("matern", "thompson_choices")),
    **_each(syncs_do_not_grow_with_the_tiles, ("rbf",)),
    **_each(tiles_follow_free_memory, *_PATHS),
    **_each(
        tiles_shrink_when_memory_runs_out, *((*p, flag) for p in _PATHS for flag in (False, True))
    ),
    **_each(no_memory_at_all_is_an_error),
    **_each(gradients_hold_one_tile, *_PATHS),
    **_each(free_memory_may_change_before_the_backward_pass),
    **_each(tf32_changes_no_answer, ("rbf",), ("float32",), *_PATHS),
    **_each(shortcuts_match_the_cpu, ("rbf",), ("matern",), ("float32",)),
    **_each(intervals_shrink_when_memory_runs_out),
    **_each(a_seed_fixes_the_devices_draws_and_leaves_its_generator_alone),
    **_each(a_second_device_is_kept_apart),
    **_each(a_study_runs_on_the_device),
    **_each(many_designs_follow_gradients_on_the_device),
    **_each(formulas_and_built_limits_work_on_the_device),
    **_each(a_fidelity_is_chosen_on_the_device),
    **_each(a_design_is_signed_off_on_the_device),
    **_each(a_roomy_device_searches_more_widely),
    **_each(an_ensembles_table_matches_the_cpu),
    **_each(a_regret_bound_needs_little_memory),
    **_each(all_starts_climb_as_high_as_botorch_does),
    **_each(a_large_model_is_fitted_on_the_device),
    **_each(draws_shrink_when_memory_runs_out),
    **_each(a_plain_loop_runs_on_the_device, ("reliable",), ("space",), ("cheap",), ("rare",)),
    **_each(the_default_model_works_on_the_device),
    **_each(outcomes_share_one_pass),
    **_each(rare_failures_and_scatter_are_summed_on_the_device),
    **_each(to_moves_an_acquisition, ("ucb",), ("thompson",)),
    **_each(a_model_with_appended_features_is_read_on_the_device),
    **_each(mixed_devices_are_refused),
    **_each(a_cpu_environment_and_plain_lists_are_moved),
    **_each(draws_ignore_the_default_device, *_PATHS),
}


def launches_and_waits_stay_few(call, most_operations, most_syncs, rig):
    def work():
        if call != "box":
            return getattr(waits.Problem(1).study(device=rig.device), call)
        return waits.ucb_over_a_box(waits.Problem(0), rig.device)

    counts = rig.operations(work()), rig.syncs(work()), rig.slow_distances(work())
    assert all(np.less_equal(counts, [most_operations, most_syncs, 30_000])), counts


def it_refuses_what_cuda_refuses(rig):
    here, whole = torch.ones(2, 2, device=rig.device), torch.ones(2, 2, device=rig.device).long()
    for mistake in [
        lambda: here.normal_(generator=torch.Generator()),
        lambda: torch.stack([here.sum(), torch.tensor(1.0)]),
        lambda: whole @ whole,
        lambda: here + here.to(rig.second_device),
    ]:
        with raises(RuntimeError, "Expected|not implemented"):
            mistake()
    assert torch.tensor([1.0, -torch.nan]).to(rig.device).sort().values[0].isnan()


ONLY_SIMULATED = {
    **_each(
        launches_and_waits_stay_few, ("ask", 1050, 29), ("recommend", 1050, 45), ("box", 2300, 29)
    ),
    **_each(it_refuses_what_cuda_refuses),
}


def main(report):
    torch.set_num_threads(1)
    rig, failures = SimulatedRig(), {}
    for name, check in (CHECKS | ONLY_SIMULATED).items():
        try:
            check(rig)
            failures[name] = None
        except Exception:
            failures[name] = traceback.format_exc()
    Path(report).write_text(json.dumps(failures))


if __name__ == "__main__":
    main(sys.argv[1])
