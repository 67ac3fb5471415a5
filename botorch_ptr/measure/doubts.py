"""Reasons to doubt a failure probability that its interval does not show."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.measure.intervals import Summary
from botorch_ptr.measure.probes import axis_environment, reliability_index
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.base import Moments
from botorch_ptr.reading.model import INTACT, Block
from botorch_ptr.tuning import DOUBTS, INTEGRATION

# A blurred run with this chance of failing is near a limit.
_NEAR = 0.05


@torch.no_grad()
def find_doubts(
    measure: PTRMeasure,
    X: Tensor,
    summary: Summary,
    names: Sequence[str] = (),
    outcomes: Sequence[str] = (),
) -> Iterator[str]:
    """Sentences about the summary of `n x d_x` designs, each with what to do.

    They use any `names` of the model's columns, and those of its `outcomes`.
    """
    if not len(X):
        return
    rho = measure.environment.rho
    failures, width = 1 - rho / 2 - summary.mean, summary.upper - summary.lower
    tolerated = (DOUBTS.most_sum_error * failures).maximum(width / 8)
    if ((summary.error > tolerated) & (failures + summary.error > DOUBTS.least_failure)).any():
        yield (
            "The sum over w has not converged: the failures lie in too many or too thin regions. "
            "The failure probability may be higher than its interval. Check it by random runs, or "
            "give each failure mode an outcome of its own."
        )
    runs, (highest, best) = measure.belief.snapshot.training_rows, summary.lower.max(dim=0)
    if runs is not None and len(runs) == 1:
        yield "A probability cannot be learned from one run. Add runs."
    if runs is None or len(runs) < 2 or highest + rho / 2 < 1 - INTEGRATION.rare:
        return
    most = 1 - rho / 2 - float(highest)
    # A few conditions can all be run, and then nothing is extrapolated.
    few = measure.environment.quantile_map is None and len(measure.environment.weights) <= len(runs)
    extrapolates = measure.belief.has_scatter or not few
    design = X[best][None]
    blurred = [_blurred(block, runs) for block in measure.belief.snapshot.blocks]
    if extrapolates and measure.belief.rule.chances(blurred).failing.max() <= _NEAR:
        yield (
            "No run has come near failing, so the failure probability is an extrapolation. Add "
            "runs under harsher conditions, until some fail."
        )
    elif extrapolates and (untried := list(_untried_outputs(measure, design, blurred, most))):
        name = repr(outcomes[untried[0]]) if outcomes else f"output {untried[0]}"
        yield (
            f"No run has come near a limit of {name}, and harsher conditions for it are far "
            "likelier than the predicted failures. Add runs that bring it to that limit."
        )
    elif count := _too_many_variables(measure, len(runs), float(failures[best]), most):
        yield (
            f"{len(runs)} runs are few for {count} varying conditions, and have not pinned the "
            "failure probability down. It may lie well outside even this wide interval. Add runs, "
            "or check it by random ones."
        )
    elif column := _unvisited_column(measure, design, runs, most):
        name = repr(names[column[0]]) if names else f"column {column[0]}"
        yield (
            "Some conditions that no run has visited are far likelier than the predicted failures, "
            f"and could hide another failure mode. Add runs at extreme values of {name}."
        )


def _blurred(block: Block, runs: Tensor) -> Moments:
    mean, variance = block.posterior.marginals(runs)
    return Moments(mean, variance + DOUBTS.nearness**2 * mean.var(-1, keepdim=True))


def _untried_outputs(
    measure: PTRMeasure, design: Tensor, blurred: Sequence[Moments], failure: float
) -> Iterator[int]:
    """Those with a limit that may matter, and toward which the runs stop short.

    Both are judged by Cornell's reliability index: a mean margin over its standard deviation.
    """
    belief, index = measure.belief, reliability_index(failure)
    for block, limits, (means, variances), at_runs in zip(
        belief.snapshot.blocks, belief.rule.limits, belief.moments(design), blurred, strict=True
    ):
        weights = block.weights[:, None] * belief.layout.weights
        weights = weights / weights.sum()
        for i, limit in ((i, limit) for i, own in enumerate(limits) for limit in own):
            margins, tried = limit.margin(means[:, i, 0]), limit.margin(at_runs.mean[:, i])
            center = (weights * margins).sum()
            spread = (weights * ((margins - center).square() + variances[:, i, 0])).sum().sqrt()
            failing = block.weights @ torch.special.ndtr(-tried / at_runs.variance[:, i].sqrt())
            harshest = center - (block.weights @ tried).min()
            is_short = harshest < (index - DOUBTS.unvisited_margin) * spread
            may_matter = center < (index + DOUBTS.slack) * spread
            if block.outputs[i] != INTACT and is_short & may_matter & (failing.max() <= _NEAR):
                yield block.outputs[i]


def _too_many_variables(measure: PTRMeasure, runs: int, failure: float, most: float) -> int:
    """Their number, if a wide interval rests on too few runs to visit their tails, or else 0."""
    count = getattr(measure.environment.quantile_map, "dimension", 0)
    is_wide = most > max(DOUBTS.wide * failure, DOUBTS.least_failure)
    is_sparse = count > DOUBTS.probed_variables and runs < DOUBTS.runs_to_visit * count
    return count if is_wide and is_sparse else 0


def _unvisited_column(
    measure: PTRMeasure, design: Tensor, runs: Tensor, failure: float
) -> list[int]:
    """Input columns with a tail that no run reaches, if there were runs enough to reach all."""
    environment, layout = measure.environment, measure.belief.layout
    if (quantiles := environment.quantile_map) is not None:
        if len(runs) < DOUBTS.runs_to_visit * quantiles.dimension:
            return []
        radius = reliability_index(failure) - DOUBTS.unvisited_margin
        layout = Layout(axis_environment(environment, radius), layout.d, layout.device)
    rows, low, high = layout.grid(design)[0], runs.amin(dim=0), runs.amax(dim=0)
    margin = DOUBTS.unvisited_share * (high - low)
    beyond = ((rows < low - margin) | (rows > high + margin)) & (rows != rows[0]).any(dim=0)
    least_mass = 0.0 if quantiles is not None else DOUBTS.far_likelier * max(failure, 0.0)
    return (layout.weights @ beyond.to(layout.weights) > least_mass).nonzero()[:, 0].tolist()
