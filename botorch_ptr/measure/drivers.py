"""Which conditions make a design fail."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor
from torch.nn.functional import pad

from botorch_ptr.environment import Environment
from botorch_ptr.environment.scores import MAX_SCORE, at_scores
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.tails import adapt, log_failing
from botorch_ptr.posterior.linalg import normals
from botorch_ptr.variables import pick_by_weight

_POINTS, BINS = 8192, 16
_STEPS, _TRIES, _MEAN_SHIFTS = np.geomspace(0.4, 0.02, 10), 96, 3


class Failures(NamedTuple):
    """The failures of one design.

    Attributes:
        environment: `n` points of w.
        shifts: Their `n` probabilities given a failure, less those under p(w).
        worst: The position of the likeliest failing conditions among them.
    """

    environment: Environment
    shifts: np.ndarray
    worst: int

    def bins(self, values: np.ndarray) -> np.ndarray:
        """Cut a variable's `n` values at its quantiles."""
        order, weights = values.argsort(), self.environment.weights.cpu().numpy()
        edges = values[order][pick_by_weight(weights[order], np.arange(1, BINS) / BINS)]
        return bins_between(edges, values)

    def importance(self, bins: np.ndarray) -> float:
        """The total variation distance by which a failure moves a variable, from its `n` bins."""
        return float(np.abs(np.bincount(bins, self.shifts)).sum() / 2)


def bins_between(edges: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Number the gaps between sorted edges, and the edges themselves."""
    return np.searchsorted(edges, values) + np.searchsorted(edges, values, side="right")


def find_failures(measure: PTRMeasure, design: Tensor, seed: int) -> Failures:
    """Weigh the points of w by how a `1 x d_x` design fails there."""
    environment, sampled = measure.environment, measure.environment.quantile_map is not None
    if sampled:
        scores, log_ratios = adapt([measure], design, seed).draw(_POINTS, seed)
        scores = torch.cat([scores, _design_point(measure, design, scores, log_ratios, seed)])
        environment = at_scores(environment, scores, pad(log_ratios, (0, 1), value=-torch.inf))
    weights = environment.weights.cpu().numpy()
    (failing,) = log_failing(measure, design, environment).cpu().numpy()
    given_failure = special.softmax(failing + np.log(weights.clip(min=1e-300)))
    worst = _POINTS if sampled else int(given_failure.argmax())
    return Failures(environment, given_failure - weights, worst)


def _design_point(
    measure: PTRMeasure, design: Tensor, scores: Tensor, log_ratios: Tensor, seed: int
) -> Tensor:
    """FORM's most probable failure point, as `1 x D` scores, by a random search."""

    def best(scores: Tensor) -> Tensor:
        (failing,) = log_failing(measure, design, at_scores(measure.environment, scores))
        likely = failing >= failing.max().clamp_max(np.log(0.5))
        return scores[scores.norm(dim=-1).where(likely, torch.inf).argmin(dim=0, keepdim=True)]

    # In many dimensions every draw is mostly noise, but a region's mean points to its nearest part.
    failing = log_failing(measure, design, at_scores(measure.environment, scores))[0] + log_ratios
    center = point = best(scores)
    for _ in range(_MEAN_SHIFTS):
        center = failing.where(scores @ center[0] >= 0, -torch.inf).softmax(0)[None] @ scores
    ray = torch.linspace(0, 1.5, _TRIES, dtype=scores.dtype, device=scores.device)[:, None] * center
    generator, point = (
        torch.Generator().manual_seed(seed),
        best(torch.cat([point, ray.nan_to_num()])),
    )
    for step in _STEPS.tolist():
        tried = point + step * normals(generator, point.device, _TRIES, point.shape[-1])
        point = best(torch.cat([point, tried]).clamp(-MAX_SCORE, MAX_SCORE))
    return point
