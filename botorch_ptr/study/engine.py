"""A study's trials and models: what `Study` does behind its arguments and its tables."""

import math
import threading
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cache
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
from botorch_ptr.execution.loop import Simulator
from botorch_ptr.execution.progress import Gauge
from botorch_ptr.execution.workers import Workers
from botorch_ptr.goals import Requirement
from botorch_ptr.kinds import CONTINUOUS
from botorch_ptr.models.detection import describe_detection
from botorch_ptr.problem.decoding import decoded, require_known_names
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial, is_missing
from botorch_ptr.storage.base import Storage
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.batch import Batch, HasRoom
from botorch_ptr.study.diagnostics import (
    contradictions,
    crashes,
    reasons_to_doubt,
    refusals,
    unusable_results,
)
from botorch_ptr.study.evidence import (
    failure_to_repeat,
    held_design,
    modelled,
    refuted_designs,
    verifications,
)
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.planner import least_runs_to_trust, least_values, propose, start_size
from botorch_ptr.study.precision import Stopper
from botorch_ptr.study.random_runs import Series, repeats_alike
from botorch_ptr.study.run_costs import RunCosts
from botorch_ptr.study.search import Search
from botorch_ptr.study.settings import Settings
from botorch_ptr.study.trials import Recorder
from botorch_ptr.study.verification import Verification
from botorch_ptr.variables import Value

_PATIENCE = 6
# A slow machine must not be kept from choosing by faster ones.
_RETRIES = 2


