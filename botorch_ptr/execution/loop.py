"""The one loop: keep the workers busy, and put each result on disk as its run ends."""

import queue
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from contextlib import suppress
from functools import partial
from typing import Any, Protocol, TypeAlias

from botorch_ptr.errors import FileInUseError, SimulationError, warn
from botorch_ptr.execution.workers import Workers
from botorch_ptr.problem.trials import Trial
from botorch_ptr.variables import Value

Simulator: TypeAlias = Callable[[dict[str, Value]], Any]

# The loop gives up after this many crashes in a row, before and after its first success.
_PATIENCE_AT_FIRST, _PATIENCE = 8, 20
# How long it waits for a person to close or mend the file, once no run is under way.
WAIT_SECONDS = 3600.0
_POLL_SECONDS = 1.0
_MAX_ERROR_LENGTH = 4000


class Work(Protocol):
    """The trials that a loop runs."""

    def next_trial(self) -> Trial | None:
        """Start a trial, or return None if none is needed now."""

    def may_have_more(self) -> bool:
        """Whether `next_trial` is worth asking again, although no run is under way."""

    def keep_result(self, trial: Trial, result: Any) -> Trial:
        """Save a result without waiting, from any thread, and return the finished trial."""

    def keep_crash(self, trial: Trial, error: str) -> Trial:
        """The same for a crash and its cause."""

    def leave_running(self, ended: threading.Event) -> None:
        """Learn of a run that outlasts the loop. It is kept before `ended` is set."""

    def store(self) -> None:
        """Move what was kept into the storage, as starting a trial does too."""

    def report(self) -> None:
        """Show the progress."""


class Loop:
    """Runs trials until its work has no more."""

    def __init__(self, simulate: Simulator, work: Work, workers: Workers) -> None:
        self._simulate, self._work, self._workers = simulate, work, workers
        self._running: dict[Future[Any], Trial] = {}
        self._ended: queue.SimpleQueue[tuple[Future[Any], Trial | None]] = queue.SimpleQueue()
        self._crashes = self._successes = 0
        self._cause: tuple[Trial, BaseException | None] | None = None
        self._blocked_since: float | None = None

    def run(self) -> None:
        try:
            while self._step():
                self._workers.watch(len(self._running))
                self._collect(_POLL_SECONDS)
        except BrokenExecutor as error:
            raise SimulationError(
                f"The executor takes no more runs: {str(error).rstrip('.')}. Finished runs are "
                "saved, and the others stay pending. Call this again with a new executor."
            ) from error
        finally:
            self._abandon()
        if self._cause is not None and (self._given_up or self._crashes > 1 > self._successes):
            trial, cause = self._cause
            raise SimulationError(
                f"The last {self._crashes} runs failed, so the study stopped. Fix the cause and "
                f"call it again. Trial {trial.id}, at {trial.parameters}: {trial.error}"
            ) from cause

    @property
    def _given_up(self) -> bool:
        return self._crashes >= (_PATIENCE if self._successes else _PATIENCE_AT_FIRST)

    def _step(self) -> bool:
        """Start more runs, and store those that have ended. Returns whether to go on waiting."""
        try:
            while len(self._running) < self._workers.size() and not self._given_up:
                if (trial := self._work.next_trial()) is None:
                    break
                self._start(trial)
                self._collect(0)
                self._work.report()
            self._work.store()
        except OSError as error:
            self._wait_for_the_file(error)
            return True
        self._blocked_since = None
        return bool(self._running) or (not self._given_up and self._work.may_have_more())

    def _wait_for_the_file(self, error: OSError) -> None:
        """Trouble with the file must not cost the runs under way."""
        first, now = self._blocked_since is None, time.monotonic()
        if self._blocked_since is None or self._running:
            self._blocked_since = now
        patience = WAIT_SECONDS if isinstance(error, FileInUseError) else 0
        if not self._running and now - self._blocked_since >= patience:
            raise error
        if first:
            more = f", and then for {patience / 60:g} minutes" if patience else ""
            warn(f"{error} Finished runs are kept. This waits while any are under way{more}.")

    def _start(self, trial: Trial) -> None:
        try:
            future = self._workers.executor.submit(self._simulate, dict(trial.parameters))
        except RuntimeError as error:
            raise BrokenExecutor(str(error)) from error
        self._running[future] = trial
        # The thread that ends a run saves it, while this one may be fitting or waiting.
        future.add_done_callback(partial(self._keep, trial))

    def _keep(self, trial: Trial, future: Future[Any]) -> None:
        finished = None
        try:
            finished = (
                self._work.keep_result(trial, future.result()) if _succeeded(future) else None
            )
        finally:
            self._ended.put((future, finished))

    def _collect(self, seconds: float) -> None:
        """Count the runs that have ended, after waiting a while for the first."""
        with suppress(queue.Empty):
            while True:
                future, finished = self._ended.get(timeout=seconds)
                self._count(future, finished)
                del self._running[future]
                seconds = 0

    def _count(self, future: Future[Any], finished: Trial | None) -> None:
        trial, error = self._running[future], _error_of(future)
        if isinstance(error, KeyboardInterrupt):
            raise error
        if error is None:  # If saving it went wrong, that is raised here.
            finished = finished or self._work.keep_result(trial, future.result())
        elif self._workers.lost(error):
            warn(
                f"Trial {trial.id} lost its worker, and stays pending until the next call. If the "
                f"run itself ends its worker, give it up with study.fail({trial.id})."
            )
            finished = Trial(trial.id, trial.parameters, error=_describe(error))
        else:
            finished = self._work.keep_crash(trial, _describe(error))
        if finished.status == "completed":
            self._crashes, self._successes = 0, self._successes + 1
        else:
            self._crashes, self._cause = self._crashes + 1, (finished, error)

    def _abandon(self) -> None:
        """After an interruption, runs stay pending unless they have finished or still get to."""
        for future, trial in self._running.items():
            if future.cancel():
                continue
            if not future.done():
                self._work.leave_running(ended := threading.Event())
                future.add_done_callback(partial(_announce, ended))
            if future.done() and _succeeded(future):
                self._work.keep_result(trial, future.result())


def _announce(ended: threading.Event, _: Future[Any]) -> None:
    ended.set()


def _error_of(future: Future[Any]) -> BaseException | None:
    return CancelledError() if future.cancelled() else future.exception()


def _succeeded(future: Future[Any]) -> bool:
    return _error_of(future) is None


def _describe(error: BaseException) -> str:
    cause = "".join(traceback.format_exception_only(error)).strip()
    stderr = getattr(error, "stderr", None) or ""
    stderr = stderr.decode(errors="replace") if isinstance(stderr, bytes) else str(stderr)
    return f"{cause}\n{stderr[-_MAX_ERROR_LENGTH:]}".strip()
