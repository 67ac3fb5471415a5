"""The two-stage optimizer: first the design, then the environment."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_ptr.acquisition.base import PTRAcquisitionFunction, Scorer
from botorch_ptr.acquisition.lookahead import LookaheadAcquisitionFunction
from botorch_ptr.acquisition.scores import MomentScorer
from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError, NothingLeftError
from botorch_ptr.optim.climbing import climb, finalists
from botorch_ptr.optim.domain import Domain
from botorch_ptr.optim.joint import pick_jointly
from botorch_ptr.optim.ranking import best_design
from botorch_ptr.second_stage import SecondStage

# Designs closer than this share of the box in every column are the same design.
_RESOLUTION = 1e-3


# Tensors made in inference mode could not take part in the gradients of the search.
@torch.inference_mode(False)
@torch.no_grad()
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
            in constraints and fixed features count the design columns only.

    Returns:
        The `q x d` rows in the model's column order, and the `q` scores of their designs.
    """
    if not isinstance(acq_function, PTRAcquisitionFunction | LookaheadAcquisitionFunction):
        raise InputError(
            f"optimize_two_stage needs one of this package's acquisition functions, not a "
            f"{type(acq_function).__name__}. For others, optimize x with BoTorch and then call "
            "choose_environment."
        )
    q, measure = as_count("q", q), acq_function.measure
    layout = measure.belief.layout
    choices = getattr(acq_function, "choices", None) if choices is None else choices
    domain = Domain.read(layout, bounds, choices, kwargs)
    avoid = None if X_avoid is None else layout.read_rows("X_avoid", X_avoid)
    stage = SecondStage(measure.belief, w_rule, domain.runnable, avoid)
    running = None
    if domain.choices is not None:
        if q > 1 and isinstance(acq_function, PTRAcquisitionFunction):
            running = acq_function.running_scores(domain.choices)
    elif domain.box is not None:
        widths = domain.box[1] - domain.box[0]
        stage = replace(stage, resolution=torch.where(widths > 0, _RESOLUTION * widths, 1.0))
    pending, values = stage.read_pending(X_pending, acq_function.pending_rows), []
    # Counting `X_pending` gives a batch that is asked for in parts the draws of a whole one.
    first = len(pending) - len(acq_function.pending_rows)
    for pick in range(first, first + q):
        if isinstance(acq_function, LookaheadAcquisitionFunction):
            row, value = _look_ahead(acq_function, domain, stage, pending)
        else:
            scorer = acq_function.scorer(pending, pick)
            row, value = _pick_row(scorer, domain, stage, pending, running)
        pending = torch.cat([pending, row])
        values.append(value)
    return pending[-q:].to(measure.dtype), torch.cat(values).to(measure.dtype)


def _look_ahead(
    acquisition: LookaheadAcquisitionFunction, domain: Domain, stage: SecondStage, pending: Tensor
) -> tuple[Tensor, Tensor]:
    assert domain.choices is not None
    designs = None if domain.choices.equal(acquisition.choices) else domain.choices
    if (best := pick_jointly(acquisition, stage, pending, designs)) is not None:
        return best
    scorer = MomentScorer(stage.belief.given(pending), acquisition.fallback)
    row, score = _pick_row(scorer, domain, replace(stage, w_rule="weighted"), pending, None)
    return row, torch.zeros_like(score)


def _pick_row(
    scorer: Scorer,
    domain: Domain,
    stage: SecondStage,
    pending: Tensor,
    running: Callable[[Tensor, Tensor], Tensor] | None,
) -> tuple[Tensor, Tensor]:
    designs = finalists(scorer, domain) if domain.choices is None else domain.choices

    def pick(stage: SecondStage) -> tuple[Tensor, Tensor] | None:
        options = designs
        (fresh,) = stage.has_new_cell(options, pending).nonzero(as_tuple=True)
        if len(fresh) == 0 and domain.choices is None:
            # Every optimum is used up. A flat objective leaves the random starts where they are.
            options = climb(lambda X: 0 * X.sum(dim=-1), domain)
            (fresh,) = stage.has_new_cell(options, pending).nonzero(as_tuple=True)
        if len(fresh) == 0:
            return None
        values = running(pending, fresh) if running else None
        design, value = best_design(scorer, options[fresh], values)
        return stage.extend(pending, design)[-1:], value

    if (best := pick(stage)) is None:
        raise NothingLeftError(
            "Every possible experiment is already pending, in this batch or in X_avoid. "
            "Ask for fewer, or add designs or environment points."
        )
    if stage.is_idle_repeat(best[0]):
        return pick(stage.without_repeats()) or best
    return best
