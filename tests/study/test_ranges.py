"""Acceptable ranges, against boxes that are known in closed form."""

import itertools

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats

import botorch_ptr as ptr

# p(x) ≥ 0.9 where a + 2 b ≤ REACH, so the largest box is half of each intercept.
REACH, NOISE = 1.2 - 0.1 * stats.norm.ppf(0.9), {"w": stats.norm(0, 0.1)}
UNIT = dict.fromkeys("ab", (0.0, 1.0))


def load(p):
    return p["a"] + 2 * p["b"] + p["w"] + {"soft": 0.05, "hard": 0.9}.get(p.get("alloy"), 0)


def filled(design=UNIT, runs=14, simulate=load, **options):
    study = ptr.Study(design, NOISE, {"y": ptr.Below(1.2)}, initial=runs, **options)
    study.optimize(simulate, runs, progress=False)
    return study


@pytest.fixture(scope="module")
def plane():
    return filled()


def reach(ranges):
    return max(ranges["a"]) + 2 * max(ranges["b"])


@pytest.mark.slow
def test_the_box_is_reliable_and_nearly_the_largest(plane):
    found = plane.acceptable_ranges(0.9)
    assert found.ranges["a"][0] == found.ranges["b"][0] == 0 and reach(found.ranges) <= REACH
    assert found.share == pytest.approx(found.ranges["a"][1] * found.ranges["b"][1])
    assert found.share > 0.97 * REACH**2 / 8 and "a: 0 to 0.5" in str(found)


@pytest.mark.parametrize(
    ("wish", "highest_a"),
    [
        ({"fixed": {"b": 0.4}}, REACH - 0.8),
        ({"least_widths": {"a": 0.8}}, 0.8),
        ({"around": {"a": 0.1, "b": 0.45}}, REACH - 0.9),
    ],
)
def test_wishes_are_kept(plane, wish, highest_a):
    ranges = plane.acceptable_ranges(0.9, **wish).ranges
    assert REACH - 0.02 < reach(ranges) <= REACH
    assert ranges["a"][1] == pytest.approx(highest_a, abs=0.015)
    assert ranges["a"][1] - ranges["a"][0] >= wish.get("least_widths", {"a": 0})["a"]
    assert ranges["b"][1] >= (wish.get("around") or wish.get("fixed") or {"b": 0})["b"]


@pytest.mark.slow
@pytest.mark.parametrize("wish", [{"fixed": {"b": 0.6}}, {"least_widths": {"a": 0.8, "b": 0.3}}])
def test_it_says_when_there_is_no_box(plane, wish):
    with pytest.warns(ptr.StudyWarning, match="No box is known.*ask less of"):
        found = plane.acceptable_ranges(0.9, **wish)
    assert not found and found.ranges == {}


@pytest.mark.parametrize(
    ("wish", "message"),
    [
        ({"alpha": None}, "no level"),
        ({"fixed": {"aa": 0}}, "fixed: 'aa' is not a setting. Did you mean 'a'"),
        ({"around": {"a": 2}}, "outside its range"),
        ({"least_widths": {"a": 2}}, "only 1 wide"),
        ({"least_widths": {"a": 0.1}, "fixed": {"a": 0}}, "has no width"),
        ({"around": {"a": 0.1}, "fixed": {"a": 0}}, "different values"),
    ],
)
def test_bad_wishes_name_their_cause(plane, wish, message):
    with pytest.raises(ptr.InputError, match=message):
        plane.acceptable_ranges(**{"alpha": 0.9} | wish)


@pytest.mark.slow
def test_steps_and_choices_give_the_best_of_all_boxes():
    steps = {"a": ptr.Range(0, 1, step=0.1), "b": [0, 0.1, 0.25, 0.5]}
    ranges = filled(steps | {"alloy": ["hard", "plain", "soft"]}, 24).acceptable_ranges(0.9).ranges
    # 6 x 3 x 2 designs. Without the soft alloy the same ranges hold, and with b up to 0.1, 9 x 2.
    assert ranges["alloy"] == ["plain", "soft"] and reach(ranges) + 0.05 <= REACH
    assert (round(10 * ranges["a"][1]) + 1) * len(ranges["b"]) == 18


