"""Ways to choose the next run, once there is a model."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

from torch import Tensor

from botorch_ptr.acquisition.analytic import PTRStraddle, PTRUpperConfidenceBound
from botorch_ptr.acquisition.thompson import PTRThompsonSampling
from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError
from botorch_ptr.goals import FindDesignSpace
from botorch_ptr.measure.estimate import read_beta_and_m
from botorch_ptr.second_stage import require_w_rule
from botorch_ptr.study.search import Search


class Strategy(ABC):
    """Subclass this to choose runs your own way. Keep no state: a resumed study would lose it."""

    @abstractmethod
    def suggest(self, search: Search) -> Tensor:
        """Return the next run as a `1 x d` row."""


@dataclass(frozen=True)
class Lookahead(Strategy):
    """The default: picks x and w together, by what the run may change about the answer."""

    def suggest(self, search: Search) -> Tensor:
        return search.plan.next_run()


@dataclass(frozen=True)
class BPTUCB(Strategy):
    """The paper's BPT-UCB. See `PTRUpperConfidenceBound` and `choose_environment`."""

    beta: float = 2.0
    m: float = 2.0
    eta: float = 0.0
    w_rule: str = "uncertainty"

    def __post_init__(self) -> None:
        _check(self.beta, self.m, self.eta, self.w_rule)

    def suggest(self, search: Search) -> Tensor:
        fit = search.model, search.environment, search.specs
        acquisition = PTRUpperConfidenceBound(*fit, self.beta, self.m, self.eta, search.pending)
        return search.pick(acquisition, self.w_rule)


@dataclass(frozen=True)
class BPTTS(Strategy):
    """The paper's BPT-TS. See `PTRThompsonSampling` and `choose_environment`."""

    w_rule: str = "uncertainty"

    def __post_init__(self) -> None:
        require_w_rule(self.w_rule)

    def suggest(self, search: Search) -> Tensor:
        fit = search.model, search.environment, search.specs
        acquisition = PTRThompsonSampling(*fit, search.choices, search.seed, search.pending)
        return search.pick(acquisition, self.w_rule)


@dataclass(frozen=True)
class BPTLSE(Strategy):
    """The paper's BPT-LSE, for `FindDesignSpace`. See `PTRStraddle` and `choose_environment`."""

    beta: float = 1.5
    m: float = 2.0
    eta: float = 0.0
    w_rule: str = "uncertainty"

    def __post_init__(self) -> None:
        _check(self.beta, self.m, self.eta, self.w_rule)

    def suggest(self, search: Search) -> Tensor:
        if not isinstance(search.goal, FindDesignSpace):
            raise InputError("BPTLSE needs a level. Give the study goal=FindDesignSpace(alpha).")
        fit = search.model, search.environment, search.specs, search.goal.alpha
        acquisition = PTRStraddle(*fit, self.beta, self.m, self.eta, search.pending)
        return search.pick(acquisition, self.w_rule)


def _check(beta: float, m: float, eta: float, w_rule: str) -> None:
    read_beta_and_m(beta, m)
    as_number("eta", eta, minimum=0)
    require_w_rule(w_rule)
