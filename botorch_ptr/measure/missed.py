"""Search for failure regions that a proposal does not cover."""

import math

import torch
from torch import Tensor

from botorch_ptr.environment.scores import MAX_SCORE, scores_of
from botorch_ptr.measure.proposal import Proposal, Region, fit_regions, log_standard
from botorch_ptr.measure.targets import Targets
from botorch_ptr.posterior.linalg import normals
from botorch_ptr.tuning import INTEGRATION

_DIFFERENCE = 0.1


def missed_regions(proposal: Proposal, targets: Targets, seed: int, runs: bool) -> list[Region]:
    """Run Markov chains from uncovered failing points, among wide draws and perhaps the runs."""
    generator, device = torch.Generator().manual_seed(seed), proposal.origin.device

    def uncovered(scores: Tensor, values: Tensor) -> Tensor:
        covered = proposal.log_region_densities(scores).logsumexp(dim=0)
        weighty = values + log_standard(scores) - covered > math.log(INTEGRATION.missed_weight)
        return weighty & (values > 0)  # Below zero it is no likelier to fail than a random point.

    wide = normals(generator, device, INTEGRATION.stage_points, len(proposal.origin))
    sources = [(INTEGRATION.scales[-1] * wide).clamp(-MAX_SCORE, MAX_SCORE)]
    starts, chains = [], INTEGRATION.chains
    for scores in filter(len, [_runs_as_scores(targets), *sources] if runs else sources):
        values = _log_target(targets, scores)
        kept = uncovered(scores, values)
        order = (values + log_standard(scores))[kept].argsort(descending=True)
        starts.append(scores[kept][order[: chains // 2]])
    if not len(scores := torch.cat(starts)):
        return []
    scores = scores[torch.arange(chains, device=device) % len(scores)]
    scores, values = _relax(targets, scores, generator)
    kept = uncovered(scores, values)
    return _regions_at(targets, scores[kept], values[kept]) if kept.any() else []


def _log_target(targets: Targets, scores: Tensor) -> Tensor:
    return targets.log_target(targets.log_chances(targets.cells(scores)))


def _relax(targets: Targets, scores: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Move `k x D` scores to the likely parts of their regions. Also returns their log targets."""
    values, steps = _log_target(targets, scores), torch.full_like(scores[:, :1], 0.4)
    for _ in range(INTEGRATION.chain_steps):
        # Preconditioned Crank-Nicolson moves leave p(w) as it is, in any dimension.
        noise = normals(generator, scores.device, len(scores), scores.shape[-1] + 1)
        tried = (1 - steps**2).sqrt() * scores + steps * noise[:, 1:]
        new = _log_target(targets, tried)
        accepted = torch.special.log_ndtr(noise[:, 0]) < new - values
        scores, values = tried.where(accepted[:, None], scores), new.where(accepted, values)
        steps = (steps * torch.where(accepted[:, None], 1.3, 0.8)).clamp_max(0.9)
    return scores, values


def _regions_at(targets: Targets, scores: Tensor, values: Tensor) -> list[Region]:
    """Gaussians at FORM's design points, unless the regions' tangent half-spaces are negligible."""
    ones = torch.ones_like(scores[0])
    steps = _DIFFERENCE * torch.cat([ones.diag(), -ones.diag()])
    odds = targets.log_odds((scores.unsqueeze(-2) + steps).flatten(0, 1)).view(len(scores), 2, -1)
    slopes = odds[:, 0] - odds[:, 1]
    # Where a discrete variable leaves no slope, the point's own direction stands in.
    slopes = slopes.where(slopes.any(dim=-1, keepdim=True), scores)
    directions = torch.nn.functional.normalize(slopes, dim=-1, eps=1e-300)
    distances = (directions * scores).sum(dim=-1)
    masses = (values + torch.special.log_ndtr(-distances)).exp()
    order = masses.argsort(descending=True)[: int((masses > INTEGRATION.least_mass).sum())]
    if len(order) == 0:
        return []
    # In few dimensions the chains also show a region's shape, which may be far from a half-space.
    shaped = len(order) > 8 * len(ones)
    regions = fit_regions(scores[order], torch.ones_like(masses[order])) if shaped else []
    points = (directions * distances.unsqueeze(-1))[order]
    while len(points) and len(regions) < INTEGRATION.most_regions // 2:
        regions.append(Region(points[0], ones.diag(), ones, INTEGRATION.new_region_share))
        points = points[(points - points[0]).norm(dim=-1) > 2]
    return regions


def _runs_as_scores(targets: Targets) -> Tensor:
    """The conditions of the runs that are likeliest to fail."""
    belief = targets.beliefs[0]
    if (rows := belief.snapshot.training_rows) is None:
        return targets.designs.new_zeros(0, 0)
    if len(rows) > INTEGRATION.seeding_runs:
        chances = [
            other.rule.chances([b.posterior.marginals(rows) for b in other.snapshot.blocks]).failing
            for other in targets.beliefs
        ]
        rows = rows[torch.stack(chances).amax(dim=0).topk(INTEGRATION.seeding_runs).indices]
    return scores_of(targets.environment, targets.designs[:1], rows)
