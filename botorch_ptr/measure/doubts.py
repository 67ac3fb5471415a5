"""Reasons to doubt a failure probability that its interval does not show."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import Limit
from botorch_ptr.measure.intervals import Summary
from botorch_ptr.measure.probes import axis_environment, reliability_index
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.base import Moments
from botorch_ptr.reading.model import INTACT, Block
from botorch_ptr.tuning import DOUBTS, INTEGRATION, SPENDING

# A blurred run with this chance of failing is near a limit.
_NEAR = 0.05


@torch.no_grad()
def find_doubts(
    measure: PTRMeasure,
    X: Tensor,
    summary: Summary,
    names: Sequence[str] = (),
    outcomes: Sequence[str] = (),
    allowed: float = 0.0,
) -> Iterator[str]:
    """Sentences about the summary of `n x d_x` designs, each with what to do.

    They use any `names` of the model's columns, and those of its `outcomes`. If all that is claimed
    is a failure probability under `allowed`, smaller ones are not looked into.
    """
    if not len(X):
        return
    rho, snapshot = measure.environment.rho, measure.belief.snapshot
    failures, width = (1 - rho / 2 - summary.mean).clamp_min(allowed), summary.upper - summary.lower
    tolerated = (DOUBTS.most_sum_error * failures).maximum(width / 8)
    rough = (summary.error > tolerated) & (failures + summary.error > DOUBTS.least_failure)
    is_rough, *have_one_run = torch.stack([rough.any(), *_one_run(snapshot.blocks)]).tolist()
    if is_rough:
        yield (
            "The sum over w has not converged: the failures lie in too many or too thin regions. "
            "The failure probability may be higher than its interval. Check it by random runs, or "
            "give each failure mode an outcome of its own."
        )
    if any(have_one_run):
        yield "A probability cannot be learned from one run of an outcome. Add runs."
    if any(have_one_run) or (runs := snapshot.training_rows) is None:
        return
    layout = measure.belief.layout
    if (
        layout.fidelity_columns
        and (top := int(layout.is_top(runs).sum())) < SPENDING.least_top_runs
    ):
        yield (
            f"Only {top} run(s) are at the top fidelity, which cannot show how the fidelities "
            f"differ. Make at least {SPENDING.least_top_runs} there."
        )
    highest, best = summary.lower.max(dim=0)
    if (most := max(1 - rho / 2 - float(highest), allowed)) > INTEGRATION.rare:
        return
    # A few conditions can all be run, and then nothing is extrapolated.
    few = measure.environment.quantile_map is None and len(measure.environment.weights) <= len(runs)
    extrapolates = measure.belief.has_scatter or not few
    design, far = X[best][None], list(_far_limits(measure.belief)) if extrapolates else []
    limits = sum(len(own) for block in measure.belief.rule.limits for own in block)
    are_all_far = extrapolates and len(far) == limits and not _nears_a_formula(measure.belief, runs)
    if are_all_far and not allowed:
        yield (
            "No run has come near failing, so the failure probability is an extrapolation. Add "
            "runs under harsher conditions, until some fail."
        )
    elif untried := list(_untried_outputs(measure.belief, design, far, most)):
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


def _one_run(blocks: Sequence[Block]) -> Iterator[Tensor]:
    """Whether each block was run at one point only. Under scatter, repeats say something."""
    for block in blocks:
        if (rows := block.rows) is not None and (len(rows) == 1 or not block.posterior.has_scatter):
            yield (rows == rows[0]).all()


class _FarLimit(NamedTuple):
    """A limit on some block's output, and the least margin to it in that block's runs."""

    block: int
    output: int
    limit: Limit
    harshest: Tensor


def _far_limits(belief: Belief) -> Iterator[_FarLimit]:
    """Those that no run has come near. A run shows nothing of an outcome that it lacks."""
    for b, (block, limits) in enumerate(
        zip(belief.snapshot.blocks, belief.rule.limits, strict=True)
    ):
        rows = belief.snapshot.training_rows if block.rows is None else block.rows
        assert rows is not None
        mean, variance = _blurred(block, rows)
        deviation = variance.sqrt()
        for i, limit in ((i, limit) for i, own in enumerate(limits) for limit in own):
            margins = limit.margin(mean[:, i])
            if (block.weights @ torch.special.ndtr(-margins / deviation[:, i])).max() <= _NEAR:
                yield _FarLimit(b, i, limit, (block.weights @ margins).min())


def _nears_a_formula(belief: Belief, runs: Tensor) -> bool:
    """Whether some run came near a limit on a formula, or such a limit needs no runs."""
    blocks, operands = belief.snapshot.blocks, belief.rule.operands
    if operands and not any(block.outputs for block in blocks):
        return True
    scores = belief.rule.formula_scores({i: _blurred(blocks[i], runs) for i in operands})
    return any(torch.special.ndtr(-own).mean(dim=0).max() > _NEAR for own in scores)


def _blurred(block: Block, runs: Tensor) -> Moments:
    mean, variance = block.posterior.marginals(runs)
    return Moments(mean, variance + DOUBTS.nearness**2 * mean.var(-1, keepdim=True))


def _untried_outputs(
    belief: Belief, design: Tensor, far: Sequence[_FarLimit], failure: float
) -> Iterator[int]:
    """Those with a far limit that may matter, and toward which the runs stop short.

    Both are judged by Cornell's reliability index: a mean margin over its standard deviation.
    """
    index, moments = reliability_index(failure), belief.moments(design) if far else []
    for b, i, limit, harshest in far:
        block, (means, variances) = belief.snapshot.blocks[b], moments[b]
        weights = block.weights[:, None] * belief.layout.weights
        weights, margins = weights / weights.sum(), limit.margin(means[:, i, 0])
        center = (weights * margins).sum()
        spread = (weights * ((margins - center).square() + variances[:, i, 0])).sum().sqrt()
        is_short = center - harshest < (index - DOUBTS.unvisited_margin) * spread
        may_matter = center < (index + DOUBTS.slack) * spread
        if block.outputs[i] != INTACT and is_short & may_matter:
            yield block.outputs[i]


def _too_many_variables(measure: PTRMeasure, runs: int, failure: float, most: float) -> int:
    """Their number, if a wide interval rests on too few runs to visit their tails, or else 0."""
    count = _modelled_dimension(measure)
    is_wide = most > max(DOUBTS.wide * failure, DOUBTS.least_failure)
    is_sparse = count > DOUBTS.probed_variables and runs < DOUBTS.runs_to_visit * count
    return count if is_wide and is_sparse else 0


def _modelled_dimension(measure: PTRMeasure) -> int:
    unread = measure.belief.snapshot.unread.intersection(measure.belief.layout.w_columns)
    return max(getattr(measure.environment.quantile_map, "dimension", 0) - len(unread), 0)


def _unvisited_column(
    measure: PTRMeasure, design: Tensor, runs: Tensor, failure: float
) -> list[int]:
    """Input columns with a tail that no run reaches, if there were runs enough to reach all."""
    environment, layout = measure.environment, measure.belief.layout
    if (quantiles := environment.quantile_map) is not None:
        if len(runs) < DOUBTS.runs_to_visit * _modelled_dimension(measure):
            return []
        radius = reliability_index(failure) - DOUBTS.unvisited_margin
        layout = Layout(axis_environment(environment, radius), layout.d, layout.device)
    rows, runs = map(measure.belief.snapshot.as_modelled, (layout.grid(design)[0], runs))
    low, high = runs.amin(dim=0), runs.amax(dim=0)
    margin = DOUBTS.unvisited_share * (high - low)
    beyond = ((rows < low - margin) | (rows > high + margin)) & (rows != rows[0]).any(dim=0)
    least_mass = 0.0 if quantiles is not None else DOUBTS.far_likelier * max(failure, 0.0)
    return (layout.weights @ beyond.to(layout.weights) > least_mass).nonzero()[:, 0].tolist()