class Engine:
    """Starts and runs trials, and keeps the fit of the completed ones."""

    def __init__(
        self, question: Question, settings: Settings, storage: Storage, device: torch.device
    ) -> None:
        self.question, self.settings = question, settings
        self.storage, self.device = storage, device
        declared = question.declared
        if settings.model is not None and (declared.kinds or declared.scatter or declared.depends):
            raise InputError(
                "depends, kinds and scatter need the default model. Leave model out, or pass them "
                "to fit_model in your own function."
            )
        self.recorder = Recorder(question, storage)
        self._latest: Answers | None = None
        # Trials that may have been made for another question, and so may lack this one's outcomes.
        self._inherited: set[int] | None = None
        # Reducing a curve may be slow, so each stored trial is kept beside its decoded form.
        self._decoded: dict[int, tuple[Trial, Trial]] = {}
        self._verified: tuple[list[Trial], list[Verification]] = [], []
        # Choosing seeds torch's global generator, so threads take turns. Nothing else waits for it.
        self._choosing = threading.RLock()

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None, "_choosing": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _choosing=threading.RLock(), _decoded={}, _verified=([], []))

    def decoded_trials(self, store: bool = True) -> list[Trial]:
        """The trials as the model sees them."""
        trials, known = self.recorder.trials(store), self._decoded
        if self.question.computed or self.question.run_cost:
            if self._inherited is None:
                self._inherited = {trial.id for trial in trials if trial.status != "pending"}
            recent = [trial for trial in trials if trial.id not in self._inherited]
            require_known_names(self.question, trials, recent, _PATIENCE)
        for trial in trials:
            if trial.id not in known or known[trial.id][0] is not trial:
                known[trial.id] = trial, decoded(trial, self.question)
        return [known[trial.id][1] for trial in trials]

    def verifications(self) -> list[Verification]:
        """The result for each design that was verified."""
        trials = [trial for trial in self.recorder.trials() if trial.verifies]
        if trials != self._verified[0]:
            self._verified = trials, verifications(self.question, trials)
        return self._verified[1]

    def refuted(self, claims: Sequence[Requirement]) -> list[dict[str, Value]]:
        """The designs that fresh runs have shown to miss one of some claims."""
        if claims == self.question.requirements:  # Those results are kept.
            return [own.design for own in self.verifications() if own.refuted]
        return refuted_designs(self.question, self.recorder.trials(), claims)

    def answers(self) -> Answers:
        """The reports of the completed trials."""
        answers = self._answers_of(self.decoded_trials())
        held = held_design(self.question, self.recorder.trials(), self.verifications())
        if held != answers.held:
            answers = self._latest = Answers(answers.fit, held)
        return answers

    def _answers_of(self, trials: Sequence[Trial]) -> Answers:
        done = list(modelled(filter(self._says_something, trials)))
        if self._latest is None or self._latest.fit.trials != done:
            factory, earlier = self.settings.factory, getattr(self._latest, "fit", None)
            self._latest = Answers(
                Fit(self.question, done, factory, self.device, self.settings.seed, earlier)
            )
        return self._latest

    def enough_answers(self) -> Answers:
        """The same, after refusing too few runs."""
        answers, least = self.answers(), least_values(self.question, self.settings)
        if self.question.computed and not all(map(answers.fit.count, self.question.outcomes)):
            require_known_names(self.question, trials := self.recorder.trials(), trials, 1)
        if (fidelity := self.question.conditions.fidelity) and not answers.fit.is_top.any():
            top = {name: own.top for name, own in fidelity.items()}
            raise InputError(
                f"There is no run yet at the top fidelity, {top}, which answers are about. Make "
                f"more runs, or ask for some there with conditions={top}."
            )
        for name in self.question.outcomes:
            if (count := answers.fit.top_count(name)) < least:
                broken = int(answers.fit.broken[name].sum())
                advice = f"It broke in {broken}, so check the ranges." if broken > least else ""
                raise InputError(
                    f"There are too few runs for an answer: {name!r} has a number in {count}"
                    f"{' at the top fidelity' if fidelity else ''}, and "
                    f"needs at least {least}. {advice or 'Make more runs first.'}"
                )
        return answers

    def checked_answers(self) -> Answers:
        """The same, after warning of any doubts too."""
        answers = self.enough_answers()
        for name, kind in answers.fit.kinds.items():
            if kind != CONTINUOUS and name not in self.question.declared.kinds:
                warn(describe_detection(repr(name), kind, "kinds"), DetectionWarning)
        for doubt in self.doubts():
            warnings.warn(doubt, StudyWarning, stacklevel=3)
        return answers

    def doubts(self) -> list[str]:
        """The reasons to doubt the current answer."""
        answers, as_modelled = self.answers(), self.decoded_trials()
        if answers.doubts is None:
            least = least_runs_to_trust(self.question, self.settings)
            answers.doubts = reasons_to_doubt(answers, least)
        return [
            *answers.doubts,
            *refusals(as_modelled),
            *unusable_results(as_modelled),
            *crashes(answers, as_modelled),
            *contradictions(answers, self.verifications()),
        ]

    def start(
        self,
        n: int,
        today: Mapping[str, Value],
        runner: str | None = None,
        has_room: HasRoom = lambda _: True,
        spend: float = math.inf,
    ) -> list[Trial]:
        """Choose and record `n` trials, or as many as are left.

        The storage is free while they are chosen. If others start runs meanwhile, it chooses again.
        """
        with self._choosing:
            retries = _RETRIES
            while True:
                before = self.decoded_trials(store=False)
                chosen = self._choose(n, before, today)
                with self.storage.transaction():
                    if not has_room(now := self.recorder.trials(store=False)):
                        return []
                    new = [Trial(0, run, runner=runner) for run in chosen]
                    if not self._affords(spend, now, new):
                        return []
                    others = [t.parameters for t in now[len(before) :] if t.status == "pending"]
                    if not others or (retries <= 0 and not any(run in others for run in chosen)):
                        return self.recorder.merge(new)
                retries -= 1

    def _affords(self, spend: float, trials: Sequence[Trial], new: Sequence[Trial]) -> bool:
        if spend == math.inf:
            return True
        own = [trial for trial in trials if trial.purpose == "search"]
        costs = RunCosts(self.question, [*own, *new])
        recent = [
            trial for trial in own if trial.outcomes and trial.id not in (self._inherited or ())
        ]
        if costs.are_unknown and len(recent) < _PATIENCE:  # Only a run can show their units.
            return spend > 0 and not any(t.status == "pending" and t.runner for t in own)
        return costs.of_the_trials().sum() <= spend * (1 + 1e-9)

    def spent(self, trials: Sequence[Trial]) -> float:
        """What the search trials have cost, or are expected to."""
        own = [trial for trial in trials if trial.purpose == "search"]
        return float(RunCosts(self.question, own).of_the_trials().sum())

    def _choose(
        self, n: int, trials: Sequence[Trial], today: Mapping[str, Value]
    ) -> list[dict[str, Value]]:
        fit, new = cache(lambda: self._answers_of(trials).fit), list[Trial]()
        searches: dict[int, Search] = {}
        try:
            for number in range(len(trials), len(trials) + n):
                before = [*trials, *new]
                is_free = not today and self.settings.strategy is None
                run = failure_to_repeat(self.question, before) if is_free else None
                run = run or propose(self.question, fit, before, self.settings, today, searches)
                new.append(Trial(number, run))
        except NothingLeftError:
            if not new:
                raise
        return [trial.parameters for trial in new]

    def search(
        self,
        simulate: Simulator,
        budget: float,
        spend: float,
        stopper: Stopper | None,
        workers: Workers,
        shown: bool,
    ) -> None:
        """Run until `budget` search trials or `spend` are used, or the stopper is content."""
        checked_at, stopped = len(self.recorder.trials()) + _PATIENCE, False

        def new_trials(mark: str, has_room: HasRoom) -> list[Trial]:
            nonlocal stopped
            if len(self.storage.trials) == checked_at + workers.size():
                self._require_every_outcome()
            if stopper is not None and self._has_answer():
                stopped = stopper.is_reached(self.answers(), self.doubts)
            try:
                return [] if stopped else self.start(1, {}, mark, has_room, spend)
            except NothingLeftError as reason:
                warn(str(reason))
                stopped = True
                return []

        def headline() -> str:
            return f"best {self.answers().joint_answer()}" if self._has_answer() else ""

        def spent() -> float:
            return self.spent([trial for trial in self.storage.trials if trial.status != "pending"])

        batch = Batch(self.recorder, lambda trial: trial.purpose == "search", budget, new_trials)
        gauge = Gauge(spend, spent, "spent") if budget == math.inf else None
        batch.run(simulate, workers, headline if shown else None, gauge)

    def verify(
        self,
        simulate: Simulator,
        n: int,
        series: Series,
        workers: Workers,
        shown: bool,
        retry: bool = False,
    ) -> None:
        """Run until the series has `n` draws. With `retry`, those that crashed come first."""
        before, resumes = self.recorder.trials(), repeats_alike(self.question)
        if retry and not resumes:
            raise InputError(
                "With observed conditions or scatter, a repeat is another draw, and could hide a "
                "failure. Leave retry out, and ask for more runs."
            )
        crashed = series.to_retry(self.question, before) if retry else []
        n += sum(len(copies) - 1 for copies in series.draws(self.question, before))
        propose = cache(lambda: self.enough_answers().proposal(series.design))
        if n and series.purpose == "importance" and not series.proposal(self.recorder.trials()):
            propose()  # Now, while the storage is free.
        if sum(map(series.holds, self.recorder.trials())) < n and series.design:
            with suppress(InputError):  # Random runs need no model.
                if (answer := self.enough_answers().joint_answer()).design == series.design:
                    lowest, trials = answer.interval.lower, self.recorder.trials()
                    series = series.of_an_answer(self.question, lowest, trials)

        def new_trials(mark: str, has_room: HasRoom) -> list[Trial]:
            if self.question.computed:  # A bad formula must stop these runs too.
                self.decoded_trials(store=False)
            with self.storage.transaction():
                if not has_room(now := self.recorder.trials(store=False)):
                    return []
                trial = series.next_trial(self.question, now, self.settings.seed, mark, propose)
                return self.recorder.merge([trial])

        Batch(self.recorder, series.holds, n, new_trials, crashed, resumes).run(
            simulate, workers, str if shown else None
        )

    def _says_something(self, trial: Trial) -> bool:
        # A trial that lacked an earlier question's outcomes may have this one's.
        wanted = (trial.outcomes.get(name) for name in self.question.outcomes)
        return trial.status == "completed" or not all(map(is_missing, wanted))

    def _require_every_outcome(self) -> None:
        fit, pairs = (
            self.answers().fit,
            zip(self.recorder.trials(), self.decoded_trials(), strict=False),
        )
        done = [own for stored, own in pairs if stored.status == "completed" and own.outcomes]
        reported = {n for t in done for n, v in t.outcomes.items() if not is_missing(v)}
        for name in self.question.outcomes if len(done) >= _PATIENCE else ():
            if name not in reported and not fit.broken[name].any():
                known = [*reported, *self.question.derived.given, *self.question.designs.variables]
                hint = nearest_hint(name, known)
                raise InputError(f"None of {len(done)} runs has reported {name!r}. {hint}")

    def _has_answer(self) -> bool:
        least = start_size(self.question, self.settings)
        if len(self.storage.trials) < least:
            return False
        fit = self.answers().fit
        has_top = min(map(fit.top_count, fit.values)) >= least_values(self.question, self.settings)
        return has_top and min(map(fit.count, fit.values)) >= least
