"""What BoTorch users do to an acquisition function takes effect, or warns."""

import warnings

import pytest
import torch
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.risk_measures import VaR
from botorch.optim import optimize_acqf, optimize_acqf_cyclic
from botorch.optim.initializers import sample_points_around_best

import botorch_ptr as ptr
from tests.support.examples import (
    BOUNDS,
    data,
    designs,
    environment,
    gp,
    tensor,
    two_outputs,
    uniform,
)

pytestmark = pytest.mark.filterwarnings("error::botorch_ptr.IgnoredInputWarning")

BOX, CHOICES = BOUNDS[:, :2], designs(8)
KINDS = {
    "mean": (ptr.PTRPosteriorMean, {}),
    "ucb": (ptr.PTRUpperConfidenceBound, {}),
    "straddle": (ptr.PTRStraddle, {"alpha": 0.5}),
    "thompson": (ptr.PTRThompsonSampling, {"seed": 0}),
    "kg": (ptr.PTRKnowledgeGradient, {"choices": CHOICES}),
    "level": (ptr.PTRLevelSetLookahead, {"alpha": 0.4, "choices": CHOICES}),
    "cost": (ptr.PTRCostLookahead, {"alpha": 0.4, "cost": lambda X: X[:, 0], "choices": CHOICES}),
}
ON_ROWS = ("kg", "level", "cost")
QUICK = {"num_restarts": 2, "raw_samples": 16}


def make(name, **changes):
    kind, own = KINDS[name]
    return kind(**{"model": gp(), "environment": environment(), "spec": 3.2} | own | changes)


def scores(name, acqf):
    X = uniform(40, 3, seed=7).unsqueeze(1).to(acqf.measure.dtype)
    return acqf(X if name in ON_ROWS else X[..., :2])


SETTINGS = [
    *((name, "model", lambda: gp(*data(9))) for name in KINDS),
    *((name, "spec", lambda: ptr.Below(3.0)) for name in KINDS),
    *((name, "environment", lambda: ptr.Environment([1.2, 2.9])) for name in KINDS),
    *((name, "X_pending", lambda: uniform(3, 3, seed=5)) for name in KINDS if name != "thompson"),
    *((name, "beta", lambda: torch.tensor(9.0)) for name in ("ucb", "straddle")),
    *((name, "m", lambda: 3) for name in ("ucb", "straddle")),
    *((name, "alpha", lambda: 0.2) for name in ("straddle", "level", "cost")),
    *((name, "choices", lambda: uniform(5, 2, seed=9)) for name in ON_ROWS),
    *((name, "effort", lambda: ptr.Effort(2, 2, 2)) for name in ON_ROWS),
    ("ucb", "eta", lambda: 0.1),
    ("ucb", "posterior_transform", lambda: ScalarizedPosteriorTransform(tensor([1.1]))),
    ("thompson", "seed", lambda: 5),
    ("cost", "cost", lambda: lambda X: -X[:, 1]),
]


@pytest.mark.parametrize("name, setting, value", SETTINGS)
def test_an_assignment_equals_the_argument(name, setting, value):
    acqf = make(name)
    before = scores(name, acqf)
    setattr(acqf, setting, value())
    torch.testing.assert_close(scores(name, acqf), scores(name, make(name, **{setting: value()})))
    assert (scores(name, acqf) - before).abs().max() > 1e-6


@pytest.mark.parametrize("name", ["ucb", "thompson", "kg"])
def test_an_assignment_to_the_measure_reaches_the_scores(name):
    acqf = make(name)
    scores(name, acqf)
    acqf.measure.specs = [2.9]
    torch.testing.assert_close(scores(name, acqf), scores(name, make(name, spec=2.9)))


def test_the_same_model_is_read_again_when_it_is_assigned_again():
    acqf, model = make("ucb", model=(model := gp())), model
    model.covar_module.lengthscale = 0.2
    acqf.model = model
    assert acqf.model is model
    torch.testing.assert_close(scores("ucb", acqf), scores("ucb", make("ucb", model=model)))


