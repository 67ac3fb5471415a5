"""What goes to a simulator can be set, and what comes back is kept whole."""

import collections
import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import botorch_ptr as ptr
from botorch_ptr.environment.inverses import quantile_function
from botorch_ptr.optim.rounding import round_design
from botorch_ptr.problem.constraints import parse_constraint
from botorch_ptr.problem.values import plain_data
from tests.support import beam

TRACE = np.linspace(25, 40, 2000)


@dataclass
class Mesh:
    cells: int
    sizes: tuple


def decimals(value):
    return len(np.format_float_positional(value).partition(".")[2])


@pytest.mark.parametrize(
    "returned, kept",
    [
        (TRACE, TRACE.tolist()),
        (torch.eye(2), [[1, 0], [0, 1]]),
        (pd.Series(TRACE), TRACE.tolist()),
        (pd.DataFrame({"t": TRACE}), {"t": TRACE.tolist()}),
        (
            {"a": [np.arange(2), None, "é"], 3: -math.inf},
            {"a": [[0, 1], None, "é"], "3": -math.inf},
        ),
        (Mesh(3, (0.5, math.nan)), {"cells": 3, "sizes": [0.5, math.nan]}),
        (2**70 + 1, str(2**70 + 1)),
        ([], []),
    ],
    ids=lambda value: type(value).__name__,
)
def test_any_other_outcome_reads_back_whole(returned, kept, tmp_path):
    beam.filled(2, lambda run: beam.simulate(run) | {"more": returned}, path=tmp_path / "a.json")
    study = ptr.Study.load(tmp_path / "a.json")
    assert [trial.outcomes["more"] for trial in study.trials] == [kept] * 2
    assert len(study.to_dataframe()) == 2


def test_an_object_that_no_file_can_hold_is_named():
    with pytest.warns(ptr.StudyWarning, match="'more' holds a function"):
        study = beam.filled(1, lambda run: beam.simulate(run) | {"more": decimals})
    assert study.trials[0].status == "completed"


def test_a_refused_result_is_kept_with_its_cause(tmp_path):
    beam.filled(1, lambda run: {"sag": TRACE, "mass": 2}, path=tmp_path / "a.json")
    (trial,) = ptr.Study.load(tmp_path / "a.json").trials
    assert trial.status == "failed" and "Give one number" in trial.error
    assert trial.outcomes == {"refused result": {"sag": TRACE.tolist(), "mass": 2}}


def test_a_run_between_choices_is_used_as_measured(tmp_path):
    question = {
        "design": {"n": [0, 1, 2], "k": ptr.Range(1, 5, integer=True)},
        "path": tmp_path / "a",
    }
    study = ptr.Study(environment={"w": stats.norm()}, specs={"y": 0}, **question)
    for i in range(8):
        study.add({"n": i % 3 + 0.02, "k": 1.1 + i % 4, "w": i - 4}, i - 2.0)
    study = ptr.Study.load(tmp_path / "a")
    assert study.trials[1].parameters["n"] == 1.02 and study.ask()[0].parameters["n"] in (0, 1, 2)
    with pytest.warns(ptr.StudyWarning, match="'n' = 12 is far outside"):
        study.add({"n": 12, "k": 1, "w": 0}, 1.0)


def test_suggestions_have_few_digits_and_meet_their_constraints():
    design = {
        "a": (0, 1),
        "b": (0, 1),
        "c": (0, 1),
        "mm": (20, 70),
        "r": ptr.Range(1e-6, 1, log=True),
    }
    study = ptr.Study(
        design,
        {"load": stats.gumbel_r(1000, 180)},
        {"y": 0},
        constraints=["a + b + c == 1", "mm + 40 * a <= 61.7"],
        limits={"load": (700, 1400)},
        initial=8,
    )
    study.optimize(lambda p: p["mm"] + 60 * p["a"] - p["load"] / 15, 11, progress=False)
    with pytest.warns(ptr.StudyWarning):
        best = study.what_if(specs={"y": 1e3}).recommend().design
    for run in [*beam.parameters(study), best | {"load": 1000}]:
        assert max(decimals(run[name]) for name in "abc") <= 5 and decimals(run["mm"]) <= 3
        assert run["r"] == float(f"{run['r']:.5g}") and decimals(run["load"]) <= 2
        assert run["a"] + run["b"] + run["c"] == pytest.approx(1, abs=1e-12)
        assert run["mm"] + 40 * run["a"] <= 61.7 + 1e-9 and 700 <= run["load"] <= 1400


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.lists(st.sampled_from([1, -1, 3, 7, 0.35, 1 / 3, 250]), min_size=3, max_size=3),
    st.lists(st.floats(0.05, 0.95), min_size=3, max_size=3),
    st.sampled_from(["<=", ">=", "=="]),
)
def test_a_design_on_a_constraint_still_meets_it_after_rounding(slopes, shares, sign):
    ranges = {"a": ptr.Range(0, 1), "b": ptr.Range(0, 40), "c": ptr.Range(0, 0.02)}
    design = {
        name: share * item.upper for (name, item), share in zip(ranges.items(), shares, strict=True)
    }
    side = " + ".join(f"{slope!r} * {name}" for slope, name in zip(slopes, ranges, strict=True))
    level = float(np.dot(slopes, list(design.values())))
    rounded = round_design(design, ranges, [parse_constraint(f"{side} {sign} {level!r}", ranges)])
    excess = np.dot(slopes, list(rounded.values())) - level
    assert {"<=": excess, ">=": -excess, "==": abs(excess)}[sign] < 1e-7
    assert all(abs(rounded[name] - design[name]) < 3e-3 * ranges[name].upper for name in ranges)


