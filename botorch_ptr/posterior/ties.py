"""What a run tells about a latent outcome, when whole intervals of it give the same result."""

import math

import torch
from torch import Tensor

from botorch_ptr.posterior.base import Moments

_LEAST_SHARE, _FARTHEST = 1e-12, 30.0


def tie_noise(results: Moments, ties: Tensor) -> Tensor:
    """The noise variances with which exact readings would tell as much as results that may tie.

    Args:
        results: The moments of the latent outcomes, with their own noise.
        ties: `k x 2` intervals that do not overlap. A value outside them is read exactly.
    """
    mean, variance = (part[..., None, None] for part in results)
    ends = ((ties - mean) * variance.rsqrt()).clamp(-_FARTHEST, _FARTHEST)
    a, b = ends.unbind(dim=-1)
    at_a, at_b = ((-ends.square() / 2).exp() / math.sqrt(2 * math.pi)).unbind(dim=-1)
    mass = (torch.erf(b / math.sqrt(2)) - torch.erf(a / math.sqrt(2))) / 2
    # The law of total variance: a tie leaves that of the normal cut to its interval.
    left = mass + a * at_a - b * at_b - (at_a - at_b).square() / mass.clamp_min(_LEAST_SHARE)
    left = left.sum(dim=-1).clamp(0, 1 - _LEAST_SHARE)
    return results.variance * left / (1 - left)
