"""The default model, for a plain BoTorch loop."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_tensor, require_finite
from botorch_ptr.errors import DetectionWarning, InputError, about, warn
from botorch_ptr.kinds import CONTINUOUS, Kind, as_kind, strictness_note
from botorch_ptr.models.covariance import Inputs
from botorch_ptr.models.detection import describe_detection, detect_kind, suspected_code
from botorch_ptr.models.fitting import fit_labels, fit_outcome
from botorch_ptr.models.outcomes import WHOLE_RUN, OutcomeModels
from botorch_ptr.models.outliers import pull_in_outliers
from botorch_ptr.models.powers import Region
from botorch_ptr.models.traits import Traits
from botorch_ptr.seeds import derive_seed
from botorch_ptr.specs import Spec, SpecLike, as_specs
from botorch_ptr.tuning import FITTING


def fit_model(
    train_X: Tensor,
    train_Y: Tensor,
    *,
    bounds: Tensor | None = None,
    spec: SpecLike | None = None,
    noise: float | None = None,
    members: int = FITTING.members,
    seed: int = 0,
    categorical: Sequence[int] = (),
    broken: Any = None,
    kinds: Sequence[Kind | None] | Kind | None = None,
    scatter: Sequence[int] = (),
    depends: Sequence[Sequence[int] | None] | None = None,
) -> Model:
    """Fit a mixture of warped GPs, whose credible intervals include the doubt about the model.

    Args:
        train_X: `n x d` rows of x and w, in any units.
        train_Y: `n x m` outcomes. Each gets a model of its own, and NaN means not measured.
        bounds: The `2 x d` region of interest. By default the box around `train_X`.
        spec: Lets the fit tame values that lie very far from it. Use the model with that spec.
        noise: The known standard deviation of the measurement noise. By default it is inferred.
        members: About how many GPs to mix. 1 gives the most probable one, which is enough to
            search with and costs less.
        seed: Fixes the draws of hyperparameters.
        categorical: The columns of `train_X` that hold categories, numbered 0, 1, 2 and so on.
        broken: An `n` mask of the runs whose part broke, or an `n x m` mask of single outcomes.
            Their values are not read. Measures count the chance of breaking as a failure.
        kinds: `Clipped`, `Count`, `Binary` or `Continuous` for each outcome. None detects it.
        scatter: The outcomes whose repeats really differ, which then counts toward failure. Any
            `noise` is still in the measurement alone.
        depends: For each outcome, the only columns of `train_X` that it reads, or None for all.
    """
    rows = as_tensor("train_X", train_X).detach()
    outcomes = as_tensor("train_Y", train_Y, rows.device).detach()
    if rows.ndim != 2 or outcomes.ndim not in (1, 2) or len(outcomes) != len(rows) or not len(rows):
        raise InputError(
            f"train_X has shape {tuple(rows.shape)} and train_Y has shape {tuple(outcomes.shape)}. "
            "Pass n x d rows and n x m outcomes, with n at least 1."
        )
    require_finite("train_X", rows)
    columns = outcomes.double().cpu().numpy().reshape(len(rows), -1).T
    marks = None if broken is None else _read_broken(broken, columns.shape)
    columns = columns if marks is None else np.where(marks, np.nan, columns)
    if np.isinf(columns).any() or np.isnan(columns).all(axis=1).any():
        raise InputError(
            "train_Y has infinity, or a column without numbers. Drop those entries, or mark "
            "parts that broke with broken=."
        )
    specs = [None] * len(columns) if spec is None else as_specs(spec, len(columns))
    variance = None if noise is None else as_number("noise", noise, minimum=0) ** 2
    size, d = as_count("members", members), rows.shape[-1]
    coded, box = _read_columns("categorical", categorical, d), _read_box(rows, bounds)
    widths = np.where(box.upper > box.lower, box.upper - box.lower, 1.0)
    widths[list(coded)] = 1.0
    points, variables = rows.double().cpu().numpy(), [[i] for i in range(d)]
    inputs = Inputs(points, widths, variables, len(coded) == d, coded, box=box)
    models, stated = [], _read_kinds(kinds, len(columns))
    scattered = _read_columns("scatter", scatter, len(columns))
    read = _read_depends(depends, len(columns), d)
    everything = _reading(inputs, {column for own in read for column in own})
    for output, (values, own) in enumerate(zip(columns, specs, strict=True)):
        some = _reading(inputs, read[output])
        known = np.flatnonzero(~np.isnan(values))
        limits = (-math.inf, math.inf) if own is None else own.limits
        kind = _kind(f"Outcome {output}", stated[output], values, some, own)
        tamed = values[known] if own is None else pull_in_outliers(values[known], limits, kind)
        traits = Traits(limits, variance, kind, output in scattered)
        fitted = fit_outcome(rows[known.tolist()], some.take(known), tamed, traits)
        stream = derive_seed(as_count("seed", seed, minimum=0), output)
        models.append(fitted.best() if size == 1 else fitted.ensemble(size, stream))
    if marks is None:
        return models[0] if len(models) == 1 else OutcomeModels(*models)
    classifiers, fits = {}, dict[bytes, Model]()
    for group, (breaks, known) in _labels(marks, ~np.isnan(columns), specs).items():
        if breaks.any() and (key := breaks.tobytes() + known.tobytes()) not in fits:
            fitted = fit_labels(rows[known.tolist()], everything.take(known), ~breaks[known])
            fits[key] = fitted.best() if size == 1 else fitted.ensemble(size, seed)
        classifiers[group] = fits[key] if breaks.any() else None
    return OutcomeModels(*models, classifiers=classifiers)


def _labels(
    marks: np.ndarray, measured: np.ndarray, specs: Sequence[Any]
) -> dict[tuple[int, ...], tuple[np.ndarray, np.ndarray]]:
    """For each group of outputs, the runs in which it broke, and those in which that is known."""
    if (marks == marks[0]).all():
        return {WHOLE_RUN: (marks[0], np.flatnonzero(marks[0] | measured.any(axis=0)))}
    outputs = range(len(marks))
    chosen = [i for i in outputs if specs[i] is not None] or list(outputs)
    labels: dict[tuple[int, ...], Any] = {}
    for group in [list(outputs), chosen, *([i] for i in outputs)]:
        breaks = marks[group].any(axis=0)
        labels[tuple(group)] = breaks, np.flatnonzero(breaks | measured[group].all(axis=0))
    return labels


def _read_broken(broken: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The `m x n` mask."""
    (m, n), marks = shape, as_tensor("broken", broken).cpu().numpy()
    if marks.shape not in ((n,), (n, 1), (n, m)) or not np.isin(marks, (0, 1)).all():
        raise InputError(
            f"broken must be a mask of True and False with shape {n} or {n} x {m}, but it has "
            f"shape {marks.shape}, or other values. Mark each run, and do not list positions."
        )
    return np.broadcast_to(marks.reshape(n, -1).T == 1, shape)


