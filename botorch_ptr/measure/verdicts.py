"""Whether p(x) is known to lie above or below a level."""

from typing import NamedTuple

from torch import Tensor

from botorch_ptr.checks import as_number, as_probability, as_tensor
from botorch_ptr.errors import InputError
from botorch_ptr.measure.estimate import Interval


class Classification(NamedTuple):
    """Boolean masks over designs. Each design is in exactly one."""

    above: Tensor
    below: Tensor
    undecided: Tensor

    @property
    def finished(self) -> bool:
        """The paper's stopping test: no design is undecided."""
        return not self.undecided.any()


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
