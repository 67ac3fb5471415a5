"""The conditions that crashes keep the model from seeing."""

import math

import torch
from torch import Tensor

from botorch_ptr.environment import Layout
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.tails import tail_environment
from botorch_ptr.tuning import INTEGRATION

# Where crashes are many, a region that matters holds some of any such share of them.
_MOST_OWN_DIRECTIONS = 64


@torch.no_grad()
def mass_behind_crashes(
    measure: PTRMeasure, design: Tensor, completed: Tensor, crashed: Tensor, seed: int
) -> Tensor:
    """For each of `k x d` crashed rows, the most p(w) in a region around it with no completed row.

    A region is a half-space, or a value of a listed condition that crashed twice. p(w) is that at
    a `1 x d_x` design.
    """
    layout = measure.belief.layout
    step = math.ceil(len(crashed) / _MOST_OWN_DIRECTIONS)
    directions = _directions(layout, design, crashed[::step])
    reach = (completed @ directions.T).amax(dim=0)
    values = [
        (column, value)
        for column in layout.w_columns
        for value in _repeated(crashed[:, column])
        if not (completed[:, column] == value).any()
    ]

    def regions(rows: Tensor) -> Tensor:
        at_values = (rows[:, column, None] == value for column, value in values)
        return torch.cat([rows @ directions.T > reach, *at_values], dim=-1)

    if measure.environment.quantile_map is not None:
        wide = tail_environment([measure], None, INTEGRATION.report_points, seed)
        layout = Layout(wide, layout.d, layout.device)
    masses = layout.weights @ regions(layout.grid(design)[0]).to(layout.weights)
    inside = regions(crashed) & (masses > 0)
    # If crashes also strike among the completed runs, a lone one far out is likely chance.
    suspect = inside & (inside.any(dim=1).all() | (inside.sum(dim=0) > 1))
    return (masses * suspect).amax(dim=1)


def _repeated(values: Tensor) -> Tensor:
    distinct, counts = values.unique(return_counts=True)
    return distinct[counts > 1]


def _directions(layout: Layout, design: Tensor, crashed: Tensor) -> Tensor:
    """Both ways along each axis, and from the center of p(w) to each crash in its deviations."""
    likely = layout.grid(design)[0]
    center, varies = layout.weights @ likely, (likely != likely[0]).any(dim=0)
    own = ((crashed - center) / (layout.weights @ (likely - center).square())).where(varies, 0)
    # Another design lies many tolerances away, which would swamp its conditions.
    in_w = own.clone()
    in_w[:, layout.x_columns] = 0
    axes = varies.to(own).diag()
    return torch.cat([axes, -axes, own, in_w])
