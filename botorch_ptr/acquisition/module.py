"""What makes every acquisition function here behave like one of BoTorch's."""

from abc import ABC
from collections.abc import Callable
from itertools import chain
from typing import Any, Self

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.assignments import Assignable
from botorch_ptr.environment.transforms import expands
from botorch_ptr.errors import warn_ignored
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.reading.copies import frozen_copy
from botorch_ptr.second_stage import SecondStage, require_measure


def _of_the_measure(name: str) -> Any:
    return property(
        lambda self: getattr(self.measure, name), lambda self, value: self._read(**{name: value})
    )


class _Replaceable(property):
    """A computed attribute, unless another value has been assigned to it."""

    def __init__(self, compute: Callable[[Any], Any]) -> None:
        key = f"_assigned_{compute.__name__}"
        super().__init__(
            lambda owner: vars(owner)[key] if key in vars(owner) else compute(owner),
            lambda owner, value: vars(owner).update({key: value}),
        )


class MeasureAcquisitionFunction(Assignable, AcquisitionFunction, ABC):
    """Each argument is an attribute that can be assigned. `to` moves the measure's model, a copy.

    Attributes:
        measure: The fit. It never includes pending runs.
        pending_rows: The `k x d` pending runs.
        X_pending: The same in the columns that calls take, to which optimizers append their picks.
    """

    environment = _of_the_measure("environment")
    spec = _of_the_measure("spec")
    eta = _of_the_measure("eta")
    tile_dtype = _of_the_measure("tile_dtype")
    posterior_transform = _of_the_measure("posterior_transform")

    def __init__(self, model: Model, measure: PTRMeasure, X_pending: Tensor | None) -> None:
        torch.nn.Module.__init__(self)
        # As a submodule, the user's model would be changed by our `to()` and `train()`.
        self._model, self._measure = (model,), measure
        self._pending: Tensor | None = None
        # Whole rows that were pending at some time, latest first.
        self._known_rows: list[Tensor] = []
        self._cached: tuple[Any, dict[Any, Any]] = None, {}
        if X_pending is not None:
            MeasureAcquisitionFunction._set_pending(self, X_pending)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cached": (None, {})}  # Draws cannot be pickled.

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if not name.startswith("_") and name != "training":
            self._cached = None, {}

    @property
    def model(self) -> Model:
        return self._model[0]

    @model.setter
    def model(self, model: Model) -> None:
        self._read(model=model)
        self._model = (model,)

    @property
    def measure(self) -> PTRMeasure:
        return self._measure

    @measure.setter
    def measure(self, measure: PTRMeasure) -> None:
        self._measure = require_measure(measure)
        self._model = (measure.model,)

    @property
    def pending_rows(self) -> Tensor:
        layout = self.measure.belief.layout
        empty = layout.points.new_zeros(0, layout.d)
        return empty if self._pending is None else self._pending.to(layout.device)

    @property
    def X_pending(self) -> Tensor | None:
        return (
            None
            if self._pending is None
            else self._inputs(self.pending_rows).to(self.measure.dtype)
        )

    @X_pending.setter
    def X_pending(self, X_pending: Tensor | None) -> None:
        self._set_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Replace the pending runs, given as whole rows or as designs alone."""
        self._set_pending(X_pending)

    @_Replaceable
    def X_baseline(self) -> Tensor:
        """The runs so far, for BoTorch's option `sample_around_best`."""
        rows, layout = self.measure.belief.snapshot.training_rows, self.measure.belief.layout
        rows = (self.pending_rows[:0] if rows is None else rows).to(self.measure.dtype)
        takes_designs = any(map(expands, self.model.modules()))
        baseline = layout.split(rows)[0] if takes_designs else rows
        # BoTorch passes it to the user's model, which `to` leaves where it was.
        like = next(chain(self.model.parameters(), self.model.buffers()), baseline)
        baseline = baseline.to(like if like.is_floating_point() else like.device)
        baseline = baseline.as_subclass(_Baseline)
        baseline.inputs = self._inputs(rows)
        return baseline

    @_Replaceable
    def objective(self) -> Callable[..., Tensor]:
        """Ranks `X_baseline` for the same option: by the mean of p(x), and not by that of f."""
        snapshot = self.measure.belief.snapshot
        return lambda *_, **__: self.measure(snapshot.typical_designs).mean.unsqueeze(-1)

    def _inputs(self, rows: Tensor) -> Tensor:
        """The columns of `k x d` rows that calls take."""
        return rows

    @property
    def _cache(self) -> dict[Any, Any]:
        """Results that hold until the fit, a setting or the pending runs change."""
        if self._cached[0] is not self.measure.belief:
            self._cached = self.measure.belief, {}
        return self._cached[1]

    def _read(self, **changes: Any) -> None:
        measure = self.measure.replace(**changes)
        if measure.belief.layout.d != self.measure.belief.layout.d and self._pending is not None:
            warn_ignored("The pending runs have another number of columns, and were dropped.")
            self._pending, self._known_rows = None, []
        self._measure = measure

    @torch.inference_mode(False)
    def _set_pending(self, X_pending: Tensor | None) -> None:
        layout, self._cached = self.measure.belief.layout, (None, {})
        if X_pending is None:
            self._pending = None
            return
        new = layout.read_rows_or_designs("X_pending", X_pending)
        if new.shape[-1] == layout.d:
            self._pending = new.clone()
            self._known_rows.insert(0, self._pending)
        else:
            self._pending = self._complete(new)

    def _complete(self, designs: Tensor) -> Tensor:
        """Optimizers hand back designs alone. A run that was pending with a w keeps that w."""
        stage, dtype = SecondStage(self.measure.belief), self.measure.dtype
        layout, wanted = stage.belief.layout, designs.to(dtype)

        def leading_matches(rows: Tensor) -> int:
            own = layout.split(rows)[0][: len(wanted)].to(dtype)
            return int((own == wanted[: len(own)]).all(dim=-1).cumprod(dim=0).sum())

        tables = [self.pending_rows, *(rows.to(designs) for rows in self._known_rows)]
        rows = max((table[: leading_matches(table)] for table in tables), key=len)
        known = torch.cat([rows[:0], *tables[1:]])
        for design in designs[len(rows) :].unsqueeze(-2):
            same = (layout.split(known)[0].to(dtype) == design.to(dtype)).all(dim=-1)
            free = known[same & ~(known.unsqueeze(-2) == rows).all(dim=-1).any(dim=-1)]
            rows = torch.cat([rows, free[:1]]) if len(free) else stage.extend(rows, design)
        return rows

    def _load_from_state_dict(self, *arguments: Any) -> None:
        warn_ignored(
            "An acquisition function's state_dict holds no model. Load the model's own, and assign "
            "that model to acqf.model."
        )
        super()._load_from_state_dict(*arguments)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        before = self.measure.belief.layout.points.new_zeros(0, dtype=self.measure.dtype)
        after = fn(before)
        if after.dtype not in (torch.float32, torch.float64) or after.is_meta:
            warn_ignored(
                f"It cannot compute in {after.dtype} on {after.device}, and stays as it is."
            )
        elif (after.dtype, after.device) != (before.dtype, before.device):
            with torch.inference_mode(False):
                model = frozen_copy(self.measure.model).to(after)
                environment = self.environment.cpu()
                # A model without tensors of its own follows the environment.
                if not [*model.parameters(), *model.buffers()]:
                    vars(environment).update(points=environment.points.to(after))
                self._read(model=model, environment=environment)
        return super()._apply(fn, recurse)


class _Baseline(Tensor):
    """What the model takes, from which picking rows gives what the acquisition function takes.

    BoTorch passes the baseline to the model, and then perturbs its best rows as candidates.
    """

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]
    inputs: Tensor

    def __getitem__(self, index: Any) -> Tensor:
        picks_rows = isinstance(index, Tensor) and index.ndim == 1
        return self.inputs[index] if picks_rows else super().__getitem__(index)
