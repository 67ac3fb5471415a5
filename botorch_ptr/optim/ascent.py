"""Climb many starts at once, in a few large steps that leave no decision to the host."""

from collections.abc import Callable

import torch
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.tuning import ASCENT


def ascend(objective: Callable[[Tensor], Tensor], box: Tensor) -> Tensor:
    """The `n x d_x` ends of projected BFGS ascents in a `2 x d_x` box, from good random starts.

    Each step tries every length at once, in place of a line search.
    """
    lower, widths, d = box[0], box[1] - box[0], box.shape[-1]

    def values_and_slopes(levels: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            levels = levels.detach().requires_grad_()
            values = objective(torch.addcmul(lower, widths, levels).flatten(0, -2))
            (slopes,) = torch.autograd.grad(values.sum(), levels)
        return values.detach().view(levels.shape[:-1]), slopes.nan_to_num(0, 0, 0)

    unit = torch.tensor([[0.0] * d, [1.0] * d], dtype=box.dtype, device="cpu")
    samples = upload(draw_sobol_samples(unit, ASCENT.samples, 1)[:, 0], box.device)
    best = objective(torch.addcmul(lower, widths, samples)).topk(ASCENT.starts).indices
    levels = samples[best]
    slopes = values_and_slopes(levels)[1]
    identity = torch.eye(d, dtype=box.dtype, device=box.device)
    sizes = ASCENT.first_step / slopes.norm(dim=-1).clamp_min(1e-150)
    inverse_hessians = sizes[:, None, None] * identity
    # The first length is zero, so that no start gets worse.
    lengths = upload(unit.new_tensor([0.0, *ASCENT.lengths]), box.device)[:, None, None]
    for _ in range(ASCENT.steps):
        free = torch.where(slopes > 0, levels < 1, levels > 0)
        directions = (inverse_hessians @ (slopes * free).unsqueeze(-1))[..., 0] * free
        tried = torch.addcmul(levels, lengths, directions).clamp(0, 1)
        values, new_slopes = values_and_slopes(tried)
        best = values.argmax(dim=0)[None, :, None].expand(1, -1, d)
        moved, new_slopes = tried.gather(0, best)[0], new_slopes.gather(0, best)[0]
        inverse_hessians = _updated(
            inverse_hessians, moved - levels, (slopes - new_slopes) * free, identity
        )
        levels, slopes = moved, new_slopes
    return torch.addcmul(lower, widths, levels).clamp(*box.unbind())


def _updated(inverses: Tensor, steps: Tensor, falls: Tensor, identity: Tensor) -> Tensor:
    """BFGS's update from `n x d` steps and falls in the slope, where those show a curvature."""
    steps, falls = steps.unsqueeze(-1), falls.unsqueeze(-1)
    curvatures = steps.mT @ falls
    scaled = (steps / curvatures).where(curvatures > 1e-150, 0.0)
    shear = torch.baddbmm(identity, scaled, falls.mT, alpha=-1)
    updated = torch.baddbmm(shear @ inverses @ shear.mT, scaled, steps.mT)
    # A start that no length improved tries shorter ones.
    return updated.where(steps.any(dim=-2, keepdim=True), inverses * min(ASCENT.lengths))
