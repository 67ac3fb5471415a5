"""The trials that count toward one budget, which several processes may work on."""

import random
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeAlias

from botorch_ptr.errors import InputError, warn
from botorch_ptr.execution import leases
from botorch_ptr.execution.leases import Holder, Lease
from botorch_ptr.execution.loop import Loop, Simulator
from botorch_ptr.execution.progress import Gauge, Progress
from botorch_ptr.execution.workers import Workers
from botorch_ptr.problem.trials import Trial
from botorch_ptr.study.trials import Recorder

HasRoom: TypeAlias = Callable[[Sequence[Trial]], bool]
# Records at most one trial with the given mark, if the budget still has room by then.
NewTrials: TypeAlias = Callable[[str, HasRoom], list[Trial]]


class Batch:
    """A loop's work: first the trials of calls that have died, any `retried`, and then new ones.

    Args:
        resumes: Whether to run the trials of calls that have died. If not, they fail.
    """

    def __init__(
        self,
        recorder: Recorder,
        counts: Callable[[Trial], bool],
        budget: float,
        new: NewTrials,
        retried: Sequence[Trial] = (),
        resumes: bool = True,
    ) -> None:
        # Runs that always crash must not stop every call before it reaches the others.
        self._retried, self._resumes = random.Random().sample(retried, len(retried)), resumes
        self._recorder, self._storage = recorder, recorder.storage
        self._counts, self._budget, self._new = counts, budget, new
        self.keep_result, self.keep_crash = recorder.keep_result, recorder.keep_crash
        self._lease, self._silent, self._polls = Lease(self._storage.folder), False, 0
        self.leave_running, self._ending = self._lease.runs.append, list[int]()
        self._progress = Progress(Gauge(0, self._finished), str, shown=False)

    def run(
        self,
        simulate: Simulator,
        workers: Workers,
        headline: Callable[[], str] | None,
        gauge: Gauge | None = None,
    ) -> None:
        if not callable(simulate):
            raise InputError(f"simulate must be a function of a dict of values, not {simulate!r}.")
        self._recorder.trials()  # A file that cannot be read is refused before anything starts.
        self._progress = Progress(
            gauge or Gauge(self._budget, self._finished), headline or str, bool(headline)
        )
        with self._progress, self._lease:
            try:
                Loop(simulate, self, workers).run()
            except InputError:
                with suppress(InputError):  # A mended formula will look for the last result.
                    self._recorder.trials()
                raise

    def store(self) -> None:
        self._recorder.merge()
        self.report()

    def report(self) -> None:
        self._progress.update()

    def next_trial(self) -> Trial | None:
        with self._storage.transaction():
            if (adopted := self._adopt() or self._retry()) is not None:
                return adopted
        while self._has_room(self._storage.trials):
            self._storage.require_writable()  # Before the work of choosing.
            if not (new := self._new(self._lease.new_mark(), self._has_room)):
                break
            if new[0].status == "pending":
                return new[0]
        return None

    def may_have_more(self) -> bool:
        self._polls += self._silent
        if self._silent and self._polls == round(2 * leases.RENEW_SECONDS) + 1:
            warn(
                "Another machine has runs under way, but gives no sign of life. If that lasts for "
                f"{leases.EXPIRE_SECONDS:g} seconds, they are run here."
            )
        return self._silent or bool(self._ending)

    def _adopt(self) -> Trial | None:
        def marked() -> list[Trial]:
            pending = [t for t in self._storage.trials if t.status == "pending" and t.runner]
            return list(filter(self._counts, pending))

        holders = {trial.runner: self._lease.holder_of(str(trial.runner)) for trial in marked()}
        self._silent = Holder.SILENT in holders.values()
        ending = [trial.id for trial in marked() if holders[trial.runner] is Holder.ENDING]
        if ending and not self._ending:
            warn(
                f"The trials {ending} of an interrupted call are still running, and this one "
                "waits for them. To give one up, interrupt, and call study.fail with its id."
            )
        self._ending = ending
        if Holder.GONE not in holders.values():
            return None
        self._recorder.merge()  # Only now, since a holder may have saved a result as it went.
        for trial in marked():
            if holders.get(trial.runner) is not Holder.GONE:
                continue
            if self._resumes:
                self._storage.record([adopted := replace(trial, runner=self._lease.new_mark())])
                return adopted
            error = "It did not end, and a repeat would be another draw."
            self._storage.record(
                [replace(trial, status="failed", error=error, runner=trial.run_id)]
            )
        return None

    def _retry(self) -> Trial | None:
        """One at a time, so that those that are not reached keep their errors."""
        while self._retried:
            found, again = self._storage.find(before := self._retried[0]), None
            if found is not None and (found.status, found.runner) == (before.status, before.runner):
                blank: Any = {"status": "pending", "outcomes": {}, "error": None}
                again = replace(found, runner=self._lease.new_mark(), **blank)
                self._storage.record([again])
            del self._retried[0]
            if again is not None:
                return again
        return None

    def _has_room(self, trials: Sequence[Trial]) -> bool:
        return len(trials) < self._budget or sum(map(self._counts, trials)) < self._budget

    def _finished(self) -> int:
        return sum(
            trial.status != "pending" for trial in filter(self._counts, self._storage.trials)
        )
