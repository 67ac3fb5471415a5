"""Input columns as processes without doubt, so that a formula can read them beside outcomes."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import Moments, Path, Posterior

_SCALE = 1e-200


class KnownPosterior(Posterior):
    """`1 x columns` processes, or one for a single column."""

    certain = True

    def __init__(self, layout: Layout, columns: Sequence[int] | int) -> None:
        self.layout, self._columns, self.floats_per_row = layout, np.array(columns), layout.d
        self.shape = (1, len(self._columns)) if self._columns.ndim else ()
        self.scale = layout.weights.new_full(self.shape, _SCALE)
        self._index = upload(self._columns.ravel(), layout.device)

    def process(self, member: int, output: int) -> Posterior:
        return KnownPosterior(self.layout, int(self._columns[output]))

    def marginals(self, rows: Tensor) -> Moments:
        values = rows.index_select(-1, self._index).movedim(-1, 0)
        return Moments(values.reshape(*self.shape, *rows.shape[:-1]), self.noise(rows))

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        batch = np.broadcast_shapes(rows.shape[:-2], others.shape[:-2])
        return rows.new_zeros(()).expand(*self.shape, *batch, rows.shape[-2], others.shape[-2])

    def noise(self, rows: Tensor) -> Tensor:
        return rows.new_zeros(*self.shape, *rows.shape[:-1])

    def feature_path(self, generator: torch.Generator) -> Path | None:
        return lambda X: self.surface(X).mean
