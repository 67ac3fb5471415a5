"""Stocking two products for customers who substitute one for the other."""

import math

import numpy as np
import scipy.stats
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.models.utils.gpytorch_modules import get_matern_kernel_with_gamma_prior
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch import Tensor

from botorch_ptr.checks import as_count
from botorch_ptr.environment import Environment
from botorch_ptr.seeds import derive_seed, resolve_seed
from botorch_ptr.specs import Above
from botorch_ptr.test_functions.base import PTRProblem

_CUSTOMERS = 50
_COSTS = (4.0, 13.0)
_PRICES = (10.0, 23.0)
# A utility rises with the customer's exponential variate E, and is zero at this E. So
# comparing the variates decides every purchase, and the simulation needs no logarithms.
_INDIFFERENT = -math.log1p(-math.exp(-math.exp(1 - np.euler_gamma)))
_TRUTH_POINTS = 2048
_DAYS_AT_ONCE = 2**17  # Keeps the working set near the size of a CPU cache.


class Newsvendor(PTRProblem):
    """The expected profit of a day, given the stock x and the appeal w of two products.

    f averages the same simulated days at every (x, w), so it is deterministic. Stock is rounded
    to whole units. `environment` has 256 Sobol points. `true_probability` uses 2,048 others,
    which leaves a standard error of about 0.001. Another seed gives a slightly different f: with
    1,024 days, the best probabilities vary between seeds with a standard deviation of 0.007.

    Args:
        n_days: The number of simulated days that f averages.
        seed: Fixes those days and the points of w.

    Attributes:
        shares: `customers x products x days` fractions that split each w among the customers.
    """

    spec = Above(350.0)

    def __init__(self, n_days: int = 1024, seed: int | None = 0) -> None:
        self.n_days, self.seed = as_count("n_days", n_days), resolve_seed(seed)
        total = scipy.stats.make_distribution(scipy.stats.gamma)(a=_CUSTOMERS)
        low, high = total.icdf([0.0005, 0.9995])
        appeal = [scipy.stats.truncate(total, low, high)] * 2
        self.bounds = torch.from_numpy(
            np.array([[0, 0, low, low], [_CUSTOMERS, _CUSTOMERS, high, high]])
        )
        self.environment = Environment.from_distributions(appeal, seed=derive_seed(self.seed, 0))
        self._truth_points = Environment.from_distributions(
            appeal, _TRUTH_POINTS, seed=derive_seed(self.seed, 1)
        ).points
        rng = np.random.default_rng(derive_seed(self.seed, 2))
        shares = rng.dirichlet(np.ones(_CUSTOMERS), size=(2, self.n_days))
        self.shares = torch.from_numpy(shares).permute(2, 0, 1).contiguous()

    def _evaluate(self, rows: Tensor) -> Tensor:
        chunks = rows.detach().reshape(-1, 4).split(max(1, _DAYS_AT_ONCE // self.n_days))
        profits = [self._mean_profit(chunk[:, :2], chunk[:, 2:]) for chunk in chunks]
        return torch.cat(profits).reshape(rows.shape[:-1])

    def _probability(self, X: Tensor) -> Tensor:
        if X.numel() == 0:
            return X.new_zeros(X.shape[:-1])
        stocks, position = X.reshape(-1, 2).round().unique(dim=0, return_inverse=True)
        passes = X.new_zeros(len(stocks))
        # Designs in one group share the customers' preferences, which cost the most.
        for start in range(0, len(stocks), 32):
            group = stocks[start : start + 32].unsqueeze(-2)
            for W in self._truth_points.to(X).split(max(1, _DAYS_AT_ONCE // (4 * self.n_days))):
                passes[start : start + 32] += self.spec.passes(self._mean_profit(group, W)).sum(-1)
        return (passes / _TRUTH_POINTS)[position].reshape(X.shape[:-1])

    def _mean_profit(self, X: Tensor, W: Tensor) -> Tensor:
        """Serve each day's customers in turn, for `... x 2` stocks and appeals that broadcast."""
        stock = X.round()
        days = (*np.broadcast_shapes(X.shape[:-1], W.shape[:-1]), self.n_days)
        left_a, left_b = (
            units.to(torch.uint8).unsqueeze(-1).expand(days).clone() for units in stock.unbind(-1)
        )
        for share_a, share_b in self.shares.to(W):
            a, b = W[..., :1] * share_a, W[..., 1:] * share_b
            # Flags are bytes of 0 or 1, on which torch is much faster than on booleans.
            takes_a = left_a.clamp_max(1) & (a > _INDIFFERENT).byte()
            takes_b = left_b.clamp_max(1) & (b > _INDIFFERENT).byte()
            buys_b = takes_b & (~takes_a | (b > a).byte())
            left_a -= takes_a & ~buys_b
            left_b -= buys_b
        left = torch.stack([left_a.sum(-1), left_b.sum(-1)], dim=-1).to(X) / self.n_days
        return ((stock - left) * X.new_tensor(_PRICES) - stock * X.new_tensor(_COSTS)).sum(-1)

    def _model(self, train_X: Tensor, train_Y: Tensor) -> SingleTaskGP:
        # The noise is inferred: it absorbs the steps that whole units of stock put into f.
        model = SingleTaskGP(
            train_X,
            train_Y,
            covar_module=get_matern_kernel_with_gamma_prior(ard_num_dims=4),
            input_transform=Normalize(4, bounds=self.bounds.to(train_X)),
        )
        with torch.enable_grad():
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model
