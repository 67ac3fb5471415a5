"""From the user's units to those of the model that an Ax adapter fitted."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from ax.adapter.transforms.winsorize import Winsorize
from ax.core.observation import ObservationFeatures
from torch import Tensor

from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import InputError
from botorch_ptr.specs import Spec, spec_between

_ONE_HOT = "_OH_PARAM_"


class Units:
    """Raw rows have a column for each of the experiment's parameters, in their order.

    A parameter whose values are text is given by a value's position among them.

    Attributes:
        raw: The place of the environment among the raw columns.
        w_columns: The model's columns that come from those of w.
    """

    def __init__(self, adapter: Any, environment: Environment) -> None:
        self._adapter, self._environment = adapter, environment
        self._parameters = list(adapter._search_space.parameters.values())
        self.raw = Layout(environment.cpu(), len(self._parameters), torch.device("cpu"))
        self._sources = [name.split(_ONE_HOT)[0] for name in adapter.parameters]
        varying = {self._parameters[i].name for i in self.raw.w_columns}
        self.w_columns = [i for i, name in enumerate(self._sources) if name in varying]
        self._x_columns = [i for i in range(len(self._sources)) if i not in self.w_columns]
        first = adapter.get_training_data(filter_in_design=True).arm_data.iloc[0]
        self._example = self._numbers([first])

    def environment(self) -> Environment:
        """The same p(w) in the model's columns."""
        rows = self._example.repeat(self.raw.n_w, 1)
        rows[:, self.raw.w_columns] = self.raw.conditions
        environment = self._environment.cpu()
        environment.points = self._features(rows)[:, self.w_columns]
        environment.indices = tuple(self.w_columns)
        if (tolerances := environment.tolerances) is not None:
            columns = [self._unchanged_column(i) for i in tolerances.columns]
            environment.tolerances = tolerances._replace(columns=columns)
        return environment

    def designs(self, X: Any) -> Tensor:
        """Map `n x d_x` raw designs to the model's."""
        designs = self.raw.read_design_list("choices", X.cpu() if isinstance(X, Tensor) else X)
        rows = self._example.repeat(len(designs), 1)
        rows[:, self.raw.x_columns] = designs
        return self._features(rows)[:, self._x_columns]

    def model_designs(self, rows: Tensor) -> Tensor:
        """The designs in the model's own `n x d` rows."""
        return rows[:, self._x_columns]

    def raw_designs(self, X: Tensor) -> Tensor:
        """The inverse of `designs`."""
        rows = self._features(self._example).repeat(len(X), 1)
        rows[:, self._x_columns] = X.to(rows)
        names = self._adapter.parameters
        features = [
            ObservationFeatures(dict(zip(names, row, strict=True))) for row in rows.tolist()
        ]
        for transform in reversed(self._adapter.transforms.values()):
            features = transform.untransform_observation_features(features)
        return self._numbers([item.parameters for item in features])[:, self.raw.x_columns]

    def spec(self, metric: str, spec: Spec) -> Spec:
        """A spec on the scale to which Ax transformed a metric."""
        return spec_between(
            *(self._limit(metric, h) if math.isfinite(h) else h for h in spec.limits)
        )

    def hides_limit(self, metric: str, spec: Spec) -> bool:
        """Whether Ax clipped some outcomes short of a limit, so that its model cannot see it."""
        values = self._adapter.get_training_data(True).observation_data["mean", metric]
        for transform in self._adapter.transforms.values():
            if isinstance(transform, Winsorize):
                low, high = transform.cutoffs.get(metric, (-math.inf, math.inf))
                limits = [h for h in spec.limits if math.isfinite(h)]
                return (values.max() > high and max(limits) >= high) or (
                    values.min() < low and min(limits) <= low
                )
        return False

    def unclipped_runs(self, metrics: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
        """The `n x d` rows and `n x m` outcomes in the model's units, without the clipping."""
        data = self._transformed(self._adapter.get_training_data(True))
        means = data.observation_data["mean"][list(metrics)]
        table = means.join(data.arm_data, how="inner").reset_index()
        return table[self._adapter.parameters].to_numpy(float), table[list(metrics)].to_numpy(float)

    def _limit(self, metric: str, limit: float) -> float:
        # The limit takes the path that the runs took.
        data = self._adapter.get_training_data(True)
        data.observation_data["mean", metric] = limit
        values = self._transformed(data).observation_data["mean", metric].to_numpy(float)
        if not np.allclose(values, values[0], rtol=1e-9, atol=1e-12):
            raise InputError(
                f"Ax's transforms give the limit {limit:g} on {metric!r} no single finite value. "
                "Leave out those that depend on the trial or the task, or that exclude the limit."
            )
        return float(values[0])

    def _transformed(self, data: Any) -> Any:
        for transform in self._adapter.transforms.values():
            if not isinstance(transform, Winsorize):
                data = transform.transform_experiment_data(data)
        return data

    def _unchanged_column(self, column: int) -> int:
        parameter = self._parameters[column]
        if parameter.name in self._adapter.parameters and hasattr(parameter, "lower"):
            rows, own = self._example.repeat(2, 1), self._adapter.parameters.index(parameter.name)
            rows[:, column] = rows.new_tensor([parameter.lower, parameter.upper])
            if torch.allclose(self._features(rows)[:, own], rows[:, column]):
                return own
        raise InputError(
            f"{parameter.name!r} has a tolerance, but Ax rescales it. Make it a range with linear "
            "scaling, or use make_client(study)."
        )

    def _features(self, rows: Tensor) -> Tensor:
        features = [
            ObservationFeatures(
                {p.name: _value(p, v) for p, v in zip(self._parameters, row, strict=True)}
            )
            for row in rows.tolist()
        ]
        for transform in self._adapter.transforms.values():
            # Casting would move conditions that lie beyond the search space onto its bounds.
            if type(transform).__name__ != "Cast":
                features = transform.transform_observation_features(features)
        values = [[item.parameters[name] for name in self._adapter.parameters] for item in features]
        return torch.tensor(values, dtype=torch.float64, device="cpu")

    def _numbers(self, runs: Sequence[Any]) -> Tensor:
        def number(parameter: Any, value: Any) -> float:
            return (
                getattr(parameter, "values", [value]).index(value)
                if isinstance(value, str)
                else float(value)
            )

        values = [[number(p, run[p.name]) for p in self._parameters] for run in runs]
        return torch.tensor(values, dtype=torch.float64, device="cpu")


def _value(parameter: Any, number: float) -> Any:
    """The value of a parameter that a number stands for."""
    if hasattr(parameter, "lower"):
        if parameter.log_scale and number <= 0:
            raise InputError(
                f"{parameter.name!r} is log-scaled in Ax, but is given the value {number:g}. Use "
                "a distribution of positive values, or linear scaling."
            )
        return number
    values = parameter.values if hasattr(parameter, "values") else [parameter.value]
    codes = range(len(values)) if isinstance(values[0], str) else values
    for code, value in zip(codes, values, strict=True):
        if math.isclose(code, number, rel_tol=1e-6):
            return value
    raise InputError(
        f"{number:g} stands for none of the values of {parameter.name!r}. Use one of {list(codes)}."
    )
