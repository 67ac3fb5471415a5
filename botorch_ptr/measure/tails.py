"""Find where designs fail, however rarely, and fit a proposal to those regions.

This is the improved cross-entropy method (Papaioannou, Geyer and Straub, 2019): blur the limits
until failures are common, and sharpen them in stages, fitting the proposal again at each. Regions
that the stages do not lead to are found from the runs and from wide draws.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.environment.scores import at_scores
from botorch_ptr.goals import Requirement, allowed_failure
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.missed import missed_regions
from botorch_ptr.measure.proposal import Proposal, Region, effective_size, fit_regions
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.targets import Targets
from botorch_ptr.seeds import derive_seed
from botorch_ptr.tuning import INTEGRATION

_MAX_STAGES = 40


def expects_rare_failures(
    requirements: Sequence[Requirement], rho: float, has_design: bool
) -> bool:
    """Whether a problem is known to be about rare failures before any run is made."""
    return not has_design or any(
        allowed_failure(alpha, rho) < INTEGRATION.rare for _, alpha in requirements
    )


def wide_proposal(measure: PTRMeasure) -> Proposal:
    """p(w) and wider copies of it, which reach the failures of any design in few dimensions."""
    assert measure.environment.quantile_map is not None
    return Proposal(
        measure.belief.layout.weights.new_zeros(measure.environment.quantile_map.dimension)
    )


@torch.no_grad()
def tail_environment(
    measures: Sequence[PTRMeasure], designs: Tensor | None, n: int, seed: int
) -> Environment:
    """p(w) on `n` weighted points that resolve some designs' failures under each measure."""
    if designs is None or len(designs) == 0:
        proposal = wide_proposal(measures[0])
    else:
        proposal = adapt(measures, designs, seed, thorough=False)
    # The points also serve other designs, which fail elsewhere.
    proposal = replace(proposal, defensive=INTEGRATION.shared_defensive_share)
    return at_scores(measures[0].environment, *proposal.draw(n, seed))


@torch.no_grad()
def log_failing(measure: PTRMeasure, designs: Tensor, environment: Environment) -> Tensor:
    """The `n_x x n_w` log chances that some spec fails, at the points of `environment`."""
    belief = measure.belief.on(environment)
    return belief.rule.chances(belief.moments(designs), LOG).failing


@torch.no_grad()
def adapt(
    measures: Sequence[PTRMeasure], designs: Tensor, seed: int, thorough: bool = True
) -> Proposal:
    """One proposal for the failures of `n_x x d_x` designs under each of some measures.

    Args:
        thorough: Whether to search for missed regions until there are none, or just once. It
            also gives the stages more points in many dimensions.
    """
    targets, proposal = Targets(measures, designs), wide_proposal(measures[0])
    parts = math.ceil(len(proposal.origin) / INTEGRATION.stage_dimensions) if thorough else 1
    n = INTEGRATION.stage_points * parts
    scores, log_ratios = replace(proposal, wide=False).draw(n, seed)
    cells = targets.cells(scores)
    if (targets.log_chances(cells).exp().mean(dim=-1) > INTEGRATION.common).all():
        return replace(proposal, wide=False)
    blur = targets.set_scales(cells)
    for stage in range(1, _MAX_STAGES):
        blur, log_weights = targets.sharpen(cells, log_ratios, blur)
        regions = fit_regions(scores, _fitting_weights(proposal, scores, log_weights)[0])
        proposal = replace(proposal, regions=regions)
        if blur == 0 or targets.are_negligible:
            break
        scores, log_ratios = proposal.draw(n, derive_seed(seed, stage))
        cells = targets.cells(scores)
    searching = True
    for stage in range(INTEGRATION.sharp_stages):
        own_seed = derive_seed(seed, _MAX_STAGES + stage)
        missed = missed_regions(proposal, targets, own_seed, runs=stage == 0) if searching else []
        searching = thorough and bool(missed)
        if targets.are_negligible and not missed:
            break
        proposal = replace(proposal, regions=[*proposal.regions, *missed])
        scores, log_ratios = proposal.draw(n, own_seed)
        _, log_weights = targets.sharpen(targets.cells(scores), log_ratios, 0.0)
        before, proposal = len(proposal.regions) - len(missed), refit(proposal, scores, log_weights)
        searching = searching and len(proposal.regions) > before
        even = effective_size(log_weights.softmax(dim=0)) > INTEGRATION.least_efficiency * n
        if even and not searching:
            break
    return replace(proposal, complete=not searching, met_failures=targets.have_failed)


def refit(proposal: Proposal, scores: Tensor, log_weights: Tensor) -> Proposal:
    """Fit each region again to its part of `n x D` draws, weighted toward the optimal proposal."""
    weights, owners = _fitting_weights(proposal, scores, log_weights)
    masses = weights.new_zeros(len(proposal.regions)).index_add(0, owners, weights / weights.sum())
    kept = [(mass, i) for i, mass in enumerate(masses.tolist()) if mass > INTEGRATION.least_mass]
    regions, most = list[Region](), INTEGRATION.most_regions
    for mass, i in sorted(kept, reverse=True)[:most]:
        old, own = proposal.regions[i], owners == i
        if effective_size(weights[own]) < 2 * scores.shape[-1] + 4:  # Too few for a covariance.
            regions.append(old._replace(share=mass))
        else:
            parts = fit_regions(scores[own], weights[own], most // len(kept))
            regions += [part._replace(share=part.share * mass) for part in parts]
    return replace(proposal, regions=regions)


def _fitting_weights(
    proposal: Proposal, scores: Tensor, log_weights: Tensor
) -> tuple[Tensor, Tensor]:
    """Steadier versions of `n` importance weights, and the region that each draw belongs to."""
    # Truncation (Ionides, 2008) keeps a few heavy draws from deciding the fit.
    elite = min(max(32, 2 * scores.shape[-1]), len(scores) // 8)
    weights = (log_weights - log_weights.topk(elite).values[-1]).clamp_max(0).nan_to_num().exp()
    if len(proposal.regions) < 2:
        return weights, torch.zeros_like(weights, dtype=torch.long)
    owners = proposal.log_region_densities(scores).argmax(dim=0)
    # Temper the regions' masses (power 1/2), so that minor failure modes are kept.
    masses = weights.new_zeros(len(proposal.regions)).index_add(0, owners, weights)
    return weights / masses.clamp_min(1e-4 * masses.max())[owners].sqrt(), owners
