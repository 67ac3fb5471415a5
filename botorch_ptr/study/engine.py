"""A study's trials and models: what `Study` does behind its arguments and its tables."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch

from botorch_ptr.errors import (
    DetectionWarning,
    InputError,
    NothingLeftError,
    StudyWarning,
    nearest_hint,
    warn,
)
from botorch_ptr.execution import leases
from botorch_ptr.execution.loop import Loop, Simulator
from botorch_ptr.execution.progress import Progress
from botorch_ptr.execution.workers import Workers
from botorch_ptr.kinds import CONTINUOUS
from botorch_ptr.models.detection import describe_detection
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial, decoded, is_missing
from botorch_ptr.storage.base import Storage
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.diagnostics import contradictions, find_doubts
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.planner import least_values, propose, start_size
from botorch_ptr.study.precision import Stopper
from botorch_ptr.study.settings import Settings
from botorch_ptr.study.trials import Recorder
from botorch_ptr.study.verification import counts_toward, latest_verification, random_trial
from botorch_ptr.variables import Value

# Verification runs all lie at one design, so more of them would slow the model and teach it little.
_MODELLED_VERIFICATIONS = 50
_PATIENCE = 6


class Engine:
    """Starts and runs trials, and keeps the fit of the completed ones."""

    def __init__(
        self, question: Question, settings: Settings, storage: Storage, device: torch.device
    ) -> None:
        self.question, self.settings = question, settings
        self.storage, self.device = storage, device
        if settings.model is not None and (question.declared.kinds or question.declared.scatter):
            raise InputError(
                "kinds and scatter need the default model. Leave model out, or pass them to "
                "fit_model in your own function."
            )
        self.recorder = Recorder(question, storage)
        self._latest: Answers | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    def decoded_trials(self) -> list[Trial]:
        """The trials as the model sees them."""
        return [decoded(trial, self.question) for trial in self.recorder.trials()]

    def answers(self) -> Answers:
        """The reports of the completed trials."""
        done = list(filter(self._says_something, self.decoded_trials()))
        left_out = {
            t.id for t in [t for t in done if t.purpose == "verify"][_MODELLED_VERIFICATIONS:]
        }
        done = [trial for trial in done if trial.id not in left_out]
        if self._latest is None or self._latest.fit.trials != done:
            factory, earlier = self.settings.factory, getattr(self._latest, "fit", None)
            self._latest = Answers(
                Fit(self.question, done, factory, self.device, self.settings.seed, earlier)
            )
        return self._latest

    def checked_answers(self) -> Answers:
        """The same, after refusing too few runs and warning of any doubts."""
        answers, least = self.answers(), least_values(self.question, self.settings)
        for name in self.question.outcomes:
            if (count := answers.fit.count(name)) < least:
                broken = int(answers.fit.broken[name].sum())
                advice = f"It broke in {broken}, so check the ranges." if broken > least else ""
                raise InputError(
                    f"There are too few runs for an answer: {name!r} has a number in {count}, and "
                    f"needs at least {least}. {advice or 'Make more runs first.'}"
                )
        for name, kind in answers.fit.kinds.items():
            if kind != CONTINUOUS and name not in self.question.declared.kinds:
                warn(describe_detection(repr(name), kind, "kinds"), DetectionWarning)
        for doubt in self.doubts():
            warnings.warn(doubt, StudyWarning, stacklevel=3)
        return answers

    def doubts(self) -> list[str]:
        """The reasons to doubt the current answer."""
        answers, trials = self.answers(), self.recorder.trials()
        if answers.doubts is None:
            answers.doubts = find_doubts(answers, start_size(self.question, self.settings))
        return [
            *answers.doubts,
            *contradictions(answers, latest_verification(self.question, trials)),
        ]

    def start(self, n: int, today: Mapping[str, Value], runner: str | None) -> list[Trial]:
        """Choose and record `n` trials, or as many as are left."""
        with self.storage.transaction():
            fit, trials, new = self.answers().fit, self.decoded_trials(), list[Trial]()
            try:
                for number in range(len(trials), len(trials) + n):
                    parameters = propose(fit, trials + new, self.settings, today)
                    new.append(Trial(number, parameters, runner=runner))
            except NothingLeftError:
                if not new:
                    raise
            self.storage.record(new)
            return new

    def search(
        self,
        simulate: Simulator,
        budget: int,
        stopper: Stopper | None,
        workers: Workers,
        shown: bool,
    ) -> None:
        """Run until there are `budget` search trials, or the stopper is content."""

        earlier = len(self.recorder.trials())

        def new_trial(mark: str) -> Trial | None:
            if len(self.storage.trials) == earlier + _PATIENCE + workers.size():
                self._require_every_outcome()
            if (
                stopper is not None
                and self._has_answer()
                and stopper.is_reached(self.answers(), self.doubts)
            ):
                return None
            try:
                return self.start(1, {}, mark)[0]
            except NothingLeftError as reason:
                warnings.warn(str(reason), StudyWarning, stacklevel=8)
                return None

        def headline() -> str:
            return f"best {self.answers().recommend()}" if self._has_answer() else ""

        batch = _Batch(self.recorder, lambda trial: trial.purpose == "search", budget, new_trial)
        batch.run(simulate, workers, headline if shown else None)

    def verify(
        self, simulate: Simulator, n: int, label: dict[str, Any], workers: Workers, shown: bool
    ) -> None:
        """Run until there are `n` verification trials with this label."""

        def new_trial(mark: str) -> Trial:
            trial = random_trial(
                self.question, label, len(self.storage.trials), self.settings.seed, mark
            )
            self.storage.record([trial])
            return trial

        batch = _Batch(self.recorder, lambda trial: counts_toward(trial, label), n, new_trial)
        batch.run(simulate, workers, str if shown else None)

    def _says_something(self, trial: Trial) -> bool:
        # A trial that lacked an earlier question's outcomes may have this one's.
        wanted = (trial.outcomes.get(name) for name in self.question.outcomes)
        return trial.status == "completed" or not all(map(is_missing, wanted))

    def _require_every_outcome(self) -> None:
        fit = self.answers().fit
        reported = {n for t in fit.trials for n, v in t.outcomes.items() if not is_missing(v)}
        for name in self.question.outcomes if len(fit.trials) >= _PATIENCE else ():
            if name not in reported and not fit.broken[name].any():
                hint = nearest_hint(name, [*reported, *self.question.designs.variables])
                raise InputError(f"None of {len(fit.trials)} runs has reported {name!r}. {hint}")

    def _has_answer(self) -> bool:
        fewest = min(map(self.answers().fit.count, self.question.outcomes))
        return fewest >= start_size(self.question, self.settings)


class _Batch:
    """The trials that count toward one budget."""

    def __init__(
        self,
        recorder: Recorder,
        counts: Callable[[Trial], bool],
        budget: int,
        new_trial: Callable[[str], Trial | None],
    ) -> None:
        self._recorder, self._counts = recorder, counts
        self._budget, self._new_trial = budget, new_trial

    def run(
        self, simulate: Simulator, workers: Workers, headline: Callable[[], str] | None
    ) -> None:
        if not callable(simulate):
            raise InputError(f"simulate must be a function of a dict of values, not {simulate!r}.")

        def finished() -> int:
            return sum(trial.status != "pending" for trial in self._trials())

        recorder = self._recorder
        bar = Progress(self._budget, finished, headline or str, bool(headline))
        with leases.running() as mark, bar:
            Loop(
                simulate,
                lambda: self._next(mark),
                recorder.keep_result,
                recorder.keep_crash,
                bar.update,
            ).run(workers)

    def _trials(self) -> Sequence[Trial]:
        return list(filter(self._counts, self._recorder.trials()))

    def _next(self, mark: str) -> Trial | None:
        with self._recorder.storage.transaction():
            for trial in self._trials():
                if trial.status == "pending" and trial.runner and not leases.is_alive(trial.runner):
                    self._recorder.storage.record([adopted := replace(trial, runner=mark)])
                    return adopted
            while len(self._trials()) < self._budget:
                if (new := self._new_trial(mark)) is None or new.status == "pending":
                    return new
            return None
