"""Run a computation in slices that fit the device."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from botorch_ptr.tuning import EVOLUTION

# Two or three arrays of this many float64 values stay in a CPU's cache.
CPU_TILE_FLOATS = 2**19
# Work is kept for later calls if it is at most this many tiles.
MAX_KEPT_TILES = 4
# Nested tiles and their temporaries must fit on an accelerator together.
_SHARE_OF_FREE_MEMORY = 1 / 128
_MAX_DEVICE_TILE_FLOATS = 2**26
_MIN_TILE_FLOATS = 2**10
# The backward pass must record a checkpointed tile exactly as the forward pass did, even if free
# memory has changed since. So the tiles inside it all use this size.
_pinned_floats: ContextVar[int | None] = ContextVar("pinned_floats", default=None)


def tile_floats(device: torch.device) -> int:
    """The number of float64 values in the largest array of a tile."""
    backend = getattr(torch, device.type, None)
    if backend is None or not hasattr(backend, "mem_get_info"):
        return CPU_TILE_FLOATS
    free, _ = backend.mem_get_info(device)
    reusable = backend.memory_reserved(device) - backend.memory_allocated(device)
    floats = int((free + reusable) * _SHARE_OF_FREE_MEMORY) // 8
    return min(max(floats, CPU_TILE_FLOATS), _MAX_DEVICE_TILE_FLOATS)


def search_breadth(device: torch.device) -> int:
    """The factor on a search's designs and points. Unlike free memory, it is the same each time."""
    memory = getattr(getattr(torch, device.type, None), "mem_get_info", None)
    return EVOLUTION.breadth if memory and memory(device)[1] >= EVOLUTION.roomy_bytes else 1


def needs_grad(*tensors: Tensor) -> bool:
    """Whether autograd records what is done to any of these tensors."""
    return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)


def is_transformed() -> bool:
    """Whether a tracer, a compiler, `torch.func` or forward-mode autograd must see every step."""
    return (
        torch.compiler.is_compiling()
        or torch.jit.is_tracing()
        or torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
    )


@contextmanager
def lasting() -> Iterator[None]:
    """Make plain tensors that can be kept, whatever mode or transform the caller is in."""
    with torch._C._DisableFuncTorch(), torch.inference_mode(False), torch.no_grad():
        yield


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
    budget = _budget(n_items * floats_per_item, inputs.device)
    differentiable = needs_grad(inputs)
    parts: list[Sequence[Tensor]] = []
    results: list[Tensor] = []
    start = 0
    while True:
        size = max(1, int(budget / max(floats_per_item, 1)))
        tile = slice(start, min(start + size, n_items))
        try:
            if size >= n_items:
                return compute(tile)
            if differentiable:
                parts.append(_checkpoint(compute, tile, budget))
            else:
                results = _store(compute(tile), results, tile, n_items, dim)
        except torch.OutOfMemoryError:
            # One item can still shrink, through the tiles that a checkpoint pins.
            smallest = size == 1 and (not differentiable or budget <= _MIN_TILE_FLOATS)
            if smallest or _pinned() is not None:
                raise
            budget = int(min(budget, n_items * floats_per_item) / 2)
            continue
        start = tile.stop
        if start == n_items:
            return results or [torch.cat(pieces, dim) for pieces in zip(*parts, strict=True)]


def with_tiled_gradient(
    compute: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    floats_per_item: float,
    dim: int,
) -> Sequence[Tensor]:
    """Return `compute(*inputs)`, and differentiate it a few items at a time.

    Checkpoints keep a small graph for each tile, and thousands of those fragment the heap until
    it is as large as the untiled computation. This keeps nothing but the inputs.

    Args:
        compute: Treats items separately. No gradient reaches it except through its arguments.
        inputs: Tensors with one entry for each item along their first dimension.
        floats_per_item: What one item adds to the largest array that the gradient needs.
        dim: The dimension of the results that runs over the items.
    """
    floats = len(inputs[0]) * floats_per_item
    if not needs_grad(*inputs) or floats <= _budget(floats, inputs[0].device):
        return compute(*inputs)
    return _TiledGradient.apply(compute, floats_per_item, dim, *inputs)


class _TiledGradient(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, compute: Callable[..., Sequence[Tensor]], floats: float, dim: int, *inputs: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.compute, ctx.floats, ctx.dim = compute, floats, dim
        ctx.save_for_backward(*inputs)
        return tuple(compute(*inputs))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *slopes: Tensor) -> tuple[Tensor | None, ...]:
        inputs, wanted = ctx.saved_tensors, ctx.needs_input_grad[3:]

        @torch.enable_grad()
        def tile(items: slice) -> Sequence[Tensor]:
            pairs = zip(inputs, wanted, strict=True)
            some = [whole[items].detach().requires_grad_(flag) for whole, flag in pairs]
            count = len(some[0])
            # Running out of memory should shrink this tile, not nest checkpoints inside it.
            with _pin(max(int(count * ctx.floats), CPU_TILE_FLOATS) if count > 1 else _pinned()):
                results = ctx.compute(*some)
            totals = [
                (result * slope.narrow(ctx.dim, items.start, count)).sum()
                for result, slope in zip(results, slopes, strict=True)
            ]
            leaves = [part for part in some if part.requires_grad]
            return torch.autograd.grad(torch.stack(totals).sum(), leaves, materialize_grads=True)

        gradients = iter(map_tiles(tile, len(inputs[0]), ctx.floats, inputs[0], dim=0))
        return None, None, None, *(next(gradients) if flag else None for flag in wanted)


@contextmanager
def _pin(floats: int | None) -> Iterator[None]:
    token = _pinned_floats.set(floats)
    try:
        yield
    finally:
        _pinned_floats.reset(token)


def _pinned() -> int | None:
    return _pinned_floats.get() if torch.is_grad_enabled() else None


def _budget(floats: float, device: torch.device) -> int:
    """The size of the tiles for work whose largest array would hold that many floats."""
    return _pinned() or (CPU_TILE_FLOATS if floats <= CPU_TILE_FLOATS else tile_floats(device))


def _checkpoint(
    compute: Callable[[slice], Sequence[Tensor]], tile: slice, budget: int
) -> Sequence[Tensor]:
    def with_pinned_tiles() -> Sequence[Tensor]:
        with _pin(budget):
            return compute(tile)

    return checkpoint(with_pinned_tiles, use_reentrant=False, preserve_rng_state=False)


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
