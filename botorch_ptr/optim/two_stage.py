"""The two-stage optimizer: first the design, then the environment."""

import copy
from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import tee
from typing import Any

import torch
from torch import Tensor

from botorch_ptr.acquisition.base import PTRAcquisitionFunction, Scorer
from botorch_ptr.acquisition.lookahead import LookaheadAcquisitionFunction, Stakes
from botorch_ptr.acquisition.scores import MomentScorer
from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError, NothingLeftError, warn_ignored
from botorch_ptr.measure.belief import Belief
from botorch_ptr.optim.arguments import read_space
from botorch_ptr.optim.joint import pick_jointly
from botorch_ptr.optim.search import best_design, shortlists
from botorch_ptr.optim.space import DesignSpace, within
from botorch_ptr.second_stage import SecondStage, require_w_rule

# Designs closer than this share of the box in every column are the same design.
_RESOLUTION = 1e-3


@torch.inference_mode(False)
def optimize_two_stage(
    acq_function: PTRAcquisitionFunction | LookaheadAcquisitionFunction,
    bounds: Tensor | None = None,
    *,
    choices: Tensor | None = None,
    q: int = 1,
    w_rule: str = "uncertainty",
    X_pending: Tensor | None = None,
    X_avoid: Tensor | None = None,
    **kwargs: Any,
) -> tuple[Tensor, Tensor]:
    """Choose the next `q` experiments, one after another. No two are the same.

    Args:
        acq_function: Scores designs. It is left unchanged. A look-ahead scores x and w together,
            among its own choices unless others are given, and needs no `w_rule`.
        bounds: `2 x d_x` bounds on the design, or `2 x d` bounds on whole rows. Environment
            points outside them are never run, but still count in p(x).
        choices: `n_x x d_x` designs to pick from, instead of the whole box.
        q: The number of experiments.
        w_rule: How to choose w; see `choose_environment`.
        X_pending: Runs under way besides those of `acq_function`, as rows or as designs alone.
        X_avoid: `k x d` rows not to run, such as the past runs of a deterministic function.
        kwargs: Arguments of BoTorch's `optimize_acqf`, and `fixed_features_list`. The indices
            in constraints and fixed features count the design columns only. Under tolerances,
            runs stay within `bounds`, or within any `2 x d_x` `built_bounds`.

    Returns:
        The `q x d` rows in the model's column order, and the `q` scores of their designs.
    """
    if not isinstance(acq_function, PTRAcquisitionFunction | LookaheadAcquisitionFunction):
        raise InputError(
            f"optimize_two_stage needs one of this package's acquisition functions, not a "
            f"{type(acq_function).__name__}. For others, optimize x with BoTorch and then call "
            "choose_environment."
        )
    measure, layout = acq_function.measure, acq_function.measure.belief.layout
    choices = getattr(acq_function, "choices", None) if choices is None else choices
    space = read_space(measure.belief.snapshot, bounds, choices, kwargs)
    if isinstance(acq_function, LookaheadAcquisitionFunction):
        require_w_rule(w_rule)
        if w_rule != "uncertainty":
            warn_ignored(f"w_rule={w_rule!r} has no effect: a look-ahead chooses w itself.")
    elif space.post_process is not None and getattr(acq_function, "choices", None) is not None:
        acq_function = copy.copy(acq_function)  # Its draw must exist on the processed designs.
        acq_function.choices = space.choices
    avoid = None if X_avoid is None else layout.read_rows("X_avoid", X_avoid)
    rows, values = pick_runs(acq_function, space, as_count("q", q), w_rule, X_pending, avoid)
    return rows.to(measure.dtype), values.to(measure.dtype)


# Tensors made in inference mode could not take part in the gradients of the search.
@torch.inference_mode(False)
@torch.no_grad()
def pick_runs(
    acquisition: PTRAcquisitionFunction | LookaheadAcquisitionFunction,
    space: DesignSpace,
    q: int = 1,
    w_rule: str = "uncertainty",
    X_pending: Tensor | None = None,
    avoid: Tensor | None = None,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """`optimize_two_stage` on a checked space, in float64. `seed` fixes an evolutionary search."""
    belief, running = acquisition.measure.belief, None
    stage = _second_stage(belief, space, w_rule, avoid)
    if space.choices is not None:
        if q > 1 and isinstance(acquisition, PTRAcquisitionFunction):
            running = acquisition.running_scores(space.choices)
    elif space.box is not None and space.optimizer is not None:
        widths = space.box[1] - space.box[0]
        stage = replace(stage, resolution=torch.where(widths > 0, _RESOLUTION * widths, 1.0))
    pending, values = stage.read_pending(X_pending, acquisition.pending_rows), []
    # Counting `X_pending` gives a batch that is asked for in parts the draws of a whole one.
    first = len(pending) - len(acquisition.pending_rows)
    for pick in range(first, first + q):
        if isinstance(acquisition, LookaheadAcquisitionFunction):
            row, value = pick_ahead(acquisition, acquisition.stakes(pending), space, pending, avoid)
        else:
            scorer = acquisition.scorer(pending, pick)
            row, value = _pick_row(scorer, shortlists(scorer, space, seed), stage, pending, running)
        pending = torch.cat([pending, row])
        values.append(value)
    return pending[-q:], torch.cat(values)


def pick_ahead(
    acquisition: LookaheadAcquisitionFunction,
    stakes: Stakes,
    space: DesignSpace,
    pending: Tensor,
    avoid: Tensor | None,
    share: float = 1.0,
) -> tuple[Tensor, Tensor]:
    """A look-ahead's best `1 x d` row and its value, from that `share` of the usual candidates."""
    assert space.choices is not None
    stage = _second_stage(acquisition.measure.belief, space, "weighted", avoid)
    designs = None if space.choices.equal(acquisition.choices) else space.choices
    best = pick_jointly(acquisition, stakes, stage, pending, designs, share, space.spending)
    if best is not None:
        return best
    scorer = MomentScorer(stage.belief.given(pending), acquisition.fallback)
    row, score = _pick_row(scorer, [space.choices], stage, pending)
    return row, torch.zeros_like(score)


def _second_stage(
    belief: Belief, space: DesignSpace, w_rule: str, avoid: Tensor | None
) -> SecondStage:
    runnable = None if space.w_bounds is None else within(belief.layout.conditions, space.w_bounds)
    return SecondStage(belief, w_rule, runnable, avoid, built_bounds=space.built_bounds)


def _pick_row(
    scorer: Scorer,
    candidates: Iterable[Tensor],
    stage: SecondStage,
    pending: Tensor,
    running: Callable[[Tensor, Tensor], Tensor] | None = None,
) -> tuple[Tensor, Tensor]:
    """The best row among the first set of designs that still has a new cell."""

    def pick(stage: SecondStage, sets: Iterable[Tensor]) -> tuple[Tensor, Tensor] | None:
        for designs in sets:
            (fresh,) = stage.has_new_cell(designs, pending).nonzero(as_tuple=True)
            if len(fresh):
                values = running(pending, fresh) if running else None
                design, value = best_design(scorer, designs[fresh], values)
                return stage.extend(pending, design)[-1:], value
        return None

    candidates, again = tee(candidates)
    if (best := pick(stage, candidates)) is None:
        raise NothingLeftError(
            "Every possible experiment is already pending, in this batch or in X_avoid. "
            "Ask for fewer, or add designs or environment points."
        )
    if stage.is_idle_repeat(best[0]):
        return pick(stage.without_repeats(), again) or best
    return best
