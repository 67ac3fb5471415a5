"""Several separately computed processes as one posterior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.posterior.base import Against, Moments, Posterior


class StackedPosterior(Posterior):
    """The `members x outputs` processes of an ensemble or a multi-output model."""

    def __init__(self, processes: Sequence[Sequence[Posterior]]) -> None:
        self.shape = (len(processes), len(processes[0]))
        self._processes = [process for member in processes for process in member]
        self.layout = self._processes[0].layout
        self.scale = self._stack([process.scale for process in self._processes])
        self.floats_per_row = max(process.floats_per_row for process in self._processes)
        self.has_scatter = any(process.has_scatter for process in self._processes)

    def process(self, member: int, output: int) -> Posterior:
        return self._processes[member * self.shape[1] + output]

    def marginals(self, rows: Tensor) -> Moments:
        return self._stack_moments([process.marginals(rows) for process in self._processes])

    def covariance(self, rows: Tensor, others: Tensor) -> Tensor:
        return self._stack([process.covariance(rows, others) for process in self._processes])

    def against(self, rows: Tensor) -> Against:
        each = [process.against(rows) for process in self._processes]
        return lambda some, others: self._stack([own(some, others) for own in each])

    def noise(self, rows: Tensor) -> Tensor:
        return self._stack([process.noise(rows) for process in self._processes])

    def scatter(self, rows: Tensor) -> Tensor:
        return self._stack([process.scatter(rows) for process in self._processes])

    def surface(self, X: Tensor) -> Moments:
        return self._stack_moments([process.surface(X) for process in self._processes])

    def surface_on(self, layout: Layout, X: Tensor) -> Moments:
        return self._stack_moments([process.surface_on(layout, X) for process in self._processes])

    def surface_near(self, layout: Layout, X: Tensor, levels: Sequence[Sequence[float]]) -> Moments:
        pairs = zip(self._processes, [*levels] * self.shape[0], strict=True)
        return self._stack_moments([p.surface_near(layout, X, [own]) for p, own in pairs])

    def has_bound(self, effort: float) -> bool:
        return all(process.has_bound(effort) for process in self._processes)

    def surface_bound(self, X: Tensor, effort: float) -> Moments:
        return self._stack_moments([p.surface_bound(X, effort) for p in self._processes])

    def surface_covariance(self, X: Tensor, rows: Tensor, mix: Tensor) -> Tensor:
        pairs = zip(self._processes, mix.flatten(0, 1), strict=True)
        return self._stack([process.surface_covariance(X, rows, own) for process, own in pairs])

    def _stack(self, parts: Sequence[Tensor]) -> Tensor:
        stacked = parts[0] if len(parts) == 1 else torch.stack(list(parts))
        return stacked.reshape(*self.shape, *parts[0].shape)

    def _stack_moments(self, parts: Sequence[Moments]) -> Moments:
        return Moments(*(self._stack(pieces) for pieces in zip(*parts, strict=True)))
