"""Models of the completed trials: one for each outcome, and one for where parts break."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np
import psutil
import torch
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.errors import InputError, about
from botorch_ptr.kinds import CONTINUOUS, Kind
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.models.covariance import Inputs
from botorch_ptr.models.detection import detect_kind, suspected_code
from botorch_ptr.models.fitting import FittedOutcome, fit_labels, fit_outcome
from botorch_ptr.models.outcomes import OutcomeModels
from botorch_ptr.models.outliers import Sorted, sort_outcomes
from botorch_ptr.models.powers import Region
from botorch_ptr.models.traits import Traits
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.problem.encoding import Encoding
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.sources import Points
from botorch_ptr.problem.trials import Trial, is_broken
from botorch_ptr.reading.derived import DerivedModel
from botorch_ptr.seeds import derive_seed, seeded
from botorch_ptr.specs import Above, Spec
from botorch_ptr.study.run_costs import spending_of
from botorch_ptr.tuning import FITTING
from botorch_ptr.variables import Value, to_columns

# Maps `n x d` encoded rows and one outcome's `n x 1` values to a fitted BoTorch model.
ModelFactory: TypeAlias = Callable[[Tensor, Tensor], Model]


# Each member of an ensemble keeps a factor and its inverse, for all specs and for its own.
_MATRICES_PER_OUTCOME, _WORKING_MATRICES, _SMALL = 4 * FITTING.members, 8, 10**9


class _Anything(Spec):
    limits = (-math.inf, math.inf)


_ANYTHING = _Anything()


@dataclass(frozen=True)
class Part:
    """How to get one output's models.

    Attributes:
        best: The most probable GP under recent hyperparameters, to search with.
        mode: The same under the hyperparameters of all runs.
        ensemble: The model to report with.
    """

    best: Callable[[], Model]
    mode: Callable[[], Model]
    ensemble: Callable[[], Model]


class Fit:
    """What the completed trials say. Each model is fitted when it is first needed.

    Args:
        earlier: A fit of the same question to fewer trials. It only saves time.

    Attributes:
        runs: Their parameters.
        train_X: The same as `n x d` model inputs.
        values: Each outcome's `n` values, with NaN where it has no finite one.
        broken: For each outcome, the runs that failed its spec without a number.
        left_out: For each outcome, the runs that passed with a value too extreme to model.
        kinds: Each outcome's stated or detected kind.
    """

    def __init__(
        self,
        question: Question,
        trials: Sequence[Trial],
        factory: ModelFactory | None,
        device: torch.device,
        seed: int,
        earlier: "Fit | None" = None,
    ) -> None:
        self.question, self.trials, self.device, self.seed = question, trials, device, seed
        self.runs = to_columns([trial.parameters for trial in trials], list(question.variables))
        self.encoding = Encoding(question, self.runs, device)
        self.tensor, self.features = self.encoding.tensor, self.encoding.features
        self.environment = self.encoding.environment
        self._factory, self._rows = factory, self.encoding.encode(self.runs)
        self.train_X = self.tensor(self._rows)
        self.values, self.broken, self.left_out, self.kinds = {}, {}, {}, {}
        for name in question.outcomes:
            told = [trial.outcomes.get(name) for trial in trials]
            values = np.array([value if isinstance(value, float) else math.nan for value in told])
            broken = np.array([is_broken(trial, name) for trial in trials], dtype=bool)
            self.kinds[name] = self._kind(name, values)
            spec, rows = self.spec(name), self._rows_of(name)
            screen = self.kinds[name] if factory is None and spec is not _ANYTHING else None
            parts = sort_outcomes(values, broken, spec, rows, screen)
            if (
                spec is _ANYTHING and name in question.judged
            ):  # The formulas say what infinity does.
                fails, is_infinite = self.misses(name), np.isinf(values)
                parts = Sorted(parts.values, broken | (is_infinite & fails), is_infinite & ~fails)
            self.values[name], self.broken[name], self.left_out[name] = parts
        self._parts: dict[Any, Part] = {}
        recent = list(earlier._fits.items())[-3 * len(self.values) :] if earlier else []
        self._fits: dict[Any, FittedOutcome] = dict(recent)

    def space(self, today: Mapping[str, Value]) -> DesignSpace:
        """The designs in the model's terms, and the conditions that can be run `today`."""
        conditions = self.question.conditions
        limited = conditions.limits.keys() & conditions.variables.keys() or today
        return replace(
            self.question.designs,
            codec=self.encoding,
            tried=self.train_X[:, : self.encoding.d_x],
            nearest_runnable=partial(self.encoding.nearest_runnable, today) if limited else None,
            built_bounds=self.encoding.built_bounds(),
            spending=spending_of(self.encoding, self.trials, today),
        )

    def spec(self, name: str) -> Spec:
        """An outcome's spec. A cost may have none, and nor has one that formulas read."""
        readers = self.readers(name)
        return self.question.specs[name] if readers == [name] else _ANYTHING

    def readers(self, name: str) -> list[str]:
        """The specs that read an outcome."""
        return [own for own in self.question.specs if name in self.question.operands(own)]

    def misses(self, name: str) -> np.ndarray:
        """The runs with a number that misses one of those."""
        specs = self.question.specs

        def is_a_miss(spec: str, value: Any) -> bool:
            return isinstance(value, float) and not (math.isnan(value) or specs[spec].passes(value))

        readers = self.readers(name)
        marks = [any(is_a_miss(own, t.outcomes.get(own)) for own in readers) for t in self.trials]
        return np.array(marks, dtype=bool)

    def count(self, name: str) -> int:
        """The number of runs that measured an outcome."""
        return int(np.isfinite(self.values[name]).sum())

    @cached_property
    def is_top(self) -> np.ndarray:
        """The runs at the top fidelity."""
        each = (self.runs[n] == own.top for n, own in self.question.conditions.fidelity.items())
        return np.all([np.ones(len(self.trials), dtype=bool), *each], axis=0)

    def top_count(self, name: str) -> int:
        """The number of those that measured an outcome."""
        return int(np.isfinite(self.values[name][self.is_top]).sum())

    @cached_property
    def incomplete(self) -> np.ndarray:
        """The runs that say nothing about some outcome."""
        blank = [np.isnan(self.values[name]) & ~self.broken[name] for name in self.values]
        return np.any(blank, axis=0)

    @cached_property
    def noisy(self) -> bool:
        """Whether a repeat can tell us something: it was said to, or replicates disagree."""
        if any(self.question.noise.values()) or self.question.declared.scatter:
            return True
        rows = self._rows_of(*self.values)
        groups = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
        for name in self.values.keys() - self.question.noise.keys():
            known = np.isfinite(self.values[name])
            pairs = set(zip(groups[known], self.values[name][known], strict=True))
            if len(pairs) > len(set(groups[known])):
                return True
        return False

    def before(self, count: int) -> "Fit":
        """The fit without the last few trials, in the same encoding."""
        other = copy.copy(self)
        recent = np.arange(len(self.trials)) >= len(self.trials) - count
        other.values = {name: np.where(recent, np.nan, v) for name, v in self.values.items()}
        other.broken = {name: marks & ~recent for name, marks in self.broken.items()}
        other._parts, other._fits = {}, dict(self._fits)
        return other

    def model(self, which: Literal["best", "mode", "ensemble"] = "best") -> Model:
        """One of the models that a `Part` has, with an output for each spec."""
        question, names = self.question, self.question.judged
        apart = question.specs if which != "best" or len(question.requirements) > 1 else ()
        each = (tuple(sorted(map(names.index, question.operands(spec)))) for spec in apart)
        groups = [tuple(range(len(names))), *filter(None, each)]

        def fitted(part: Part | None) -> Any:
            return part and getattr(part, which)()

        classifiers = {g: fitted(self._breakage([names[i] for i in g])) for g in groups}
        model = OutcomeModels(*(fitted(self.regression(n)) for n in names), classifiers=classifiers)
        if names == list(question.specs):
            return model
        formulas = [question.derived.formula_of(name) for name in question.specs]
        return DerivedModel(model, formulas, inputs=self.encoding.inputs, outputs=names)

    def measure(self, points: Points) -> PTRMeasure:
        """The most probable model on some points of w."""
        return PTRMeasure(
            self.model(), self.environment(points), list(self.question.specs.values())
        )

    def search_model(self) -> tuple[Model, list[Spec]]:
        """The most probable model with broken parts as one more output, and each output's spec."""
        model, specs = self.model(), list(self.question.specs.values())
        if not isinstance(model, OutcomeModels):
            return model, specs
        if (intact := model.intact(range(len(specs)))) is not None:
            return ModelList(*model.models, intact), [*specs, Above(0.0)]
        return model.models[0] if len(specs) == 1 else ModelList(*model.models), specs

    def regression(self, name: str) -> Part:
        """The model of one outcome's values."""
        if name not in self._parts:
            self._require_memory()
            seed = derive_seed(self.seed, self.question.outcomes.index(name))
            if self._factory is None:
                rare = self.question.expects_rare_failures
                search = cache(lambda: self._with_recent_hyperparameters(name).best(rare))
                mode = cache(lambda: self.fitted(name).best())
                report = cache(lambda: self.fitted(name).ensemble(FITTING.members, seed))
            else:
                search = mode = report = cache(partial(self._own_model, self._factory, name, seed))
            self._parts[name] = Part(search, mode, report)
        return self._parts[name]

    def fitted(self, name: str, count: int | None = None) -> FittedOutcome:
        """The default model of an outcome's first `count` values, or of all."""
        train_X, inputs, values = self._data(name, count)
        key = name, self.kinds[name], inputs.rows.tobytes(), values.tobytes()
        if key not in self._fits:
            self._fits[key] = fit_outcome(train_X, inputs, values, self._traits(name))
        return self._fits[key]

    def _with_recent_hyperparameters(self, name: str) -> FittedOutcome:
        # They hardly move between runs. Refitting at fixed counts keeps a resumed study the same.
        count = _last_refit(self.count(name))
        train_X, inputs, values = self._data(name)
        if count == len(values) or np.ptp(values[:count]) == 0:
            return self.fitted(name)
        return self.fitted(name, count).given(train_X, inputs, values)

    def _require_memory(self) -> None:
        n = len(self.trials)
        needed = 8 * n * n * (_MATRICES_PER_OUTCOME * len(self.values) + _WORKING_MATRICES)
        if (
            needed > _SMALL
            and self.device.type == "cpu"
            and needed > (free := psutil.virtual_memory().available)
        ):
            raise InputError(
                f"Modelling {n:,} runs would take about {needed / 1e9:.0f} GB of memory, and "
                f"{free / 1e9:.0f} GB is free. Use fewer runs: a few thousand are plenty."
            )

    def _own_model(self, factory: ModelFactory, name: str, seed: int) -> Model:
        train_X, _, values = self._data(name)
        with seeded(seed, self.device), torch.enable_grad():
            model = factory(train_X, self.tensor(values[:, None]))
        if not isinstance(model, Model):
            raise InputError(
                f"model(train_X, train_Y) must return a BoTorch model, not {type(model).__name__}."
            )
        return model

    def _data(self, name: str, count: int | None = None) -> tuple[Tensor, Inputs, np.ndarray]:
        known = np.flatnonzero(np.isfinite(self.values[name]))[:count]
        return self.tensor(self._rows[known]), self._inputs(known, name), self.values[name][known]

    def _traits(self, name: str) -> Traits:
        deviation, scatter = self.question.noise.get(name), name in self.question.declared.scatter
        noise = None if deviation is None else deviation**2
        return Traits(self.spec(name).limits, noise, self.kinds[name], scatter)

    def _kind(self, name: str, values: np.ndarray) -> Kind:
        if (stated := self.question.declared.kinds.get(name)) is not None:
            with about(f"The outcome {name!r}"):
                stated.require(values)
            return stated
        if self._factory is not None or name not in self.question.judged:
            return CONTINUOUS
        spec = None if self.spec(name) is _ANYTHING else self.spec(name)
        return detect_kind(values, self._rows_of(name), spec, not self._are_categorical(name))

    def suspected_code(self, name: str) -> float | None:
        """A repeated value that looks like an error code, in an outcome of no stated kind."""
        if name in self.question.declared.kinds or self.kinds[name] != CONTINUOUS:
            return None
        told = np.array([trial.outcomes.get(name) for trial in self.trials]) == self.values[name]
        return suspected_code(np.where(told, self.values[name], np.nan), self._rows_of(name))

    def _breakage(self, names: Sequence[str]) -> Part | None:
        if not (broken := np.any([self.broken[name] for name in names], axis=0)).any():
            return None
        measured = np.all([np.isfinite(self.values[name]) for name in names], axis=0)
        known, key = broken | measured, (broken.tobytes(), measured.tobytes())
        if key not in self._parts:
            fitted = fit_labels(
                self.tensor(self._rows[known]), self._inputs(known, *names), ~broken[known]
            )
            report = cache(partial(fitted.ensemble, FITTING.members, self.seed))
            self._parts[key] = Part(best := cache(fitted.best), best, report)
        return self._parts[key]

    def _columns_of(self, *names: str) -> list[int]:
        return [i for own in self.question.inputs_of(*names) for i in self.encoding.columns[own]]

    def _rows_of(self, *names: str) -> np.ndarray:
        return self._rows[:, self._columns_of(*names)]

    def _are_categorical(self, *names: str) -> bool:
        return all(self.question.variables[n].categories for n in self.question.inputs_of(*names))

    def _inputs(self, known: np.ndarray, *names: str) -> Inputs:
        rows = self._rows[known]
        # The runs of an earlier question may reach far beyond today's ranges.
        widths = np.maximum(np.subtract(*np.quantile(rows, [0.9, 0.1], axis=0)), 1.0)
        columns, d = list(self.encoding.columns.values()), self.encoding.d
        box = Region(np.zeros(d), np.ones(d), *self.encoding.scales)
        inputs = Inputs(rows, widths, columns, box=box)
        return inputs.only(self._columns_of(*names), self._are_categorical(*names))


def _last_refit(count: int) -> int:
    """The largest number up to `count` in the geometric sequence of refits."""
    refit = 1
    while (following := refit + max(1, refit // FITTING.refit_period)) <= count:
        refit = following
    return refit