def _read_columns(name: str, given: Any, d: int) -> tuple[int, ...]:
    columns = given.tolist() if hasattr(given, "tolist") else given
    columns = () if columns is None else columns
    if not isinstance(columns, Sequence) or not all(
        isinstance(i, int | np.integer) and not isinstance(i, bool) and -d <= i < d for i in columns
    ):
        raise InputError(
            f"{name} must be a list of column numbers from 0 to {d - 1}, not {given!r}."
        )
    return tuple(sorted({int(i) % d for i in columns}))


def _read_depends(depends: Any, m: int, d: int) -> list[Sequence[int]]:
    listed = [None] * m if depends is None else depends
    if isinstance(listed, list | tuple) and len(listed) == m:
        read = [range(d) if own is None else _read_columns("depends", own, d) for own in listed]
        if all(read):
            return list(read)
    raise InputError(
        f"depends must have an entry for each of {m} outcome(s): a list of at least one column, or "
        "None for all."
    )


def _reading(inputs: Inputs, columns: Collection[int]) -> Inputs:
    return inputs.only(columns, set(columns) <= set(inputs.coded))


def _read_kinds(kinds: Any, m: int) -> list[Kind | None]:
    listed = kinds if isinstance(kinds, list | tuple) else [kinds] * m
    if len(listed) != m:
        raise InputError(f"kinds must have an entry for each of {m} outcome(s). None detects one.")
    return [None if kind is None else as_kind(kind) for kind in listed]


def _kind(
    name: str, kind: Kind | None, values: np.ndarray, inputs: Inputs, spec: Spec | None
) -> Kind:
    if kind is None:
        kind = detect_kind(values, inputs.read_rows, spec, not inputs.discrete)
        if kind != CONTINUOUS:
            warn(describe_detection(name, kind, "kinds=[...]"), DetectionWarning)
        elif (code := suspected_code(values, inputs.read_rows)) is not None:
            warn(
                f"{name} is {code:g} in {(values == code).sum()} runs. If that is an error code, "
                "mark those runs with broken=, or make it NaN. If not, state kinds=[...]."
            )
    with about(name):
        kind.require(values)
    if spec is not None and (note := strictness_note(name.lower(), kind, spec.limits)):
        warn(note)
    return kind


def _read_box(rows: Tensor, bounds: Any) -> Region:
    box = rows if bounds is None else as_tensor("bounds", bounds, rows.device)
    if bounds is not None and (box.shape != (2, rows.shape[-1]) or not box.isfinite().all()):
        raise InputError(f"bounds must be finite, with the shape 2 x {rows.shape[-1]} of the rows.")
    corners = box.double().cpu().numpy()
    return Region.between(corners.min(axis=0), corners.max(axis=0))