@pytest.mark.parametrize(
    "name, setting, value",
    [
        ("mean", "beta", 2.0),
        ("thompson", "beta", 2.0),
        ("ucb", "best_f", 0.5),
        ("ucb", "pending_rows", None),
        ("ucb", "beta", -1.0),
        ("ucb", "model", None),
        ("kg", "X_pending", torch.ones(1, 7)),
        ("kg", "effort", 7),
        ("cost", "cost", torch.ones(2)),
    ],
)
def test_an_assignment_that_cannot_take_effect_warns(name, setting, value):
    acqf = make(name)
    with pytest.warns(ptr.IgnoredInputWarning, match=f"{setting} has no effect") as caught:
        setattr(acqf, setting, value)
    assert caught[0].filename == __file__
    torch.testing.assert_close(scores(name, acqf), scores(name, make(name)))


def test_a_subclass_may_have_attributes_of_its_own():
    class Tagged(ptr.PTRUpperConfidenceBound):
        def set_X_pending(self, X_pending=None):
            self.X_pending, self.tag = X_pending, "set"

    acqf = Tagged(gp(), environment(), 3.2)
    acqf.set_X_pending(uniform(2, 3))
    assert acqf.tag == "set" and torch.equal(acqf.pending_rows, uniform(2, 3))


@pytest.mark.parametrize("name", KINDS)
def test_to_moves_the_acquisition_and_leaves_the_users_model(name):
    model, pending = gp(), uniform(2, 3, seed=5)
    acqf = make(name, model=model, X_pending=pending)
    before = scores(name, acqf)
    assert acqf.to(torch.float32) is acqf and acqf.X_pending.dtype == torch.float32
    assert model.train_targets.dtype == torch.float64 != acqf.measure.model.train_targets.dtype
    assert acqf.model is model and acqf.X_baseline.dtype == torch.float64
    torch.testing.assert_close(scores(name, acqf), before.float(), atol=1e-3, rtol=1e-3)
    with pytest.warns(ptr.IgnoredInputWarning, match="float16"):
        acqf.half()


@pytest.mark.parametrize("name", KINDS)
def test_pending_runs_keep_their_w_when_they_are_handed_back(name):
    rows = uniform(3, 3, seed=5)
    acqf = make(name, X_pending=rows)
    base, before = acqf.X_pending, scores(name, acqf)
    for between in (None, uniform(2, 3, seed=6), torch.cat([rows[:, :2], rows[:, :1]], dim=-1)[:1]):
        acqf.set_X_pending(between)
        acqf.set_X_pending(base)
        assert torch.equal(acqf.pending_rows, rows) and torch.equal(scores(name, acqf), before)
    acqf.X_pending = base[[2, 1]]
    assert torch.equal(acqf.pending_rows, rows[[2, 1]])


def test_the_cyclic_optimizer_leaves_the_pending_runs_as_they_were():
    acqf = make("ucb", X_pending=(rows := uniform(2, 3, seed=5)))
    optimize_acqf_cyclic(
        acqf, BOX, 2, **QUICK, options={"maxiter": 3}, cyclic_options={"maxiter": 2}
    )
    assert torch.equal(acqf.pending_rows, rows)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize("on_choices", [True, False])
def test_post_processing_is_applied_before_designs_are_ranked(name, on_choices):
    def halves(X):
        assert X.ndim == 3
        return (2 * X).round() / 2

    acqf = make(name, choices=CHOICES) if name == "thompson" and on_choices else make(name)
    where = {"choices": CHOICES} if on_choices else {"bounds": BOX}
    rows, values = ptr.optimize_two_stage(acqf, q=2, post_processing_func=halves, **where)
    assert (rows[:, :2] % 0.5 == 0).all()
    if on_choices and name in ("mean", "ucb", "straddle"):
        assert values[0].item() == pytest.approx(acqf(halves(CHOICES[:, None])).max().item())


