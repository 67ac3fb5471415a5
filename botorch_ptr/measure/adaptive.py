"""p(x) summed over as many points of w as it takes, wherever each design needs them."""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

import torch
from scipy import special
from torch import Tensor

from botorch_ptr.environment.scores import at_scores, on_more_points
from botorch_ptr.measure.chances import LOG
from botorch_ptr.measure.intervals import Summary, credible_limits
from botorch_ptr.measure.proposal import Proposal
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.tables import Table, table_of
from botorch_ptr.measure.tails import adapt, refit
from botorch_ptr.reading.interfaces import most_probable
from botorch_ptr.seeds import derive_seed
from botorch_ptr.tuning import INTEGRATION


class Accuracy(NamedTuple):
    """A sum ends at this relative standard error, or at this many points."""

    tolerance: float
    most_points: int


FINE, COARSE = Accuracy(*INTEGRATION.fine), Accuracy(*INTEGRATION.coarse)


class AdaptiveSum:
    """The means and intervals of one measure.

    Each sum starts on the environment's own points. It goes on, by importance sampling, until its
    own error is small beside the interval or beside the failure probability. More than a few
    designs start as a `Table`, in whose coarse sums neighbors share points. Otherwise a design's
    result does not depend on the others.
    """

    def __init__(self, measure: PTRMeasure, seed: int = 0) -> None:
        self.measure, self._seed = measure.replace(eta=0) if measure.eta else measure, seed
        self._single: dict[tuple[object, ...], Tensor] = {}
        self._refined: dict[tuple[object, ...], Tensor] = {}

    @torch.no_grad()
    def __call__(
        self,
        X: Tensor,
        level: float,
        accuracy: Accuracy = FINE,
        wanted: Callable[[Summary], Tensor] | None = None,
    ) -> Summary:
        """Summarize `n x d_x` designs.

        Args:
            wanted: Marks the designs that are worth more points, from their first summary.
        """
        if not len(X):
            return Summary(*X.new_zeros(len(Summary._fields), 0))
        if len(X) > 1 or wanted is not None:
            return Summary(*self._summaries(X, level, accuracy, wanted).unbind(dim=-1))
        # One design's is asked for again and again.
        if (key := (level, accuracy, *X[0].tolist())) not in self._single:
            self._single[key] = self._summaries(X, level, accuracy, None)
        return Summary(*self._single[key].clone().unbind(dim=-1))

    @torch.no_grad()
    def first_means(self, X: Tensor) -> Tensor:
        """The means of `n x d_x` designs on the environment's own points."""
        table = self._table_for(X)
        return self.measure.belief.estimate(X).mean if table is None else table.means(X)

    def _summaries(
        self,
        X: Tensor,
        level: float,
        accuracy: Accuracy,
        wanted: Callable[[Summary], Tensor] | None,
    ) -> Tensor:
        """The `n x 4` summaries."""
        table, tail = self._table_for(X), (1 - level) / 2
        first = table.limits(X, tail) if table else credible_limits(self.measure.belief, X, tail)
        results = torch.stack(first, dim=-1)
        if self.measure.environment.quantile_map is None:
            return results
        if len(X) > INTEGRATION.few_designs:
            blurred = ~is_accurate(first, level, 0.0) & (first.error > INTEGRATION.table_error)
            if len(sure := blurred.nonzero()[:, 0]) and self._dense is not None:
                results[sure] = torch.stack(self._dense(X[sure], tail), dim=-1)
                first = Summary(*results.clone().unbind(dim=-1))
        rough = ~is_accurate(first, level, accuracy.tolerance)
        chosen = (rough if wanted is None else rough & wanted(first)).nonzero()[:, 0]
        shares = accuracy != FINE and len(X) > INTEGRATION.few_designs
        for group in _neighborhoods(X, chosen, INTEGRATION.neighbors if shares else 1):
            designs = X[group]
            if (key := (level, accuracy, *designs.flatten().tolist())) not in self._refined:
                self._refined[key] = self._refine(designs, level, accuracy)
            results[group] = self._refined[key]
        return results

    def _refine(self, X: Tensor, level: float, accuracy: Accuracy) -> Tensor:
        """The `n x 4` summaries of neighbors. Any that their shared proposal fails gets its own."""
        proposal = adapt([self._scout], X, self._seed, thorough=accuracy == FINE)
        summary = self._sum(X, proposal, level, accuracy)
        if len(X) == 1 and not proposal.met_failures:
            # If the sum meets none either, it has nothing to converge to. The interval stays.
            ceiling = 1 - self.measure.environment.rho / 2 - INTEGRATION.negligible
            summary = summary._replace(error=summary.error * (summary.mean < ceiling))
        results = torch.stack(summary, dim=-1)
        if len(X) > 1:
            for i in (~is_accurate(summary, level, accuracy.tolerance)).nonzero()[:, 0].tolist():
                results[i] = self._refine(X[i : i + 1], level, accuracy)[0]
        return results

    def _sum(self, X: Tensor, proposal: Proposal, level: float, accuracy: Accuracy) -> Summary:
        n, repeats = min(INTEGRATION.first_points, accuracy.most_points), INTEGRATION.repeats
        while True:
            scores, log_ratios = proposal.draw(n, derive_seed(self._seed, n), repeats)
            environment = at_scores(self.measure.environment, scores, log_ratios, repeats)
            belief = self.measure.belief.on(environment)
            moments = belief.deciding_moments(X)
            summary = credible_limits(belief, X, (1 - level) / 2, moments)
            if n >= accuracy.most_points or is_accurate(summary, level, accuracy.tolerance).all():
                # The size of the regions that were not found is unknown.
                return summary if proposal.complete else summary._replace(error=1 - summary.mean)
            if proposal.regions:  # The ensemble may fail where its most probable member does not.
                failing = belief.rule.chances(moments, LOG).failing.logsumexp(dim=0)
                proposal = refit(proposal, scores, failing + log_ratios)
            n = min(4 * n, accuracy.most_points)

    def _table_for(self, X: Tensor) -> Table | None:
        return self._table if len(X) > INTEGRATION.few_designs else None

    @cached_property
    def _table(self) -> Table | None:
        return table_of(self.measure)

    @cached_property
    def _dense(self) -> Callable[[Tensor, float], Summary] | None:
        """Summarizes designs on more points, for where the sum is less sure than the model."""
        own = self.measure.environment
        if (more := on_more_points(own, INTEGRATION.dense_points, self._seed)) is own:
            return None
        measure = self.measure.replace(environment=more)
        table = self._table and table_of(measure)
        return table.limits if table else partial(credible_limits, measure.belief)

    @cached_property
    def _scout(self) -> PTRMeasure:
        model = most_probable(self.measure.model)
        return self.measure if model is self.measure.model else self.measure.replace(model=model)


def _neighborhoods(X: Tensor, chosen: Tensor, size: int) -> Iterator[Tensor]:
    """Split the positions of some designs into groups of up to `size`, as a k-d tree does."""
    if size == 1 or len(chosen) <= size:
        yield from filter(len, chosen.split(size))
        return
    widths = X[chosen].std(dim=0) / X.std(dim=0).clamp_min(1e-300)
    for half in chosen[X[chosen, int(widths.argmax())].argsort(stable=True)].chunk(2):
        yield from _neighborhoods(X, half, size)


def is_accurate(summary: Summary, level: float, tolerance: float) -> Tensor:
    """Whether more points of w would hardly change each interval."""
    mean, lower, upper, error = summary
    deviation = (upper - lower) / (2 * special.ndtri((1 + level) / 2))
    enough = (INTEGRATION.error_share * deviation).maximum(tolerance * (1 - mean))
    return error <= enough.clamp_min(INTEGRATION.negligible)
