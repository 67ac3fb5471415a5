"""A simulator that is a command: parameters as JSON on stdin, outcomes as JSON on stdout."""

import json
import os
import re
import shutil
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import IO, Any, Self

import psutil

from botorch_ptr.errors import InputError
from botorch_ptr.execution.output import OutputError, read_result

_SHOWN_BYTES = 1500


class SimulatorError(RuntimeError):
    """One run crashed, ran out of time, or gave no outcomes."""


class CommandSimulator:
    """Runs in `folder`. Leaving its `with` block ends every run under way."""

    def __init__(
        self, command: Sequence[str], folder: Path, timeout: float, outcomes: Sequence[str]
    ) -> None:
        self._folder, self._timeout, self._wanted = folder, timeout, outcomes
        program, *arguments = command
        found = shutil.which(self._folder / program if re.search(r"[/\\]", program) else program)
        if found is None:
            raise InputError(
                f"The simulator {program!r} was not found, or is not executable. Give a program on "
                f"the PATH, or a path from {self._folder} such as ./{program}."
            )
        self._command = [str(found), *arguments]
        self._running: set[subprocess.Popen[bytes]] = set()
        self._lock, self._closed = threading.Lock(), False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
            for process in self._running:
                _end(process)

    def __call__(self, parameters: dict[str, Any]) -> dict[str, Any]:
        # Files, unlike pipes, hold any amount of log and never wait for a stray grandchild.
        with (
            tempfile.TemporaryFile() as stdin,
            tempfile.TemporaryFile() as stdout,
            tempfile.TemporaryFile() as stderr,
        ):
            stdin.write(json.dumps(parameters).encode() + b"\n")
            stdin.seek(0)
            fault = self._run(stdin, stdout, stderr)
            try:
                outcomes = None if fault else read_result(stdout, self._wanted)
            except OutputError as error:
                outcomes, fault = None, f"{error} It printed: {_tail(stdout, _SHOWN_BYTES)!r}."
            if outcomes is None:
                cause = fault or f"It printed no JSON object, but: {_tail(stdout, _SHOWN_BYTES)!r}."
                raise SimulatorError(f"{cause} {_tail(stderr, _SHOWN_BYTES)}".strip())
            return outcomes

    def _run(self, stdin: IO[bytes], stdout: IO[bytes], stderr: IO[bytes]) -> str | None:
        with self._lock:
            if self._closed:
                return "It was interrupted."
            # In a group of its own it misses Ctrl-C, which we would take for a crash. POSIX makes
            # one for a new session, and Windows for the flag.
            process = subprocess.Popen(
                self._command,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                cwd=self._folder,
                start_new_session=True,
                creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
            )
            self._running.add(process)
        # `wait` with a time limit would poll, and notice the end up to 50 ms late.
        timer, start = threading.Timer(self._timeout, _end, [process]), time.monotonic()
        timer.daemon = True
        timer.start()
        try:
            code = process.wait()
            if code and time.monotonic() - start >= self._timeout:
                return f"It ran past the time limit of {self._timeout:g} seconds."
            return f"It ended with exit code {code}." if code else None
        finally:
            timer.cancel()
            with self._lock:
                _end(process)
                self._running.discard(process)


def _tail(file: IO[bytes], size: int) -> str:
    file.seek(max(file.seek(0, 2) - size, 0))
    return file.read().decode(errors="replace")


def _end(process: subprocess.Popen[bytes]) -> None:
    if process.poll() is None:
        with suppress(psutil.Error):
            for child in psutil.Process(process.pid).children(recursive=True):
                with suppress(psutil.Error):
                    child.kill()
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    process.wait()
