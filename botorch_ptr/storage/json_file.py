"""A study file: its questions and its trials, as a list of events."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, get_args

from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError
from botorch_ptr.problem.description import require_keys
from botorch_ptr.problem.trials import BROKEN, Outcome, Purpose, Status, Trial, as_dict
from botorch_ptr.storage.base import Storage
from botorch_ptr.storage.event_log import Event, EventLog
from botorch_ptr.variables import plain_value

_WORDS: dict[str, Outcome] = {"broken": BROKEN, "inf": math.inf, "-inf": -math.inf}


class JsonFile(Storage):
    """Trials that are kept in step with a file and with other processes.

    Attributes:
        setup: The latest question and settings in the file.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__()
        self.log, self._applied = EventLog(path), 0
        self.setup: Event | None = None

    def record(self, trials: Sequence[Trial]) -> None:
        if trials:
            self._write([trial_event(trial) for trial in trials])

    def record_setup(self, setup: Event) -> None:
        """Store a question and settings, unless they are the latest ones already."""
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


def trial_event(trial: Trial) -> dict[str, Any]:
    """A trial's whole state. It replaces any earlier event with the same id."""
    optional = {
        "outcomes": {name: _write_outcome(value) for name, value in trial.outcomes.items()},
        "error": trial.error,
        "runner": trial.runner,
        "verifies": trial.verifies,
    }
    return {
        "event": "trial",
        "id": trial.id,
        "status": trial.status,
        "purpose": trial.purpose,
        "parameters": trial.parameters,
    } | {key: value for key, value in optional.items() if value}


def read_trial(event: Mapping[str, Any]) -> Trial:
    """The inverse of `trial_event`."""
    required = ["event", "id", "status", "purpose", "parameters"]
    require_keys(event, required, ["outcomes", "error", "runner", "verifies"])
    for key, allowed in [("status", get_args(Status)), ("purpose", get_args(Purpose))]:
        if event[key] not in allowed:
            raise InputError(f"{key} is {event[key]!r}, which is none of {allowed}.")
    parameters = as_dict(event["parameters"], "parameters")
    outcomes = as_dict(event.get("outcomes", {}), "outcomes")
    return Trial(
        as_count("id", event["id"], minimum=0),
        {name: plain_value(value) for name, value in parameters.items()},
        event["status"],
        {name: _read_outcome(value) for name, value in outcomes.items()},
        event["purpose"],
        event.get("error"),
        event.get("runner"),
        dict(require_keys(event["verifies"], ["design", "environment", "question"]))
        if "verifies" in event
        else None,
    )


def _write_outcome(value: Outcome) -> Any:
    if isinstance(value, str):
        return {"text": value}
    if isinstance(value, float):
        return None if math.isnan(value) else value if math.isfinite(value) else str(value)
    return value.value


def _read_outcome(value: Any) -> Outcome:
    match value:
        case None:
            return math.nan
        case int() | float():
            return float(value)
        case str() if value in _WORDS:
            return _WORDS[value]
        case {"text": str() as text}:
            return text
    raise InputError(f"An outcome is {value!r}, which is not a number.")
