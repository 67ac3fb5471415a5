"""For a plain loop: what a design needs before it is signed off."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from botorch_ptr.acquisition.cost import read_requirements
from botorch_ptr.checks import as_count, as_probability, as_tensor, upload
from botorch_ptr.decisions import read_one_design
from botorch_ptr.environment import Layout
from botorch_ptr.environment.sampling import RepeatedDraws
from botorch_ptr.environment.scores import on_fewer_points
from botorch_ptr.errors import InputError, warn
from botorch_ptr.measure.adaptive import AdaptiveSum
from botorch_ptr.measure.frozen import draw_frozen, freeze_proposal
from botorch_ptr.measure.measures import Measures
from botorch_ptr.measure.modes import find_modes
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.weighted import WeightedFailures, weigh_failures
from botorch_ptr.optim.arguments import read_space
from botorch_ptr.optim.boxes import Frame
from botorch_ptr.optim.wishes import Wishes, read_wishes
from botorch_ptr.policies.answers import AcceptableRanges
from botorch_ptr.policies.box_finding import find_ranges
from botorch_ptr.reading.interfaces import most_probable
from botorch_ptr.second_stage import require_measure
from botorch_ptr.seeds import derive_seed, resolve_seed
from botorch_ptr.tuning import ANSWERING, INTEGRATION, VERIFYING

_SAMPLE_STREAM = 4


@torch.no_grad()
def acceptable_ranges(
    measure: PTRMeasure,
    bounds: Any,
    alpha: float | Sequence[float | None],
    *,
    fixed: Mapping[int, float] | None = None,
    least_widths: Mapping[int, float] | None = None,
    around: Any = None,
    level: float = 0.95,
    **constraints: Any,
) -> AcceptableRanges:
    """The largest box in which every design has p(x) ≥ α. Its `bounds` are `2 x d_x`.

    If there is none, it warns, and the result is false. Every call gives the same.

    Args:
        bounds: `2 x d_x` or `2 x d` bounds to search.
        alpha: A number for all specs together, or a list with one for each output.
        fixed: Values of design columns that are held. Indices count the design columns only.
        least_widths: The least widths of some columns' ranges.
        around: A `d_x` design that the box must contain, or values of some columns.
        level: The probability that the whole box is reliable at once.
        constraints: As for `suggest`. Every design of the box meets them.
    """
    snapshot, level = require_measure(measure).belief.snapshot, as_probability("level", level)
    if not snapshot.layout.d_x:
        raise InputError("There are no design columns to give ranges for.")
    space = read_space(snapshot, bounds, None, constraints, gradients=False)
    if around is not None and not isinstance(around, Mapping):
        around = dict(enumerate(read_one_design(measure, around)[0].tolist()))
    wishes = read_wishes(space.variables, fixed, least_widths, around)
    search = measure.replace(model=most_probable(measure.model), eta=0)
    few = on_fewer_points(measure.environment, INTEGRATION.search_points)
    measures = Measures(measure.replace(eta=0), search.replace(environment=few), seed=0)
    found = find_ranges(measures, Frame(space, wishes), read_requirements(alpha, measure), level)
    if not warn_if_empty(found, wishes):
        return found
    for i, own in found.ranges.items():
        between = (v for v in space.variables[i].categories or () if min(own) < v < max(own))
        if left_out := [value for value in between if value not in own]:
            warn(f"The box leaves out the categories {left_out} of column {i}. Go by its ranges.")
    ends = np.array([(min(own), max(own)) for own in found.ranges.values()], dtype=np.float64)
    return replace(found, bounds=upload(ends.T.copy(), snapshot.layout.device).to(measure.dtype))


def warn_if_empty(found: AcceptableRanges, wishes: Wishes) -> AcceptableRanges:
    if not found:
        asked = [name for name, given in vars(wishes).items() if given]
        advice = f", or ask less of {' and '.join(asked)}" if asked else ""
        warn(f"{found} Add runs, lower alpha{advice or ', or widen the ranges'}.")
    return found


@torch.no_grad()
def failure_modes(measure: PTRMeasure, x: Tensor) -> pd.DataFrame:
    """The separate ways in which one `d_x` design fails, such as when hot and when cold.

    Each row has an `output`, the `probability` of missing its spec in that way, and the `mean` of
    the model's input rows that do.
    """
    design, layout, rows = read_one_design(measure, x), measure.belief.layout, []
    for output in measure.outputs:
        own = measure.only([output])
        chance = 1 - layout.rho / 2 - float(AdaptiveSum(own)(design, ANSWERING.level).mean)
        own = own.replace(model=most_probable(own.model))
        for share, failures, _ in (
            find_modes(own, design, 0) if chance > INTEGRATION.negligible else ()
        ):
            (cells,) = Layout(failures.environment, layout.d, layout.device).grid(design)
            masses = failures.shifts + failures.environment.weights.cpu().numpy()
            rows.append((output, share * chance, (masses @ cells.cpu().numpy()).tolist()))
    table = pd.DataFrame(rows, columns=["output", "probability", "mean"])
    return table.sort_values("probability", ascending=False, ignore_index=True)


@dataclass(frozen=True)
class ImportanceSample:
    """`n x d` rows to run, and their `n` weights: the density of p(w) over that of the proposal."""

    rows: Tensor
    weights: Tensor

    def estimate(self, failed: Any, level: float = 0.95) -> WeightedFailures:
        """The failure probability, from an `n` mask of the runs that missed a spec."""
        marks = as_tensor("failed", failed).cpu().numpy()
        if marks.shape not in ((n := len(self.rows),), (n, 1)) or not np.isin(marks, (0, 1)).all():
            raise InputError(f"failed must hold True or False for each of the {n} rows.")
        marks, level = marks.ravel() == 1, as_probability("level", level)
        return weigh_failures(self.weights.cpu().numpy(), marks, np.zeros_like(marks), level)


@torch.no_grad()
def importance_sample(
    measure: PTRMeasure, x: Tensor, n: int = VERIFYING.runs, seed: int | None = None
) -> ImportanceSample:
    """Runs that verify one `d_x` design, drawn where the model expects it to fail.

    A share of p(w) is kept in, so their estimate is unbiased even if the model is wrong. But they
    will almost never meet a rare failure mode that the model does not know.
    """
    design, n, seed = read_one_design(measure, x), as_count("n", n), resolve_seed(seed)
    layout, environment = measure.belief.layout, measure.environment
    if environment.quantile_map is None:
        raise InputError(
            "Importance sampling draws new conditions, and this environment has fixed points. "
            "Make it with Environment.from_distributions."
        )
    proposal = freeze_proposal([measure], design, seed)
    streams = [derive_seed(seed, _SAMPLE_STREAM, i) for i in range(n)]
    levels, weights = draw_frozen(proposal, environment.quantile_map.dimension, streams)
    drawn = environment.at_levels(levels, np.ones(n), RepeatedDraws(1))
    (rows,) = Layout(drawn, layout.d, layout.device).grid(design)
    return ImportanceSample(rows.to(measure.dtype), upload(weights, layout.device))