def test_verification_draws_are_not_rounded():
    study = beam.study()
    study.verify(beam.simulate, 20, design={"width": 4.5}, progress=False)
    assert min(decimals(trial.parameters["load"]) for trial in study.trials) > 10


def test_a_narrow_range_far_from_zero_prints_enough_digits():
    study = ptr.Study({"x": (1e9, 1e9 + 1)}, {"w": stats.norm()}, {"y": -1}, initial=16)
    study.optimize(lambda p: p["w"] - 20 * (p["x"] - 1e9 - 0.46) ** 2, 16, progress=False)
    assert str(study.recommend()).startswith("x = 1000000000.4")


@pytest.mark.parametrize("strategy", [None, ptr.BPTUCB()])
@pytest.mark.parametrize("sign, end", [(1, 999), (-1, 0)])
def test_the_ends_of_many_choices_are_run(strategy, sign, end):
    study = ptr.Study({"x": list(range(1000))}, {"w": stats.norm()}, {"y": 1}, strategy=strategy)
    study.optimize(lambda p: sign * (p["x"] - 500) / 300 + p["w"], 9, progress=False)
    assert end in study.to_dataframe()["x"].tolist()


@pytest.mark.parametrize(
    "make, limit, truth",
    [
        (lambda: stats.truncnorm(0, np.inf), 1, 0.6827),
        (lambda: stats.poisson_binom([0.1, 0.5, 0.7]), 1.5, 0.135 + 0.465),
        (lambda: stats.truncate(stats.Normal(), 0, 2), 1, 0.3413 / 0.4772),
        (lambda: stats.exp(stats.Normal()), math.e, 0.8413),
        (lambda: stats.zipf(2), 2.5, 1.25 * 6 / math.pi**2),
    ],
)
def test_awkward_distributions_work_also_after_loading(make, limit, truth, tmp_path):
    ptr.Study({"x": (0, 1)}, {"w": make()}, {"y": 0}, path=tmp_path / "a.json").ask(2)
    study = ptr.Study.load(tmp_path / "a.json")
    columns, weights, _ = study.question.conditions.points(1024, seed=0)
    assert weights[columns["w"] < limit].sum() == pytest.approx(truth, abs=0.003) and study.ask()
    points = ptr.Environment.from_distributions([make()], 1024)
    assert points.weights[points.points[:, 0] < limit].sum() == pytest.approx(truth, abs=0.003)


@pytest.mark.parametrize("tail", [1e-2, 1e-6, 1e-10])
def test_a_heavy_discrete_tail_has_the_right_quantiles(tail):
    value = quantile_function(stats.zipf(2))(1 - tail)
    assert special.zeta(2, value + 1) / special.zeta(2) == pytest.approx(tail, rel=0.02)


def test_the_names_of_fields_are_kept():
    point = collections.namedtuple("Point", "a b")(1, 2)
    table = np.array([(1, 2.5), (3, 4.5)], dtype=[("a", int), ("b", float)])
    assert plain_data("point", point) == {"a": 1, "b": 2}
    assert plain_data("table", table) == {"a": [1, 3], "b": [2.5, 4.5]}


def test_a_suspected_code_is_advised_with_all_its_digits():
    study, code = ptr.Study({"x": (0, 1)}, {"w": (0, 1)}, {"y": 0.5}), 1.2345678
    for i in range(24):
        x, w = i / 23, i * 0.618 % 1
        study.add({"x": x, "w": w}, code if i % 3 == 1 else x + w)
    with pytest.warns(ptr.StudyWarning, match=r'codes=\{.y.: \{1\.2345678: "broken"'):
        study.recommend()