@pytest.mark.slow
def test_every_design_of_the_box_meets_the_constraints():
    ranges = filled(constraints=["a * b <= 0.05", "b >= 0.1"]).acceptable_ranges(0.9).ranges
    assert ranges["b"][0] >= 0.1 and ranges["a"][1] * ranges["b"][1] <= 0.05
    # a (b − 0.1) on the hyperbola grows with b, until the box meets the limit of reliability.
    assert ranges["b"][1] == pytest.approx((REACH + (REACH**2 - 0.4) ** 0.5) / 4, abs=0.015)


@pytest.mark.slow
def test_one_part_of_a_mixture_is_the_balance():
    found = filled(UNIT | {"c": (0.0, 2.0)}, constraints=["a + b + c == 1"]).acceptable_ranges(0.9)
    a, b, c = found.ranges.values()
    assert found.balance == ("c",) and REACH - 0.03 < reach(found.ranges) <= REACH
    assert c == pytest.approx((1 - a[1] - b[1], 1 - a[0] - b[0]))


@pytest.mark.slow
def test_a_hole_in_the_middle_is_kept_out():
    def bump(p):
        return 1.6 * np.exp(-((p["a"] - 0.4) ** 2 + (p["b"] - 0.5) ** 2) / 0.05) + p["w"]

    ranges = filled(runs=60, simulate=bump).acceptable_ranges(0.9).ranges
    edge = 0.4 + np.sqrt(0.05 * np.log(1.6 / REACH))
    assert edge <= ranges["a"][0] < edge + 0.06 and ranges["b"] == (0, 1)


def test_a_few_conditions_must_all_pass():
    study = ptr.Study(UNIT, {"w": [-0.2, 0, 0.2]}, {"y": ptr.Below(1.2)}, initial=14)
    study.optimize(load, 14, progress=False)
    assert 0.97 < reach(study.acceptable_ranges(0.9).ranges) < 1


@pytest.mark.slow
def test_a_rare_failure_bounds_the_box(plane):
    limit = 1.2 - 0.1 * stats.norm.isf(1e-5)
    assert limit - 0.04 < reach(plane.acceptable_ranges(1 - 1e-5).ranges) <= limit


@pytest.mark.slow
def test_the_goal_runs_at_the_boxs_corner_and_resumes(tmp_path):
    goal, path = ptr.FindAcceptableRanges(0.9), tmp_path / "s.json"
    ptr.Study(UNIT, NOISE, {"y": ptr.Below(1.2)}, goal, path).optimize(load, 10, progress=False)
    study = ptr.Study.load(path)
    asked = pd.DataFrame([trial.parameters for trial in study.ask(3)])
    assert study.question.goal == goal and study.precision().value < 0.2
    assert asked["a"].between(0.3, 0.8).all() and asked["b"].between(0.15, 0.4).all()


def test_a_plain_loop_gets_bounds_under_its_constraints():
    model = GenericDeterministicModel(lambda X: X @ X.new_tensor([[1.0], [2.0], [1.0]]))
    measure = ptr.PTRMeasure(
        model, ptr.Environment.from_distributions([NOISE["w"]]), ptr.Below(1.2)
    )
    bounds = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)
    at_most = [(torch.tensor([0]), torch.tensor([-1.0]), -0.25)]
    found = ptr.acceptable_ranges(measure, bounds, 0.9, inequality_constraints=at_most)
    assert found.bounds.tolist() == [[0, 0], [0.25, pytest.approx((REACH - 0.25) / 2, abs=0.004)]]


