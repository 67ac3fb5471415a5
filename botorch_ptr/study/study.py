"""The study: a question, its trials, and what they say."""

import copy
import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import torch

from botorch_ptr.checks import as_count, as_device, as_probability
from botorch_ptr.errors import InputError, NothingLeftError, StudyWarning
from botorch_ptr.problem.description import describe, parse
from botorch_ptr.problem.goals import FindDesignSpace, Goal, MaximizeProbability
from botorch_ptr.problem.question import (
    Question,
    about,
    read_conditions,
    read_designs,
    read_noise,
    read_specs,
    revise,
)
from botorch_ptr.problem.variables import Value, to_columns
from botorch_ptr.study import runners
from botorch_ptr.study.answers import Answer, Answers
from botorch_ptr.study.book import Book, to_dataframe
from botorch_ptr.study.diagnostics import leave_one_out
from botorch_ptr.study.doubts import find_doubts
from botorch_ptr.study.fit import Fit, ModelFactory
from botorch_ptr.study.journal import Journal
from botorch_ptr.study.ledger import Ledger
from botorch_ptr.study.loop import Loop, Simulator
from botorch_ptr.study.planner import least_values, propose, start_size
from botorch_ptr.study.precision import DESIGN_SPACE_SIZE, Precision, Stopper, find_precision
from botorch_ptr.study.progress import Progress
from botorch_ptr.study.reopening import require_same_variables, setup_event, stored_setup
from botorch_ptr.study.search import Search
from botorch_ptr.study.settings import Settings
from botorch_ptr.study.strategies import Strategy
from botorch_ptr.study.trials import Trial, as_dict, read_values
from botorch_ptr.study.workers import open_workers


