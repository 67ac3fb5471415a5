"""Models of the completed trials: one for each outcome, and one for where parts break."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import torch
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError
from botorch_ptr.models.covariance import Inputs
from botorch_ptr.models.fitting import FittedOutcome, fit_labels, fit_outcome
from botorch_ptr.problem.conditions import Points
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.variables import Columns, to_columns
from botorch_ptr.seeds import derive_seed, seeded
from botorch_ptr.specs import Above, Spec
from botorch_ptr.study.encoding import Encoding
from botorch_ptr.study.trials import BROKEN, Trial

# Maps `n x d` encoded rows and one outcome's `n x 1` values to a fitted BoTorch model.
ModelFactory: TypeAlias = Callable[[Tensor, Tensor], Model]

ENSEMBLE_SIZE = 12


@dataclass(frozen=True)
class Part:
    """One model, and the spec on its output."""

    fitted: FittedOutcome | Model
    spec: Spec
    seed: int

    @cached_property
    def best(self) -> Model:
        """The model to search with."""
        return self.fitted.best() if isinstance(self.fitted, FittedOutcome) else self.fitted

    @cached_property
    def ensemble(self) -> Model:
        """The model to report with."""
        if isinstance(self.fitted, FittedOutcome):
            return self.fitted.ensemble(ENSEMBLE_SIZE, self.seed)
        return self.fitted


class Fit:
    """What the completed trials say. Each model is fitted when it is first needed.

    Attributes:
        runs: Their parameters.
        train_X: The same as `n x d` model inputs.
        values: Each outcome's `n` values, with NaN where it has no finite one.
        broken: For each outcome, the runs that failed its spec without a number.
    """

    def __init__(
        self,
        question: Question,
        trials: Sequence[Trial],
        factory: ModelFactory | None,
        device: torch.device,
        seed: int,
    ) -> None:
        self.question, self.trials, self.device, self.seed = question, trials, device, seed
        self.runs = to_columns([trial.parameters for trial in trials], list(question.variables))
        self.encoding = Encoding(question, self.runs)
        self._factory, self._rows = factory, self.encoding.encode(self.runs)
        self.train_X = self.tensor(self._rows)
        self.values, self.broken = {}, {}
        for name in question.outcomes:
            self.values[name], self.broken[name] = _sort_outcomes(
                trials, name, question.specs[name]
            )
        self._parts: dict[Any, Part] = {}

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=torch.float64, device=self.device)

    def features(self, table: Columns) -> Tensor:
        """Model inputs for named designs, conditions, or both."""
        return self.tensor(self.encoding.encode(table))

    def environment(self, points: Points) -> Environment:
        environment = Environment(self.features(points.columns), self.tensor(points.weights))
        environment.sampling = points.sampling
        return environment

    def count(self, name: str) -> int:
        """The number of runs that measured an outcome."""
        return int(np.isfinite(self.values[name]).sum())

    @cached_property
    def incomplete(self) -> np.ndarray:
        """The runs that say nothing about some outcome."""
        blank = [np.isnan(self.values[name]) & ~self.broken[name] for name in self.values]
        return np.any(blank, axis=0)

    @cached_property
    def noisy(self) -> bool:
        """Whether a repeat can tell us something: noise was stated, or replicates disagree."""
        if any(self.question.noise.values()):
            return True
        groups = np.unique(self._rows, axis=0, return_inverse=True)[1].ravel()
        for name in self.values.keys() - self.question.noise.keys():
            known = np.isfinite(self.values[name])
            pairs = set(zip(groups[known], self.values[name][known], strict=True))
            if len(pairs) > len(set(groups[known])):
                return True
        return False

    def parts(self, names: Sequence[str]) -> list[Part]:
        """The models whose specs must all hold for these outcomes to pass."""
        broken = np.any([self.broken[name] for name in names], axis=0)
        measured = np.all([np.isfinite(self.values[name]) for name in names], axis=0)
        parts = [self.regression(name) for name in names]
        return [*parts, self._breakage(broken, measured)] if broken.any() else parts

    def search_model(self, names: Sequence[str] | None = None) -> tuple[Model, list[Spec]]:
        """The most probable model of some specs, or of all, and a spec for each output."""
        parts = self.parts(names or list(self.question.specs))
        return _join([part.best for part in parts]), [part.spec for part in parts]

    def report_model(self, names: Sequence[str] | None = None) -> tuple[Model, list[Spec]]:
        """The same, with the doubt about the models themselves."""
        parts = self.parts(names or list(self.question.specs))
        return _join([part.ensemble for part in parts]), [part.spec for part in parts]

    def regression(self, name: str) -> Part:
        """The model of one outcome's values."""
        if name not in self._parts:
            known, spec = np.isfinite(self.values[name]), self.question.specs[name]
            values, train_X = self.values[name][known], self.tensor(self._rows[known])
            seed = derive_seed(self.seed, self.question.outcomes.index(name))
            if self._factory is None:
                noise = self.question.noise.get(name)
                variance = None if noise is None else noise**2
                fitted = fit_outcome(train_X, self._inputs(known), values, variance, spec.limits)
            else:
                with seeded(seed), torch.enable_grad():
                    fitted = _require_model(self._factory(train_X, self.tensor(values[:, None])))
            self._parts[name] = Part(fitted, spec, seed)
        return self._parts[name]

    def _breakage(self, broken: np.ndarray, measured: np.ndarray) -> Part:
        known, key = broken | measured, (broken.tobytes(), measured.tobytes())
        if key not in self._parts:
            fitted = fit_labels(self.tensor(self._rows[known]), self._inputs(known), ~broken[known])
            self._parts[key] = Part(fitted, Above(0.0), self.seed)
        return self._parts[key]

    def _inputs(self, known: np.ndarray) -> Inputs:
        rows, variables = self._rows[known], self.question.variables.values()
        # The runs of an earlier question may reach far beyond today's ranges.
        widths = np.maximum(np.subtract(*np.quantile(rows, [0.9, 0.1], axis=0)), 1.0)
        categorical = all(variable.categories for variable in variables)
        return Inputs(rows, widths, list(self.encoding.columns.values()), categorical)


def _sort_outcomes(trials: Sequence[Trial], name: str, spec: Spec) -> tuple[np.ndarray, np.ndarray]:
    outcomes = [trial.outcomes.get(name) for trial in trials]
    values = np.array([value if isinstance(value, float) else math.nan for value in outcomes])
    broken = np.array([value is BROKEN for value in outcomes], dtype=bool)
    broken |= np.isinf(values) & ~spec.passes(values)
    return np.where(np.isfinite(values), values, math.nan), broken


def _join(models: Sequence[Model]) -> Model:
    return models[0] if len(models) == 1 else ModelList(*models)


def _require_model(model: Any) -> Model:
    if not isinstance(model, Model):
        raise InputError(
            f"model(train_X, train_Y) must return a BoTorch model, not {type(model).__name__}."
        )
    return model
