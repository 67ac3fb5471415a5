"""Seeds that leave the caller's random state alone."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from botorch_ptr.errors import InputError


def resolve_seed(seed: int | None) -> int:
    """Return `seed`, or take one from torch's global state so that `manual_seed` governs it."""
    if seed is None:
        return int(torch.randint(2**31, (), device="cpu"))
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed must be a whole number of at least 0, or None, not {seed!r}.")
    return int(seed)


def derive_seed(seed: int, *keys: int) -> int:
    """Return the seed of an independent stream, named by `keys`."""
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1)[0] >> 1)


@contextmanager
def seeded(seed: int, device: torch.device | None = None) -> Iterator[None]:
    """Seed the global generators that BoTorch draws from, and restore them afterwards."""
    kind = "cpu" if device is None else device.type
    backend = getattr(torch, kind)
    indices = [] if kind == "cpu" else range(backend.device_count())
    with torch.random.fork_rng(indices, device_type=kind if indices else "cuda"):
        torch.default_generator.manual_seed(seed)
        if indices:
            backend.manual_seed_all(seed)
        yield
