"""The kernel between a few fixed points and every cell, without building the cells."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import map_grid
from botorch_ptr.posterior.kernels import AnyTerm, rbf
from botorch_ptr.posterior.tiles import map_tiles, with_tiled_gradient


class Sites:
    """Points such as the observations, with their distances to the environment worked out once.

    A squared distance to a cell is a part in x plus a part in w, and an RBF is a product of two
    such parts. The *parts* held here are an RBF's factors, a Matérn's distances, or a trend's dot
    products.

    Args:
        layout: Tells x from w.
        terms: The kernel.
        features: `s x d` sites, or `n_x x s x d` to give each design its own.
        w_features: The `n_w x d_w` environment points, as features.
    """

    def __init__(
        self, layout: Layout, terms: Sequence[AnyTerm], features: Tensor, w_features: Tensor
    ) -> None:
        self.terms, self.n_w, self.shared = terms, len(w_features), features.ndim == 2
        self._x, w = layout.split(features)
        self._x_stretches, self.w_parts = [], []
        for term in terms:
            x_stretch, w_stretch = layout.split(term.stretch)
            part = term.part(w * w_stretch, w_features * w_stretch)
            self._x_stretches.append(x_stretch)
            self.w_parts.append(term.profile(part) if term.separable else part)

    def x_parts(self, x_features: Tensor) -> list[Tensor]:
        """Each term's `n_x x s` part in x."""
        designs = x_features if self.shared else x_features.unsqueeze(-2)
        parts = []
        for term, stretch in zip(self.terms, self._x_stretches, strict=True):
            part = term.part(designs * stretch, self._x * stretch).flatten(1)
            parts.append(rbf(part) if term.separable else part)
        return parts

    def kernel(self, x_parts: Sequence[Tensor], designs: slice, points: slice, s: int) -> Tensor:
        """The `s x designs x points` kernel of the first `s` shared sites."""
        total = None
        for term, x_part, w_part in zip(self.terms, x_parts, self.w_parts, strict=True):
            in_x = x_part[designs, :s].T.contiguous().unsqueeze(-1)
            in_w = w_part[:s, None, points]
            values = in_x * in_w if term.separable else term.profile(in_x + in_w)
            total = values if total is None else total + values
        assert total is not None
        return total

    def weighted_sums(self, x_parts: Sequence[Tensor], coefficients: Tensor) -> Tensor:
        """Map `[n_x] x s x j` coefficients to the `n_x x j x n_w` sums of kernels over sites."""
        weights = coefficients.mT.expand(len(x_parts[0]), -1, -1)
        sums = [
            self._product_sums(x_part, w_part, weights)
            if term.separable
            else self._tiled_sums(term, x_part, w_part, weights)
            for term, x_part, w_part in zip(self.terms, x_parts, self.w_parts, strict=True)
        ]
        return sums[0] if len(sums) == 1 else torch.stack(sums).sum(dim=0)

    def _product_sums(self, x_part: Tensor, w_part: Tensor, weights: Tensor) -> Tensor:
        def tile(designs: slice) -> tuple[Tensor]:
            in_w = w_part if self.shared else w_part[designs]
            return ((weights[designs] * x_part[designs].unsqueeze(-2)).contiguous() @ in_w,)

        return map_tiles(tile, len(x_part), weights.shape[1:].numel(), x_part, dim=0)[0]

    def _tiled_sums(self, term: AnyTerm, x_part: Tensor, w_part: Tensor, weights: Tensor) -> Tensor:
        def sums(x_part: Tensor, w_part: Tensor, weights: Tensor) -> list[Tensor]:
            def tile(designs: slice, points: slice) -> tuple[Tensor]:
                kernel = term.profile(x_part[designs].unsqueeze(-1) + w_part[designs, :, points])
                return ((weights[designs] @ kernel).movedim(-2, 0),)

            return map_grid(tile, x_part, self.n_w, x_part.shape[-1])

        inputs = x_part, w_part.expand(len(x_part), -1, -1), weights
        floats = x_part.shape[-1] * self.n_w
        return with_tiled_gradient(sums, inputs, floats, dim=-2)[0].movedim(0, -2)
