"""What the measure says about each design."""

from typing import Generic, NamedTuple, TypeVar

import torch
from torch import Tensor

from botorch_ptr.checks import as_number

Number = TypeVar("Number", Tensor, float)


class Interval(NamedTuple, Generic[Number]):
    """A lower and an upper limit of a probability: tensors in a loop, and floats in a study."""

    lower: Number
    upper: Number


class Estimate(NamedTuple):
    """The posterior mean of p(x), and γ², an upper bound on its posterior variance."""

    mean: Tensor
    gamma2: Tensor

    def interval(self, beta: float, m: float = 2.0) -> Interval:
        """The paper's interval, mean ± (β γ²)^(1/m). It may reach outside [0, 1]."""
        beta, m = read_beta_and_m(beta, m)
        # The root of zero has a NaN gradient.
        gamma2 = self.gamma2.clamp_min(torch.finfo(self.gamma2.dtype).tiny)
        radius = beta ** (1 / m) * gamma2 ** (1 / m)
        return Interval(self.mean - radius, self.mean + radius)


def read_beta_and_m(beta: float, m: float) -> tuple[float, float]:
    """Check the two parameters of the paper's interval."""
    return as_number("beta", beta, minimum=0), as_number("m", m, minimum=2)
