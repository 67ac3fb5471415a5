"""A runs file as a study's storage. People may edit it between any two steps."""

import os
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from filelock import FileLock

from botorch_ptr.errors import InputError
from botorch_ptr.files import replace_file
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial
from botorch_ptr.sheets.sheet import Cell, read_bytes
from botorch_ptr.sheets.table import Table
from botorch_ptr.storage.base import Storage
from botorch_ptr.storage.rows import ERROR, OPTIONAL_COLUMNS, RowReader, cells_of

_RETRY_SECONDS, _MAX_NOTE = 1.0, 4000
_UNPRINTABLE = re.compile(r"[\x00-\x08\x0e-\x1f\x7f]")


class RunsFile(Storage):
    """Trials are the rows in order.

    Args:
        sheet: The workbook's sheet, and `decimal` the decimal mark, if the file leaves them open.
        waiting: Called with the reason while the file cannot be written. Without it, that raises.
    """

    def __init__(
        self,
        path: Path,
        question: Question,
        sheet: str | None = None,
        decimal: str | None = None,
        waiting: Callable[[str], None] | None = None,
    ) -> None:
        super().__init__()
        self.path, self._question, self._waiting = path, question, waiting
        self._sheet, self._decimal = sheet, decimal
        self._content: bytes | None = None
        self._positions: list[int] = []
        self._has_written = False

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        with nullcontext() if self._waiting is None else self._file_lock():
            self._patiently(self._refresh, "")
            yield

    def record(self, trials: Sequence[Trial]) -> None:
        before = [
            self.trials[trial.id] if trial.id < len(self.trials) else None for trial in trials
        ]
        with ExitStack() as stack:
            if self._waiting is None:
                stack.enter_context(self._file_lock())
            write = partial(self._try_to_write, list(zip(before, trials, strict=True)))
            while not self._patiently(write, f" It has yet to record {list(trials)}"):
                pass

    def _patiently(self, attempt: Callable[[], Any], at_stake: str) -> Any:
        """While runs are under way, a locked or half-edited file must not cost their results."""
        while True:
            try:
                return attempt()
            except (OSError, InputError) as error:
                if self._waiting is None or not self._has_written:
                    raise
                self._waiting(f"{error} The run waits for that.{at_stake}")
                time.sleep(_RETRY_SECONDS)

    def require_writable(self) -> None:
        """Refuse a file that a spreadsheet program has open: its next save would undo ours."""
        name = self.path.name
        for owner in (f"~${name}", f"~${name[2:]}", f".~lock.{name}#"):
            if (marker := self.path.with_name(owner)).exists():
                raise PermissionError(
                    f"{self.path} is open in a spreadsheet program. "
                    f"Close it there, or delete {marker}."
                )
        if self.path.exists() and not os.access(self.path, os.W_OK):
            raise PermissionError(f"{self.path} is read-only. Allow writing to it.")

    def _try_to_write(self, changes: Sequence[tuple[Trial | None, Trial]]) -> bool:
        self.require_writable()
        self._refresh()
        decimal = self._reader.style.decimal or self._table.sheet.usual_decimal
        content = self._table.edited([self._edit(*change) for change in changes], decimal)
        parsed = self._parse(content)  # Never write what could not be read again.
        if self._read() != self._content:
            return False
        replace_file(self.path.resolve(), content)
        self._take(content, *parsed)
        self._has_written = True
        return True

    def _edit(self, old: Trial | None, new: Trial) -> tuple[int | None, dict[str, Cell]]:
        """The row that `old` has now, or None to add one, and the cells that differ."""
        question, table = self._question, self._table
        same = [
            t
            for t in self.trials
            if old and (t.parameters, t.status) == (old.parameters, old.status)
        ]
        current = min(same, key=lambda trial: trial.id != new.id, default=None)
        cells = cells_of(new, question)
        known = {} if current is None else cells_of(current, question)
        for name in [ERROR, *(name for name in new.outcomes if name not in question.outcomes)]:
            value = cells.pop(name)
            if isinstance(value, str):
                value = table.sheet.can_hold(
                    " ".join(_UNPRINTABLE.sub("", value).split())[:_MAX_NOTE]
                )
            # A simulator's extra `t` must not become a second column for the variable `T`.
            cells[name if name == ERROR or table.name_of(name) is None else f"reported {name}"] = (
                value
            )
        implied = {"status": "pending" if new.runner is None else None, "purpose": "search"}
        edits = {}
        for name, value in cells.items():
            needed = name in table.columns or value not in (None, implied.get(name))
            if (table.is_new and name not in OPTIONAL_COLUMNS) or (
                needed and value != known.get(name)
            ):
                edits[name] = value
        return None if current is None else self._positions[current.id], edits

    def _file_lock(self) -> FileLock:
        return FileLock(self.path.resolve().with_name(f".{self.path.name}.lock"))

    def _read(self) -> bytes:
        with suppress(FileNotFoundError):
            return read_bytes(self.path)
        return b""

    def _refresh(self) -> None:
        if (content := self._read()) != self._content:
            self._take(content, *self._parse(content))

    def _parse(self, content: bytes) -> tuple[Table, RowReader, dict[int, Trial]]:
        question = self._question
        required = [*question.variables, *question.outcomes]
        table = Table(self.path, content, required, OPTIONAL_COLUMNS, self._sheet)
        table.warn_of_shifted_rows()
        reader = RowReader(table, question, self._decimal)
        records = [(at, cells) for at, cells in table.records() if cells.keys() & set(required)]
        trials = {at: reader.trial(number, at, cells) for number, (at, cells) in enumerate(records)}
        return table, reader, trials

    def _take(
        self, content: bytes, table: Table, reader: RowReader, trials: dict[int, Trial]
    ) -> None:
        self._content, self._table, self._reader = content, table, reader
        self._positions, self.trials = list(trials), list(trials.values())
