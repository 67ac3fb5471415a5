"""The public calls that must work on any device, and the models to try them on."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from gpytorch.kernels import RQKernel

import botorch_ptr as ptr
from tests.posterior.dense import DenseGP, OtherGP

GP = DenseGP(n=48, n_w=32, noise=1e-2)
_SHORT_SEARCH = {"num_restarts": 2, "raw_samples": 8, "options": {"maxiter": 2}}


def _two_outputs(gp):
    Y = torch.cat([gp.Y, gp.rows.sum(dim=-1, keepdim=True)], dim=-1)
    return SingleTaskGP(gp.rows, Y, input_transform=Normalize(3)), [gp.threshold, ptr.Below(2.0)]


# Each maps a `DenseGP` to a model and its spec.
MODELS = {
    "rbf": lambda gp: (gp.model(), gp.threshold),
    "matern": lambda gp: (replace(gp, kernel="matern52").model(), gp.threshold),
    "generic": lambda gp: (gp.model(OtherGP), gp.threshold),
    "other_kernel": lambda gp: (SingleTaskGP(gp.rows, gp.Y, covar_module=RQKernel()), gp.threshold),
    "two_outputs": _two_outputs,
    "float32": lambda gp: (gp.model().float(), gp.threshold),
}


@dataclass(frozen=True)
class Problem:
    """A model, an environment, a spec, designs and bounds, all on one device."""

    fit: tuple
    X: torch.Tensor
    bounds: torch.Tensor

    @classmethod
    def build(cls, name, device, n_x=32, gp=GP):
        model, spec = MODELS[name](gp)
        like = {"device": device, "dtype": model.train_targets.dtype}
        fit = model.to(device), ptr.Environment(gp.W.to(device)), spec
        return cls(fit, gp.designs(n_x).to(**like), torch.tensor([[0, 0], [1, 1]], **like))

    def measure(self, **options):
        return ptr.PTRMeasure(*self.fit, **options)


# To cover another acquisition function, add a line. `choices` is None in a search of the box.
ACQUISITIONS = {
    "mean": lambda fit, choices: ptr.PTRPosteriorMean(*fit),
    "ucb": lambda fit, choices: ptr.PTRUpperConfidenceBound(*fit),
    "straddle": lambda fit, choices: ptr.PTRStraddle(*fit, alpha=0.7, eta=0.01),
    "thompson": lambda fit, choices: ptr.PTRThompsonSampling(*fit, choices=choices, seed=0),
}


def gradient(function, X):
    X = X.clone().requires_grad_()
    values = function(X)
    return values.detach(), *torch.autograd.grad(values.sum(), X)


def _score(make, problem):
    return gradient(make(problem.fit, None), problem.X[:4].reshape(2, 2, -1))


def _pick_among_choices(make, problem):
    return ptr.optimize_two_stage(make(problem.fit, problem.X), choices=problem.X, q=2)


def _pick_in_box(make, problem):
    return ptr.optimize_two_stage(make(problem.fit, None), problem.bounds, q=2, **_SHORT_SEARCH)


def _look_ahead(acquisition):
    rows, values = ptr.optimize_two_stage(acquisition, q=2)
    return rows, values, gradient(acquisition, rows.unsqueeze(0))


# Each maps a `Problem` to tensors.
CALLS = {
    "measure": lambda p: p.measure()(p.X),
    "sample": lambda p: p.measure().sample(p.X, 4, seed=0),
    "credible_interval": lambda p: p.measure().credible_interval(p.X[:8]),
    "choose_environment": lambda p: ptr.choose_environment(p.measure(), p.X[:2], "weighted"),
    "lookahead_rule": lambda p: ptr.choose_environment(p.measure(), p.X[:2], "lookahead"),
    "knowledge_gradient": lambda p: _look_ahead(ptr.PTRKnowledgeGradient(*p.fit, p.X[:8])),
    "level_set_lookahead": lambda p: _look_ahead(ptr.PTRLevelSetLookahead(*p.fit, 0.7, p.X[:8])),
    "recommend_choices": lambda p: ptr.recommend(p.measure(), choices=p.X),
    "recommend_box": lambda p: ptr.recommend(p.measure(), p.bounds, **_SHORT_SEARCH),
    **{
        f"{name}_{use}": partial(call, make)
        for name, make in ACQUISITIONS.items()
        for use, call in {
            "score": _score,
            "choices": _pick_among_choices,
            "box": _pick_in_box,
        }.items()
    },
}
