"""One interface to this thread, `concurrent.futures` executors and Dask clients."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError


class Workers:
    """An executor of a fixed size."""

    def __init__(self, executor: Executor, count: int) -> None:
        self.executor, self._count = executor, count

    def size(self) -> int:
        """The number of runs to keep under way."""
        return self._count

    def watch(self, running: int) -> None:
        """Called while runs are under way. Raises `BrokenExecutor` if they cannot end."""

    def lost(self, error: BaseException) -> bool:
        """Whether a run ended with this error because its worker went away."""
        return isinstance(error, BrokenExecutor | CancelledError)


class _InThisThread(Executor):
    def submit(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(function(*args, **kwargs))
        except Exception as error:
            future.set_exception(error)
        return future


@contextmanager
def open_workers(executor: Any, workers: int | None) -> Iterator[Workers]:
    """Wrap the caller's executor, which is left running, or start threads."""
    count = None if workers is None else as_count("workers", workers)
    if executor is None and count in (None, 1):
        yield Workers(_InThisThread(), 1)
    elif executor is None:
        with threads(count or 1) as pool:
            yield Workers(pool, count or 1)
    elif hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        from botorch_ptr.execution.clusters import DaskWorkers

        with DaskWorkers(executor, count) as cluster:
            yield cluster
    elif not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}. "
            "For threads, pass workers= alone."
        )
    elif size := count or getattr(executor, "_max_workers", None):
        yield Workers(executor, size)
    else:
        raise InputError("This executor does not say how many workers it has. Pass workers= too.")


@contextmanager
def threads(count: int) -> Iterator[Executor]:
    """Threads that an interruption does not wait for."""
    pool = ThreadPoolExecutor(count)
    try:
        yield pool
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
