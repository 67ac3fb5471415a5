import numpy as np
import pandas as pd
import pytest
from scipy import stats

import botorch_ptr as ptr
from botorch_ptr.problem.description import describe, parse


def asked(n, design=None, environment=None, **options):
    environment = {"w": (0, 1)} if environment is None else environment
    study = ptr.Study(design or {"x": (0, 1)}, environment, {"y": 0}, **options)
    return pd.DataFrame([trial.parameters for trial in study.ask(n)])


def points(environment, n=4096):
    conditions = ptr.Study({"x": (0, 1)}, environment, {"y": 0}).question.conditions
    columns, weights, _ = conditions.points(n, seed=0)
    return pd.DataFrame(columns), weights


def test_each_kind_of_design_variable_is_filled_evenly():
    design = {
        "ohms": ptr.Range(1, 1e4, log=True),
        "turns": ptr.Range(1, 4, integer=True),
        "solvent": ["water", "NA"],
        "size": [47, 10, 22.5, 100],
    }
    runs = asked(32, design)
    assert np.histogram(np.log10(runs["ohms"]), 4, (0, 4))[0].tolist() == [8] * 4
    assert runs["turns"].value_counts().to_dict() == dict.fromkeys([1, 2, 3, 4], 8)
    assert runs["solvent"].value_counts().to_dict() == {"water": 16, "NA": 16}
    assert runs["size"].value_counts().to_dict() == dict.fromkeys(design["size"], 8)


@pytest.mark.parametrize(
    "distribution",
    [
        stats.gumbel_r(1000, 180),
        stats.gamma(2, scale=0.5),
        stats.truncnorm(-1, 2, loc=3),
        stats.poisson(4),
        stats.binom(9, 0.3, loc=2),
        stats.rv_discrete(values=([1, 4, 9], [0.2, 0.5, 0.3])),
        stats.rv_histogram(([3, 0, 1], [0.0, 1.0, 2.0, 3.0]), density=False),
        stats.Normal(mu=2, sigma=3),
    ],
)
def test_points_follow_their_distribution(distribution):
    table, weights = points({"w": distribution})
    for value in np.quantile(table["w"].astype(float), [0.1, 0.5, 0.9], method="lower"):
        assert weights[table["w"] <= value].sum() == pytest.approx(
            distribution.cdf(value), abs=2e-3
        )


def test_a_finite_environment_is_summed_exactly():
    table, weights = points({"site": {"coast": 3, "inland": 7, "moon": 0}, "shift": [1, 2]})
    found = dict(zip(table.itertuples(index=False, name=None), weights, strict=True))
    expected = {(site, n): p for site, p in [("coast", 0.15), ("inland", 0.35)] for n in (1, 2)}
    assert found == pytest.approx(expected)


def test_a_table_keeps_its_rows_together():
    rows = pd.DataFrame({"celsius": [5.0, 30.0, 30.0], "site": ["coast", "inland", "inland"]})
    table, weights = points(rows)
    assert table.to_numpy().tolist() == [[5.0, "coast"], [30.0, "inland"]]
    assert weights == pytest.approx([1 / 3, 2 / 3])
    assert len(asked(8, environment=rows)[["celsius", "site"]].drop_duplicates()) == 2


@pytest.mark.parametrize(
    "constraint, holds",
    [
        ("a + 2 * b <= 0.5", lambda t: t.a + 2 * t.b <= 0.5 + 1e-9),
        ("a + b + c / 10 == 1", lambda t: (t.a + t.b + t.c / 10 - 1).abs() < 1e-9),
        ("a >= b + 0.9999", lambda t: t.a >= t.b + 0.9999 - 1e-9),
        ("n - c > 1", lambda t: t.n - t.c > 1),
    ],
)
def test_the_start_meets_constraints(constraint, holds):
    design = {"a": (0, 1), "b": (0, 1), "c": (0, 10), "n": ptr.Range(0, 5, integer=True)}
    runs = asked(6, design, constraints=[constraint])
    assert holds(runs).all() and not runs.duplicated().any()


def test_a_question_survives_its_description():
    study = ptr.Study(
        {"a": ptr.Range(1, 9, log=True, integer=True), "b": [True, False], "c": (0, 1)},
        {"u": stats.beta(2, 3), ("v", "t"): pd.DataFrame({"v": [1.5, 2.5], "t": ["x", "y"]})},
        {"y": ptr.Between(1, 2)},
        ptr.FindDesignSpace(0.8),
        constraints=["a + c <= 5"],
        limits={"u": (0.1, 0.9)},
        observed=["v"],
        noise=0.1,
    )
    description = describe(study.question)
    assert describe(parse(description)) == description
    assert description["environment"]["u"] == {"distribution": "beta", "a": 2, "b": 3}


@pytest.mark.parametrize(
    "change, message",
    [
        ({"design": {"x": (2, 1)}}, "'x'.*lower < upper"),
        ({"design": {"x": ("a", "b")}}, "'x'.*as a list"),
        ({"design": {"x": []}}, "'x'.*empty"),
        ({"design": {"x": ["a", "a"]}}, "'a' is listed twice"),
        ({"design": {"x": stats.norm()}}, "'x'.*belong in the environment"),
        ({"design": {"w": (0, 1)}}, "'w' names two"),
        ({"design": {"status": (0, 1)}}, "'status' is a column"),
        ({"environment": {}}, "environment is empty"),
        ({"environment": {"w": stats.norm(0, -1)}}, "'w'.*must be positive"),
        ({"environment": {"w": stats.gamma}}, "'w'.*needs a value for a"),
        ({"environment": {"w": {"a": -1, "b": 2}}}, "'w'.*at least 0"),
        ({"environment": {"w": 3.0}}, "'w'.*not a distribution"),
        ({"environment": pd.DataFrame({"w": [1.0, np.nan]})}, "Row 2.*'w'"),
        ({"environment": pd.DataFrame({"w": [1.0, "n/a"]})}, "'w'.*mixes numbers with text"),
        ({"specs": {}}, "no specs"),
        ({"specs": {"y": "high"}}, "spec on 'y'"),
        ({"goal": "maximize"}, "goal must be"),
        ({"constraints": ["2 <= 1"]}, "reads no variable"),
        ({"constraints": ["xx <= 1"]}, "Did you mean 'x'"),
        ({"constraints": ["x >= 2"]}, "No design"),
        ({"constraints": ["0 <= x <= 1"]}, "two constraints"),
        ({"limits": {"ww": (0, 1)}}, "Did you mean 'w'"),
        ({"noise": {"yy": 1}}, "Did you mean 'y'"),
        ({"noise": -1}, "at least 0"),
        ({"seed": -1}, "seed"),
        ({"strategy": "bpt-ucbb"}, "Did you mean 'bpt-ucb'"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_bad_questions_name_their_cause(change, message):
    question = {"design": {"x": (0, 1)}, "environment": {"w": (0, 1)}, "specs": {"y": 0}}
    with pytest.raises(ptr.InputError, match=message):
        ptr.Study(**question | change)
