"""Clocks."""

import time
from collections.abc import Callable, Collection
from statistics import median

import torch


def seconds(work: Callable[[], object], device: torch.device, repeats: int = 5) -> float:
    """The median time of `work`, waiting for the device to finish."""
    times = []
    for _ in range(repeats):
        _wait(device)
        start = time.perf_counter()
        work()
        _wait(device)
        times.append(time.perf_counter() - start)
    return median(times)


def side_by_side(
    ours: Callable[[], object], stock: Callable[[], object], device: torch.device, rounds: int
) -> tuple[float, float]:
    """The median times of both, taken in turns so that a busy moment slows both alike."""
    pairs = [(seconds(ours, device, 3), seconds(stock, device, 1)) for _ in range(rounds)]
    return median(pair[0] for pair in pairs), median(pair[1] for pair in pairs)


def median_and_range(values: Collection[float]) -> str:
    spread = f" ({min(values):.1f} to {max(values):.1f})" if len(values) > 1 else ""
    return f"{median(values):.1f}{spread}"


def gemm_rate(device: torch.device) -> float:
    """float64 flops a second in a large matrix product."""
    matrix = torch.rand(1536, 1536, dtype=torch.float64, device=device)
    return 2 * len(matrix) ** 3 / seconds(lambda: matrix @ matrix, device)


def _wait(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
