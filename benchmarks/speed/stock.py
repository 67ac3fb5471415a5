"""The same work in stock BoTorch."""

import math
from itertools import product

import torch
from torch import Tensor

from benchmarks.speed.cases import Case
from benchmarks.speed.timing import seconds

# Rows in a block, and rows in a call.
CHUNKINGS = list(product((16, 32, 64, 128, 256), (1024, 2048, 4096, 16384)))
# An accelerator may do best with far more, for as long as they fit.
_GROWTH = 4


@torch.no_grad()
def surface(case: Case, designs: Tensor, chunking: tuple[int, int]) -> Tensor:
    """mean(x) from `model.posterior`, called on `calls x block x d` pieces of the grid."""
    block, per_call = chunking
    blocks = case.rows(designs).reshape(-1, block, case.model.train_inputs[0].shape[-1])
    chances = []
    for piece in blocks.split(max(per_call // block, 1)):
        posterior = case.model.posterior(piece)
        z = (posterior.mean - case.threshold) / posterior.variance.sqrt()
        chances.append(torch.special.ndtr(z))
    return torch.cat(chances).view(len(designs), -1).mean(dim=-1)


def best_chunking(case: Case) -> tuple[int, int]:
    """Try every chunking on an eighth of the designs, and the best three again on all."""

    def cost(chunking: tuple[int, int], designs: Tensor) -> float:
        try:
            return seconds(lambda: surface(case, designs, chunking), designs.device, repeats=1)
        except torch.OutOfMemoryError:
            return math.inf

    some = case.designs[: max(len(case.designs) // 8, 8)]
    shortlist = sorted(CHUNKINGS, key=lambda chunking: cost(chunking, some))[:3]
    larger = range(1, 1 + 4 * (case.designs.device.type != "cpu"))
    shortlist += [(block, 16384 * _GROWTH**i) for block in (32, 64, 128, 256) for i in larger]
    return min(shortlist, key=lambda chunking: cost(chunking, case.designs))


@torch.no_grad()
def joint_draws(case: Case, n: int) -> Tensor:
    """p(x) under `n` draws of `posterior.rsample` on the whole grid: `n x n_x`."""
    posterior = case.model.posterior(case.rows(case.designs).flatten(end_dim=1))
    draws = posterior.rsample(torch.Size([n])).view(n, len(case.designs), -1)
    return (draws > case.threshold).double().mean(dim=-1)
