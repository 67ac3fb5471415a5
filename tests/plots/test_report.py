"""What a reviewer reads in the report, against closed forms."""

import html
import re

import numpy as np
import pandas as pd
import pytest
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.report.summary import summarize_study
from tests.support import beam

MARKUP = "<b>1 & 2</b> {{ 7 * 7 }}"


def text_of(study, tmp_path, **options):
    ptr.write_report(study, tmp_path / "report.html", plots=False, **options)
    page = (tmp_path / "report.html").read_text()
    assert "<b>" not in page and "<img" not in page
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", page)).split())


@pytest.mark.slow
def test_the_report_leads_with_the_verified_design(tmp_path):
    units = {"width": "mm", "load": "kN", "sag": MARKUP, "cost": "kg"}
    study = beam.filled(14, goal=ptr.MinimizeCost("width", 0.8), units=units, seed=3)
    width = study.verify(beam.simulate, 30, progress=False).design["width"]
    text = text_of(study, tmp_path, title=MARKUP, notes=f"Rev. B\n{MARKUP}", baseline={"width": 5})
    for words in [
        f"The recommended design is width = {width:g} mm. It costs {width:.5g} kg",
        "with the seed 3, from 44 runs",
        "Find the cheapest design that meets every spec with a probability of at least 0.8.",
        f"Rev. B {MARKUP}",
        "Recommended 30 random runs",
        "Normal, with mean 10 kN and standard deviation 1.5 kN.",
        "Of 44 runs (14 to search, 30 to verify), none broke",
    ]:
        assert words in text
    low, high = map(float, re.search(r"5 mm ([\d.]+) to ([\d.]+) mm 2 to 8 mm", text).groups())
    load = beam.LOAD.ppf(0.8)
    assert (low, high) == pytest.approx((load / 2.5, 6.5 - load / 10), abs=0.03)
    # The baseline's mass is normal, with mean 6 and standard deviation 0.15.
    median, gap, sigmas = re.findall(r"Baseline ([\d.]+) \S+ to \S+ ([\d.]+) \(([\d.]+) σ", text)[
        -1
    ]
    assert list(map(float, [median, gap, sigmas])) == pytest.approx([6, 0.5, 3.3], rel=0.04)
    assert "not been verified" not in text and "kind" not in text


@pytest.mark.slow
def test_it_names_bounds_constraints_and_broken_runs(tmp_path):
    design = {"a": (0.0, 1.0), "b": (0.0, 1.0)}
    study = ptr.Study(design, {"w": stats.norm()}, {"y": 0}, constraints=["a + b <= 1.5"])
    study.optimize(lambda p: 2 * p["a"] + p["b"] - 1.5 + p["w"], 12, progress=False)
    text = text_of(study, tmp_path)
    assert "It lies on the upper bound of a and the constraint a + b <= 1.5." in text
    assert "has not been verified" in text and "The goal sets no such level" in text
    assert "intact parts" not in text
    study.add({"a": 0, "b": 0, "w": -3}, ptr.BROKEN)
    assert "those of intact parts" in text_of(study, tmp_path, ranges=False)
    assert (
        "Of 13 runs, 1 broke and none crashed or gave no result."
        in summarize_study(study).sentences
    )


@pytest.mark.slow
def test_the_ranges_can_be_left_out(tmp_path):
    study = beam.filled(14)
    text = text_of(study, tmp_path, ranges=False)
    assert "The design Setting Recommended Searched" in text and "cceptable range" not in text
    with pytest.raises(ptr.InputError, match="level of the ranges"):
        text_of(study, tmp_path, ranges=False, alpha=0.8)


AIR = stats.norm(25, 5)
CLIMATES = {
    "a distribution": {"air": AIR, "wind": (0, 1)},
    "a table": pd.DataFrame({"air": AIR.ppf((np.arange(400) + 0.5) / 400), "wind": [0, 1] * 200}),
}


@pytest.mark.parametrize("climate", CLIMATES)
def test_hot_and_cold_are_separate_modes(climate):
    study = ptr.Study({}, CLIMATES[climate], {"wear": ptr.Below(100)}, initial=20)
    study.optimize(lambda p: (p["air"] - 26) ** 2 + 0.1 * p["wind"], 20, progress=False)
    modes = study.failure_modes()
    assert modes["probability"].tolist() == pytest.approx([AIR.cdf(16), AIR.sf(36)], abs=0.003)
    cold, hot = modes["conditions"]
    medians = AIR.ppf(AIR.cdf(16) / 2), AIR.isf(AIR.sf(36) / 2)
    assert (cold["air"], hot["air"]) == pytest.approx(medians, abs=0.5) and list(cold) == ["air"]


