"""Trials in memory, and the interface of the storages that also keep them on disk."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

from botorch_ptr.errors import InputError
from botorch_ptr.problem.trials import Trial
from botorch_ptr.storage.inbox import Inbox


def work_folder(path: Path) -> Path:
    """The `folder` of the storage at `path`."""
    return path.with_name(f".{path.name}.work")


class Storage:
    """Read and change it inside a `transaction`.

    Attributes:
        trials: All of them, in the order of their ids, which count from 0.
        folder: Where processes that share a file keep their leases and their finished runs.
    """

    def __init__(self, trials: Sequence[Trial] = (), folder: Path | None = None) -> None:
        self.folder, self.inbox = folder, Inbox(folder)
        self.trials, self._depth, self._lock = list(trials), 0, threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None, "_depth": 0}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Hold the study for this thread, with everything that others wrote. Keep it short."""
        with self._lock, nullcontext() if self._depth else self._up_to_date():
            self._depth += 1
            try:
                yield
            finally:
                self._depth -= 1

    def record(self, trials: Sequence[Trial]) -> None:
        """Add new trials or replace known ones. They are stored when this returns."""
        for trial in trials:
            self._put(trial)

    def require_writable(self) -> None:
        """Raise what `record` would if the file cannot be written for now."""

    def find(self, trial: Trial) -> Trial | None:
        """Today's state of a trial that was read earlier, unless it was removed."""
        return self.trials[trial.id] if trial.id < len(self.trials) else None

    def _up_to_date(self) -> AbstractContextManager[None]:
        """Shut out other processes, and read what they wrote."""
        return nullcontext()

    def _put(self, trial: Trial) -> None:
        if trial.id > len(self.trials):
            raise InputError(f"trial {trial.id} appears, but trial {len(self.trials)} is missing.")
        self.trials[trial.id : trial.id + 1] = [trial]
