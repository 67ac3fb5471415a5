"""Crashes that hide likely conditions get a warning, and those at random do not."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats

import botorch_ptr as ptr
from benchmarks.problems.exact import exact_measure
from botorch_ptr.measure.crashes import mass_behind_crashes
from tests.support.plane import NORMAL, PLANE, disc

pytestmark = pytest.mark.filterwarnings("error::botorch_ptr.StudyWarning")


def with_crashes(points, crashes):
    study = ptr.Study({}, PLANE, {"g": 0.0}, codes={"g": {-99: "failed"}})
    for u, v in points:
        study.add({"u": u, "v": v}, 4.8 - u)
    for u, v in crashes:
        study.add({"u": u, "v": v}, -99)
    return study


def warns_of_crashes(study):
    with warnings.catch_warnings(record=True, action="always") as caught:
        study.recommend()
    return any("crashed under conditions" in str(warning.message) for warning in caught)


def test_crashes_that_hide_a_tail():
    points = disc(60, 5.5)
    assert warns_of_crashes(with_crashes(points[points[:, 1] > -2.5], points[points[:, 1] <= -2.5]))


def test_a_tail_that_crashes_at_an_angle_to_the_crashes():
    points = disc(60, 5.5)
    assert warns_of_crashes(with_crashes(points[points[:, 1] > -2.5], [(-4.5, -3.0), (4.5, -3.0)]))


@pytest.mark.slow
@pytest.mark.parametrize("rerun", [{"g": -1, "h": 9.0}, {"g": 4.8, "h": math.nan}])
def test_a_listed_condition_that_always_crashes(rerun):
    grade = stats.rv_discrete(values=([1, 2, 3], [0.45, 0.1, 0.45]))
    codes = {"g": {-99: "failed", -1: "missing"}}
    study = ptr.Study({}, {"u": NORMAL, "grade": grade}, {"g": 0.0, "h": 0.0}, codes=codes)
    for i, u in enumerate(np.linspace(-5.5, 5.5, 36)):
        g = -99 if i % 3 == 1 else 4.8 - u
        study.add({"u": u, "grade": 1.0 + i % 3}, {"g": g, "h": 9 + u})
    assert warns_of_crashes(study)
    study.add({"u": 0.0, "grade": 2.0}, rerun)
    assert warns_of_crashes(study)
    study.add({"u": 0.0, "grade": 2.0}, {"g": 4.8, "h": 9.0})
    assert not warns_of_crashes(study)


def test_one_crash_in_a_long_list_of_conditions_is_chance():
    points = disc(40, 5.5)
    days = stats.rv_discrete(values=(np.arange(40), np.full(40, 1 / 40)))
    study = ptr.Study({}, {"u": NORMAL, "day": days}, {"g": 0.0}, codes={"g": {-99: "failed"}})
    for i, (u, day) in enumerate(zip(points[:, 0], points[:, 1].argsort().argsort(), strict=True)):
        study.add({"u": u, "day": day}, 4.8 - u if i else -99)
    assert not warns_of_crashes(study)


def test_the_mass_behind_very_many_crashes():
    measure = exact_measure(
        lambda rows: 4.8 - rows[..., 0], ptr.Environment.from_distributions([NORMAL] * 2), 2
    )
    rows = torch.from_numpy(np.random.default_rng(0).normal(size=(100_000, 2)))
    crashed = rows[:, 1] < NORMAL.ppf(0.1)
    masses = mass_behind_crashes(measure, rows[:1, :0], rows[~crashed], rows[crashed], 0)
    np.testing.assert_allclose(masses, 0.1, rtol=0.1)


@pytest.mark.slow
def test_crashes_of_other_designs_under_tolerances():
    study = ptr.Study(
        {"x": (0.0, 1.0)},
        PLANE,
        {"g": 0.0},
        tolerances={"x": stats.norm(0, 0.005)},
        codes={"g": {-99: "failed"}},
    )
    for x, (u, v) in zip(np.random.default_rng(0).random(60), disc(60, 5.5), strict=True):
        study.add({"x": x, "u": u, "v": v}, -99 if v < -2.5 else 4.8 - u - 4 * (x - 0.5) ** 2)
    assert warns_of_crashes(study)


def test_verification_runs_beyond_those_in_the_model_also_clear_a_region():
    study, calls = with_crashes(disc(20, 1.0) * [5.5, 0.5], []), iter(range(400))

    def simulate(p):
        return -99 if 100 < next(calls) < 200 and p["v"] > 2 else 4.8 - p["u"]

    with warnings.catch_warnings(action="ignore"):
        study.verify(simulate, 400, progress=False)
    runs = {"failed": [], "completed": []}
    for trial in study.trials:
        runs["failed" if trial.outcomes["g"] == -99 else "completed"].append(trial.parameters["v"])
    assert 2 < max(runs["failed"]) < max(runs["completed"])
    assert not warns_of_crashes(study)


def test_crashes_among_completed_runs_hide_nothing():
    answer = with_crashes(disc(60, 5.5), [(0.0, -3.0), (2.0, 2.0), (-4.0, 0.5)]).recommend()
    assert answer.failure_probability == pytest.approx(NORMAL.sf(4.8), rel=0.05)


def test_a_lone_crash_far_out_is_chance_only_where_crashes_also_strike_within():
    def warned(crashes):
        return warns_of_crashes(with_crashes(disc(30, 1.0) * [5.5, 2.5], crashes))

    assert warned([(0.0, -3.5)])
    assert not warned([(0.0, -3.5), (1.0, 0.5)])
    assert warned([(0.0, -3.5), (0.5, -4.0), (1.0, 0.5)])
