"""Choose the environment w at which to run given designs."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from botorch_ptr.errors import InputError
from botorch_ptr.measure.belief import Belief, require_numbers
from botorch_ptr.measure.chances import LINEAR, LOG
from botorch_ptr.measure.lookahead import Outlook
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.base import Moments
from botorch_ptr.posterior.kernels import MIN_SQUARED_DISTANCE, squared_distances
from botorch_ptr.posterior.tiles import map_tiles

# Sentinel scores: the floor of real ones, a run that repeats another, and one that is ruled out.
_WORST_SCORE, _REPEAT, _FORBIDDEN = -1e300, -1e305, -torch.inf
_CERTAIN = 1e-16
_LOOKAHEAD_POINTS, _NODES, _LEAST_VARIANCE = 128, 32, 1e-24


def _uncertainty(belief: Belief, X: Tensor, moments: Sequence[Moments]) -> Tensor:
    # In logarithms, because Φ(1 − Φ) is often zero at every w.
    passing, failing = belief.rule.chances(moments, LOG)
    return passing + failing


def _weighted(belief: Belief, X: Tensor, moments: Sequence[Moments]) -> Tensor:
    return _uncertainty(belief, X, moments) + belief.layout.weights.log()


def _lookahead(belief: Belief, X: Tensor, moments: Sequence[Moments]) -> Tensor:
    layout, weighted = belief.layout, _weighted(belief, X, moments).clamp_min(_WORST_SCORE)
    # The points that are not tried rank behind those that are, in the weighted order.
    scores = weighted + 4 * math.log(_LEAST_VARIANCE)
    for design, row in zip(X.unsqueeze(-2), scores, strict=True):
        outlook = Outlook(belief, design, _LOOKAHEAD_POINTS, _NODES)
        tried = row.topk(min(_LOOKAHEAD_POINTS, len(row))).indices
        changes, chances = outlook.changes(layout.join(design, layout.points[tried]).unsqueeze(-2))
        variances = changes[0].square() @ chances
        row[tried] = torch.where(variances > _LEAST_VARIANCE, variances.log(), row[tried])
    return scores


W_RULES: dict[str, Callable[[Belief, Tensor, Sequence[Moments]], Tensor]] = {
    "uncertainty": _uncertainty,
    "weighted": _weighted,
    "lookahead": _lookahead,
}


@dataclass(frozen=True)
class SecondStage:
    """A rule for w, and the cells that it should not pick.

    Attributes:
        belief: The fit, without pending runs.
        w_rule: A key of `W_RULES`.
        runnable: An `n_w` mask of the points that experiments can reach, or None for all.
        avoid: `k x d` rows not to run, besides the pending ones.
        resolution: Designs closer than this in each of the `d_x` columns are the same design.
        built_bounds: `2 x d_x` bounds on the values that runs have after any tolerances.
    """

    belief: Belief
    w_rule: str = "uncertainty"
    runnable: Tensor | None = None
    avoid: Tensor | None = None
    resolution: Tensor | None = None
    built_bounds: Tensor | None = None

    def __post_init__(self) -> None:
        require_w_rule(self.w_rule)

    def read_pending(self, X_pending: Tensor | None, known: Tensor | None = None) -> Tensor:
        """Append a caller's pending rows, or designs completed with a w, to the `known` rows."""
        layout = self.belief.layout
        rows = layout.points.new_zeros(0, layout.d) if known is None else known
        if X_pending is None:
            return rows
        pending = layout.read_rows_or_designs("X_pending", X_pending)
        if pending.shape[-1] == layout.d:
            return torch.cat([rows, pending])
        return self.extend(rows, pending)

    @torch.no_grad()
    def extend(self, pending: Tensor, X: Tensor) -> Tensor:
        """Append a row for each design, chosen with all rows before it pending."""
        for design in X.unsqueeze(-2).unbind():
            believed = self.belief.given(pending)
            row = self.choose(believed, design, believed.moments(design), pending)
            pending = torch.cat([pending, row])
        return pending

    def choose(
        self, believed: Belief, X: Tensor, moments: Sequence[Moments], pending: Tensor
    ) -> Tensor:
        """Map `n_x x d_x` designs to `n_x x d` rows, given shared or per-design pending rows."""
        with torch.no_grad():
            scores = W_RULES[self.w_rule](believed, X, moments).clamp_min(_WORST_SCORE)
            require_numbers(scores, X)
            scores = scores.masked_fill(self.taken(X, pending), _REPEAT)
            if self.runnable is not None:
                scores = scores.masked_fill(~self.runnable, _FORBIDDEN)
        return self.runs(X, believed.layout.points[scores.argmax(dim=-1)])

    def runs(self, X: Tensor, points: Tensor) -> Tensor:
        """The rows that can be run for `... x d_x` designs at points of w, which broadcast."""
        layout = self.belief.layout
        return layout.clamp_built(layout.join(X, points), self.built_bounds)

    def has_new_cell(self, X: Tensor, pending: Tensor) -> Tensor:
        """Which designs can still be run at a w that is neither pending nor to be avoided."""
        taken = len(pending) + (0 if self.avoid is None else len(self.avoid))
        if taken == 0:
            return X.new_ones(len(X), dtype=torch.bool)

        def tile(designs: slice) -> tuple[Tensor]:
            free = ~self.taken(X[designs], pending)
            return ((free if self.runnable is None else free & self.runnable).any(dim=-1),)

        layout = self.belief.layout
        floats = layout.n_w + taken if layout.separable else layout.n_w * taken
        return map_tiles(tile, len(X), floats, X)[0]

    def is_idle_repeat(self, row: Tensor) -> bool:
        """Whether a `1 x d` row was run before, at a design that is sure to pass or to fail."""
        layout, runs = self.belief.layout, self.belief.snapshot.training_rows
        if runs is None:
            return False
        (design, point), (designs, points) = layout.split(row), layout.split(runs)
        same = self._same(design, designs, self.resolution) * self._same(point, points, None)
        if not same.any():
            return False
        return bool(torch.minimum(*self.belief.design_chances(design, LINEAR)) < _CERTAIN)

    def without_repeats(self) -> "SecondStage":
        """The same stage, avoiding the model's training rows too."""
        tables = (self.avoid, self.belief.snapshot.training_rows)
        return replace(self, avoid=torch.cat([rows for rows in tables if rows is not None]))

    def are_taken(self, rows: Tensor, pending: Tensor) -> Tensor:
        """Which of `n x d` rows are pending or to be avoided."""
        others = pending if self.avoid is None else torch.cat([self.avoid, pending])
        modelled = self.belief.snapshot.as_modelled
        return self._same(modelled(rows), modelled(others), None).any(dim=-1)

    def taken(self, X: Tensor, pending: Tensor) -> Tensor:
        """The `n_x x n_w` mask of cells that are pending or to be avoided."""
        layout, rows = self.belief.layout, pending
        if self.avoid is not None:
            rows = torch.cat([self.avoid, pending])
        modelled, own_points = self.belief.snapshot.as_modelled, layout.points
        rows = modelled(rows)
        if not layout.separable:
            cells = modelled(self.runs(X.unsqueeze(-2), layout.points))
            return self._same(cells, rows.expand(len(X), -1, -1), None).sum(dim=-1) > 0
        if self.belief.snapshot.unread:
            X = layout.split(modelled(layout.join(X, own_points[0])))[0]
            own_points = layout.split(modelled(layout.join(X[0], own_points)))[1]
        designs, points = layout.split(rows)
        if rows.ndim == 2:
            same_x = self._same(X, designs, self.resolution)
            return same_x @ self._same(points, own_points, None) > 0
        same_x = self._same(X.unsqueeze(-2), designs, self.resolution)
        return (same_x @ self._same(points, own_points, None)).squeeze(-2) > 0

    def _same(self, a: Tensor, b: Tensor, resolution: Tensor | None) -> Tensor:
        if resolution is not None:
            return (torch.cdist(a / resolution, b / resolution, p=torch.inf) <= 1).double()
        # Rows that we returned come back rounded to the model's precision.
        dtype = self.belief.snapshot.dtype
        squared = squared_distances(a.to(dtype).double(), b.to(dtype).double())
        return (squared <= MIN_SQUARED_DISTANCE).double()


