"""A GP written out twice: as a BoTorch model, and as dense NumPy algebra that serves as oracle."""

import math
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add

import numpy as np
import torch
from botorch.models import SingleTaskGP
from gpytorch import settings
from gpytorch.kernels import MaternKernel, RBFKernel, ScaleKernel
from scipy import linalg, stats
from scipy.spatial.distance import cdist

from botorch_ptr import Environment, PTRMeasure

RBF = math.inf
KERNELS = {
    "rbf": (RBF,),
    "matern12": (0.5,),
    "matern32": (1.5,),
    "matern52": (2.5,),
    "rbf+matern32": (RBF, 1.5),
    "rbf+rbf": (RBF, RBF),
}

HARD_CASES = {
    "plain": {},
    "tiny_noise": {"noise": 1e-10},
    "duplicates": {"noise": 1e-6, "duplicates": 40},
    "very_short": {"lengthscale": 1e-3},
    "short": {"lengthscale": 0.05, "noise": 1e-6},
    "very_long": {"lengthscale": 100.0, "noise": 1e-6},
    "large_scale": {"outputscale": 62_500.0, "noise": 1e-6},
    "large_units": {"outputscale": 1e12, "noise": 1e6},
}


class OtherGP(SingleTaskGP):
    """A subclass may compute anything, so it takes the generic path."""


def correlation(r, nu):
    """Equations 4.9, 4.16 and 4.17 of Rasmussen and Williams."""
    if nu == RBF:
        return np.exp(-(r**2) / 2)
    s = math.sqrt(2 * nu) * r
    return {0.5: 1, 1.5: 1 + s, 2.5: 1 + s + s**2 / 3}[nu] * np.exp(-s)


def uniform(seed, *shape):
    return torch.from_numpy(np.random.default_rng(seed).random(shape))


def cells(X, W):
    """The `n_x n_w x d` rows of a grid."""
    return np.hstack([np.repeat(np.asarray(X), len(W), axis=0), np.tile(W, (len(X), 1))])


@contextmanager
def matmul_precision(name):
    torch.set_float32_matmul_precision(name)
    try:
        yield
    finally:
        torch.set_float32_matmul_precision("highest")


def process_of(measure, member=0, output=0):
    return measure.belief.snapshot.blocks[0].posterior.process(member, output)


@dataclass(frozen=True)
class DenseGP:
    """A zero-mean GP on the unit cube, with `n` runs of which `duplicates` repeat others."""

    kernel: str = "rbf"
    n: int = 100
    d_x: int = 2
    d_w: int = 1
    n_w: int = 128
    lengthscale: float = 0.5
    outputscale: float = 1.0
    noise: float = 1e-4
    duplicates: int = 0
    seed: int = 0

    @cached_property
    def W(self):
        return uniform(1, self.n_w, self.d_w)

    @cached_property
    def environment(self):
        return Environment(self.W)

    @cached_property
    def rows(self):
        rows = uniform(2, self.n, self.d_x + self.d_w)
        rows[self.n - self.duplicates :] = rows[: self.duplicates]
        return rows

    @cached_property
    def terms(self):
        """Each term's smoothness, lengthscales and variance."""
        shape = np.linspace(0.8, 1.25, self.d_x + self.d_w) * self.lengthscale
        return [
            (nu, shape * 2**i, self.outputscale / 4**i) for i, nu in enumerate(KERNELS[self.kernel])
        ]

    @cached_property
    def factor(self):
        covariance = self.prior(self.rows, self.rows) + self.noise * np.eye(self.n)
        return linalg.cholesky(covariance, lower=True)

    @cached_property
    def Y(self):
        draw = self.factor @ np.random.default_rng(self.seed).standard_normal(self.n)
        return torch.from_numpy(draw).unsqueeze(-1)

    @cached_property
    def threshold(self):
        """One deviation above the first cell's mean, where an error in the variance tells most."""
        mean, variance = self.moments(self.designs(1))
        return float(mean[0, 0] + np.sqrt(variance[0, 0]))

    def designs(self, n_x):
        return uniform(3, n_x, self.d_x)

    def designs_and_runs(self, n_x):
        """Some of these designs were run, so their variances are among the smallest."""
        return torch.cat([self.designs(n_x - 8), self.rows[:8, : self.d_x]])

    def prior(self, a, b):
        a, b = np.asarray(a), np.asarray(b)
        return sum(v * correlation(cdist(a / ls, b / ls), nu) for nu, ls, v in self.terms)

    def whiten(self, rows):
        return linalg.solve_triangular(self.factor, self.prior(self.rows, rows), lower=True)

    def covariance(self, a, b):
        return self.prior(a, b) - self.whiten(a).T @ self.whiten(b)

    def moments(self, X, pending=None):
        """The `n_x x n_w` means and variances, the latter after any `pending` runs."""
        rows = cells(X, self.W)
        whitened = self.whiten(rows)
        mean = linalg.solve_triangular(self.factor, self.Y[:, 0], lower=True) @ whitened
        if pending is not None:
            runs = np.vstack([self.rows, pending])
            factor = np.linalg.cholesky(self.prior(runs, runs) + self.noise * np.eye(len(runs)))
            whitened = linalg.solve_triangular(factor, self.prior(runs, rows), lower=True)
        variance = sum(v for _, _, v in self.terms) - (whitened**2).sum(axis=0)
        return mean.reshape(len(X), -1), variance.reshape(len(X), -1)

    def z(self, X, pending=None):
        mean, variance = self.moments(X, pending)
        return (mean - self.threshold) / np.sqrt(variance)

    def chances(self, X, pending=None):
        return stats.norm.cdf(self.z(X, pending))

    def error(self, measure, X):
        """The largest error in the mean of p(x) or in γ²."""
        chances = self.chances(X)
        expected = [chances.mean(axis=-1), (chances * (1 - chances)).mean(axis=-1)]
        return np.abs(torch.stack(measure(X)).numpy() - expected).max()

    def model(self, kind=SingleTaskGP):
        parts = []
        for nu, lengthscales, variance in self.terms:
            d = len(lengthscales)
            base = RBFKernel(ard_num_dims=d) if nu == RBF else MaternKernel(nu, ard_num_dims=d)
            part = ScaleKernel(base).double()
            base.lengthscale = torch.from_numpy(lengthscales)
            part.outputscale = torch.tensor(variance, dtype=torch.float64)
            parts.append(part)
        with settings.min_fixed_noise(double_value=0.0):
            model = kind(
                self.rows,
                self.Y,
                torch.full_like(self.Y, self.noise),
                covar_module=reduce(add, parts),
                outcome_transform=None,
            )
        return model.eval()

    def measure(self, kind=SingleTaskGP, **options):
        return PTRMeasure(self.model(kind), self.environment, self.threshold, **options)
