"""What can go wrong."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class InputError(ValueError):
    """Input that we cannot use. The message names the cause and the fix."""


class NothingLeftError(InputError):
    """Every possible experiment has been made or is under way."""


class SimulationError(RuntimeError):
    """The runs keep crashing. The message shows the last cause."""


class FileInUseError(PermissionError):
    """A file cannot be written until a person has closed or mended it."""


class StudyWarning(UserWarning):
    """A reason to doubt an answer."""


class DetectionWarning(UserWarning):
    """Says which kind an outcome was taken to be. Stating the kind silences it."""


class IgnoredInputWarning(UserWarning):
    """An argument or an assignment that cannot take effect."""


def warn_ignored(message: str) -> None:
    """Say that an argument or an assignment cannot take effect."""
    warn(message, IgnoredInputWarning)


def warn(message: str, category: type[Warning] = StudyWarning) -> None:
    """Warn at the caller's own line, however deep in this package the cause was found."""
    frame: Any = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in (
        __package__,
        "torch",
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def nearest_hint(name: Any, known: Iterable[Any]) -> str:
    """A sentence that suggests the nearest known name, or else lists them."""
    names = {str(item).casefold(): item for item in known}
    if similar := difflib.get_close_matches(str(name).casefold(), names, n=1):
        return f"Did you mean {names[similar[0]]!r}?"
    listed = [repr(item) for item in names.values()]
    return f"Use one of {', '.join(listed[:12])}{', ...' if len(listed) > 12 else ''}."


def missing_extra(extra: str, what: str) -> ImportError:
    """The error for an optional dependency that is not installed."""
    return ImportError(
        f'This needs {what}. In the project\'s folder, run: pip install ".[{extra}]"'
    )


@contextmanager
def about(subject: str) -> Iterator[None]:
    """Say which variable or trial an error is about."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{subject}: {error}") from None
