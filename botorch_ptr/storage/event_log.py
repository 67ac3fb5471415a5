"""A JSON file that holds a growing list of events, and loses none of them.

New events overwrite the closing brackets in place, so adding one takes the same time at any
size. Before that, a small undo file records where the brackets were. If the process dies in
between, the next one to take the lock puts them back.
"""

import hashlib
import json
import os
from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from typing import Any, TypeAlias

from botorch_ptr.errors import InputError
from botorch_ptr.files import canonical, replace_file, sync, sync_folder
from botorch_ptr.storage.locks import locked

FORMAT, VERSION = "botorch-ptr study", 1
_HEAD = f'{{"format": "{FORMAT}", "version": {VERSION}, "events": [\n'.encode()
_TAIL = b"\n]}\n"
# The bytes before the tail that identify a file as the one that we read.
_FINGERPRINT = 256

Event: TypeAlias = dict[str, Any]


class EventLog:
    """Call `read` and then `append` while `locked`.

    Attributes:
        events: Those that were read or written so far.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = canonical(path)
        if self.path.is_dir():
            raise InputError(f"{self.path} is a folder. Give the path of a file, like study.json.")
        self.events: list[Event] = []
        self._undo = self.path.with_name(self.path.name + ".undo")
        # Where our tail starts and what comes before it, or None if the file has another layout.
        self._end: tuple[int, bytes] | None = None

    def locked(self) -> AbstractContextManager[None]:
        """Shut out other processes."""
        return locked(self.path, self.path.with_name(self.path.name + ".lock"))

    def read(self) -> None:
        """Catch up with the file."""
        if not self.path.exists():
            self._end = None  # The next append writes everything that we know again.
            return
        if self._undo.exists():
            self._recover()
        if not self._read_additions():
            self._read_whole()

    def append(self, events: Sequence[Event]) -> None:
        """Put events on disk, all or none."""
        if self._end is None:
            content = _HEAD + _encode([*self.events, *events]) + _TAIL
            replace_file(self.path, content)
            self.events, self._end = [*self.events, *events], _end_of(content)
            return
        (offset, before), added = self._end, b",\n" + _encode(events) + _TAIL
        replace_file(self._undo, json.dumps([offset, _digest(before)]).encode())
        try:
            self._write_at(offset, added)
        except BaseException:
            self._write_at(offset, _TAIL)  # These bytes were there before, so they fit.
            self._undo.unlink()
            raise
        self._undo.unlink()
        self._read_additions()

    def _write_at(self, offset: int, content: bytes) -> None:
        with self.path.open("r+b", buffering=0) as file:
            file.seek(offset)
            while content:
                content = content[file.write(content) :]
            file.truncate()
            sync(file.fileno())

    def _recover(self) -> None:
        content = self.path.read_bytes()
        try:
            json.loads(content)
        except ValueError:
            with suppress(ValueError, TypeError):
                offset, digest = json.loads(self._undo.read_bytes())
                if _digest(content[max(offset - _FINGERPRINT, 0) : offset]) == digest:
                    self._write_at(offset, _TAIL)
                    self._undo.unlink()
        else:
            self._undo.unlink()
        sync_folder(self.path.parent)

    def _read_additions(self) -> bool:
        if self._end is None:
            return False
        offset, before = self._end
        with self.path.open("rb") as file:
            file.seek(offset - len(before))
            rest = file.read()
        if not rest.startswith(before) or not rest.endswith(_TAIL):
            return False
        try:
            added = json.loads(b"[0" + rest[len(before) : -len(_TAIL)] + b"]")[1:]
        except ValueError:
            return False
        end = offset - len(before) + len(rest) - len(_TAIL), _end_of(rest)[1]
        # Without the position, an interruption here leads to a whole read and not to doubles.
        self._end = None
        self.events.extend(added)
        self._end = end
        return True

    def _read_whole(self) -> None:
        content = self.path.read_bytes()
        events = self._parse(content)
        if events[: len(self.events)] != self.events:
            raise InputError(
                f"{self.path} was replaced or edited while this study had it open, and is left "
                "as it is. Open it again. The runs known here are in `study.to_dataframe()`."
            )
        ours = content.startswith(_HEAD) and content.endswith(_TAIL)
        self.events, self._end = events, _end_of(content) if ours else None

    def _parse(self, content: bytes) -> list[Event]:
        try:
            document = json.loads(content)
        except (ValueError, RecursionError) as error:
            raise self.damaged(f"it is not valid JSON ({error})") from None
        if not isinstance(document, dict) or document.get("format") != FORMAT:
            raise InputError(
                f"{self.path} is not a study file, and is left as it is. Use another path."
            )
        version, events = document.get("version"), document.get("events")
        if isinstance(version, int) and version > VERSION:
            raise InputError(
                f"{self.path} has format {version}, which is newer than the format {VERSION} that "
                "this release reads. It is left as it is. Upgrade botorch-ptr."
            )
        if version != VERSION or not isinstance(events, list) or not events:
            raise self.damaged("it lacks its version or its events")
        return events

    def damaged(self, cause: str) -> InputError:
        """The error for a file that we cannot trust."""
        return InputError(
            f"{self.path} is damaged: {cause}. It is left as it is. Restore it from a backup, or "
            "repair it in a text editor; each event is on a line of its own."
        )


def _encode(events: Sequence[Event]) -> bytes:
    lines = (json.dumps(event, ensure_ascii=False, allow_nan=False) for event in events)
    return ",\n".join(lines).encode(errors="backslashreplace")


def _end_of(content: bytes) -> tuple[int, bytes]:
    offset = len(content) - len(_TAIL)
    return offset, content[max(offset - _FINGERPRINT, 0) : offset]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
