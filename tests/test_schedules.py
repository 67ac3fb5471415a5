import itertools
import math

import pytest
import torch

from botorch_ptr import schedules
from botorch_ptr.errors import InputError

BETA = {"t": 3, "n_designs": 50, "delta": 0.1}
TS_ETA = {"n_designs": 50, "epsilon": 0.2, "prior_std": 0.5}
ETA = {**TS_ETA, "delta": 0.1}
TS_ZETA = {"d": 2, "r": 3.0, "a": 1.5, "b": 0.5, "epsilon": 0.2}
ZETA = {**TS_ZETA, "delta": 0.1}

# Worked out from each theorem's own formula, and halved where it states 2η.
CASES = [
    (schedules.coverage_beta, BETA, 750 * math.pi**2),
    (schedules.ucb_beta, BETA, 1500 * math.pi**2),
    (schedules.lse_beta, BETA, 1500 * math.pi**2),
    (schedules.continuous_ucb_beta, BETA, 3060 * math.pi**2),
    (schedules.continuous_lse_beta, BETA, 3060 * math.pi**2),
    (schedules.ucb_eta, ETA, 2.5e-6),  # 0.5 · 0.004/400 / 2
    (schedules.ts_eta, TS_ETA, 1.25e-6),  # 0.5 · 0.008/1600 / 2
    (schedules.lse_eta, ETA, 6.25e-7),  # 0.5 · 0.004/1600 / 2
    (schedules.continuous_ucb_eta, ETA, 1.40625e-6),  # 0.5 · 0.036/6400 / 2
    (schedules.continuous_ts_eta, TS_ETA, 1.5625e-7),  # 0.5 · 0.008/12800 / 2
    (schedules.continuous_lse_eta, ETA, 1.5625e-7),  # 0.5 · 0.004/6400 / 2
    (schedules.zeta, ZETA, 132),  # 60 √log(120) = 131.3
    (schedules.ts_zeta, TS_ZETA, 122),  # 60 √log(60) = 121.4
]


@pytest.mark.parametrize(("function", "arguments", "expected"), CASES)
def test_values(function, arguments, expected):
    assert function(**arguments) == pytest.approx(expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(("n", "e", "delta"), [(1, 0.999, 0.999), (1, 0.01, 0.9), (999, 0.9, 0.01)])
def test_eta_is_the_minimum_in_the_theorems_at_the_extremes(n, e, delta):
    ts = {"n_designs": n, "epsilon": e, "prior_std": 2.0}
    rest = {**ts, "delta": delta}
    for value, terms in [
        (schedules.ucb_eta(**rest), (e / 2, e**2 * delta / (8 * n))),
        (schedules.ts_eta(**ts), (e / 4, e**3 / (32 * n))),
        (schedules.lse_eta(**rest), (e / 4, e**2 * delta / (32 * n))),
        (schedules.continuous_ucb_eta(**rest), (3 * e / 8, 9 * e**2 * delta / (128 * n))),
        (schedules.continuous_ts_eta(**ts), (e / 8, e**3 / (256 * n))),
        (schedules.continuous_lse_eta(**rest), (e / 8, e**2 * delta / (128 * n))),
    ]:
        assert value == pytest.approx(min(terms), rel=1e-12, abs=0)


def test_the_coverage_schedule_spends_exactly_delta_over_all_rounds():
    spent = sum(50 / schedules.coverage_beta(t, n_designs=50, delta=0.1) for t in range(1, 10_000))
    assert 0.09999 < spent < 0.1


@pytest.mark.parametrize(("function", "arguments"), [case[:2] for case in CASES])
def test_every_argument_is_checked(function, arguments):
    for name in arguments:
        too_much = {"delta": [1], "epsilon": [1], "t": [1.5], "n_designs": [2.5], "d": [1.5]}
        for bad in [0, -1, math.nan, math.inf, "1", None, *too_much.get(name, [])]:
            with pytest.raises(InputError, match=f"^{name} must"):
                function(**{**arguments, name: bad})


def test_a_negative_logarithm_is_refused():
    with pytest.raises(InputError, match="pass a = 1"):
        schedules.zeta(**{**ZETA, "a": 0.01})


@pytest.mark.parametrize(
    ("function", "arguments"),
    [
        (schedules.continuous_ucb_beta, {**BETA, "n_designs": 10**400}),
        (schedules.ucb_beta, {**BETA, "t": 10**200}),
        (schedules.ucb_eta, {**ETA, "epsilon": 1e-200}),
        (schedules.zeta, {**ZETA, "b": 1e308}),
    ],
)
def test_overflow_and_underflow_are_refused(function, arguments):
    with pytest.raises(InputError, match="floating-point"):
        function(**arguments)


def test_snap_finds_the_nearest_point_of_the_full_grid():
    grid = schedules.Grid([[0, -2], [1, 6]], zeta=4)
    points = torch.tensor(list(itertools.product([0.125, 0.375, 0.625, 0.875], [-1, 1, 3, 5])))
    X = 4 * torch.randn(3, 200, 2, generator=torch.Generator().manual_seed(0))
    X[..., 0] /= 4
    nearest = points[torch.cdist(X, points, p=1).argmin(-1)]
    assert grid.size == len(points)
    torch.testing.assert_close(grid.snap(X), nearest)


def test_a_huge_grid_keeps_the_distance_that_the_theorems_need():
    d, r, zeta = 12, 3.0, 1000
    bounds = torch.tensor([[0.0] * d, [r] * d], dtype=torch.float64)
    grid = schedules.Grid(bounds, zeta)
    X = torch.cat([bounds, r * torch.rand(100, d, generator=torch.Generator().manual_seed(0))])
    snapped = grid.snap(X)
    assert grid.size == 10**36
    assert (X - snapped).abs().sum(-1).max().item() == pytest.approx(r * d / (2 * zeta))
    assert torch.equal(grid.snap(snapped), snapped)


def test_a_fixed_variable_keeps_its_value():
    assert schedules.Grid([[0, 2], [1, 2]], 2).snap([0.9, 2]).tolist() == [0.75, 2]


@pytest.mark.parametrize(
    ("bounds", "zeta", "X", "message"),
    [
        ([0, 1], 2, [0.5], "shape 2 x d"),
        ([[1], [0]], 2, [0.5], "lower limits"),
        ([[0], [math.inf]], 2, [0.5], "bounds contains"),
        ([[0], [1]], 0, [0.5], "zeta must"),
        ([[0], [1]], 2, [0.5, 0.5], "design columns only"),
        ([[0], [1]], 2, [math.nan], "X contains"),
    ],
)
def test_bad_grids_and_designs_are_refused(bounds, zeta, X, message):
    with pytest.raises(InputError, match=message):
        schedules.Grid(bounds, zeta).snap(X)
