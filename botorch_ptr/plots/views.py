"""A study or a bare measure, as named variables with probabilities."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from botorch_ptr.decisions import classify, recommend
from botorch_ptr.errors import InputError, nearest_hint, warn_ignored
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.optim.constraints import all_hold
from botorch_ptr.study.answers import Answers
from botorch_ptr.study.study import Study
from botorch_ptr.tuning import INTEGRATION
from botorch_ptr.variables import Columns, Range, Value, Variable, row_of

_THICKNESS = 0.02


class View(ABC):
    """Attributes:
    center: The recommended design and typical conditions, through which slices go.
    alpha: The required probability of meeting all specs, if there is one.
    runs: The completed runs, with the index `passed` where that is known.
    """

    design: Mapping[str, Variable]
    environment: Mapping[str, Variable]
    center: dict[str, Value]
    alpha: float | None = None
    runs: pd.DataFrame

    def title(self, name: str) -> str:
        """That of a variable's axis."""
        return name

    def runs_in(self, varied: Collection[str], at: Mapping[str, Value] | None) -> pd.DataFrame:
        """The runs that lie in a slice, to within a small share of each other variable's span."""
        held, inside = self.center | dict(at or {}), np.ones(len(self.runs), dtype=bool)
        for name, variable in {**self.design, **self.environment}.items():
            if name in varied:
                continue
            if variable.categories:
                inside &= self.runs[name].to_numpy() == held[name]
            else:
                width = np.ptp(variable.quantile(np.array([0.01, 0.99])).astype(float))
                gaps = np.abs(self.runs[name].to_numpy(float) - float(held[name]))
                inside &= gaps <= _THICKNESS * width
        return self.runs[inside]

    @abstractmethod
    def table(self, designs: pd.DataFrame, alpha: float | None) -> pd.DataFrame:
        """`probability`, `lower`, `upper`, and `verdict` if there is an α."""

    def curve(self, designs: pd.DataFrame) -> pd.DataFrame:
        """The first three of those, as finely as a plot can show them."""
        return self.table(designs, None)

    @abstractmethod
    def chances(self, rows: pd.DataFrame) -> np.ndarray:
        """The chance that each row of x and w passes."""

    def pick(self, name: str | None, among: Mapping[str, Variable], role: str) -> str:
        if name is None and among:
            return next(iter(among))
        if name not in among:
            raise InputError(
                f"This plot needs {role}, and {name!r} is not one. "
                f"{nearest_hint(name, among) if among else ''}"
            )
        return str(name)

    def slice(
        self, varied: Mapping[str, Sequence[Any]], at: Mapping[str, Value] | None
    ) -> pd.DataFrame:
        """Every combination of the varied values, with the other variables held."""
        for name in at or {}:
            self.pick(name, {**self.design, **self.environment}, "a variable to hold")
        grid = pd.MultiIndex.from_product(varied.values(), names=list(varied)).to_frame(index=False)
        held = {
            name: value
            for name, value in (self.center | dict(at or {})).items()
            if name not in varied
        }
        return pd.concat([grid, pd.DataFrame([held] * len(grid))], axis=1)


class StudyView(View):
    def __init__(self, study: Study) -> None:
        question, self._study = study.question, study
        self.design, self.environment = question.designs.variables, question.conditions.varying
        typical = question.conditions.typical()
        answer = study.recommend()
        self._is_rare = answer.failure_probability < INTEGRATION.rare
        self.center = answer.design | row_of(
            {name: typical[name] for name in question.conditions.variables}, 0
        )
        self.alpha = next(
            (a for names, a in question.requirements if names == list(question.specs)), None
        )
        fit = self._fit = study.search_state().fit
        fails = [fit.broken[name] | fit.misses(name) for name in question.judged]
        self.runs = pd.DataFrame(fit.runs).set_index(
            pd.Index(~np.any(fails, axis=0), name="passed")
        )[fit.is_top]

    def title(self, name: str) -> str:
        return self._study.question.with_unit(name)

    def table(self, designs: pd.DataFrame, alpha: float | None) -> pd.DataFrame:
        table = self._study.predict(designs[list(self.design)])
        return self._where_feasible(
            table if alpha is None else _with_verdicts(table, alpha), designs
        )

    def curve(self, designs: pd.DataFrame) -> pd.DataFrame:
        if self._is_rare:
            return super().curve(designs)
        X = self._fit.features(_columns(designs[list(self.design)]))
        return self._where_feasible(_summary(Answers(self._fit).policy.measures.report, X), designs)

    def _where_feasible(self, table: pd.DataFrame, designs: pd.DataFrame) -> pd.DataFrame:
        feasible = all_hold(self._study.question.designs.constraints, _columns(designs))
        return table.where(pd.Series(feasible), axis=0)

    def chances(self, rows: pd.DataFrame) -> np.ndarray:
        search = self._study.search_state()
        measure = PTRMeasure(search.model, search.environment, search.specs)
        return _chances(measure, self._fit.features(_columns(rows)))