@pytest.mark.parametrize(
    "name, options",
    [
        ("ucb", {"num_restarts": 3, "choices": CHOICES}),
        ("kg", {"options": {"maxiter": 3}}),
        ("kg", {"w_rule": "weighted"}),
        ("ucb", {"return_best_only": False}),
        ("ucb", {"sequential": False}),
    ],
)
def test_a_keyword_that_cannot_take_effect_warns(name, options):
    with pytest.warns(ptr.IgnoredInputWarning, match=next(iter(options))):
        assert ptr.optimize_two_stage(make(name), BOX, **options)[0].shape == (1, 3)


def test_suggest_warns_of_options_for_gradients():
    with pytest.warns(ptr.IgnoredInputWarning, match="num_restarts, raw_samples"):
        ptr.suggest(gp(), environment(), 3.2, BOX, **QUICK)


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    "model", [gp, lambda: ptr.fit_model(*data(), members=1)], ids=["gp", "default"]
)
def test_sample_around_best_starts_at_the_most_reliable_run(name, model):
    acqf, (rows, _) = make(name, model=model()), data()
    bounds = BOUNDS if name in ON_ROWS else BOX
    best = rows[acqf.measure(rows[:, :2]).mean.argmax(), : bounds.shape[-1]]
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert (sample_points_around_best(acqf, 4, 1e-3, bounds) - best).abs().max() < 0.02
    options = {"sample_around_best": True, "maxiter": 3}
    assert optimize_acqf(acqf, bounds, 1, **QUICK, options=options)[0].shape == (1, len(best))


def test_sample_around_best_finds_a_narrow_peak_in_our_optimizer():
    rows = torch.cat([uniform(13, 3), tensor([[2.2, 1.4, 2.0]])])
    model = gp(rows, (torch.arange(14) == 13).double()[:, None])
    model.covar_module.lengthscale = tensor([0.03, 0.03, 9.0])
    acqf = ptr.PTRPosteriorMean(model, environment(), 0.8)
    options = {"num_restarts": 1, "raw_samples": 2, "options": {"sample_around_best": True}}
    assert ptr.optimize_two_stage(acqf, BOX, **options)[1] > 0.9


@pytest.mark.parametrize("seed", range(8))
def test_a_short_search_under_a_nonlinear_constraint_keeps_its_feasible_starts(seed):
    torch.manual_seed(seed)
    disc = [(lambda x: 0.25 - (x - 2).square().sum(), True)]
    options = {"num_restarts": 2, "raw_samples": 8, "options": {"maxiter": 4}}
    rows, _ = ptr.optimize_two_stage(
        make("ucb"), BOX, nonlinear_inequality_constraints=disc, **options
    )
    assert disc[0][0](rows[0, :2]) >= -1e-6


@pytest.mark.parametrize("name", KINDS)
@pytest.mark.parametrize(
    "given, shown",
    [
        (
            {"constraints": [lambda Y: Y[..., 1] - 3]},
            r"spec=\[Above\(threshold=3.2\), Below\(threshold=3.0\)\]",
        ),
        (
            {"constraints": [lambda Y: 2 * Y[..., 0] - 8]},
            r"\[Between\(lower=3.2, upper=4.0\), None\]",
        ),
        ({"constraints": [lambda Y: Y.prod(dim=-1)]}, "a spec for each output"),
        (
            {"objective": LinearMCObjective(tensor([1.0, 2.0]))},
            r"Transform\(torch.tensor\(\[1.0, 2.0",
        ),
        ({"objective": VaR(0.8, 4)}, r"spec=Above\(threshold\)"),
    ],
)
def test_objectives_and_constraints_show_the_equivalent_spec(name, given, shown):
    with pytest.raises(ptr.InputError, match=shown):
        make(name, model=two_outputs(), spec=[3.2, None], **given)


@pytest.mark.parametrize("name", KINDS)
def test_input_constructors(name):
    (kind, own), pending = KINDS[name], uniform(2, 3, seed=5)
    construct, fit = get_acqf_input_constructor(kind), {"model": gp(), "environment": environment()}
    inputs = construct(**fit, spec=3.2, X_pending=pending, training_data=None, bounds=[], **own)
    torch.testing.assert_close(
        scores(name, kind(**inputs)), scores(name, make(name, X_pending=pending))
    )
    with pytest.raises(ptr.InputError, match="needs spec"):
        construct(**fit, **own)
