"""The paper's problems that have a formula."""

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.seeds import resolve_seed
from botorch_ptr.specs import Above
from botorch_ptr.test_functions.grid import GridProblem, stretch

# The terms left out hold less than 1e-24 of the prior variance on [−1, 1].
_SERIES_TERMS = 40


class _NormalWeights(GridProblem):
    def _density(self, w: Tensor) -> Tensor:
        return torch.exp(-(w**2) / 2)


class _GammaWeights(GridProblem):
    def _density(self, w: Tensor) -> Tensor:
        # w + 1 has shape 2 and scale 0.5.
        return (w + 1) * torch.exp(-2 * (w + 1))


class GPDraw(_NormalWeights):
    """A function drawn from the model's own prior.

    Args:
        seed: Picks the function. With None it follows torch's global random state.
    """

    spec = Above(0.0)
    alpha = 0.8
    lengthscale, prior_std, noise_std = 0.5, 1.0, 0.001

    def __init__(self, seed: int | None = 0) -> None:
        super().__init__()
        self.seed = resolve_seed(seed)
        normals = np.random.default_rng(self.seed).standard_normal((_SERIES_TERMS, _SERIES_TERMS))
        self._coefficients = self.prior_std * torch.from_numpy(normals)

    def _evaluate(self, rows: Tensor) -> Tensor:
        # The RBF kernel is Σ φₖ(z) φₖ(z′) with φₖ(z) = exp(−z²/2) zᵏ/√k!, so normal coefficients
        # give an exact draw at every point, with no ill-conditioned matrix to factor.
        z = rows.unsqueeze(-1) / self.lengthscale
        ratios = z / torch.arange(1, _SERIES_TERMS, dtype=z.dtype, device=z.device).sqrt()
        features = torch.cat([torch.exp(-(z**2) / 2), ratios], dim=-1).cumprod(dim=-1)
        of_x, of_w = features.unbind(-2)
        return (of_x @ self._coefficients.to(rows) * of_w).sum(dim=-1)


class Rosenbrock(_GammaWeights):
    """The negated Rosenbrock function, with [−1, 1]² standing for [−4, 4]²."""

    spec = Above(-1000.0)
    lengthscale, prior_std, noise_std = 0.5, 150.0, 0.01

    def _evaluate(self, rows: Tensor) -> Tensor:
        x, w = stretch(rows, -4, 4).unbind(-1)
        return -(100 * (w - x**2) ** 2 + (1 - x) ** 2)


class McCormick(_GammaWeights):
    """The negated McCormick function, with [−1, 1]² standing for [−1.5, 4] × [−3, 4]."""

    spec = Above(-5.0)
    lengthscale, prior_std, noise_std = 1.0, 4.0, 0.01

    def _evaluate(self, rows: Tensor) -> Tensor:
        x, w = stretch(rows[..., 0], -1.5, 4), stretch(rows[..., 1], -3, 4)
        return -(torch.sin(x + w) + (x - w) ** 2 - 1.5 * x + 2.5 * w + 1)


class Himmelblau(_NormalWeights):
    """The negated Himmelblau function, with [−1, 1]² standing for [−5, 5]²."""

    spec = Above(-150.0)
    alpha = 0.8
    lengthscale, prior_std, noise_std = 0.5, 200.0, 0.01

    def _evaluate(self, rows: Tensor) -> Tensor:
        x, w = stretch(rows, -5, 5).unbind(-1)
        return -((x**2 + w - 11) ** 2 + (x + w**2 - 7) ** 2)


class GoldsteinPrice(_NormalWeights):
    """The Goldstein-Price function times −1e-5, with [−1, 1]² standing for [−4, 4]²."""

    spec = Above(-1.0)
    alpha = 0.5
    lengthscale, prior_std, noise_std = 0.4, 200.0, 0.01

    def _evaluate(self, rows: Tensor) -> Tensor:
        x, w = stretch(rows, -4, 4).unbind(-1)
        first = 19 - 14 * x + 3 * x**2 - 14 * w + 6 * x * w + 3 * w**2
        second = 18 - 32 * x + 12 * x**2 + 48 * w - 36 * x * w + 27 * w**2
        return -1e-5 * (1 + (x + w + 1) ** 2 * first) * (30 + (2 * x - 3 * w) ** 2 * second)
