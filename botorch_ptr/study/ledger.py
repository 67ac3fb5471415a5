"""A study's trials, kept in step with its file and with other processes."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from botorch_ptr.errors import InputError
from botorch_ptr.study.events import read_trial, trial_event
from botorch_ptr.study.journal import Event, Journal
from botorch_ptr.study.trials import Trial


class Ledger:
    """Read and change it inside a `transaction`.

    Attributes:
        trials: All of them, in the order of their ids, which count from 0.
        setup: The latest question and settings in the file.
    """

    def __init__(self, journal: Journal | None, trials: Sequence[Trial] = ()) -> None:
        self.journal, self.trials = journal, list(trials)
        self.setup: Event | None = None
        self._applied, self._depth, self._lock = 0, 0, threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_lock": None, "_depth": 0}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.RLock())

    @contextmanager
    def transaction(self) -> Iterator[None]:
        """Hold the study for this thread, with everything that others wrote."""
        with self._lock:
            if self.journal is None or self._depth:
                yield
                return
            with self.journal.locked():
                try:
                    self._depth = 1
                    self.journal.read()
                    self._apply_new(self.journal)
                    yield
                finally:
                    self._depth = 0

    def record(self, trials: Sequence[Trial]) -> None:
        """Add new trials or replace known ones. They are on disk when this returns."""
        if self.journal is None:
            for trial in trials:
                self._put(trial)
        elif trials:
            self._write(self.journal, [trial_event(trial) for trial in trials])

    def record_setup(self, setup: Event) -> None:
        """Store a question and settings, unless they are the latest ones already."""
        if self.journal is not None and setup != self.setup:
            self._write(self.journal, [{"event": "setup", **setup}])

    def _write(self, journal: Journal, events: Sequence[Event]) -> None:
        try:
            journal.append(events)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to {journal.path} ({error.strerror}). It still holds every "
                f"earlier result. Make room or allow writing, and repeat this: {list(events)}",
            ) from error
        self._apply_new(journal)

    def _apply_new(self, journal: Journal) -> None:
        while self._applied < len(journal.events):
            try:
                self._apply(journal.events[self._applied])
            except InputError as error:
                raise journal.damaged(f"in event {self._applied + 1}, {error}"[:-1]) from None
            self._applied += 1

    def _apply(self, event: Event) -> None:
        kind = event.get("event") if isinstance(event, Mapping) else None
        if kind == "setup":
            self.setup = {key: value for key, value in event.items() if key != "event"}
        elif kind == "trial" and self.setup is not None:
            self._put(read_trial(event))
        else:
            raise InputError("there is neither a setup nor a trial that follows one.")

    def _put(self, trial: Trial) -> None:
        if trial.id > len(self.trials):
            raise InputError(f"trial {trial.id} appears, but trial {len(self.trials)} is missing.")
        self.trials[trial.id : trial.id + 1] = [trial]
