"""Each baseline on a problem that it should win, so that none is a straw man."""

from functools import partial

import numpy as np
import pytest

import botorch_ptr as ptr
from benchmarks.models import known_gp, stock_matern
from benchmarks.paper.baselines import CLASSIFIERS, OPTIMIZERS, Random
from benchmarks.stock.methods import AIMED, PLAIN
from benchmarks.trace import best_by_mean, f1_score, named, tried_designs

GRID = np.linspace(0, 1, 41)


def f(x, w):
    """Its best design differs at the mean w, in the worst case, and on average."""
    return np.sin(7 * x) * x + 3 * (w - 0.5) * (x - 0.1) - 14 * (w - 0.5) ** 2 * x**2 + x


VALUES = f(GRID[:, None], GRID)
TARGETS = {
    "AtMean": VALUES[:, 20],
    "WorstCase": VALUES[:, 10:31].min(axis=1),
    "Average": VALUES.mean(axis=1),
}


def finished(strategy, runs, threshold=0.0):
    model = partial(known_gp, np.array(0.25), 1.5, 1e-3)
    options = {"strategy": strategy, "model": model, "initial": 1, "noise": 1e-3}
    study = ptr.Study({"x": GRID}, {"w": GRID}, {"f": threshold}, **options)
    study.optimize(lambda run: f(**run), runs, progress=False)
    return study.search_state()


def test_the_three_targets_disagree():
    assert len({target.argmax() for target in TARGETS.values()}) == 3


@pytest.mark.parametrize("strategy", OPTIMIZERS.values(), ids=OPTIMIZERS)
def test_an_optimizer_finds_the_best_design_by_its_own_measure(strategy):
    search, target = finished(strategy, 45), TARGETS[strategy.view.__name__]
    tried = tried_designs(search)
    (x,) = named(search, tried[strategy.merit(search, tried).argmax(0, keepdim=True)])["x"]
    assert target[round(40 * x)] > target.max() - 0.01 * np.ptp(target)


@pytest.mark.parametrize("strategy", CLASSIFIERS.values(), ids=CLASSIFIERS)
def test_a_classifier_finds_the_level_set_of_its_own_measure(strategy):
    search, target = finished(strategy, 45, 0.05), TARGETS[strategy.view.__name__]
    found = (strategy.merit(search, search.choices) > 0.05).numpy()
    assert f1_score(found, target > 0.05) > 0.95 and 5 < found.sum() < 36


def test_random_runs_cover_the_grid_evenly():
    rows = finished(Random(), 200).train_X
    assert np.histogram2d(*rows.T.numpy(), bins=2)[0].min() > 35


def bump(run):
    return -((run["x"] - 0.3) ** 2) - (run["w"] - 0.6) ** 2


@pytest.mark.slow
@pytest.mark.parametrize("name", [*PLAIN, *AIMED])
def test_a_stock_method_wins_where_the_peak_is_the_most_reliable_design(name):
    options = {"strategy": (PLAIN | AIMED)[name], "model": stock_matern, "initial": 7}
    study = ptr.Study({"x": (0, 1)}, {"w": (0, 1)}, {"f0": -0.04}, **options)
    study.optimize(bump, 11, progress=False)
    assert best_by_mean(study)["x"].item() == pytest.approx(0.3, abs=0.06)
    assert abs(study.to_dataframe()["x"][7:] - 0.3).min() < 0.1
