"""A trial as strict JSON, and back."""

import math
from collections.abc import Mapping
from typing import Any, get_args

from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError
from botorch_ptr.problem.description import require_keys
from botorch_ptr.problem.trials import (
    BROKEN,
    Broken,
    Outcome,
    Purpose,
    Status,
    Trial,
    as_dict,
    read_label,
)
from botorch_ptr.variables import plain_value

_WORDS: dict[str, Outcome] = {"broken": BROKEN, "inf": math.inf, "-inf": -math.inf}
# JSON has no NaN or infinity, so inside nested data they are an object with this one key.
_NUMBER = "$number"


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
        read_label(event["verifies"], event["purpose"]) if "verifies" in event else None,
    )


def _write_outcome(value: Outcome) -> Any:
    if isinstance(value, str):
        return {"text": value}
    if isinstance(value, float):
        return None if math.isnan(value) else value if math.isfinite(value) else str(value)
    return value.value if isinstance(value, Broken) else {"data": _write_data(value)}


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
        case {"data": data}:
            return _read_data(data)
    raise InputError(f"An outcome is {value!r}, which is not a number.")


def _write_data(data: Any) -> Any:
    if isinstance(data, dict):
        return {key: _write_data(part) for key, part in data.items()}
    if isinstance(data, list):
        return list(map(_write_data, data))
    return {_NUMBER: str(data)} if isinstance(data, float) and not math.isfinite(data) else data


def _read_data(data: Any) -> Any:
    if not isinstance(data, dict):
        return list(map(_read_data, data)) if isinstance(data, list) else data
    if len(data) == 1 and data.get(_NUMBER) in ("nan", "inf", "-inf"):
        return math.nan if data[_NUMBER] == "nan" else float(data[_NUMBER])
    return {key: _read_data(part) for key, part in data.items()}
