"""Finished runs on their way into a storage. Putting one here takes no lock."""

import json
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from botorch_ptr.errors import warn
from botorch_ptr.files import replace_file, sync_folder
from botorch_ptr.problem.trials import Trial
from botorch_ptr.storage.records import read_trial, trial_event


class Result(NamedTuple):
    """A trial as it was started, and as it ended."""

    started: Trial
    finished: Trial

    @property
    def run_id(self) -> str:
        return str(self.finished.runner)


class Inbox:
    """Results in memory, and in a file each if there is a `folder`.

    Args:
        archive: A folder that keeps merged results, for a storage that people may overwrite.
    """

    def __init__(self, folder: Path | None = None, archive: Path | None = None) -> None:
        self.folder, self.archive = folder, archive
        self._results: dict[str, Result] = {}

    def put(self, result: Result) -> None:
        """Putting one twice does no harm."""
        self._results[result.run_id] = result
        if self.folder is None:
            return
        content = json.dumps(list(map(trial_event, result)), allow_nan=False).encode()
        # If the disk is full, the storage will say so, and the result is still in memory.
        with suppress(OSError):
            self.folder.mkdir(exist_ok=True)
            sync_folder(self.folder.parent)
            replace_file(self.folder / f"{result.run_id}.json", content)
            self._results.pop(result.run_id, None)  # Another thread may have merged it meanwhile.

    def waiting(self) -> list[Result]:
        """Those of all processes, in the order in which they were started."""
        results = {**self._results, **{result.run_id: result for result in _read(self._files())}}
        return sorted(results.values(), key=lambda result: result.started.id)

    def remove(self, results: Iterable[Result]) -> None:
        """Call this once they are stored."""
        for result in results:
            self._results.pop(result.run_id, None)
            if self.folder is None or not (file := self.folder / f"{result.run_id}.json").exists():
                continue
            if self.archive is not None:
                self.archive.mkdir(exist_ok=True)
                os.replace(file, self.archive / file.name)
            else:
                file.unlink()

    def set_aside(self, path: Path) -> None:
        """Keep the results of an earlier file at `path` out of a new one."""
        if self.folder is None or not (files := self._files()):
            return
        (aside := self.folder / "earlier").mkdir(exist_ok=True)
        for file in files:
            os.replace(file, aside / file.name)
        warn(
            f"{path} is new, but {len(files)} finished run(s) waited for an earlier file of that "
            f"name. They are now in {aside}. To use them, move them up into {self.folder.name}."
        )

    def archived(self, run_ids: Iterable[str | None]) -> list[str]:
        """Those of some runs whose results were merged."""
        names = (name for name in run_ids if name and name.isalnum())
        return [name for name in names if self.archive and (self.archive / f"{name}.json").exists()]

    def archived_since(self, run_id: str) -> list[Result]:
        """The merged results of a run, and of all that started later."""
        assert self.archive is not None
        return _read(file for file in self.archive.glob("*.json") if file.stem >= run_id)

    def _files(self) -> list[Path]:
        return [] if self.folder is None else list(self.folder.glob("[!.]*.json"))


def _read(files: Iterable[Path]) -> list[Result]:
    results = []
    for file in files:
        try:
            results.append(Result(*map(read_trial, json.loads(file.read_bytes()))))
        except FileNotFoundError:  # Another process has merged it.
            continue
        except (ValueError, TypeError):
            warn(
                f"{file} should hold a finished run, but is damaged. Enter it, and delete the file."
            )
    return results
