"""The workers of a Dask client, which come and go."""

import math
import time
from concurrent.futures import BrokenExecutor
from typing import Any, Self

from distributed import KilledWorker

from botorch_ptr.errors import warn
from botorch_ptr.execution.workers import Workers

# Without workers it says so after the first time. After the second it stops, if none are coming.
QUIET_SECONDS, LIMIT_SECONDS = 10.0, 30.0


class DaskWorkers(Workers):
    """Inside its `with` block, an adaptive cluster keeps a thread for each run under way.

    Args:
        count: The number of runs to keep under way. By default, as many as there can be threads.
    """

    def __init__(self, client: Any, count: int | None) -> None:
        # Dask would otherwise answer a replicate from its cache.
        super().__init__(client.get_executor(pure=False), count or 0)
        self._client, self._cluster = client, getattr(client, "cluster", None)
        adaptive = getattr(self._cluster, "_adaptive", None)
        self._adaptive: Any = adaptive if getattr(adaptive, "periodic_callback", None) else None
        self._own_minimum = getattr(self._adaptive, "minimum", 0)
        self._threads_per_worker, self._last_worker, self._said = 1, time.monotonic(), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._reserve(0)

    def size(self) -> int:
        if self._count:
            return self._count
        threads = self._threads()
        if self._adaptive is None:
            return max(threads, 1)
        most = self._adaptive.maximum * self._threads_per_worker
        return max(int(most), 1) if math.isfinite(most) else threads + 1

    def watch(self, running: int) -> None:
        if self._threads():
            self._last_worker, self._said = time.monotonic(), False
        self._reserve(running)
        waited = time.monotonic() - self._last_worker
        # A job in a scheduler's queue counts as requested. Without a cluster, we cannot know.
        coming = self._adaptive is not None or getattr(self._cluster, "requested", True)
        if waited > LIMIT_SECONDS and not coming:
            raise BrokenExecutor("the Dask cluster has no workers left, and none are requested")
        if waited > QUIET_SECONDS and not self._said:
            self._said = True
            warn(
                f"The Dask cluster has no workers. {running} run(s) stay pending until one comes. "
                "If its jobs have reached their walltime, use cluster.adapt(), which replaces them."
            )

    def lost(self, error: BaseException) -> bool:
        return super().lost(error) or isinstance(error, KilledWorker) or not self._connected

    @property
    def _connected(self) -> bool:
        return bool(self._client.status == "running")

    def _threads(self) -> int:
        try:
            each = list(self._client.nthreads().values()) if self._connected else None
        except (OSError, AttributeError, RuntimeError):  # It closed during the call.
            each = None
        if each is None:
            raise BrokenExecutor("the Dask client has lost its scheduler, or was closed")
        self._threads_per_worker = max(each, default=self._threads_per_worker)
        return sum(each)

    def _reserve(self, running: int) -> None:
        # Dask grows by the expected length of its tasks, which it takes for half a second.
        if self._adaptive is not None:
            needed = min(math.ceil(running / self._threads_per_worker), self._adaptive.maximum)
            self._adaptive.minimum = max(self._own_minimum, needed)
