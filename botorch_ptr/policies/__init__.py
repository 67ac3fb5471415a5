"""One policy for each goal. It suggests runs, recommends a design and says how sure that is."""

from botorch_ptr.errors import InputError
from botorch_ptr.goals import (
    FindAcceptableRanges,
    FindDesignSpace,
    Goal,
    MaximizeProbability,
    MinimizeCost,
)
from botorch_ptr.policies.base import Policy
from botorch_ptr.policies.cheapest import Cheapest
from botorch_ptr.policies.level_set import LevelSet
from botorch_ptr.policies.most_reliable import MostReliable
from botorch_ptr.policies.ranges import Ranges

_POLICIES: dict[type[Goal], type[Policy]] = {
    MaximizeProbability: MostReliable,
    FindAcceptableRanges: Ranges,
    FindDesignSpace: LevelSet,
    MinimizeCost: Cheapest,
}


def policy_of(goal: Goal) -> type[Policy]:
    """The policy that pursues a goal."""
    for known, policy in _POLICIES.items():
        if isinstance(goal, known):
            return policy
    raise InputError(
        f"goal must be one such as MaximizeProbability() or FindDesignSpace(0.9), not {goal!r}."
    )
