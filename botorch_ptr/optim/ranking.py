"""Find the best of finitely many designs."""

from torch import Tensor

from botorch_ptr.acquisition.base import Scorer

# Scores this close differ by rounding alone.
_TIE = 1e-12
# The shares of the observations that successive bounds use.
_EFFORTS = (1 / 12, 1 / 4)
# A bound must fall this far short before a design is dropped, which covers its own rounding.
_PRUNING_MARGIN = 1e-5
_LEADERS = 4
_MIN_DESIGNS_TO_PRUNE = 64


def best_design(scorer: Scorer, X: Tensor, values: Tensor | None = None) -> tuple[Tensor, Tensor]:
    """Return the best of `n_x x d_x` designs and its score, as `1 x d_x` and `1` tensors.

    Args:
        values: The designs' scores, if they are known already.
    """
    if values is None:
        X = _prune(scorer, X)
        values = scorer.value(X)
    (tied,) = (values >= values.max() - _TIE).nonzero(as_tuple=True)
    if len(tied) > 1:
        tied = tied[scorer.tiebreak(X[tied]).argmax(dim=0, keepdim=True)]
    return X[tied], values[tied]


def _prune(scorer: Scorer, X: Tensor) -> Tensor:
    """Drop designs whose score cannot reach that of a known design."""
    for effort in _EFFORTS:
        if len(X) < _MIN_DESIGNS_TO_PRUNE or (bounds := scorer.upper_bound(X, effort)) is None:
            continue
        reached = scorer.value(X[bounds.topk(_LEADERS).indices]).max()
        X = X[bounds >= reached - _PRUNING_MARGIN]
    return X
