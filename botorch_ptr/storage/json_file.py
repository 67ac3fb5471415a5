"""A study file: its questions and its trials, as a list of events."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from botorch_ptr.errors import InputError
from botorch_ptr.problem.trials import Trial
from botorch_ptr.storage.base import Storage, work_folder
from botorch_ptr.storage.event_log import Event, EventLog
from botorch_ptr.storage.records import read_trial, trial_event


class JsonFile(Storage):
    """Trials that are kept in step with a file and with other processes.

    Attributes:
        setup: The latest question and settings in the file.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.log, self._applied = EventLog(path), 0
        super().__init__(folder=work_folder(self.log.path))
        self.setup: Event | None = None

    def record(self, trials: Sequence[Trial]) -> None:
        if trials:
            self._write([trial_event(trial) for trial in trials])

    def record_setup(self, setup: Event) -> None:
        """Store a question and settings, unless they are the latest ones already."""
        if self.setup is None:
            self.inbox.set_aside(self.log.path)
        if setup != self.setup:
            self._write([{"event": "setup", **setup}])

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        with self.log.locked():
            self.log.read()
            self._apply_new()
            yield

    def _write(self, events: Sequence[Event]) -> None:
        try:
            self.log.append(events)
        except OSError as error:
            raise OSError(
                error.errno,
                f"Could not write to {self.log.path} ({error.strerror}). It still holds every "
                f"earlier result. Make room or allow writing, and repeat this: {list(events)}",
            ) from error
        self._apply_new()

    def _apply_new(self) -> None:
        while self._applied < len(self.log.events):
            try:
                self._apply(self.log.events[self._applied])
            except InputError as error:
                raise self.log.damaged(f"in event {self._applied + 1}, {error}"[:-1]) from None
            self._applied += 1

    def _apply(self, event: Event) -> None:
        kind = event.get("event") if isinstance(event, Mapping) else None
        if kind == "setup":
            self.setup = {key: value for key, value in event.items() if key != "event"}
        elif kind == "trial" and self.setup is not None:
            self._put(read_trial(event))
        else:
            raise InputError("there is neither a setup nor a trial that follows one.")
