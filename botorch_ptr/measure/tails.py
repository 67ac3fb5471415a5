"""Points of w that resolve rare failures, by adaptive importance sampling.

It works on the standard normal scores that stand for the uniform numbers behind a draw of w. The
proposal mixes p(w), wider copies of it, and copies that are centered on the model's failures.
Centers are resampled a few times, so each separate failure region gets its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy import special
from scipy.spatial.distance import cdist
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.environment.sampling import ImportanceDraws
from botorch_ptr.goals import Requirement, allowed_failure
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.seeds import derive_seed
from botorch_ptr.tuning import INTEGRATION
from botorch_ptr.variables import pick_by_weight

# Beyond this a level rounds to one.
_MAX_SCORE = 8.0


def expects_rare_failures(
    requirements: Sequence[Requirement], rho: float, has_design: bool
) -> bool:
    """Whether a problem is known to be about rare failures before any run is made."""
    return not has_design or any(
        allowed_failure(alpha, rho) < INTEGRATION.rare for _, alpha in requirements
    )


@dataclass(frozen=True)
class Proposal:
    """A mixture of normal distributions, with `k x dimension` centers besides the origin."""

    centers: np.ndarray

    def draw(self, n: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """`n x dimension` scores, and the logarithms of their normalized weights."""
        k, dimension = self.centers.shape
        means = np.vstack([np.zeros((len(INTEGRATION.scales), dimension)), self.centers])
        scales, centered = np.r_[INTEGRATION.scales, np.ones(k)], INTEGRATION.centered_share
        defensive = np.multiply(INTEGRATION.scale_shares, 1 - centered * (k > 0))
        shares = np.r_[defensive, np.full(k, centered / max(k, 1))]
        uniforms = sobol_uniforms(n, dimension + 1, seed)
        own = pick_by_weight(shares, uniforms[:, 0])
        scores = means[own] + scales[own, None] * special.ndtri(uniforms[:, 1:])
        densities = -cdist(scores, means, "sqeuclidean") / scales**2 / 2 - dimension * np.log(
            scales
        )
        ratios = densities[:, 0] - special.logsumexp(densities + np.log(shares), axis=1)
        return scores.clip(-_MAX_SCORE, _MAX_SCORE), special.log_softmax(ratios)


def adapt(measure: PTRMeasure, designs: Tensor | None, seed: int) -> Proposal:
    """A proposal for the failures of `n_x x d_x` designs, or a wide one if there are none."""
    assert measure.environment.quantile_map is not None
    proposal = Proposal(np.zeros((0, measure.environment.quantile_map.dimension)))
    if designs is None or len(designs) == 0:
        return proposal
    for step in range(INTEGRATION.pilot_rounds):
        scores, log_weights = proposal.draw(INTEGRATION.pilot_points, derive_seed(seed, step))
        failing = log_failing(measure, designs, at_scores(measure, scores, log_weights))
        # Temper the weights (power 1/2), so that resampling keeps minor failure modes.
        mass = special.softmax((failing + log_weights) / 2, axis=1).mean(axis=0)
        proposal = Proposal(
            scores[
                pick_by_weight(mass, (np.arange(INTEGRATION.centers) + 0.5) / INTEGRATION.centers)
            ]
        )
    return proposal


def tail_environment(measure: PTRMeasure, designs: Tensor | None, n: int, seed: int) -> Environment:
    """p(w) on `n` weighted points that resolve the failures of some designs, or of any."""
    return at_scores(measure, *adapt(measure, designs, seed).draw(n, seed))


def at_scores(measure: PTRMeasure, scores: np.ndarray, log_weights: np.ndarray) -> Environment:
    """p(w) on the points that have these `n x dimension` normal scores."""
    levels = special.ndtr(scores)
    return measure.environment.at_levels(levels, np.exp(log_weights), ImportanceDraws())


@torch.no_grad()
def log_failing(measure: PTRMeasure, designs: Tensor, environment: Environment) -> np.ndarray:
    """The `n_x x n_w` log chances that some spec fails, at the points of `environment`."""
    belief = measure.replace(environment=environment).belief
    return belief.rule.chances(belief.moments(designs), LOG).failing.cpu().numpy()