class MeasureView(View):
    def __init__(self, measure: PTRMeasure, bounds: Any, names: Sequence[str] | None) -> None:
        if bounds is None:
            raise InputError("A plot of a bare measure needs bounds=, as for optimize_two_stage.")
        layout, self._measure = measure.belief.layout, measure
        best, limits = recommend(measure, bounds).x, layout.read_rows_or_designs("bounds", bounds)
        box = layout.split(limits)[0] if limits.shape[-1] == layout.d else limits
        self._names = list(
            names or (f"{'x' if i in layout.x_columns else 'w'}{i}" for i in range(layout.d))
        )
        if len(set(self._names)) != layout.d:
            raise InputError(
                f"names must hold {layout.d} different names, one for each input of the model."
            )
        self.design = self._ranges(layout.x_columns, box)
        self.environment = self._ranges(layout.w_columns, layout.conditions)
        typical = layout.weights @ layout.conditions / layout.weights.sum()
        self.center = dict(
            zip([*self.design, *self.environment], [*best.tolist(), *typical.tolist()], strict=True)
        )
        rows = measure.belief.snapshot.training_rows
        self.runs = pd.DataFrame([] if rows is None else rows.tolist(), columns=self._names)

    def table(self, designs: pd.DataFrame, alpha: float | None) -> pd.DataFrame:
        table = _summary(self._measure, designs[list(self.design)].to_numpy(float))
        return table if alpha is None else _with_verdicts(table, alpha)

    def chances(self, rows: pd.DataFrame) -> np.ndarray:
        layout = self._measure.belief.layout
        return _chances(self._measure, layout.read_rows("rows", rows[self._names].to_numpy(float)))

    def _ranges(self, columns: Sequence[int], values: torch.Tensor) -> dict[str, Variable]:
        ends = zip(columns, values.T.tolist(), strict=True)
        return {
            self._names[i]: Range(min(v), max(v) if max(v) > min(v) else min(v) + 1)
            for i, v in ends
        }


def view_of(source: Any, bounds: Any, names: Sequence[str] | None) -> View:
    if isinstance(source, Study):
        if bounds is not None or names is not None:
            warn_ignored("bounds and names have no effect on a study's plot: it has its own.")
        return StudyView(source)
    if isinstance(source, PTRMeasure):
        return MeasureView(source, bounds, names)
    raise InputError(f"Plots take a Study or a PTRMeasure, not a {type(source).__name__}.")


def _summary(measure: PTRMeasure, X: Any) -> pd.DataFrame:
    mean, (lower, upper) = measure.summarize(X)
    return pd.DataFrame(
        {"probability": mean.tolist(), "lower": lower.tolist(), "upper": upper.tolist()}
    )


def _columns(table: pd.DataFrame) -> Columns:
    return {name: table[name].to_numpy(object) for name in table}


def _with_verdicts(table: pd.DataFrame, alpha: float) -> pd.DataFrame:
    above, below, _ = classify((table["lower"].to_numpy(), table["upper"].to_numpy()), alpha)  # type: ignore[arg-type]
    return table.assign(
        verdict=np.select([above.numpy(), below.numpy()], ["pass", "fail"], "undecided")
    )


@torch.no_grad()
def _chances(measure: PTRMeasure, rows: torch.Tensor) -> np.ndarray:
    moments = [block.posterior.marginals(rows) for block in measure.belief.snapshot.blocks]
    return measure.belief.rule.chances(moments).passing.cpu().numpy()
