"""A plain loop in the user's own units chooses the runs that a study chooses."""

import numpy as np
import pytest
import torch
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.transforms import Normalize
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.seeds import derive_seed
from tests.support.examples import tensor

LOAD, BOX = stats.norm(10, 1.5), tensor([[2.0, 0.0], [8.0, 3.0]])
# A study scales a design by its range, and a distribution by its central 98%.
SCALES = torch.cat([BOX, tensor(LOAD.ppf([[0.01], [0.99]]))], dim=-1)
SPECS = {"sag": ptr.Below(2.5), "mass": ptr.Below(7.5)}
GOALS = {
    "best": (ptr.MaximizeProbability(),) * 2,
    "space": (ptr.FindDesignSpace(0.8),) * 2,
    "rare space": (ptr.FindDesignSpace(0.999),) * 2,
    "cost": (ptr.MinimizeCost("a + b", 0.8), ptr.MinimizeCost(lambda X: X.sum(dim=-1), 0.8)),
    "rare cost": (
        ptr.MinimizeCost("a + b", {"sag": 0.999, "mass": 0.9}),
        ptr.MinimizeCost(lambda X: X.sum(dim=-1), [0.999, 0.9]),
    ),
}


def simulate(p):
    size = p["a"] + 0.3 * p["b"]
    return {"sag": p["load"] / size, "mass": size + 0.1 * p["load"]}


def gp(train_X, train_Y, **options):
    model = SingleTaskGP(train_X, train_Y, torch.full_like(train_Y, 1e-4), **options)
    model.covar_module.lengthscale = 0.75
    return model


def runs_and_model(study):
    table = study.to_dataframe().query("status == 'completed'")
    X, Y = (tensor(table[names].to_numpy(float)) for names in (["a", "b", "load"], list(SPECS)))
    return X, ModelListGP(
        *(gp(X, y, input_transform=Normalize(3, bounds=SCALES)) for y in Y.split(1, -1))
    )


def values(trial):
    return list(trial.parameters.values())


@pytest.mark.parametrize("constrained", [False, True], ids=["box", "constrained"])
@pytest.mark.parametrize("name", GOALS)
def test_on_ranges_and_a_distribution(name, constrained):
    named, plain = GOALS[name]
    design, text = {"a": (2.0, 8.0), "b": (0.0, 3.0)}, ["a - 2 * b <= 4"] * constrained
    linear = [(torch.tensor([0, 1]), tensor([-1.0, 2.0]), -4.0)] * constrained
    study = ptr.Study(design, {"load": LOAD}, SPECS, named, constraints=text, model=gp, initial=12)
    study.optimize(simulate, 12, progress=False)
    X, model = runs_and_model(study)
    pending = X[:0]
    for trial in study.ask(2):
        seed = derive_seed(study.settings.seed, 1, trial.id)
        environment = ptr.Environment.from_distributions([LOAD], seed=derive_seed(seed, 0))
        options = {"X_pending": pending, "X_avoid": X, "inequality_constraints": linear}
        row = ptr.suggest(
            model, environment, [*SPECS.values()], BOX, goal=plain, seed=seed, **options
        )
        assert row[0].tolist() == pytest.approx(values(trial), abs=1e-4)  # A study rounds it.
        pending = torch.cat([pending, tensor([values(trial)])])


@pytest.mark.parametrize("name", ["best", "space", "cost"])
def test_on_lists_no_seed_is_needed(name):
    named, plain = GOALS[name]
    a, b, loads = np.linspace(2, 8, 20), np.linspace(0, 3, 15), np.linspace(7, 13, 9)
    weights = dict(zip(loads, LOAD.pdf(loads), strict=True))
    study = ptr.Study({"a": a, "b": b}, {"load": weights}, SPECS, named, model=gp, initial=12)
    study.optimize(simulate, 12, progress=False)
    search = study.search_state()
    X, _ = runs_and_model(study)
    choices, environment = (
        torch.cartesian_prod(tensor(a), tensor(b)),
        ptr.Environment(loads, LOAD.pdf(loads)),
    )
    axes = search.fit.encoding.axes.values()
    scales = Normalize(3, bounds=tensor([[axis.low, axis.high] for axis in axes]).T)
    Y = tensor(study.to_dataframe()[list(SPECS)].to_numpy())
    model = ModelListGP(*(gp(X, y, input_transform=scales) for y in Y.split(1, -1)))
    fit = model, environment, [*SPECS.values()]
    best, answer = (
        ptr.recommend(ptr.PTRMeasure(*fit), choices=choices, goal=plain),
        study.recommend(),
    )
    assert best.x.tolist() == pytest.approx(list(answer.design.values()))
    assert [best.probability, *best.interval] == pytest.approx(
        [answer.probability, *answer.interval]
    )
    precision = ptr.precision(ptr.PTRMeasure(*fit), choices=choices, goal=plain)
    assert precision.value == pytest.approx(study.precision().value, abs=0.01)
    rows = ptr.suggest(*fit, choices=choices, goal=plain, q=3, X_avoid=X)
    np.testing.assert_allclose(rows, list(map(values, study.ask(3))), atol=1e-9)
