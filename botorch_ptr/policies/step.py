"""The state from which one run is chosen."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from botorch_ptr.acquisition.base import PTRAcquisitionFunction
from botorch_ptr.environment import Layout
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.probes import gaps_to_runs, probe_environment
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.tails import tail_environment
from botorch_ptr.optim.evolution import Ranking, evolve
from botorch_ptr.optim.space import DesignSpace, within
from botorch_ptr.optim.two_stage import pick_runs
from botorch_ptr.seeds import derive_seed
from botorch_ptr.tuning import SUGGESTING, Budget

_SPREAD_STREAM, _SEARCH_STREAM = 1, 2


@dataclass(frozen=True)
class Step:
    """A fit on p(w), a space, the `k x d` pending rows, and any rows that must not be run."""

    measure: PTRMeasure
    space: DesignSpace
    pending: Tensor
    avoid: Tensor | None
    seed: int

    @cached_property
    def runnable(self) -> tuple[PTRMeasure, DesignSpace]:
        """The measure with points that experiments can reach, and the space that bounds those."""
        environment, space = self.space.runnable(self.measure.environment)
        same = environment is self.measure.environment
        return self.measure if same else self.measure.replace(environment=environment), space

    def belief(self, outputs: list[int] | None = None) -> Belief:
        """The fit of some specs, or of all, given the pending runs."""
        return self.runnable[0].only(outputs).belief.given(self.pending)

    def spread(self, n: int) -> Tensor:
        """`n` feasible designs that fill the space."""
        return self.space.spread(n, derive_seed(self.seed, _SPREAD_STREAM))

    def evolve(self, ranking: Ranking, budget: Budget) -> Tensor:
        """Promising feasible designs, best first."""
        return evolve(ranking, self.space, derive_seed(self.seed, _SEARCH_STREAM), budget)

    def in_the_tails(
        self, designs: Tensor | None, groups: Sequence[list[int] | None] = (None,)
    ) -> Self:
        """The same, with points of w that reach the rare failures of some designs, or of any."""
        n = len(self.measure.environment.weights)
        environment = tail_environment(list(map(self.measure.only, groups)), designs, n, self.seed)
        bounds = self.space.w_bounds
        if bounds is not None and not within(environment.points.to(bounds), bounds).any():
            return self
        return replace(self, measure=self.measure.replace(environment=environment))

    def probe(self, design: Tensor, failure: float) -> Tensor | None:
        """At every few runs, the `1 x d` probe of a design that is farthest from all runs."""
        layout, runs = self.measure.belief.layout, self.measure.belief.snapshot.training_rows
        if runs is None:
            return None
        runs = torch.cat([runs, self.pending])
        # A cheap model may lack a failure mode, so its runs count for nothing here.
        runs = runs[layout.is_top(runs)] if layout.fidelity_columns else runs
        if not len(runs) or len(runs) % SUGGESTING.probe_period:
            return None
        probes = probe_environment(self.measure.environment, failure, self.seed)
        environment, space = self.space.runnable(probes)
        rows = Layout(environment, layout.d, layout.device).grid(design)[0, -len(probes.weights) :]
        rows = layout.clamp_built(rows, space.built_bounds)
        runs = runs if self.avoid is None else torch.cat([runs, self.avoid])
        gaps = gaps_to_runs(*map(self.measure.belief.snapshot.as_modelled, (rows, runs)))
        if space.w_bounds is not None:
            gaps = gaps * within(layout.split(rows)[1], space.w_bounds.to(rows))
        gap, best = gaps.max(dim=0, keepdim=True)
        return rows[best] if gap > SUGGESTING.least_probe_gap else None

    def pick(self, acquisition: PTRAcquisitionFunction, w_rule: str = "uncertainty") -> Tensor:
        """The best `1 x d` row for an acquisition function that was given the pending rows."""
        space, seed = self.runnable[1], derive_seed(self.seed, _SEARCH_STREAM)
        return pick_runs(acquisition, space, w_rule=w_rule, avoid=self.avoid, seed=seed)[0]
