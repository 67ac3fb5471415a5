"""Turn a measure into an answer."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_ptr.goals import MaximizeProbability
from botorch_ptr.measure.measures import Measures
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.verdicts import Classification, classify
from botorch_ptr.optim.arguments import read_space
from botorch_ptr.policies import policy_for
from botorch_ptr.policies.answers import Recommendation
from botorch_ptr.second_stage import require_measure

__all__ = ["Classification", "Recommendation", "classify", "recommend"]


@torch.no_grad()
def recommend(
    measure: PTRMeasure,
    bounds: Tensor | None = None,
    *,
    choices: Tensor | None = None,
    level: float = 0.95,
    **kwargs: Any,
) -> Recommendation:
    """Find the design with the highest posterior mean of p(x). Every call gives the same one.

    Args:
        measure: The current fit.
        bounds: `2 x d_x` or `2 x d` bounds to search.
        choices: `n_x x d_x` designs to pick from instead. With neither, it picks among the
            designs that were run, as the paper does.
        level: The probability of the interval.
        kwargs: Constraints and options, as for `optimize_two_stage`.
    """
    belief = require_measure(measure).belief
    rows = belief.snapshot.training_rows
    tried = None if rows is None else belief.layout.split(rows)[0]
    choices = tried if bounds is None and choices is None else choices
    space = replace(read_space(belief.layout, bounds, choices, kwargs), tried=tried)
    best = policy_for(MaximizeProbability(), Measures(measure, measure, 0), space).recommend(level)
    return best._replace(x=best.x.to(measure.dtype))
