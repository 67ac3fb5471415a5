"""A runs file as a study's storage. People may edit it between any two steps."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from botorch_ptr.errors import FileInUseError, InputError, warn
from botorch_ptr.files import canonical, replace_file
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial
from botorch_ptr.sheets.lines import Line
from botorch_ptr.sheets.sheet import Cell, Options, read_bytes
from botorch_ptr.sheets.summaries import shows
from botorch_ptr.sheets.table import Table
from botorch_ptr.storage.attachments import attach, extra_cells, one_line
from botorch_ptr.storage.base import Storage, work_folder
from botorch_ptr.storage.inbox import Inbox
from botorch_ptr.storage.locks import locked
from botorch_ptr.storage.rows import ERROR, OPTIONAL_COLUMNS, RowReader, cells_of, schema_of

# Excel and LibreOffice put such a file beside one that they have open.
_OWNER = re.compile(r"~\$(.+)|\.~lock\.(.+)#")
_WORKBOOK_SUFFIXES = (".xls", ".xlsm", ".xlsb", ".xltx", ".xltm", ".fods")
# A row that has lost its marker is recognized by values that agree to this share of their range.
_SAME_RUN = 1e-3


class _State(NamedTuple):
    content: bytes
    table: Table
    trials: list[Trial]


class RunsFile(Storage):
    """Trials are the rows in order. The marker of a run finds its row again."""

    def __init__(self, path: Path, question: Question, options: Options) -> None:
        self.path, self._file = path, canonical(path)
        super().__init__(folder=(folder := work_folder(self._file)))
        self.inbox = Inbox(folder, archive=folder / "merged")
        self._question, self._schema, self._options = question, schema_of(question), options
        spans = {name: upper - lower for name, (lower, upper) in question.extents.items()}
        self._ranges = question.spreads | spans
        # A pipe can be read once, and has no folder for a lock.
        self._piped = read_bytes(path) if path.is_fifo() or path.is_char_device() else None
        self._state: _State | None = None
        self._stamp: tuple[int, ...] | None = None
        self._has_written, self._said = False, set[str]()

    @contextmanager
    def _up_to_date(self) -> Iterator[None]:
        lock = self._file.with_name(f".{self._file.name}.lock")
        with locked(self._file, lock) if self._piped is None else nullcontext():
            self._refresh()
            yield

    def find(self, trial: Trial) -> Trial | None:
        """Rows may have been sorted, rounded, copied or removed since the trial was read."""
        marked = [row for row in self.trials if trial.runner and row.runner == trial.runner]
        same = [row for row in marked if self._agree(row, trial, rounded=True)]
        same = same or [
            row for row in self.trials if row.status == trial.status and self._agree(row, trial)
        ]

        def distance(row: Trial) -> tuple[bool, ...]:
            is_others = row.runner not in (None, trial.runner)
            return (
                row.status != trial.status,
                is_others,
                row.parameters != trial.parameters,
                row.id != trial.id,
            )

        return min(same, key=distance, default=None)

    def record(self, trials: Sequence[Trial]) -> None:
        before = [self.trials[t.id] if t.id < len(self.trials) else None for t in trials]
        with self.transaction(), self._patiently():
            while trials and not self._try_to_write(list(zip(before, trials, strict=True))):
                self._stamp = None
                self._refresh()

    def require_writable(self) -> None:
        """Refuse a file that a spreadsheet program has open: its next save would undo ours."""
        if self._piped is not None:
            raise InputError(f"{self.path} is a pipe, which cannot be added to. Give a file.")
        if (marker := next(self._owner_files(), None)) is not None:
            raise FileInUseError(
                f"{self.path} is open in a spreadsheet program. Close it there, or delete {marker}."
            )
        if self._file.exists() and not os.access(self._file, os.W_OK):
            raise FileInUseError(f"{self.path} is read-only. Allow writing to it.")

    def _owner_files(self) -> Iterator[Path]:
        for path in dict.fromkeys([self.path.absolute(), self._file]):
            for entry in os.listdir(path.parent):
                if entry.startswith(("~$", ".~lock.")) and (found := _OWNER.fullmatch(entry)):
                    name = found[1] or found[2]
                    if (
                        name in (path.name, path.name[2:])
                        or canonical(path.with_name(name)) == self._file
                    ):
                        yield path.with_name(entry)

    @contextmanager
    def _patiently(self) -> Iterator[None]:
        """Once runs are under way, a half-typed row is something to wait for."""
        try:
            yield
        except (InputError, PermissionError) as error:
            if not self._has_written or isinstance(error, FileInUseError):
                raise
            raise FileInUseError(f"{str(error).rstrip('.')}.") from None

    def _try_to_write(self, changes: Sequence[tuple[Trial | None, Trial]]) -> bool:
        self.require_writable()
        assert self._state is not None
        old, positions = self._state, list(self._state.table.records)
        rows = [before and self.find(before) for before, _ in changes]
        edits = [
            self._edit(old.table, row, new) for row, (_, new) in zip(rows, changes, strict=True)
        ]
        places = [None if row is None else positions[row.id] for row in rows]
        # Never write what could not be read again.
        new = self._parse(old.table.edited(list(zip(places, edits, strict=True))))
        if len(new.trials) != len(old.trials) + places.count(None):
            raise InputError(
                f"{self.path}: with a new row, some rows would be read in another way. Remove any "
                "notes and summary rows below the runs."
            )
        if not replace_file(self._file, new.content, lambda: self._read() == old.content):
            return False
        if not old.content and self.path.suffix.lower() in _WORKBOOK_SUFFIXES:
            warn(f"{self.path} holds CSV text, whatever its name says. For a workbook, use .xlsx.")
        self._state, self._stamp, self.trials, self._has_written = new, None, new.trials, True
        return True

    def _edit(self, table: Table, row: Trial | None, new: Trial) -> dict[str, Cell]:
        """The cells in which a trial differs from its row."""
        question = self._question
        cells, known = cells_of(new, question), {} if row is None else cells_of(row, question)
        cells[ERROR] = new.error and one_line(new.error, table)
        extras = {n: value for n, value in new.outcomes.items() if n not in question.reported}
        cells |= extra_cells(extras, table, self._file)
        implied = {"status": "pending" if new.runner is None else None, "purpose": "search"}
        edits = {}
        for name, value in cells.items():
            needed = name in table.columns or value not in (None, implied.get(name))
            # A simulator's outcome replaces any formula or word that waits in its cell.
            is_claimed = new.runner is not None and name in question.reported
            is_titled = table.is_new and name not in OPTIONAL_COLUMNS
            if is_claimed or is_titled or (needed and value != known.get(name)):
                is_curve = name in question.reported and isinstance(
                    new.outcomes.get(name), list | dict
                )
                edits[name] = attach(str(value), ".json", table, self._file) if is_curve else value
        return edits

    def _read(self) -> bytes:
        with suppress(FileNotFoundError):
            return read_bytes(self._file) if self._piped is None else self._piped
        return b""

    def _stamp_now(self) -> tuple[int, ...]:
        if self._piped is not None:
            return ()
        # Opening a file makes NFS fetch its attributes afresh.
        with suppress(OSError), self._file.open("rb") as file:
            status = os.fstat(file.fileno())
            return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
        return ()

    def _refresh(self) -> None:
        with self._patiently():
            # An edit that leaves the stamp as it was is noticed before the next write.
            if (stamp := self._stamp_now()) == self._stamp and self._state is not None:
                return
            content = self._read()
            if self._state is not None and content == self._state.content:
                self._stamp = stamp
                return
            if self._state is None and not content:
                self.inbox.set_aside(self.path)
            self._state, self._stamp = self._parse(content), stamp
        table, before, self.trials = self._state.table, self.trials, self._state.trials
        for notice in [*table.notices, *filter(None, [table.doubt])]:
            # Rows move as runs are added, which is no news.
            if (gist := re.sub(r"\d+", "", notice)) not in self._said:
                self._said.add(gist)
                warn(f"{self.path}: {notice}")
        self._guard_results(before)

    def _guard_results(self, before: Sequence[Trial]) -> None:
        stored = {trial.runner for trial in self.trials}
        pending = {trial.run_id for trial in self.trials if trial.status == "pending"}
        # A row that is pending again shows that an older copy was saved over newer results.
        if reverted := self.inbox.archived(pending - stored):
            lost = [r for r in self.inbox.archived_since(min(reverted)) if r.run_id not in stored]
            for result in lost:
                self.inbox.put(result)
            warn(f"An older copy was saved over {self.path}. {len(lost)} result(s) are put back.")
        elif gone := self.inbox.archived({trial.runner for trial in before} - stored):
            warn(
                f"The rows or markers of {len(gone)} finished run(s) have left {self.path}. If "
                f"that was a slip, see {gone[0]}.json and others in {self.inbox.archive}."
            )

    def _parse(self, content: bytes) -> _State:
        earlier = self._state
        table = Table(self.path, content, self._schema, self._options, earlier and earlier.table)
        reader, known = RowReader(table, self._question), dict[Line, Trial]()
        if earlier is not None and earlier.table.style == table.style:
            known = dict(zip(earlier.table.records.values(), earlier.trials, strict=True))
        trials = []
        for number, (at, line) in enumerate(table.records.items()):
            trial = known.get(line) or reader.trial(number, at, line.cells)
            trials.append(trial if trial.id == number else replace(trial, id=number))
        return _State(content, table, trials)

    def _agree(self, row: Trial, asked: Trial, rounded: bool = False) -> bool:
        """Whether a row has the values that were asked for, or any `rounded` form of them."""
        for name, value in asked.parameters.items():
            if (cell := row.parameters.get(name)) == value:
                continue
            if not isinstance(cell, int | float) or not isinstance(value, int | float):
                return False
            is_rounded = rounded and (shows(cell, value) or cell == float(f"{value:.3g}"))
            scale = min(abs(value), self._ranges.get(name, math.inf))
            if not is_rounded and abs(cell - value) > _SAME_RUN * scale:
                return False
        return True
