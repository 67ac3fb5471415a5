"""The study: a question, its trials, and what they say."""

import copy
import math
import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
import torch

from botorch_ptr.checks import as_count, as_device, as_number, as_probability
from botorch_ptr.errors import InputError, StudyWarning, about, warn
from botorch_ptr.execution.loop import Simulator
from botorch_ptr.execution.workers import open_workers
from botorch_ptr.goals import FindDesignSpace, Goal, MaximizeProbability, MinimizeCost, Requirement
from botorch_ptr.kinds import Kind
from botorch_ptr.optim.wishes import read_wishes
from botorch_ptr.policies.answers import AcceptableRanges
from botorch_ptr.problem.arguments import (
    read_conditions,
    read_question,
    redeclare,
    revise,
)
from botorch_ptr.problem.decoding import carried_over
from botorch_ptr.problem.description import describe, parse
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import (
    Trial,
    read_design_table,
    read_values,
    warn_of_other_units,
)
from botorch_ptr.sign_off import warn_if_empty
from botorch_ptr.storage.base import Storage
from botorch_ptr.storage.json_file import JsonFile
from botorch_ptr.study import review
from botorch_ptr.study.answers import Answer, describe_design
from botorch_ptr.study.diagnostics import leave_one_out
from botorch_ptr.study.engine import Engine
from botorch_ptr.study.evidence import is_refuted
from botorch_ptr.study.fit import ModelFactory
from botorch_ptr.study.precision import Precision, Stopper
from botorch_ptr.study.random_runs import Series, design_under_way, require_method
from botorch_ptr.study.search import Search
from botorch_ptr.study.settings import Settings, require_same_variables, setup_event, stored_setup
from botorch_ptr.study.strategies import Strategy
from botorch_ptr.study.trials import to_dataframe
from botorch_ptr.study.verification import Verification, default_runs, summarize
from botorch_ptr.tuning import ANSWERING, VERIFYING
from botorch_ptr.variables import Columns, Fidelity, Value, to_columns


