"""The one loop: keep the workers busy, and record each run as it ends."""

import traceback
from collections.abc import Callable
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeAlias

from botorch_ptr.errors import InputError, SimulationError
from botorch_ptr.execution.workers import Workers
from botorch_ptr.problem.trials import Trial
from botorch_ptr.variables import Value

Simulator: TypeAlias = Callable[[dict[str, Value]], Any]

# The loop gives up after this many crashes in a row, before and after its first success.
_PATIENCE_AT_FIRST, _PATIENCE = 8, 20
_RESIZE_SECONDS = 5.0
_MAX_ERROR_LENGTH = 4000


@dataclass
class Loop:
    """Runs trials until `next_trial` has no more.

    Attributes:
        next_trial: Starts a trial, or returns None if none is needed now.
        complete: Records a result, and returns the finished trial. May raise `InputError`.
        fail: Records a crash and its cause.
        report: Called after each recorded run.
    """

    simulate: Simulator
    next_trial: Callable[[], Trial | None]
    complete: Callable[[Trial, Any], Trial]
    fail: Callable[[Trial, str], Trial]
    report: Callable[[], None]
    _running: dict[Future[Any], Trial] = field(default_factory=dict)
    _crashes: int = 0
    _successes: int = 0
    _cause: tuple[Trial, BaseException | None] | None = None

    def run(self, workers: Workers) -> None:
        try:
            while self._refill(workers):
                wait(self._running, _RESIZE_SECONDS, FIRST_COMPLETED)
                self._collect()
        finally:
            for future, trial in self._running.items():
                # After an interruption these stay pending, unless they still get to finish.
                future.cancel()
                future.add_done_callback(partial(self._keep_late_result, trial))
        if self._cause is not None and (self._given_up or self._crashes > 1 > self._successes):
            trial, error = self._cause
            raise SimulationError(
                f"The last {self._crashes} runs failed, so the study stopped. Fix the cause and "
                f"call it again. Trial {trial.id}, at {trial.parameters}: {trial.error}"
            ) from error

    @property
    def _given_up(self) -> bool:
        return self._crashes >= (_PATIENCE if self._successes else _PATIENCE_AT_FIRST)

    def _refill(self, workers: Workers) -> bool:
        size = workers.size()
        while len(self._running) < size and not self._given_up:
            if (trial := self.next_trial()) is None:
                break
            try:
                future = workers.executor.submit(self.simulate, dict(trial.parameters))
            except RuntimeError as error:
                raise SimulationError(
                    f"The executor takes no more runs ({error}). Trial {trial.id} stays pending. "
                    "Call this again with a new executor."
                ) from error
            self._running[future] = trial
            self._collect()
        return bool(self._running)

    def _collect(self) -> None:
        for future in [future for future in self._running if future.done()]:
            self._record(self._running[future], future)
            del self._running[future]
            self.report()

    def _record(self, trial: Trial, future: Future[Any]) -> None:
        error = CancelledError() if future.cancelled() else future.exception()
        if isinstance(error, KeyboardInterrupt):
            raise error
        if error is not None:
            cause = "".join(traceback.format_exception_only(error)).strip()
            stderr = getattr(error, "stderr", None) or ""
            stderr = stderr.decode(errors="replace") if isinstance(stderr, bytes) else str(stderr)
            trial = self.fail(trial, f"{cause}\n{stderr[-_MAX_ERROR_LENGTH:]}".strip())
        else:
            try:
                trial = self.complete(trial, future.result())
            except InputError as refusal:
                result = repr(future.result())[:_MAX_ERROR_LENGTH]
                trial, error = self.fail(trial, f"{refusal} The run returned {result}"), refusal
        if trial.status == "completed":
            self._crashes, self._successes = 0, self._successes + 1
        else:
            self._crashes, self._cause = self._crashes + 1, (trial, error)

    def _keep_late_result(self, trial: Trial, future: Future[Any]) -> None:
        if not future.cancelled() and future.exception() is None:
            with suppress(InputError, OSError):
                self.complete(trial, future.result())
