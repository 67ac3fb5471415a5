"""Exact prior draws of a trend, from its coefficients."""

import math

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.kernels import Trend
from botorch_ptr.posterior.linalg import normals


class PolynomialDraws:
    """`n` functions c + bᵀu + uᵀAu of the trend's raised features u, in the order x, w."""

    def __init__(self, layout: Layout, trend: Trend, n: int, generator: torch.Generator) -> None:
        self._layout, self._trend, d = layout, trend, layout.d
        self._constant, self._linear, self._quadratic = (
            math.sqrt(variance) * normals(generator, layout.device, n, *shape)
            for variance, shape in zip(trend.coefficients, [(1,), (d,), (d, d)], strict=True)
        )

    def at(self, features: Tensor) -> Tensor:
        """Map `k x d` features to `n x k` values."""
        u = torch.cat(self._layout.split(self._trend.raised(features * self._trend.stretch)), -1)
        return self._constant + self._within(u, slice(None))

    def on_grid(self, x_features: Tensor, w_features: Tensor) -> Tensor:
        """The `n x n_x x n_w` values on the product of two axes."""
        x_stretch, w_stretch = self._layout.split(self._trend.stretch)
        u, v = map(self._trend.raised, (x_features * x_stretch, w_features * w_stretch))
        x, w = slice(self._layout.d_x), slice(self._layout.d_x, None)
        across = u @ (self._quadratic[:, x, w] + self._quadratic[:, w, x].mT) @ v.T
        in_x = self._constant + self._within(u, x)
        return across + in_x.unsqueeze(-1) + self._within(v, w).unsqueeze(-2)

    def _within(self, u: Tensor, columns: slice) -> Tensor:
        squares = ((u @ self._quadratic[:, columns, columns]) * u).sum(dim=-1)
        return self._linear[:, columns] @ u.T + squares
