"""One search for the designs at stake, from which a few runs of a batch are chosen."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ptr.acquisition.analytic import PTRUpperConfidenceBound
from botorch_ptr.acquisition.lookahead import LookaheadAcquisitionFunction, Stakes
from botorch_ptr.errors import NothingLeftError
from botorch_ptr.optim.two_stage import pick_ahead
from botorch_ptr.policies.step import Step
from botorch_ptr.tuning import SUGGESTING


class Probing(NamedTuple):
    """The step, the `1 x d_x` design and the failure probability that probes go by."""

    step: Step
    design: Tensor
    failure: float


class Plan:
    """A look-ahead at one step. Runs that start later only update its stakes.

    Args:
        kind: The look-ahead's class, which also gets the further `arguments`.
    """

    def __init__(
        self,
        step: Step,
        probing: Probing | None,
        kind: Callable[..., LookaheadAcquisitionFunction],
        **arguments: Any,
    ) -> None:
        self._step, self._probing, self._kind, self._arguments = step, probing, kind, arguments
        self._stakes: Stakes | None = None
        self._counted = len(step.pending)

    @torch.inference_mode(False)
    @torch.no_grad()
    def next_run(self, later: Tensor | None = None) -> Tensor:
        """The `1 x d` row to run, given all `k x d` rows that were started since the step."""
        step = self._step
        pending = step.pending if later is None else torch.cat([step.pending, later])
        if self._probing is not None:
            start, design, failure = self._probing
            if (probe := replace(start, pending=pending).probe(design, failure)) is not None:
                return probe
        self._stakes = self._stakes or self._acquisition.stakes(step.pending)
        while self._counted < len(pending):
            self._counted += 1
            self._stakes = self._stakes.given(pending[: self._counted])
        share = 1.0 if len(pending) == len(step.pending) else SUGGESTING.later_share
        space = replace(step.runnable[1], given=self._acquisition.choices)
        try:
            return pick_ahead(self._acquisition, self._stakes, space, pending, step.avoid, share)[0]
        except NothingLeftError:  # The designs at stake are used up, but others may not be.
            return step.pick(self._make(PTRUpperConfidenceBound, pending))

    @cached_property
    def _acquisition(self) -> LookaheadAcquisitionFunction:
        return self._make(self._kind, self._step.pending, **self._arguments)

    def _make(self, kind: Callable[..., Any], pending: Tensor, **arguments: Any) -> Any:
        measure = self._step.runnable[0]
        shared = {"X_pending": pending, "posterior_transform": measure.posterior_transform}
        return kind(measure.model, measure.environment, measure.specs, **shared, **arguments)


def since_the_plan(position: int) -> int:
    """How many runs of a batch lie between the one at `position` and the search that it uses.

    The search is repeated whenever the batch has doubled, and at least at every so many runs.
    """
    doubled = 2 ** max(position.bit_length() - 1, 0)
    return position % min(doubled, SUGGESTING.most_shared_picks)
