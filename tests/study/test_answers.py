import math

import numpy as np
import pandas as pd
import pytest
from botorch.models import SingleTaskGP
from scipy import stats

import botorch_ptr as ptr
from tests.support import beam

WIDTHS = pd.DataFrame({"width": [3.0, 4.0, 4.6, 5.2, 5.5, 6.0]}, index=list("abcdef"))
BEST = beam.probability(65 / 12.5)


@pytest.fixture(scope="module")
def study():
    made = beam.study()
    made.optimize(beam.simulate, 20, progress=False)
    return made


@pytest.mark.slow
def test_recommends_the_best_design_with_each_specs_own_probability(study):
    best = study.recommend()
    truth = beam.probability(best.design["width"])
    assert truth > BEST - 0.01
    assert best.interval.lower <= truth <= best.interval.upper < best.interval.lower + 0.05
    own = beam.own_probabilities(best.design["width"])
    assert best.spec_probabilities == pytest.approx(own, abs=0.01)
    assert study.predict(best.design)["probability"].item() == pytest.approx(best.probability)


def test_predictions_are_accurate_after_runs_all_over_the_space():
    found = beam.filled(20).predict(WIDTHS)["probability"]
    np.testing.assert_allclose(found, WIDTHS["width"].map(beam.probability), atol=0.02)


def test_predictions_hold_the_truth(study):
    table, truth = study.predict(WIDTHS), WIDTHS["width"].map(beam.probability)
    # A search for the best design may leave poor ones in doubt, which their intervals must show.
    assert (table["probability"] - truth)[truth > 0.8].abs().max() < 0.02
    assert ((table["lower"] - 1e-4 <= truth) & (truth <= table["upper"] + 1e-4)).all()
    assert (table["lower"] < table["upper"]).all()
    pd.testing.assert_frame_equal(study.predict(table), table)
    assert study.predict([]).empty


@pytest.mark.slow
@pytest.mark.parametrize(
    "change, truth",
    [
        ({"specs": {"sag": ptr.Below(2.2)}}, {"sag": 2.2}),
        ({"environment": {"load": stats.norm(10.5, 1)}}, {"load": stats.norm(10.5, 1)}),
    ],
)
def test_a_new_question_needs_no_new_runs(study, change, truth):
    expected = np.array([beam.probability(width, **truth) for width in WIDTHS["width"]])
    found = beam.filled(20).what_if(**change).predict(WIDTHS)["probability"]
    np.testing.assert_allclose(found, expected, atol=0.03)
    table = study.what_if(**change).predict(WIDTHS)
    assert ((table["lower"] - 1e-4 <= expected) & (expected <= table["upper"] + 1e-4)).all()


@pytest.mark.slow
def test_warns_when_the_environment_leaves_the_data(study):
    with pytest.warns(ptr.StudyWarning, match="'load' lies beyond the data"):
        study.what_if(environment={"load": stats.norm(20, 1)}).predict(WIDTHS)


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [None, ptr.BPTLSE()])
def test_finds_a_design_space(strategy):
    study = beam.study(goal=ptr.FindDesignSpace(0.8), strategy=strategy)
    study.optimize(beam.simulate, 16, progress=False)
    table = study.design_space(n=64)
    inside = table["width"].map(beam.probability) >= 0.8
    assert not (inside & (table["verdict"] == "fail")).any()
    assert not (~inside & (table["verdict"] == "pass")).any()
    assert (table["verdict"] == "undecided").sum() <= 2 < (table["verdict"] == "pass").sum()


@pytest.mark.slow
@pytest.mark.parametrize("strategy", [ptr.BPTUCB(), ptr.BPTTS(), ptr.BPTUCB(w_rule="lookahead")])
def test_the_papers_strategies_find_the_best_design(strategy):
    study = beam.study(strategy=strategy)
    study.optimize(beam.simulate, 16, progress=False)
    assert beam.probability(study.recommend().design["width"]) > BEST - 0.02


def test_a_two_sided_spec():
    study = beam.filled(specs={"sag": ptr.Between(1.8, 2.4)})
    expected = beam.LOAD.cdf(2.4 * WIDTHS["width"]) - beam.LOAD.cdf(1.8 * WIDTHS["width"])
    np.testing.assert_allclose(study.predict(WIDTHS)["probability"], expected, atol=0.02)


@pytest.mark.parametrize("no_number", [ptr.BROKEN, math.inf, 9999.0, 1e300])
def test_broken_parts_count_against_a_design(no_number):
    def simulate(run):
        return {"sag": no_number if run["load"] > 8 + run["width"] / 2 else 1 + run["width"] / 100}

    study = beam.filled(64, simulate, specs={"sag": ptr.Below(2.5)})
    table, truth = study.predict(WIDTHS), beam.LOAD.cdf(8 + WIDTHS["width"] / 2)
    np.testing.assert_allclose(table["probability"], truth, atol=0.08)
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()


