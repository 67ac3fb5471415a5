"""One policy for each goal. It suggests runs, recommends a design and says how sure that is."""

from botorch_ptr.goals import FindDesignSpace, Goal, MaximizeProbability, MinimizeCost
from botorch_ptr.measure.measures import Measures
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.policies.base import Policy
from botorch_ptr.policies.cheapest import Cheapest
from botorch_ptr.policies.level_set import LevelSet
from botorch_ptr.policies.most_reliable import MostReliable

_POLICIES: dict[type[Goal], type[Policy]] = {
    MaximizeProbability: MostReliable,
    FindDesignSpace: LevelSet,
    MinimizeCost: Cheapest,
}


def policy_for(goal: Goal, measures: Measures, space: DesignSpace) -> Policy:
    """The policy of a goal, for one fit."""
    kind = next(policy for known, policy in _POLICIES.items() if isinstance(goal, known))
    return kind(goal, measures, space)
