"""The models that are timed, and a dense oracle for them."""

from dataclasses import dataclass

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.utils.gpytorch_modules import get_covar_module_with_dim_scaled_prior
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats
from torch import Tensor

from botorch_ptr import Environment

_MAX_FITTED = 300


@dataclass(frozen=True)
class Case:
    """A fitted model in the unit cube, with designs, an environment and a threshold."""

    model: SingleTaskGP
    designs: Tensor
    environment: Environment
    threshold: float

    @property
    def points(self) -> Tensor:
        return self.environment.points.to(self.designs)

    def rows(self, designs: Tensor) -> Tensor:
        """The `n_x x n_w x d` grid."""
        n_x, n_w = len(designs), len(self.points)
        built = designs[:, None].expand(-1, n_w, -1)
        if (tolerances := self.environment.tolerances) is not None:
            built = built + tolerances[1].to(built)
        return torch.cat([built, self.points.expand(n_x, -1, -1)], -1)


def response(rows: Tensor, seed: int = 0) -> Tensor:
    """A random smooth function in which every input matters, and neighboring inputs interact."""
    rng, d = np.random.default_rng(seed), rows.shape[-1]
    own, mixed, phases = rows.new_tensor(rng.uniform([2, 0.5, 0], [4, 2.5, 6], (d, 3)).T)
    waves = torch.sin(own * rows + mixed * rows.roll(1, dims=-1) + phases)
    return waves.sum(dim=-1, keepdim=True)


def make_case(
    kernel: str,
    n: int,
    device: torch.device,
    shape: tuple[int, int] = (1024, 256),
    dims: tuple[int, int] = (3, 2),
    seed: int = 0,
    tolerances: bool = False,
) -> Case:
    """Fit BoTorch's default GP, with an "RBF" or "Matérn" kernel, to `n` random runs."""
    torch.manual_seed(seed)
    train_X = torch.rand(n, sum(dims), dtype=torch.float64).to(device)
    train_Y = response(train_X, seed)

    def build(size: int) -> SingleTaskGP:
        module = get_covar_module_with_dim_scaled_prior(sum(dims), use_rbf_kernel=kernel == "RBF")
        return SingleTaskGP(train_X[:size], train_Y[:size], covar_module=module)

    fitted, model = build(_MAX_FITTED), build(n)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(fitted.likelihood, fitted))
    for part in ("covar_module", "mean_module", "likelihood"):
        getattr(model, part).load_state_dict(getattr(fitted, part).state_dict())
    designs = torch.rand(shape[0], dims[0], dtype=torch.float64).to(device)
    laws, options = [stats.uniform()] * dims[1], {"n": shape[1], "seed": seed}
    environment = Environment.from_distributions(laws, **options)
    if tolerances:
        errors = dict.fromkeys(range(dims[0]), stats.norm(0, 0.03))
        environment = Environment.from_tolerances(errors, laws, **options)
    return Case(model.eval(), designs, environment, float(train_Y.quantile(0.6)))


@torch.no_grad()
def dense_probability(case: Case, designs: Tensor) -> Tensor:
    """mean(x) from a dense float64 Cholesky solve on GPyTorch's kernel."""
    model, scaling = case.model, case.model.outcome_transform
    (train_X,), rows = model.train_inputs, case.rows(designs).flatten(end_dim=1)
    noise = model.likelihood.noise * torch.eye(len(train_X)).to(train_X)
    factor = torch.linalg.cholesky(model.covar_module(train_X).to_dense() + noise)
    residuals = model.train_targets - model.mean_module(train_X)
    right = torch.cat([residuals[:, None], model.covar_module(train_X, rows).to_dense()], dim=1)
    solved = torch.linalg.solve_triangular(factor, right, upper=False)
    mean = model.mean_module(rows) + solved[:, 0] @ solved[:, 1:]
    variance = model.covar_module(rows, diag=True) - solved[:, 1:].square().sum(dim=0)
    threshold = ((case.threshold - scaling.means) / scaling.stdvs).squeeze()
    return torch.special.ndtr((mean - threshold) / variance.sqrt()).view(len(designs), -1).mean(-1)