class Study:
    """Finds reliable designs in few runs. Its only changing state is its trials.

    Args:
        design: What you choose, by name: a `(lower, upper)` tuple, a `Range`, or a list.
        environment: What varies in use, by name: a scipy distribution, a uniform range, a list of
            equally likely values, or a dict of values and weights. Or a DataFrame of conditions.
        specs: `Above`, `Below` or `Between` for each outcome, by name. All must hold.
        goal: `MaximizeProbability()`, the default, `FindDesignSpace`, `FindAcceptableRanges` or
            `MinimizeCost`.
        path: A JSON file that keeps every run. If it exists, it is resumed.
        seed: Fixes all suggestions. By default the file's, or 0.
        constraints: On the design, such as `"a + b == 10"` or `"a * b <= 300"`.
        limits: The range or the list that experiments must stay within, for parts of w and for
            the built values of design variables with a tolerance.
        observed: The names of the parts of w that experiments can record, but not set.
        tolerances: For design variables, the distribution of δ in x + δ, or `Relative(...)`.
        rho: Answer for the worst p(w) within this L1 distance of the given one.
        noise: The standard deviation of measurement noise, or one for each outcome by name.
            0 means deterministic. By default it is inferred.
        initial: The number of space-filling runs. By default 2 × variables + 1, from 6 to 10.
        strategy: A `Strategy`, to choose runs in another way.
        model: A function from `train_X` and one outcome's `train_Y` to a fitted BoTorch model.
        device: Where to compute, such as "cuda".
        kinds: `Clipped`, `Count`, `Binary` or `Continuous`, by outcome. By default it is detected.
        scatter: The outcomes whose repeats really differ, which then counts toward failure.
        codes: By outcome, the numbers that mean "broken", "failed" (a crash) or "missing".
        derived: Formulas of outcomes and variables, or functions of a dict of those, by name.
            Specs, the cost and constraints may use them. They also reduce curves to numbers.
        depends: By outcome, the only variables on which it depends.
        fidelity: By name, a `Fidelity` with the simulator's versions and their costs. Runs may use
            any of them, and answers are about the last.
        run_cost: An outcome or a formula that says what a run costs. A fidelity's costs are then
            only a first guess.
        units: For the report and the plots, by the name of a variable, an outcome or "cost".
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
        tolerances: Mapping[str, Any] | None = None,
        rho: float = 0.0,
        noise: float | Mapping[str, float | None] | None = None,
        initial: int | None = None,
        strategy: Strategy | str | None = None,
        model: ModelFactory | None = None,
        device: torch.device | str | None = None,
        kinds: Mapping[str, Kind | None] | None = None,
        scatter: Sequence[str] = (),
        codes: Mapping[str, Mapping[float, str]] | None = None,
        derived: Mapping[str, str | Callable[[Any], Any]] | None = None,
        depends: Mapping[str, Sequence[str]] | None = None,
        fidelity: Mapping[str, Fidelity] | None = None,
        run_cost: str | None = None,
        units: Mapping[str, str] | None = None,
    ) -> None:
        question = read_question(
            design,
            read_conditions(environment, limits, observed, tolerances, rho, fidelity),
            specs,
            MaximizeProbability() if goal is None else goal,
            {"constraints": constraints, "noise": noise, "derived": derived, "depends": depends}
            | {"kinds": kinds, "scatter": scatter, "codes": codes, "run_cost": run_cost}
            | {"units": units},
        )
        # Going through the stored form makes a resumed study the same as an unbroken one.
        question = replace(parse(describe(question)), goal=question.goal, derived=question.derived)
        settings = Settings(seed or 0, initial, strategy, model)
        storage, device = Storage() if path is None else JsonFile(path), as_device(device)
        if isinstance(storage, JsonFile):
            with storage.transaction():
                if (stored := stored_setup(storage)) is not None:
                    require_same_variables(stored[0], question, path)
                    settings = replace(settings, seed=stored[1].seed) if seed is None else settings
                storage.record_setup(setup_event(question, settings))
        self._engine = Engine(question, settings, storage, device)

    @classmethod
    def load(
        cls,
        path: str | os.PathLike[str],
        *,
        cost: Callable[[dict[str, Any]], float] | None = None,
        strategy: Strategy | str | None = None,
        model: ModelFactory | None = None,
        device: torch.device | str | None = None,
        derived: Mapping[str, str | Callable[[Any], Any]] | None = None,
    ) -> Self:
        """Open a saved study with its latest question. Functions must be passed again."""
        file = JsonFile(path)
        if not file.log.path.exists():
            raise InputError(
                f"There is no study at {file.log.path}. Start one with Study(path=...)."
            )
        with file.transaction():
            stored = stored_setup(file)
        assert stored is not None
        question, settings = stored
        if derived is not None:
            question = revise(question, {}, None, None, None, derived)
        if cost is not None:
            if not isinstance(question.goal, MinimizeCost):
                raise InputError("This study's goal has no cost. Leave cost= out.")
            question = replace(question, goal=replace(question.goal, cost=cost))
        settings = replace(
            settings, strategy=strategy or settings.strategy, model=model or settings.model
        )
        return cls.from_parts(question, settings, file, as_device(device))

    @classmethod
    def from_parts(
        cls, question: Question, settings: Settings, ledger: Storage, device: torch.device
    ) -> Self:
        """For this package's front ends, which keep the trials elsewhere."""
        study = cls.__new__(cls)
        study._engine = Engine(question, settings, ledger, device)
        return study

    @property
    def question(self) -> Question:
        """The checked design, environment, specs and goal."""
        return self._engine.question

    @property
    def settings(self) -> Settings:
        return self._engine.settings

    @property
    def device(self) -> torch.device:
        return self._engine.device

    @property
    def trials(self) -> list[Trial]:
        """A copy of every trial, in the order of their ids."""
        return copy.deepcopy(self._engine.recorder.trials())

    @property
    def spent(self) -> float:
        """What the search has cost, with the expected costs of trials that report none."""
        return self._engine.spent(self._engine.recorder.trials())

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each trial: id, status, purpose, parameters, outcomes, derived, any error."""
        try:
            trials = self._engine.recorder.trials()
        except (InputError, OSError) as error:
            # The way to rescue the runs must not depend on the file.
            warnings.warn(f"These are the runs in memory. {error}", StudyWarning, stacklevel=2)
            trials = self._engine.storage.trials
        return to_dataframe(self.question, trials)

    def ask(self, n: int = 1, *, conditions: Mapping[str, Value] | None = None) -> list[Trial]:
        """Hand out `n` trials to run, or as many as there are experiments left.

        Args:
            conditions: Today's values of observed variables. Those left out stay open. A
                fidelity may be fixed here too.
        """
        variables = self.question.conditions.variables
        with about("conditions"):
            today = read_values({} if conditions is None else conditions, variables)
        return copy.deepcopy(self._engine.start(as_count("n", n), today))

    def tell(
        self, trial: Trial | int, outcomes: Any, parameters: Mapping[str, Any] | None = None
    ) -> Trial:
        """Record a trial's outcomes, by name. They are on disk when this returns.

        Args:
            outcomes: Numbers, curves, `BROKEN`, or None for what was not measured.
            parameters: The real settings, where they differ from those asked for or were open.
        """
        return self._engine.recorder.tell(trial, outcomes, parameters)

    def fail(self, trial: Trial | int, error: Any = None) -> Trial:
        """Record that a trial's job crashed. That says nothing about the design."""
        return self._engine.recorder.fail(trial, None if error is None else str(error))

    def add(self, parameters: Mapping[str, Any], outcomes: Any) -> Trial:
        """Record a run that was made elsewhere."""
        return self._engine.recorder.add(parameters, outcomes)

    def optimize(
        self,
        simulate: Simulator,
        budget: int | None = None,
        *,
        spend: float | None = None,
        executor: Any = None,
        workers: int | None = None,
        precision: float | None = None,
        relative_precision: float | None = None,
        progress: bool = True,
    ) -> None:
        """Run trials until the study has `budget` of them, earlier and failed ones included.

        Args:
            simulate: Maps a dict of parameters to a dict of outcomes. An exception fails the trial.
            spend: The most that all those trials may cost. It stops before a run that is expected
                to exceed that. Give this, `budget`, or both.
            executor: A `concurrent.futures` executor or a Dask client.
            workers: How many runs to keep under way. Without an executor they use threads.
            precision: Stop early once `study.precision().value` is at most this.
            relative_precision: Stop early once half the recommended design's interval is at most
                this share of its failure probability, and there is no warning about it.
            progress: Show a bar with the answer so far.
        """
        if budget is None and spend is None:
            raise InputError(
                "Say when to stop. Give budget, a number of runs, or spend, their cost."
            )
        most_runs = math.inf if budget is None else as_count("budget", budget, minimum=0)
        spend = math.inf if spend is None else as_number("spend", spend, minimum=0)
        given = {"precision": precision, "relative_precision": relative_precision}
        absolute, relative = (None if v is None else as_probability(n, v) for n, v in given.items())
        maps = isinstance(self.question.goal, FindDesignSpace) and self.question.designs.variables
        if maps and relative and not absolute:
            raise InputError(
                "relative_precision is about one design, and says nothing of a design space. Give "
                "precision too, or instead."
            )
        stopper = Stopper(absolute, relative) if absolute or relative else None
        with open_workers(executor, workers) as pool:
            self._engine.search(simulate, most_runs, spend, stopper, pool, progress)

    def verify(
        self,
        simulate: Simulator,
        n: int | None = None,
        *,
        design: Mapping[str, Any] | None = None,
        alpha: float | None = None,
        level: float = 0.95,
        method: str = "random",
        retry: bool = False,
        executor: Any = None,
        workers: int | None = None,
        progress: bool = True,
    ) -> Verification:
        """Run one design under random conditions, for an interval that owes nothing to the model.

        Args:
            n: The number of such runs, earlier ones included. By default, as many as confirm the
                claim if none of them fails, or 300 by importance sampling.
            design: By default the one that is being verified, or else the recommended one.
            alpha: The claim. By default the goal's.
            method: "random" draws from p(w). "importance" draws where the model expects failures,
                and weighs the runs. It suits rare failures, but checks only the modes that the
                model knows.
            retry: First repeat the runs that have no result, under the conditions that they had.
        """
        question, level, claims = self.question, as_probability("level", level), self._claims(alpha)
        require_method(method, question)
        if n is None:
            n = VERIFYING.runs if method == "importance" else default_runs(question, claims, level)
        n = as_count("n", n, minimum=0)
        started = design_under_way(question, self._engine.recorder.trials())
        chosen = started if design is None and started is not None else self._design(design)
        if broken := question.broken_constraints(chosen):
            warn(f"This design breaks the constraint {broken[0]}, which its runs do not check.")
        stated = None if alpha is None else claims[0][1]
        series = Series.start(question, chosen, method, self._engine.recorder.trials(), stated)
        with open_workers(executor, workers) as pool:
            self._engine.verify(simulate, n, series, pool, progress, retry)
        return summarize(question, series, self._engine.recorder.trials(), claims, level)

    def recommend(self, level: float = 0.95) -> Answer:
        """The most reliable design, or the cheapest whose interval at `level` lies above α.

        At the default level it stays the same while it is verified, unless that refutes it or the
        search goes on.
        """
        answers = self._engine.checked_answers()
        answer = answers.recommend(as_probability("level", level))
        if answer.meets_alpha and is_refuted(answer.design, self._engine.verifications()):
            warn("Verification has refuted this design. Add search runs, or verify another one.")
            return replace(answer, meets_alpha=False)
        if answer.cost is not None and not answer.meets_alpha:
            warn(
                "The design that is being verified is not known to meet alpha. Add search runs, "
                "after which another may be recommended."
                if answer.design == answers.held
                else "No design is known to meet alpha. This is the nearest. Add runs, lower "
                "alpha, or widen the ranges."
            )
        return answer

    def predict(self, designs: Any, level: float = 0.95) -> pd.DataFrame:
        """Add `probability`, `lower` and `upper` to a DataFrame or a list of dicts of designs.

        With several specs, each one's own probability is in `probability_<name>`. If the goal has
        an α, `verdict` is "pass", "fail" or "undecided".
        """
        level, columns = as_probability("level", level), read_design_table(designs, self.question)
        table = self._table(columns, level, self.question.requirements)
        if not isinstance(designs, pd.DataFrame):
            return table
        # With no design variables, every row is the one design.
        return (table if columns else table.iloc[[0] * len(designs)]).set_index(designs.index)

    def design_space(
        self, alpha: float | None = None, n: int = ANSWERING.design_space, level: float = 0.95
    ) -> pd.DataFrame:
        """Like `predict`, with verdicts, for all designs if they can be listed or else `n`."""
        if not (claims := self._claims(alpha)):
            raise InputError("The goal has no level. Pass one, as in design_space(alpha=0.9).")
        designs = self.question.designs
        table = designs.listed or designs.sample(as_count("n", n), self.settings.seed)
        return self._table(table, as_probability("level", level), claims)

    def acceptable_ranges(
        self,
        alpha: float | None = None,
        fixed: Mapping[str, Value] | None = None,
        least_widths: Mapping[str, float] | None = None,
        around: Mapping[str, Value] | None = None,
        level: float = 0.95,
    ) -> AcceptableRanges:
        """The largest box of settings in which every design meets α and the constraints.

        It warns, and the result is false, if there is none or verification refutes a design in it.

        Args:
            alpha: By default the goal's.
            fixed: Settings that are held at one value.
            least_widths: The least widths of some ranges, in their own units.
            around: A design, or a part of one, that the box must contain.
            level: The probability that the whole box is reliable at once.
        """
        if not self.question.designs.variables:
            raise InputError("There are no settings to give ranges for. Name a design variable.")
        if not (claims := self._claims(alpha)):
            raise InputError("The goal has no level. Pass one, as in acceptable_ranges(alpha=0.9).")
        wishes = read_wishes(self.question.designs.variables, fixed, least_widths, around)
        level, answers = as_probability("level", level), self._engine.checked_answers()
        found = answers.policy.ranges(answers.by_output(claims), wishes, level)
        if inside := list(filter(found.holds, self._engine.refuted(claims))):
            warn(
                f"The model's box contains {describe_design(inside[0])}, which verification has "
                "refuted. Add runs near that design, or narrow the search with fixed."
            )
            return AcceptableRanges({}, 0.0, level)
        return warn_if_empty(found, wishes)

    def cost_curve(
        self, alphas: Sequence[float] | None = None, level: float = 0.95
    ) -> pd.DataFrame:
        """The cheapest design for each α, by default for a few around the goal's."""
        answers = self._engine.checked_answers()
        level = as_probability("level", level)
        return answers.cost_curve(alphas, level, self._engine.refuted)

    def failure_drivers(self, design: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """Rank the parts of w by how they make a design fail, by default the recommended one.

        `importance` is the total variation distance between a variable's distribution and its
        distribution among the failures. `at_failure` has the likeliest failing conditions.
        """
        chosen = self._design(design)
        fit = self._engine.checked_answers().fit
        return review.failure_drivers(fit, to_columns([chosen], list(chosen)))

    def failure_modes(self, design: Mapping[str, Any] | None = None) -> pd.DataFrame:
        """The separate ways in which a design fails, such as when hot and when cold.

        Each row has a `spec` and the `probability` of missing it in that way. `conditions` is a
        dict of the variables that mark the mode, at their medians in it, and `typical` has their
        medians in use. A category is the one that the mode favors most, and `shares` says how much
        of the mode it holds. Failures that are spread too thinly share a row without conditions.
        """
        chosen = self._design(design)
        answers = self._engine.checked_answers()
        return review.failure_modes(answers, to_columns([chosen], list(chosen)))

    def sample_outcomes(
        self, design: Mapping[str, Any] | None = None, n: int = 4096
    ) -> pd.DataFrame:
        """`n` equally likely predictions of each spec's quantity in use, if the part is intact.

        They vary with the conditions, with any scatter, and with the model's doubt.
        """
        chosen, fit = self._design(design), self._engine.checked_answers().fit
        return review.sample_outcomes(fit, to_columns([chosen], list(chosen)), as_count("n", n))

    def variable_importance(self) -> pd.DataFrame:
        """Which variables each outcome behind a spec depends on, over all designs and p(w).

        `share` is a total Sobol index on the model's warped scale, as far as the runs have shown
        it, and `at_most` adds the model's doubt. The `verdict` is "matters", "negligible" (under
        1%) or "undecided". The share of a condition or a tolerance is of the variance at a fixed
        design. If parts broke, the rows of "broken" say what that depends on.
        """
        return self._engine.enough_answers().variable_importance()

    def precision(self, level: float = 0.95) -> Precision:
        """How far the answer may still be from the truth. Print it for a sentence."""
        return self._engine.checked_answers().policy.precision(as_probability("level", level))

    def diagnostics(self) -> pd.DataFrame:
        """Each run's outcomes as the default model predicts them from all other runs.

        `low` and `high` are a 95% interval, `z` is the standardized error, and `chance_of_verdict`
        is the probability that was given to the pass or the failure that occurred.
        """
        return leave_one_out(self._engine.checked_answers().fit)

    def what_if(
        self,
        *,
        specs: Mapping[str, Any] | None = None,
        environment: Any = None,
        goal: Goal | None = None,
        rho: float | None = None,
        kinds: Mapping[str, Kind | None] | None = None,
        scatter: Sequence[str] | None = None,
        codes: Mapping[str, Mapping[float, str] | None] | None = None,
        derived: Mapping[str, str | Callable[[Any], Any] | None] | None = None,
        depends: Mapping[str, Sequence[str] | None] | None = None,
    ) -> Self:
        """Ask another question of the same runs, in a copy that has no file.

        Parts of the environment, and the entries of the other dicts, are replaced by name. An entry
        of None is dropped.
        """
        question = revise(self.question, specs or {}, environment, goal, rho, derived)
        question = redeclare(question, kinds, scatter, codes, depends)
        require_same_variables(self.question, question, "this study")
        trials = self._engine.recorder.trials()
        storage = Storage([carried_over(trial, self.question, question) for trial in trials])
        return self.from_parts(question, self.settings, storage, self.device)

    def search_state(self) -> Search:
        """The fitted model, the environment and the runs as tensors, as a strategy sees them."""
        unfinished = [
            trial for trial in self._engine.decoded_trials() if trial.status != "completed"
        ]
        return Search(self._engine.answers().fit, unfinished, {}, self.settings.seed)

    def _table(self, designs: Columns, level: float, claims: Sequence[Requirement]) -> pd.DataFrame:
        """The model's table, in which fresh runs have the last word on a verdict."""
        table = self._engine.checked_answers().table(designs, level, claims)
        for design in self._engine.refuted(claims):
            is_there = (table[list(design)] == list(design.values())).all(axis=1)
            table.loc[is_there, "verdict"] = "fail"
        return table

    def _claims(self, alpha: float | None) -> list[Requirement]:
        if alpha is None:
            return self.question.requirements
        return [(list(self.question.specs), as_probability("alpha", alpha))]

    def _design(self, design: Mapping[str, Any] | None) -> dict[str, Value]:
        variables = self.question.designs.variables
        if design is None and variables:
            return self.recommend().design
        with about("design"):
            values = read_values({} if design is None else design, variables, variables)
        warn_of_other_units(self.question, values)
        return values
