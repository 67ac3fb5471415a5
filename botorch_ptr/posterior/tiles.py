"""Run a computation in slices that fit the device."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

# Two or three arrays of this many float64 values stay in a CPU's cache.
CPU_TILE_FLOATS = 2**19
# Nested tiles and their temporaries must fit on an accelerator together.
_SHARE_OF_FREE_MEMORY = 1 / 128
_MAX_DEVICE_TILE_FLOATS = 2**26


def tile_floats(device: torch.device) -> int:
    """The number of float64 values in the largest array of a tile."""
    if device.type != "cuda":
        return CPU_TILE_FLOATS
    free, _ = torch.cuda.mem_get_info(device)
    reusable = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    floats = int((free + reusable) * _SHARE_OF_FREE_MEMORY) // 8
    return min(max(floats, CPU_TILE_FLOATS), _MAX_DEVICE_TILE_FLOATS)


def needs_grad(*tensors: Tensor) -> bool:
    """Whether autograd records what is done to any of these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def map_tiles(
    compute: Callable[[slice], Sequence[Tensor]],
    n_items: int,
    floats_per_item: float,
    inputs: Tensor,
    dim: int = -1,
) -> Sequence[Tensor]:
    """Call `compute` on consecutive slices of `range(n_items)`, and join each of its results.

    A slice that runs out of device memory is tried again at half the size.

    Args:
        compute: Maps a slice to tensors that have one entry for each item along `dim`.
        n_items: The number of items.
        floats_per_item: What one item adds to the largest array that `compute` makes.
        inputs: Gives the device. If it needs gradients, the backward pass computes each tile
            again, so that only one tile's intermediate values are ever held.
        dim: The dimension to join.
    """
    size = n_items
    if n_items * floats_per_item > CPU_TILE_FLOATS:
        size = max(1, int(tile_floats(inputs.device) / floats_per_item))
    differentiable = needs_grad(inputs)
    parts: list[Sequence[Tensor]] = []
    results: list[Tensor] = []
    start = 0
    while True:
        tile = slice(start, min(start + size, n_items))
        try:
            if size >= n_items:
                return compute(tile)
            if differentiable:
                parts.append(
                    checkpoint(compute, tile, use_reentrant=False, preserve_rng_state=False)
                )
            else:
                results = _store(compute(tile), results, tile, n_items, dim)
        except torch.OutOfMemoryError:
            if size <= 1:
                raise
            size = max(1, min(size, n_items) // 2)
            continue
        start = tile.stop
        if start == n_items:
            return results or [torch.cat(pieces, dim) for pieces in zip(*parts, strict=True)]


def _store(
    part: Sequence[Tensor], results: list[Tensor], tile: slice, n_items: int, dim: int
) -> list[Tensor]:
    # Small results kept between large temporaries would fragment the heap, so copy them out.
    results = results or [_allocate(piece, n_items, dim) for piece in part]
    for result, piece in zip(results, part, strict=True):
        result.narrow(dim, tile.start, tile.stop - tile.start).copy_(piece)
    return results


def _allocate(piece: Tensor, n_items: int, dim: int) -> Tensor:
    shape = list(piece.shape)
    shape[dim] = n_items
    return piece.new_empty(shape)