@pytest.mark.slow
def test_the_confidence_holds_for_the_whole_box_at_once():
    # The oracle draws f from the stock posterior on a grid over the box, and counts.
    X = torch.rand(40, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    Y = 4 * ((X[:, :2] - 0.5) ** 2).sum(dim=-1, keepdim=True) + X[:, 2:]
    model = SingleTaskGP(X, Y, torch.full_like(Y, 0.01)).eval()
    model.covar_module.lengthscale = 0.6
    points = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
    measure = ptr.PTRMeasure(model, ptr.Environment(points), ptr.Below(1.5))
    box = ptr.acceptable_ranges(measure, torch.stack([0 * X[0, :2], 1 + 0 * X[0, :2]]), 0.78).bounds
    axes = [np.linspace(*ends, 7) for ends in box.T.tolist()]
    rows = torch.tensor(list(itertools.product(*axes, points[:, 0].tolist())))
    with torch.no_grad():
        draws = model.posterior(rows).rsample(torch.Size([4000])).view(4000, 49, 20)
    holds = ((draws < 1.5).double().mean(dim=-1) >= 0.78).all(dim=-1).double().mean()
    assert 0.94 < holds < 0.995


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keep_out", "least_share"), [("abs(a - b)", 0.22), ("abs(a - 0.37)", 0.35)]
)
def test_a_thin_band_is_kept_out(keep_out, least_share):
    found = filled(
        simulate=lambda p: p["w"], constraints=[f"{keep_out} >= 0.01"]
    ).acceptable_ranges(0.9)
    (low, high), b = found.ranges["a"], found.ranges["b"] if "b)" in keep_out else (0.37, 0.37)
    assert max(low - b[1], b[0] - high) >= 0.01 - 1e-12 and found.share > least_share


def test_equalities_that_cannot_be_met_give_no_box():
    study = filled(UNIT | {"c": (0.0, 1.0)}, constraints=["a + b + c == 1", "a == 2 * b"])
    with pytest.raises(ptr.InputError, match="meets the equalities"):
        study.acceptable_ranges(0.9, fixed={"b": 0.1, "c": 0.1})
    with pytest.warns(ptr.StudyWarning, match="No box"):
        assert not study.acceptable_ranges(0.9, fixed={"b": 0.1}, around={"a": 0.3})


@pytest.mark.slow
def test_a_log_range_keeps_its_decades():
    design = {"a": ptr.Range(1e-9, 1, log=True)}
    study = filled(design, 10, lambda p: -np.log10(p["a"]) - 6.8 + p["w"])
    lowest = 10 ** -(6.8 + REACH)
    assert lowest <= study.acceptable_ranges(0.9).ranges["a"][0] < 1.2 * lowest


@pytest.mark.slow
def test_a_doubtful_ensemble_still_gets_a_box():
    def simulate(p):
        return p["a"] + p["b"] + 0.2 * np.sin(3 * p["a"] * p["w"]) + 0.2 * p["w"]

    question = dict.fromkeys("ab", (0, 2)), {"w": stats.norm()}, {"y": 1.5}
    study = ptr.Study(*question, ptr.MinimizeCost("a + 2 * b", 0.9), initial=10)
    study.optimize(simulate, 10, progress=False)
    study.verify(simulate, 20, progress=False)
    found = study.acceptable_ranges(least_widths={"a": 0.2, "b": 0.6})
    assert found.holds({"a": 2, "b": 2}) and found.share > 0.08
    corner = {name: ends[0] for name, ends in found.ranges.items()}
    assert np.mean(simulate(corner | {"w": stats.norm.ppf(np.arange(1, 1000) / 1000)}) > 1.5) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("lowest_a", [-0.28, -0.23])
def test_an_end_is_not_rounded_onto_a_limit(lowest_a):
    """With b = 0.2, only the designs very near a = 0 fail."""
    model = GenericDeterministicModel(lambda X: X[..., [2]] * X[..., [0]] ** 2 + X[..., [1]])
    model.num_inputs = 3
    environment = ptr.Environment.from_distributions([stats.norm(1, 0.55)])
    measure = ptr.PTRMeasure(model, environment, ptr.Between(0.2, 0.75))
    bounds = torch.tensor([[lowest_a, -1.0], [1.0, 1.0]], dtype=torch.float64)
    assert 0.2 < ptr.acceptable_ranges(measure, bounds, 0.9).bounds[0, 1] < 0.205