class Study:
    """Finds reliable designs in few runs. Its only changing state is its trials.

    Args:
        design: What you choose, by name: a `(lower, upper)` tuple, a `Range`, or a list.
        environment: What varies in use, by name: a scipy distribution, a uniform range, a list of
            equally likely values, or a dict of values and weights. Or a DataFrame of conditions.
        specs: `Above`, `Below` or `Between` for each outcome, by name. All must hold.
        goal: `MaximizeProbability()`, the default, or `FindDesignSpace(alpha)`.
        path: A JSON file that keeps every run. If it exists, it is resumed.
        seed: Fixes all suggestions. By default the file's, or 0.
        constraints: Linear constraints on the design, such as `"a + 2 * b <= 10"`.
        limits: The range or the list that experiments must stay within, for parts of w.
        observed: The names of the parts of w that experiments can record, but not set.
        noise: The standard deviation of measurement noise, or one for each outcome by name.
            0 means deterministic. By default it is inferred.
        initial: The number of space-filling runs. By default 2 × variables + 1, and at least 6.
        strategy: A `Strategy`, to choose runs in another way.
        model: A function from `train_X` and one outcome's `train_Y` to a fitted BoTorch model.
        device: Where to compute, such as "cuda".
    """

    def __init__(
        self,
        design: Mapping[str, Any],
        environment: Mapping[Any, Any] | pd.DataFrame,
        specs: Mapping[str, Any],
        goal: Goal | None = None,
        path: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        *,
        constraints: Sequence[str] = (),
        limits: Mapping[str, Any] | None = None,
        observed: Sequence[str] = (),
        noise: float | Mapping[str, float | None] | None = None,
        initial: int | None = None,
        strategy: Strategy | str | None = None,
        model: ModelFactory | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        checked = read_specs(specs)
        question = Question(
            read_designs(design, constraints),
            read_conditions(environment, limits, observed),
            checked,
            MaximizeProbability() if goal is None else goal,
            read_noise(noise, list(checked)),
        )
        # Going through the stored form makes a resumed study the same as an unbroken one.
        question = parse(describe(question))
        settings = Settings(seed or 0, initial, strategy, model)
        ledger, device = Ledger(None if path is None else Journal(path)), as_device(device)
        with ledger.transaction():
            if (stored := stored_setup(ledger)) is not None:
                require_same_variables(stored[0], question, path)
                settings = replace(settings, seed=stored[1].seed) if seed is None else settings
            ledger.record_setup(setup_event(question, settings))
        self._open(question, settings, ledger, device)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        strategy: Strategy | str | None = None,
        model: ModelFactory | None = None,
        device: torch.device | str | None = None,
    ) -> Self:
        """Open a saved study with its latest question. Functions must be passed again."""
        journal = Journal(path)
        if not journal.path.exists():
            raise InputError(
                f"There is no study at {journal.path}. Start one with Study(path=...)."
            )
        ledger = Ledger(journal)
        with ledger.transaction():
            stored = stored_setup(ledger)
        assert stored is not None
        question, settings = stored
        settings = replace(
            settings, strategy=strategy or settings.strategy, model=model or settings.model
        )
        return cls.from_parts(question, settings, ledger, as_device(device))

    @classmethod
    def from_parts(
        cls, question: Question, settings: Settings, ledger: Ledger, device: torch.device
    ) -> Self:
        """For this package's front ends, which keep the trials elsewhere."""
        study = cls.__new__(cls)
        study._open(question, settings, ledger, device)
        return study

    def _open(
        self, question: Question, settings: Settings, ledger: Ledger, device: torch.device
    ) -> None:
        self.question, self.settings, self._ledger = question, settings, ledger
        self._book, self.device = Book(question, ledger), device
        self._latest: Answers | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    @property
    def trials(self) -> list[Trial]:
        """A copy of every trial, in the order of their ids."""
        return copy.deepcopy(self._book.trials())

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each trial: id, status, purpose, parameters, outcomes and any error."""
        try:
            trials = self._book.trials()
        except (InputError, OSError) as error:
            # The way to rescue the runs must not depend on the file.
            warnings.warn(f"These are the runs in memory. {error}", StudyWarning, stacklevel=2)
            trials = self._ledger.trials
        return to_dataframe(self.question, trials)

    def ask(self, n: int = 1, *, conditions: Mapping[str, Value] | None = None) -> list[Trial]:
        """Hand out `n` trials to run, or as many as there are experiments left.

        Args:
            conditions: Today's values of observed variables. Those left out stay open.
        """
        variables = self.question.conditions.variables
        with about("conditions"):
            today = read_values(conditions or {}, variables)
        return copy.deepcopy(self._start(as_count("n", n), today, runner=None))

    def tell(
        self, trial: Trial | int, outcomes: Any, parameters: Mapping[str, Any] | None = None
    ) -> Trial:
        """Record a trial's outcomes, by name. They are on disk when this returns.

        Args:
            outcomes: Numbers, `BROKEN`, or None for what was not measured.
            parameters: The real settings, where they differ from those asked for or were open.
        """
        return self._book.tell(trial, outcomes, parameters)

    def fail(self, trial: Trial | int, error: Any = None) -> Trial:
        """Record that a trial's job crashed. That says nothing about the design."""
        return self._book.fail(trial, None if error is None else str(error))

    def add(self, parameters: Mapping[str, Any], outcomes: Any) -> Trial:
        """Record a run that was made elsewhere."""
        return self._book.add(parameters, outcomes)

    def optimize(
        self,
        simulate: Simulator,
        budget: int,
        *,
        executor: Any = None,
        workers: int | None = None,
        precision: float | None = None,
        progress: bool = True,
    ) -> None:
        """Run trials until the study has `budget` of them, earlier and failed ones included.

        Args:
            simulate: Maps a dict of parameters to a dict of outcomes. An exception fails the trial.
            executor: A `concurrent.futures` executor or a Dask client.
            workers: How many runs to keep under way. Without an executor they use threads.
            precision: Stop early once `study.precision().value` is at most this.
            progress: Show a bar with the answer so far.
        """
        budget = as_count("budget", budget, minimum=0)
        if not callable(simulate):
            raise InputError(
                f"simulate must be a function of a dict of parameters, not {simulate!r}."
            )

        goal = None if precision is None else Stopper(as_probability("precision", precision))

        def searches() -> list[Trial]:
            return [trial for trial in self._book.trials() if trial.purpose == "search"]

        def next_trial() -> Trial | None:
            with self._ledger.transaction():
                if (orphan := self._adopt(searches(), mark)) or len(searches()) >= budget:
                    return orphan
                if goal is not None and self._has_answer() and goal.is_reached(self._answers()):
                    return None
                try:
                    return self._start(1, {}, mark)[0]
                except NothingLeftError as reason:
                    warnings.warn(str(reason), StudyWarning, stacklevel=5)
                    return None

        def finished() -> int:
            return sum(trial.status != "pending" for trial in searches())

        with (
            runners.running() as mark,
            open_workers(executor, workers) as pool,
            Progress(budget, finished, self._headline, progress) as bar,
        ):
            book = self._book
            Loop(simulate, next_trial, book.keep_result, book.keep_crash, bar.update).run(pool)

    def recommend(self, level: float = 0.95) -> Answer:
        """The design that is most likely to meet all specs, with an interval at `level`."""
        level, answers = as_probability("level", level), self._checked_answers()
        return answers.answer(answers.best, level)

    def predict(self, designs: Any, level: float = 0.95) -> pd.DataFrame:
        """Add `probability`, `lower` and `upper` to a DataFrame or a list of dicts of designs.

        With several specs, each one's own probability is in `probability_<name>`. With
        `FindDesignSpace`, `verdict` is "pass", "fail" or "undecided".
        """
        level, variables = as_probability("level", level), self.question.designs.variables
        frame = designs if isinstance(designs, pd.DataFrame) else None
        rows = [designs] if isinstance(designs, Mapping) else designs
        checked = []
        for number, row in enumerate(rows if frame is None else frame.to_dict("records")):
            with about(f"Design {number}"):
                values = as_dict(row, "A design")
                # Other columns, such as those of an earlier prediction, are not in the way.
                known = variables.keys() <= values.keys()
                own = {name: values[name] for name in variables} if known else values
                checked.append(read_values(own, variables, variables))
        alpha = getattr(self.question.goal, "alpha", None)
        table = self._checked_answers().table(to_columns(checked, list(variables)), level, alpha)
        return table if frame is None else table.set_index(frame.index)

    def design_space(
        self, alpha: float | None = None, n: int = DESIGN_SPACE_SIZE, level: float = 0.95
    ) -> pd.DataFrame:
        """Like `predict`, with verdicts, for all designs if they can be listed or else `n`."""
        goal, designs = self.question.goal, self.question.designs
        if alpha is None and not isinstance(goal, FindDesignSpace):
            raise InputError("The goal has no level. Pass one, as in design_space(alpha=0.9).")
        alpha = as_probability("alpha", getattr(goal, "alpha", None) if alpha is None else alpha)
        table = designs.listed or designs.sample(as_count("n", n), self.settings.seed)
        return self._checked_answers().table(table, as_probability("level", level), alpha)

    def precision(self, level: float = 0.95) -> Precision:
        """How far the answer may still be from the truth. Print it for a sentence."""
        return find_precision(self._checked_answers(), as_probability("level", level))

    def diagnostics(self) -> pd.DataFrame:
        """Each run's outcomes as the default model predicts them from all other runs.

        `low` and `high` are a 95% interval, `z` is the standardized error, and `chance_of_verdict`
        is the probability that was given to the pass or the failure that occurred.
        """
        return leave_one_out(self._checked_answers().fit)

    def what_if(
        self,
        *,
        specs: Mapping[str, Any] | None = None,
        environment: Any = None,
        goal: Goal | None = None,
    ) -> Self:
        """Ask another question of the same runs, in a copy that has no file.

        Specs and parts of the environment are replaced by name. A spec of None is dropped.
        """
        question = revise(self.question, specs or {}, environment, goal)
        require_same_variables(self.question, question, "this study")
        ledger = Ledger(None, self._book.trials())
        return self.from_parts(question, self.settings, ledger, self.device)

    def search_state(self) -> Search:
        """The fitted model, the environment and the runs as tensors, as a strategy sees them."""
        unfinished = [trial for trial in self._book.trials() if trial.status != "completed"]
        return Search(self._answers().fit, unfinished, {}, self.settings.seed)

    def _start(self, n: int, today: Mapping[str, Value], runner: str | None) -> list[Trial]:
        with self._ledger.transaction():
            fit, trials, new = self._answers().fit, self._ledger.trials, list[Trial]()
            try:
                for number in range(len(trials), len(trials) + n):
                    parameters = propose(fit, trials + new, self.settings, today)
                    new.append(Trial(number, parameters, runner=runner))
            except NothingLeftError:
                if not new:
                    raise
            self._ledger.record(new)
            return new

    def _adopt(self, trials: Sequence[Trial], mark: str) -> Trial | None:
        """Take over a pending trial whose `optimize` is no longer running."""
        for trial in trials:
            if trial.status == "pending" and trial.runner and not runners.is_alive(trial.runner):
                self._ledger.record([adopted := replace(trial, runner=mark)])
                return adopted
        return None

    def _answers(self) -> Answers:
        done = [trial for trial in self._book.trials() if trial.status == "completed"]
        if self._latest is None or len(self._latest.fit.trials) != len(done):
            settings = self.settings
            earlier = self._latest and self._latest.fit
            fit = Fit(self.question, done, settings.factory, self.device, settings.seed, earlier)
            self._latest = Answers(fit)
        return self._latest

    def _checked_answers(self) -> Answers:
        answers, question = self._answers(), self.question
        least = least_values(question, self.settings)
        for name in question.outcomes:
            if (count := answers.fit.count(name)) < least:
                raise InputError(
                    f"There are too few runs for an answer: {name!r} has a number in {count}, and "
                    f"needs at least {least}. Run more with optimize, or with ask and tell."
                )
        for doubt in find_doubts(answers.fit, start_size(question, self.settings)):
            warnings.warn(doubt, StudyWarning, stacklevel=3)
        return answers

    def _has_answer(self) -> bool:
        fewest = min(map(self._answers().fit.count, self.question.outcomes))
        return fewest >= start_size(self.question, self.settings)

    def _headline(self) -> str:
        if not self._has_answer():
            return ""
        answers = self._answers()
        return f"best {answers.answer(answers.best, 0.95)}"
