"""Leases tell whether the call that started a pending trial may still report its result.

A lease is a small file whose time is renewed. On the same machine, its process is checked too.
"""

import enum
import hashlib
import json
import os
import platform
import secrets
import threading
import time
from contextlib import suppress
from pathlib import Path
from typing import Self

import psutil

RENEW_SECONDS, EXPIRE_SECONDS = 5.0, 60.0

_held: dict[str, "Holder"] = {}


class Holder(enum.Enum):
    """What is known of a lease's holder."""

    ALIVE = enum.auto()
    GONE = enum.auto()
    # Its lease has not expired, but has not been renewed since we first saw it.
    SILENT = enum.auto()
    # An interrupted call of this process, whose runs could not be stopped.
    ENDING = enum.auto()


class Lease:
    """Held inside its `with` block. Without a `folder`, only this process knows of it.

    Attributes:
        runs: It is held beyond the block until these are set.
    """

    def __init__(self, folder: Path | None) -> None:
        self.name, self._folder = f"L{secrets.token_hex(4)}", folder
        self._released = threading.Event()
        self._renewer = threading.Thread(target=self._keep_renewing, daemon=True)
        self.runs: list[threading.Event] = []
        self._first_seen: dict[str, float] = {}

    def __enter__(self) -> Self:
        _held[self.name] = Holder.ALIVE
        if self._folder is not None:
            self._renew()
            self._renewer.start()
            for file in self._folder.glob("*.lease"):
                if self.holder_of(file.stem) is Holder.GONE:
                    with suppress(OSError):
                        file.unlink()
        return self

    def __exit__(self, *_: object) -> None:
        _held[self.name] = Holder.ENDING
        if all(run.is_set() for run in self.runs):
            self._release()
        else:
            threading.Thread(target=self._release, daemon=True).start()

    def _release(self) -> None:
        for run in self.runs:
            run.wait()
        _held.pop(self.name, None)
        if self._folder is not None:
            self._released.set()
            self._renewer.join()
            with suppress(OSError):
                self._file(self.name).unlink()

    def new_mark(self) -> str:
        """The `runner` of one run. Run ids sort by their start, and never look like numbers."""
        return f"{self.name}-r{time.time_ns() // 10**6:011x}{secrets.token_hex(2)}"

    def holder_of(self, mark: str) -> Holder:
        """Judge the holder of the lease that a `runner` starts with."""
        if (held := _held.get(name := mark.partition("-")[0])) is not None:
            return held
        if self._folder is None or not name.isalnum():
            return Holder.GONE
        try:
            # Opening a file makes NFS fetch its time afresh.
            with self._file(name).open("rb") as file:
                content, renewed = file.read(), os.fstat(file.fileno()).st_mtime
        except FileNotFoundError:
            return Holder.GONE
        if (known := _local_holder(content)) is not None:
            return known
        # Both times come from the file server, so the machines' clocks need not agree.
        if self._renew() - renewed > EXPIRE_SECONDS:
            return Holder.GONE
        return (
            Holder.SILENT if self._first_seen.setdefault(name, renewed) == renewed else Holder.ALIVE
        )

    def _file(self, name: str) -> Path:
        assert self._folder is not None
        return self._folder / f"{name}.lease"

    def _renew(self) -> float:
        if not (file := self._file(self.name)).exists():
            file.parent.mkdir(exist_ok=True)
            file.write_text(json.dumps([_machine(), os.getpid(), psutil.Process().create_time()]))
        os.utime(file)
        return file.stat().st_mtime

    def _keep_renewing(self) -> None:
        while not self._released.wait(RENEW_SECONDS):
            with suppress(OSError):
                self._renew()


def _local_holder(content: bytes) -> Holder | None:
    """What this machine's processes show, even of one that is too busy to renew its lease."""
    with suppress(ValueError, TypeError, psutil.AccessDenied):
        machine, pid, started = json.loads(content)
        if machine != _machine():
            return None
        try:
            if (process := psutil.Process(pid)).status() == psutil.STATUS_ZOMBIE:
                return Holder.GONE
            # Another start time means a reused number or a clock that was set. Renewals tell which.
            return Holder.ALIVE if process.create_time() == started else None
        except psutil.NoSuchProcess:
            return Holder.GONE
    return None


def _machine() -> str:
    """Stands for one set of process numbers. The hash keeps the host's name private."""
    parts = [platform.node()]
    with suppress(OSError):  # Containers may share a name, and so may cloned machines.
        parts += [
            os.readlink("/proc/self/ns/pid"),
            Path("/proc/sys/kernel/random/boot_id").read_text(),
        ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:12]
