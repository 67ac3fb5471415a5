"""A lock between processes, which is never waited for in silence or without end."""

import errno
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from botorch_ptr.errors import warn

# A lock is held for one read and one write, which take seconds at the very most.
QUIET_SECONDS, LIMIT_SECONDS = 5.0, 55.0
_POLL_SECONDS = 0.01


@contextmanager
def locked(path: Path, lock_file: Path) -> Iterator[None]:
    """Shut other processes out of `path`. Most systems free the lock if its holder dies."""
    with ExitStack() as stack:
        try:
            stack.enter_context(_acquired(path, lock_file))
        except OSError as error:
            # A file in a folder that we cannot write to can still be read.
            if error.errno not in (errno.EACCES, errno.EROFS) or os.access(path, os.W_OK):
                raise
        yield


@contextmanager
def _acquired(path: Path, lock_file: Path) -> Iterator[None]:
    lock = FileLock(lock_file)
    try:
        try:
            lock.acquire(QUIET_SECONDS, _POLL_SECONDS)
        except Timeout:
            warn(f"Another process has locked {path}. Waiting up to {LIMIT_SECONDS:g} seconds.")
            lock.acquire(LIMIT_SECONDS, _POLL_SECONDS)
    except Timeout:
        raise TimeoutError(
            f"{path} is still locked. If no other process is using it, the lock's holder has died "
            f"or is suspended, perhaps on another machine. Then delete {lock_file}."
        ) from None
    try:
        yield
    finally:
        lock.release()