def test_one_region_among_many_variables_is_one_mode_with_a_plain_design_point():
    study = ptr.Study({}, {f"w{i}": stats.norm() for i in range(12)}, {"g": 0}, initial=30)
    study.optimize(lambda p: 5 - p["w0"] - p["w1"] - 0.1 * p["w2"] ** 2, 30, progress=False)
    assert [set(own) for own in study.failure_modes()["conditions"]] == [{"w0", "w1"}]
    point = study.failure_drivers().set_index("variable")["at_failure"]
    assert (
        point["w0"] == pytest.approx(2.5, abs=0.2) and point.drop(["w0", "w1"]).abs().max() < 0.25
    )


@pytest.mark.slow
def test_predicted_outcomes_follow_their_formula_and_tolerance():
    options = {"derived": {"slack": "3 - sag"}, "tolerances": {"width": stats.norm(0, 0.2)}}
    study = beam.filled(16, specs={"slack": 0}, **options)
    rng = np.random.default_rng(0)
    truth = 3 - rng.normal(10, 1.5, 10**5) / rng.normal(4, 0.2, 10**5)
    assert stats.ks_2samp(study.sample_outcomes({"width": 4})["slack"], truth).statistic < 0.02


def test_units_are_stored_and_checked(tmp_path):
    beam.study(units={"width": "mm", "mass": "kg"}, path=tmp_path / "s.json")
    loaded = ptr.Study.load(tmp_path / "s.json")
    assert loaded.what_if(specs={"mass": None}).question.units == {"width": "mm"}
    with pytest.raises(ptr.InputError, match="Did you mean 'width'"):
        beam.study(units={"widht": "mm"})


def test_a_plain_loop_finds_both_sides_of_a_spec():
    model = GenericDeterministicModel(lambda rows: rows.sum(dim=-1, keepdim=True))
    environment = ptr.Environment.from_distributions([stats.norm()])
    modes = ptr.failure_modes(ptr.PTRMeasure(model, environment, ptr.Between(-2, 3)), [0.25])
    assert modes["probability"].tolist() == pytest.approx(stats.norm.sf([2.25, 2.75]), rel=0.05)
    assert [np.sign(w) for _, w in modes["mean"]] == [-1, 1]


def test_scatter_alone_spreads_the_outcomes():
    study = ptr.Study({"a": [1.0]}, {}, {"y": 0}, scatter=["y"])
    for y in stats.norm(2, 0.5).ppf((np.arange(30) + 0.5) / 30):
        study.add({"a": 1.0}, y)
    assert study.sample_outcomes()["y"].agg(["mean", "std"]).tolist() == pytest.approx(
        [2, 0.5], abs=0.1
    )


def test_a_category_may_be_a_number(tmp_path):
    study = ptr.Study({}, {"gap": {"none": 0.8, 2: 0.2}, "w": stats.norm()}, {"y": 0}, initial=14)
    study.optimize(lambda p: 4 + p["w"] - 8 * (p["gap"] == 2), 14, progress=False)
    assert "gap is 2" in text_of(study, tmp_path)


@pytest.mark.parametrize("variables", [3, 10])
def test_failures_in_all_directions_keep_their_probability(variables):
    model = GenericDeterministicModel(lambda X: X[..., 1:].square().sum(dim=-1, keepdim=True))
    model.num_inputs = 1 + variables
    environment = ptr.Environment.from_distributions([stats.norm()] * variables)
    measure = ptr.PTRMeasure(model, environment, ptr.Below(stats.chi2.isf(0.01, variables)))
    assert ptr.failure_modes(measure, [0.0])["probability"].sum() == pytest.approx(0.01, rel=0.05)


@pytest.mark.slow
def test_a_mode_says_how_much_of_it_a_category_holds(tmp_path):
    study = ptr.Study({}, {"w": stats.norm(), "c": {"hot": 0.1, "cold": 0.9}}, {"y": 0})
    study.optimize(lambda p: 2 + p["w"] - (p["c"] == "hot"), 16, progress=False)
    hot, cold = 0.1 * stats.norm.sf(1), 0.9 * stats.norm.sf(2)
    (share,) = re.findall(r"c is hot \(in (\d+)% of these", text_of(study, tmp_path))
    assert int(share) == pytest.approx(100 * hot / (hot + cold), abs=3)


@pytest.mark.slow
def test_a_long_list_of_allowed_values_keeps_its_ends(tmp_path):
    study = ptr.Study({"a": list(range(100, 200, 2))}, {"w": stats.norm()}, {"y": ptr.Below(182.3)})
    study.optimize(lambda p: p["a"] + p["w"], 12, progress=False)
    assert "the listed values from 100 to 180" in text_of(study, tmp_path, alpha=0.9)