def choose_environment(
    measure: PTRMeasure, X: Tensor, w_rule: str = "uncertainty", X_pending: Tensor | None = None
) -> Tensor:
    """Choose the w at which to run each design.

    Each row is chosen with the rows before it pending, and repeats one of them only when its
    design has no other w left.

    Args:
        measure: The current fit.
        X: `q x d_x` designs.
        w_rule: "uncertainty" maximizes π(1 − π), where π is the chance that (x, w) passes, as
            the paper does. "weighted" maximizes p(w) π(1 − π). "lookahead" maximizes the
            variance, over the run's result, of the design's updated mean.
        X_pending: Runs under way, as whole rows or as designs alone.

    Returns:
        `q x d` rows in the model's column order.
    """
    stage = SecondStage(require_measure(measure).belief, w_rule)
    designs = measure.belief.layout.read_design_list("X", X)
    return stage.extend(stage.read_pending(X_pending), designs)[-len(designs) :].to(measure.dtype)


def require_w_rule(w_rule: str) -> None:
    """Refuse an unknown rule."""
    if w_rule not in list(W_RULES):
        raise InputError(f"w_rule must be one of {list(W_RULES)}, not {w_rule!r}.")


def require_measure(measure: PTRMeasure) -> PTRMeasure:
    """Refuse anything else, such as the acquisition function that holds the measure."""
    if not isinstance(measure, PTRMeasure):
        raise InputError(
            f"measure must be a PTRMeasure, not a {type(measure).__name__}. "
            "An acquisition function has one as `.measure`."
        )
    return measure
