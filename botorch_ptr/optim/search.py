"""The one search for the designs with the best score: by listing, climbing or evolution."""

from collections.abc import Iterator

import torch
from torch import Tensor

from botorch_ptr.acquisition.base import Scorer
from botorch_ptr.checks import upload
from botorch_ptr.optim.climbing import climb, finalists
from botorch_ptr.optim.evolution import Ranking, evolve, rank
from botorch_ptr.optim.gradients import climb_from, needs_gradients
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.seeds import seeded
from botorch_ptr.tuning import ANSWERING, Budget

# Scores this close differ by rounding alone.
_TIE, _FLAT = 1e-12, 1e-10
# The shares of the observations that successive bounds use.
_EFFORTS = (1 / 12, 1 / 4)
# A bound must fall this far short before a design is dropped, which covers its own rounding.
_PRUNING_MARGIN = 1e-5
_LEADERS = 4
_MIN_DESIGNS_TO_PRUNE = 64


def by_score(scorer: Scorer) -> Ranking:
    """Rank by a score, and by its tiebreak where the score has rounded to 0 or 1."""

    def keys(X: Tensor) -> Tensor:
        on_host = torch.cat([scorer.value(X)[:, None], X], dim=-1).cpu()
        values, designs = on_host[:, 0], on_host[:, 1:]
        values = torch.where((values - values.round()).abs() < _FLAT, values.round(), values)
        ties, (leaders,) = torch.zeros_like(values), (values == values.max()).nonzero(as_tuple=True)
        if (designs[leaders] != designs[leaders[:1]]).any() and scorer.needs_tiebreak(values.max()):
            ties[leaders] = scorer.tiebreak(X[upload(leaders, X.device)]).cpu()
        return torch.stack([values, ties], dim=-1)

    return keys


def best_first(
    scorer: Scorer, space: DesignSpace, seed: int, budget: Budget, only_best: bool = False
) -> Tensor:
    """Good `n x d_x` designs in the order of their scores. The seed fixes them.

    Args:
        only_best: Whether listed designs that cannot be the best may be left out.
    """
    if space.choices is not None:
        return rank(by_score(scorer), prune(scorer, space.choices) if only_best else space.choices)
    if space.optimizer is None:
        return _climbed(scorer, space, evolve(by_score(scorer), space, seed, budget))
    with seeded(seed, space.box.device if space.box is not None else None):
        designs = finalists(scorer, space)
    # A narrow peak that was run may lie far from every random start.
    if space.tried is not None and space.post_process is None:
        designs = torch.cat([designs, space.tried[space.contains(space.tried)]])
    return _climbed(scorer, space, rank(by_score(scorer), designs))


def shortlists(scorer: Scorer, space: DesignSpace, seed: int) -> Iterator[Tensor]:
    """The designs to pick a run among, and then more in case those are used up."""
    if space.choices is not None:
        yield space.choices
    elif space.optimizer is None:
        designs = best_first(scorer, space, seed, Budget())
        yield from (designs[:_LEADERS], designs)
    else:
        designs = finalists(scorer, space)
        if needs_gradients(space):
            designs = _climbed(scorer, space, rank(by_score(scorer), designs))
        yield designs
        # A flat objective leaves the random starts where they are.
        yield climb(lambda X: 0 * X.sum(dim=-1), space)


def _climbed(scorer: Scorer, space: DesignSpace, ranked: Tensor) -> Tensor:
    """Ranked designs, and among the first few those that the leaders climb to."""
    if not len(tops := climb_from(scorer.guide, space, ranked, ANSWERING.climbing_steps)):
        return ranked
    return torch.cat([rank(by_score(scorer), torch.cat([tops, ranked[:1]])), ranked[1:]])


def best_design(scorer: Scorer, X: Tensor, values: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the best of `n_x x d_x` designs and its score, as `1 x d_x` and `1` tensors.

    Args:
        values: The designs' scores, if they are known already.
    """
    if values is None:
        X = prune(scorer, X)
        values = scorer.value(X)
    (tied,) = (values >= values.max() - _TIE).nonzero(as_tuple=True)
    if len(tied) > 1 and scorer.needs_tiebreak(values.max()):
        tied = tied[scorer.tiebreak(X[tied]).argmax(dim=0, keepdim=True)]
    return X[tied[:1]], values[tied[:1]]


def prune(scorer: Scorer, X: Tensor) -> Tensor:
    """Drop designs whose score cannot reach that of a known design."""
    for effort in _EFFORTS:
        if len(X) < _MIN_DESIGNS_TO_PRUNE or (bounds := scorer.upper_bound(X, effort)) is None:
            continue
        reached = scorer.value(X[bounds.topk(_LEADERS).indices]).max()
        X = X[bounds >= reached - _PRUNING_MARGIN]
    return X
