"""The batch that a device uses, against the same members one by one."""

import pickle
from dataclasses import replace

import pytest
import torch

import botorch_ptr as ptr
from botorch_ptr.environment import Layout
from botorch_ptr.models.factors import Factors, solve_together
from botorch_ptr.posterior.ensemble import EnsemblePosterior


@pytest.mark.parametrize(("d", "kind"), [(3, None), (20, None), (3, ptr.Clipped(lower=0.0))])
def test_members_in_one_batch_are_the_members_one_by_one(d, kind):
    torch.manual_seed(0)
    rows, new = torch.rand(30, d, dtype=torch.float64), torch.rand(2, 9, d, dtype=torch.float64)
    Y = (4 * rows[:, :3].sum(dim=-1)).sin()
    model = ptr.fit_model(rows, Y if kind is None else Y.clamp_min(0), kinds=kind, members=4)
    kernels = zip(model.members, [1.5 if kind is None else 0.5, 1.5, 2.5, torch.inf], strict=False)
    model = model.with_members([replace(member, nu=nu) for member, nu in kernels], [0.25] * 4)
    layout = Layout(ptr.Environment(rows[:7, -1:]), d, rows.device)
    apart = model.read(layout, torch.float64)[0]
    together = EnsemblePosterior(layout, solve_together(rows, model.members), lambda: apart)
    for call in [
        lambda posterior: posterior.marginals(new),
        lambda posterior: posterior.surface(new[0, :, :-1]),
        lambda posterior: posterior.covariance(new, new),
        lambda posterior: posterior.covariance(new[0], new[:, :4]),
        lambda posterior: posterior.against(new[0])(slice(2, 5), new[1]),
        lambda posterior: posterior.noise(new),
        lambda posterior: posterior.scale,
    ]:
        torch.testing.assert_close(call(together), call(apart), atol=1e-7, rtol=1e-6)


def test_a_measure_on_a_batch_can_be_pickled(monkeypatch):
    monkeypatch.setattr(Factors, "together", lambda own, members: solve_together(rows, members))
    rows = torch.quasirandom.SobolEngine(2, True, seed=0).draw(12, dtype=torch.float64)
    model = ptr.fit_model(rows, (4 * rows.sum(dim=-1)).sin(), members=3)
    measure, X = ptr.PTRMeasure(model, ptr.Environment(rows[:, 1]), 0.0), rows[:3, :1]
    copy = pickle.loads(pickle.dumps(measure))
    assert isinstance(copy.belief.snapshot.blocks[0].posterior, EnsemblePosterior)
    assert copy.sample(X, 8, seed=0).equal(measure.sample(X, 8, seed=0))
