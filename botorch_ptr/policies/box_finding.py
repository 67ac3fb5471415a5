"""The largest box of settings in which every design has p(x) ≥ α."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy import special
from torch import Tensor

from botorch_ptr.goals import Requirement, allowed_failure
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.estimate import Estimate
from botorch_ptr.measure.intervals import draws_for, draws_together
from botorch_ptr.measure.measures import Measures
from botorch_ptr.measure.tables import table_of
from botorch_ptr.optim.box_finishing import finish
from botorch_ptr.optim.boxes import Box, Frame
from botorch_ptr.optim.inscribing import Inscriber
from botorch_ptr.policies.answers import AcceptableRanges
from botorch_ptr.tuning import BOXES, INTEGRATION, SUGGESTING, BoxEffort

_LEAST_FAILURE = 1e-16


@torch.no_grad()
def find_ranges(
    measures: Measures, frame: Frame, requirements: Sequence[Requirement], level: float
) -> AcceptableRanges:
    """Grow a box under cautious margins, and shift those until its joint confidence is `level`."""
    environment, groups = measures.search.environment, [own for own, _ in requirements]
    allowed = [allowed_failure(alpha, environment.rho) for _, alpha in requirements]
    focuses = environment.quantile_map is not None and min(allowed) < INTEGRATION.common
    measures = replace(measures, dense=True, groups=groups, rare=min(allowed) < INTEGRATION.rare)
    if focuses and measures.rare:
        measures = replace(measures, focus=torch.empty(0))

    def inscriber(shift: float, is_fine: bool, by_ensemble: bool = False) -> Inscriber:
        rough = [measures.quick(own).belief for own in groups]
        fine = [measures.fine(own).belief for own in groups] if is_fine else None
        if by_ensemble:
            few = measures.quick().environment
            rough, fine = [measures.full().only(own).belief.on(few) for own in groups], None
        limits = special.ndtr(special.ndtri(allowed) - shift).tolist()
        return cautious_inscriber(frame, rough, fine, limits, BOXES.caution, BOXES.answering)

    anchors = (search := inscriber(0.0, is_fine=False)).anchors()
    seen = search.weak_points(safest := frame.box_at(anchors[0]), 1)
    slacks = seen.margins[:, len(groups) :]
    excess = _Judge(measures, groups, allowed, level)(search.designs(safest, seen.places))
    if excess > BOXES.most_shift or slacks.min(initial=0) < -BOXES.overshoot:
        return AcceptableRanges({}, 0.0, level)
    # The margins may be more cautious than the confidence needs, so the safest design counts.
    shift = min(float(seen.margins[:, : len(groups)].min()) - BOXES.room, 0.0)
    box, anchor = (search := inscriber(shift, is_fine=False)).largest(anchors)
    if focuses:
        places = search.weak_points(box, SUGGESTING.border_focus).places
        measures = replace(measures, focus=search.designs(box, places))
    judge = _Judge(measures, groups, allowed, level)
    best = _calibrated(partial(inscriber, is_fine=True), judge, box, anchor, shift)
    if best is None or frame.log_share(best) < frame.log_share(box) + math.log(BOXES.least_kept):
        # The ensemble doubts a part of which its most probable member is sure, so it must lead.
        slower = partial(inscriber, is_fine=False, by_ensemble=True)
        other = _calibrated(slower, judge, *slower(0.0).largest(slower(0.0).anchors()), 0.0)
        best = max(filter(None, [best, other]), key=frame.log_share, default=None)
    if best is None:
        return AcceptableRanges({}, 0.0, level)
    share = math.exp(frame.log_share(best))
    found = AcceptableRanges(frame.ranges(best), share, level, tuple(frame.balance))
    # Nothing so far has kept a wish about a balance.
    asked = {
        name: frame.wishes.around[name] for name in frame.balance if name in frame.wishes.around
    }
    return found if found.holds(asked) else AcceptableRanges({}, 0.0, level)


def _calibrated(
    inscriber: Callable[[float], Inscriber],
    judge: "_Judge",
    box: Box,
    anchor: np.ndarray,
    shift: float,
) -> Box | None:
    """The largest box that the judge accepts: a fixed-point iteration, within a bracket."""
    accepted, too_low, too_high = list[tuple[float, int, Box]](), -math.inf, math.inf
    for attempt in range(BOXES.corrections):
        search = inscriber(shift)
        box = search.solve(box, BOXES.later_radius)[0]
        if (tidy := finish(search, box, anchor)) is None:
            too_high, change = shift, -BOXES.most_shift / 2
        else:
            places, margins = search.weak_points(tidy, BOXES.judged)
            unused = margins[:, : margins.shape[1] - search.frame.constraints].min()
            excess = judge(search.designs(tidy, places))
            if excess <= 0:
                accepted.append((log_share := search.frame.log_share(tidy), attempt, tidy))
                # With that much margin unused, steps or constraints bound the box.
                is_bound = log_share > -1e-9 or unused > 2 * BOXES.most_shift
                if excess > -BOXES.close_enough or is_bound or len(accepted) > 2:
                    break
                too_high, change = shift, max(excess + BOXES.close_enough / 2, -BOXES.most_shift)
            else:  # Ever more over-relaxed, until some box is accepted.
                urgency = 1 if accepted else 1 + attempt
                needed = urgency * min(excess + max(unused, 0), BOXES.most_shift)
                too_low, change = shift, needed + urgency**2 * BOXES.close_enough / 2
        shift = shift + change if too_low < shift + change < too_high else (too_low + too_high) / 2
    return max(accepted)[-1] if accepted else None


class _Judge:
    """By how much the worst of some designs may miss its α, in reliability index, at `level`."""

    def __init__(
        self,
        measures: Measures,
        groups: Sequence[list[int]],
        allowed: Sequence[float],
        level: float,
    ) -> None:
        self._measures = [measures.full().only(own) for own in groups]
        self._tables = [None if measures.in_the_tails else table_of(m) for m in self._measures]
        self._few_points, self._allowed, self._level = measures.quick().environment, allowed, level

    def __call__(self, X: Tensor) -> float:
        generator, X = torch.Generator().manual_seed(0), X.unique(dim=0)
        excesses = torch.stack(
            [self._excesses(i, X, generator) for i in range(len(self._measures))]
        )
        return float(excesses.amax(dim=0).quantile(self._level, interpolation="higher"))

    def _excesses(self, requirement: int, X: Tensor, generator: torch.Generator) -> Tensor:
        """Draws of it for one requirement. Designs that are far from missing it are left out."""
        belief, table = self._measures[requirement].belief, self._tables[requirement]
        allowed, ceiling = self._allowed[requirement], 1 - belief.layout.rho / 2
        mean, variance = belief.on(self._few_points).tight_estimate(X)
        margins, order = _margins_of(
            ceiling - mean + BOXES.screening * variance.sqrt(), allowed
        ).sort()
        X = X[order[: max(int((margins < BOXES.screening_margin).sum()), 1)]]
        near, far, n = (
            X[: BOXES.drawn_jointly],
            X[BOXES.drawn_jointly :],
            draws_for(1 - self._level),
        )
        apart = None if table is None else table.draw_apart
        draws = draws_together(belief, near, far, n, generator, apart, 0.0, cells=BOXES.cells)
        return -_margins_of(ceiling - draws.amin(dim=0) - INTEGRATION.negligible, allowed)


def cautious_inscriber(
    frame: Frame,
    rough: Sequence[Belief],
    fine: Sequence[Belief] | None,
    allowed: Sequence[float],
    caution: float,
    effort: BoxEffort,
) -> Inscriber:
    """With a belief for each requirement. `caution` times its spread is added to each failure."""

    def margins(beliefs: Sequence[Belief], estimate: Callable[..., Estimate], X: Tensor) -> Tensor:
        each = []
        for belief, limit in zip(beliefs, allowed, strict=True):
            mean, variance = estimate(belief, X)
            failure = 1 - belief.layout.rho / 2 - mean
            least = (1 - BOXES.most_optimism) * failure
            each.append(_margins_of((failure + caution * variance.sqrt()).maximum(least), limit))
        return torch.stack(each, dim=-1)

    smooth = partial(margins, rough, Belief.smooth_estimate)
    return Inscriber(
        frame, smooth, partial(margins, fine or rough, Belief.tight_estimate), effort, 0
    )


def _margins_of(failures: Tensor, allowed: float) -> Tensor:
    """Reliability indices are nearly linear in a design."""
    bounded = failures.clamp(_LEAST_FAILURE, 1 - _LEAST_FAILURE)
    return float(special.ndtri(allowed)) - torch.special.ndtri(bounded)
