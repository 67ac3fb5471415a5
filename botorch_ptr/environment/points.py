"""The distribution of the environment, as weighted points."""

import operator
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from botorch_ptr.checks import as_count, as_tensor, require_finite
from botorch_ptr.environment.quadrature import sobol_points
from botorch_ptr.environment.sampling import EXACT, Sampling, SobolDraws
from botorch_ptr.errors import InputError
from botorch_ptr.seeds import resolve_seed


class Environment:
    """The distribution p(w) of the variables that nobody controls in use.

    Args:
        points: The `n_w x d_w` support of p(w), in the model's raw input units.
        weights: `n_w` non-negative weights, normalized here. Equal by default.
        indices: The model's input columns that hold w, in the order of the columns of
            `points`. By default the last `d_w`.

    Attributes:
        distributions: What the points were drawn from, or None if they are the exact support.
        sampling: The error of standing for p(w) by these points, which intervals include.
    """

    def __init__(
        self, points: Any, weights: Any = None, indices: Sequence[int] | None = None
    ) -> None:
        self.points = _read_points(points)
        self.weights = _read_weights(weights, self.points)
        self.indices = _read_indices(indices, self.points.shape[-1])
        self.distributions: tuple[Any, ...] | None = None
        self.sampling: Sampling = EXACT

    @classmethod
    def from_distributions(
        cls,
        distributions: Sequence[Any],
        n: int = 256,
        indices: Sequence[int] | None = None,
        seed: int | None = None,
    ) -> Self:
        """Represent independent distributions by `n` equally weighted Sobol points.

        Args:
            distributions: A univariate scipy or torch distribution for each variable.
            n: The number of points. A power of two balances them best.
            indices: The model's input columns that hold w. By default the last ones.
            seed: Fixes the points. By default they follow torch's global random state.
        """
        sources = (
            tuple(distributions) if isinstance(distributions, list | tuple) else (distributions,)
        )
        if not sources:
            raise InputError("The environment is empty. Pass at least one distribution.")
        environment = cls(
            sobol_points(sources, as_count("n", n), resolve_seed(seed)), indices=indices
        )
        environment.distributions = sources
        environment.sampling = SobolDraws(*environment.points.shape)
        return environment

    def __repr__(self) -> str:
        n_w, d_w = self.points.shape
        return f"Environment({n_w} points of {d_w} variable(s), indices={self.indices})"


def _read_points(points: Any) -> Tensor:
    values = as_tensor("points", points).detach().clone()
    if values.ndim == 1:
        values = values.unsqueeze(-1)
    if values.ndim != 2:
        raise InputError(
            f"points must have shape n_w x d_w, one row for each condition, but it has shape "
            f"{tuple(values.shape)}."
        )
    if values.numel() == 0:
        raise InputError("The environment is empty. Pass at least one point with one column.")
    if values.is_meta:
        raise InputError("points is on the meta device, which holds no values. Use the CPU.")
    require_finite("points", values)
    return values


def _read_weights(weights: Any, points: Tensor) -> Tensor:
    if weights is None:
        weights = torch.ones_like(points[:, 0])
    values = as_tensor("weights", weights, points.device).detach().double()
    if values.shape != points.shape[:1]:
        raise InputError(
            f"There are {len(points)} points, but weights has shape {tuple(values.shape)}. "
            "Pass one weight for each point."
        )
    require_finite("weights", values)
    if (values < 0).any():
        raise InputError("Some weights are negative. Pass probabilities, densities or counts.")
    if not (values > 0).any():
        raise InputError("All weights are zero. Give at least one point a positive weight.")
    values = values / values.max()  # The plain sum of huge weights would overflow.
    return values / values.sum()


def _read_indices(indices: Sequence[int] | None, d_w: int) -> tuple[int, ...] | None:
    if indices is None:
        return None
    listed = indices.tolist() if hasattr(indices, "tolist") else indices
    # A set has no order, and a mask would be misread as columns 0 and 1.
    usable = isinstance(listed, Sequence) and not any(isinstance(item, bool) for item in listed)
    try:
        columns = tuple(operator.index(index) for index in listed) if usable else None
    except TypeError:
        columns = None
    if columns is None:
        raise InputError(f"indices must be a list of column numbers, not {indices!r}.")
    if len(columns) != d_w or len(set(columns)) != d_w:
        raise InputError(
            f"The environment has {d_w} variable(s), so indices must name {d_w} different "
            f"column(s) of the model's inputs, but it is {list(columns)}."
        )
    return columns
