"""Turn a measure into an answer."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from botorch_ptr.acquisition.scores import MomentScorer, UpperLimit
from botorch_ptr.checks import as_number, as_probability, as_tensor
from botorch_ptr.errors import InputError
from botorch_ptr.measure.estimate import Interval
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.optim.climbing import finalists
from botorch_ptr.optim.domain import Domain
from botorch_ptr.optim.ranking import best_design
from botorch_ptr.second_stage import require_measure
from botorch_ptr.seeds import seeded


class Recommendation(NamedTuple):
    """A design of shape `d_x`, the posterior mean of its p(x), and a credible interval."""

    x: Tensor
    probability: Tensor
    interval: Interval


class Classification(NamedTuple):
    """Boolean masks over designs. Each design is in exactly one."""

    above: Tensor
    below: Tensor
    undecided: Tensor

    @property
    def finished(self) -> bool:
        """The paper's stopping test: no design is undecided."""
        return not self.undecided.any()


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
    domain = Domain.read(belief.layout, bounds, choices, kwargs)
    scorer, designs = MomentScorer(belief, UpperLimit()), domain.choices
    if designs is None:
        with seeded(0):
            designs = finalists(scorer, domain)
        # A narrow peak that was run may lie far from every random start.
        if tried is not None and "post_processing_func" not in kwargs:
            designs = torch.cat([designs, tried[domain.contains(tried)]])
    (x,), (probability,) = best_design(scorer, designs)
    interval = measure.credible_interval(x, level)
    probability = probability.to(measure.dtype).clamp(*interval)
    return Recommendation(x.to(measure.dtype), probability, interval)


def classify(interval: Interval, alpha: float, epsilon: float = 0.0) -> Classification:
    """Sort designs by whether p(x) is above or below α, by the paper's rule.

    Args:
        interval: From `measure(X).interval(beta)` or `measure.credible_interval(X)`.
        alpha: The required probability.
        epsilon: The error that may be tolerated. A design is above if its lower limit exceeds
            α − ε/2, and below if its upper limit is under α + ε/2. If both hold, its interval's
            midpoint decides.
    """
    alpha, epsilon = as_probability("alpha", alpha), as_number("epsilon", epsilon, minimum=0)
    if not isinstance(interval, tuple | list) or len(interval) != 2 or hasattr(interval, "gamma2"):
        raise InputError(
            f"interval must be a (lower, upper) pair, not a {type(interval).__name__}. "
            "Use measure(X).interval(beta) or measure.credible_interval(X)."
        )
    lower = as_tensor("The lower limit", interval[0])
    upper = as_tensor("The upper limit", interval[1], lower.device)
    if lower.shape != upper.shape or not (lower <= upper).all():
        raise InputError(
            "Each lower limit needs an upper limit that is no smaller, and neither may be NaN. "
            "Pass the interval as (lower, upper)."
        )
    above, below = lower > alpha - epsilon / 2, upper < alpha + epsilon / 2
    above = above & (~below | ((lower + upper) / 2 >= alpha))
    return Classification(above, below & ~above, ~(above | below))
