"""Marks on pending trials, which tell whether the call that started them is still going."""

import hashlib
import itertools
import platform
from collections.abc import Iterator
from contextlib import contextmanager

import psutil

_calls = itertools.count()
_active: set[str] = set()


@contextmanager
def running() -> Iterator[str]:
    """A mark that counts as alive inside the block."""
    process = psutil.Process()
    mark = f"{_identity(process)}-{process.pid}-{next(_calls)}"
    _active.add(mark)
    try:
        yield mark
    finally:
        _active.discard(mark)


def is_alive(mark: str) -> bool:
    """Whether the call may still report. One on another machine counts as dead."""
    try:
        identity, pid, _ = mark.split("-")
        process = psutil.Process(int(pid))
        if process == psutil.Process():
            return mark in _active
        return _identity(process) == identity and process.status() != psutil.STATUS_ZOMBIE
    except (psutil.Error, ValueError):
        return False


def _identity(process: psutil.Process) -> str:
    # Process numbers are reused, start times are not. The hash keeps the host's name private.
    return hashlib.sha256(f"{platform.node()} {process.create_time()}".encode()).hexdigest()[:12]