@pytest.mark.slow
def test_crashes_and_gaps_do_not_count_against_a_design():
    study = beam.study(initial=40)
    for trial in study.ask(40):
        outcomes = beam.simulate(trial.parameters)
        if trial.id % 5 == 0:
            study.fail(trial)
        else:
            gaps = [{"sag": math.nan}, {"mass": None}, {"mass": pd.NA}, {}][trial.id % 5 - 1]
            study.tell(trial, outcomes | gaps)
    truth = WIDTHS["width"].map(beam.probability)
    np.testing.assert_allclose(study.predict(WIDTHS)["probability"], truth, atol=0.04)
    assert len(study.ask(2)) == 2


@pytest.mark.parametrize("noise", [None, 0.1])
def test_noise_is_not_mistaken_for_the_environment(noise):
    rng = np.random.default_rng(0)
    study = beam.study(specs={"y": ptr.Below(0.0)}, noise=noise, initial=30)
    for trial in study.ask(30):
        for record in (lambda y: study.tell(trial, y), lambda y: study.add(trial.parameters, y)):  # noqa: B023
            run = trial.parameters
            record((run["load"] - 10) / 15 - (run["width"] - 4) / 10 + 0.1 * rng.normal())
    table, truth = study.predict(WIDTHS), stats.norm.cdf(WIDTHS["width"] - 4)
    np.testing.assert_allclose(table["probability"], truth, atol=0.12)
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()


@pytest.mark.parametrize("value, passes", [(1.0, True), (7.0, False), (2.5, False)])
def test_a_constant_outcome(value, passes):
    study = beam.study(specs={"sag": ptr.Below(2.5)})
    study.optimize(lambda run: value, 10, progress=False)
    best = study.recommend()
    assert (best.probability > 0.5) == passes and best.interval.lower < best.interval.upper
    assert len(study.to_dataframe().drop_duplicates(["width", "load"])) == 10


@pytest.mark.slow
@pytest.mark.parametrize("scale, offset", [(1e-12, 0), (1e60, 0), (1, 1e7)])
def test_the_units_of_an_outcome_do_not_matter(scale, offset):
    def simulate(run):
        return offset + scale * beam.simulate(run)["sag"]

    study = beam.filled(function=simulate, specs={"sag": ptr.Below(offset + 2.5 * scale)})
    truth = beam.LOAD.cdf(2.5 * WIDTHS["width"])
    np.testing.assert_allclose(study.predict(WIDTHS)["probability"], truth, atol=0.03)


def test_a_fit_that_cannot_be_computed_falls_back_to_the_prior(monkeypatch):
    def singular(matrix):
        raise np.linalg.LinAlgError

    monkeypatch.setattr("botorch_ptr.models.regression.invert", singular)
    table, truth = beam.filled().predict(WIDTHS), WIDTHS["width"].map(beam.probability)
    assert ((table["lower"] - 1e-3 < truth) & (truth < table["upper"] + 1e-3)).all()


def test_an_experts_model_and_strategy_are_used():
    shapes = []

    def model(train_X, train_Y):
        shapes.append((*train_X.shape, *train_Y.shape))
        return SingleTaskGP(train_X, train_Y)

    class WidestAtTheDoubtfulLoad(ptr.Strategy):
        def suggest(self, search):
            measure = ptr.PTRMeasure(search.model, search.environment, search.specs)
            return ptr.choose_environment(measure, search.bounds[1:, :1])

    study = beam.filled(8, model=model, strategy=WidestAtTheDoubtfulLoad())
    assert study.ask()[0].parameters["width"] == 8.0
    assert shapes == [(8, 2, 8, 1)] * 2


def test_too_few_runs():
    with pytest.raises(ptr.InputError, match=r"too few runs.*'sag' has a number in 0"):
        beam.study().recommend()
    study = beam.study()
    study.optimize(beam.simulate, 4, progress=False)
    with pytest.warns(ptr.StudyWarning, match="only 4 runs"):
        study.recommend()


def test_the_printed_design_is_the_one_that_was_judged():
    study = ptr.Study(
        {"nm": (1550.01, 1550.09)}, {"w": stats.norm(0, 0.01)}, {"y": ptr.Below(0.02)}
    )
    study.optimize(lambda run: abs(run["nm"] + run["w"] - 1550.04), 6, progress=False)
    best = study.recommend()
    assert float(str(best).split()[2].rstrip(":")) == best.design["nm"]
