"""One interface to this thread, `concurrent.futures` executors and Dask clients."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError


@dataclass(frozen=True)
class Workers:
    """An executor, and the number of runs to keep under way on it. That may change."""

    executor: Executor
    size: Callable[[], int]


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
        yield Workers(_InThisThread(), lambda: 1)
    elif executor is None:
        pool = ThreadPoolExecutor(count)
        try:
            yield Workers(pool, lambda: count or 1)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
    elif hasattr(executor, "get_executor") and hasattr(executor, "nthreads"):
        # Dask would otherwise answer a replicate from its cache.
        runs = executor.get_executor(pure=False)
        yield Workers(runs, lambda: count or max(sum(executor.nthreads().values()), 1))
    elif not hasattr(executor, "submit"):
        raise InputError(
            f"executor must be a concurrent.futures executor or a Dask client, not {executor!r}. "
            "For threads, pass workers= alone."
        )
    elif size := count or getattr(executor, "_max_workers", None):
        yield Workers(executor, lambda: size)
    else:
        raise InputError("This executor does not say how many workers it has. Pass workers= too.")
