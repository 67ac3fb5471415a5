"""The distribution of the environment, as weighted points."""

import copy
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import as_count, as_number, as_tensor, require_finite, upload
from botorch_ptr.environment.copula import as_copula, draws_of
from botorch_ptr.environment.quadrature import has_quantiles, sobol_uniforms
from botorch_ptr.environment.quantiles import (
    IndependentQuantiles,
    QuantileMap,
    Tolerances,
    WithConstants,
    with_constants,
)
from botorch_ptr.environment.sampling import (
    EXACT,
    ImportanceDraws,
    ObservedDraws,
    Sampling,
    SobolDraws,
)
from botorch_ptr.environment.transforms import read_expansion
from botorch_ptr.errors import InputError
from botorch_ptr.seeds import resolve_seed

# Points that exist only to be run get this share of a weight, so that p(x) stays as it is.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class Relative:
    """A tolerance in proportion to the nominal value: the built part is x (1 + δ)."""

    distribution: Any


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
        tolerances: How the built design differs from the nominal one at each point, if it does.
        rho: The L1 distance within which the true p(w) may lie.
        quantile_map: Draws more points, as rare failures need. None if there are no others.
        levels: What that map turned into these points, if they came from `at_levels`.
        replaces_transform: Whether it stands in for a model's one-to-many input transform.
        fidelities: The model's columns that hold fidelities. The points end in their top values.
    """

    quantile_map: QuantileMap | None = None
    levels: np.ndarray | None = None
    replaces_transform = False
    fidelities: tuple[int, ...] = ()

    def __init__(
        self, points: Any, weights: Any = None, indices: Sequence[int] | None = None
    ) -> None:
        self.points = _read_points(points)
        self.weights = _read_weights(weights, self.points)
        self.indices = _read_indices(indices, self.points.shape[-1])
        self.distributions: tuple[Any, ...] | None = None
        self.sampling: Sampling = EXACT
        self.tolerances: Tolerances | None = None
        self.rho = 0.0

    def __setattr__(self, name: str, value: Any) -> None:
        if name in ("points", "weights", "tolerances"):  # The map would describe another p(w).
            vars(self).pop("quantile_map", None)
        super().__setattr__(name, value)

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
            distributions: A scipy or torch distribution for each variable. A multivariate one, or a
                `GaussianCopula`, fills several columns.
            n: The number of points. A power of two balances them best.
            indices: The model's input columns that hold w. By default the last ones.
            seed: Fixes the points. By default they follow torch's global random state.
        """
        sources = (
            tuple(distributions) if isinstance(distributions, list | tuple) else (distributions,)
        )
        if not sources:
            raise InputError("The environment is empty. Pass at least one distribution.")
        quantiles = IndependentQuantiles(sources, resolve_seed(seed))
        levels = sobol_uniforms(as_count("n", n), quantiles.dimension, quantiles.seed)
        environment = cls(quantiles(levels)[0], indices=indices)
        environment.quantile_map = quantiles if all(map(has_quantiles, sources)) else None
        environment.distributions = sources
        environment.sampling = _sampling_of(sources, *environment.points.shape)
        return environment

    @classmethod
    def empty(cls) -> Self:
        """No w at all, for a model whose scatter is all that varies."""
        environment = cls([0.0])
        environment.points = environment.points[:, :0].double()
        return environment

    @classmethod
    def from_samples(cls, points: Any, indices: Sequence[int] | None = None) -> Self:
        """Represent p(w) by observed conditions. Intervals include the sample's own error."""
        environment = cls(points, indices=indices)
        environment.sampling = ObservedDraws(len(environment.points))
        return environment

    @classmethod
    def from_importance_samples(
        cls, points: Any, log_ratios: Any, indices: Sequence[int] | None = None
    ) -> Self:
        """Represent p(w) by draws from a proposal that reaches the rare failures.

        The failure probability is the mean of ratio × failure, and p(x) is one minus that. The
        weights are not normalized, which would bias it.

        Args:
            log_ratios: log p(w) − log proposal(w) at each point, with both densities normalized.
        """
        environment = cls(points, indices=indices)
        ratios = (
            as_tensor("log_ratios", log_ratios, environment.points.device).detach().double().exp()
        )
        if (
            ratios.shape != environment.weights.shape
            or not ratios.isfinite().all()
            or not ratios.any()
        ):
            raise InputError(
                f"log_ratios must hold one number for each of the {len(environment.points)} "
                "points, "
                "with no NaN and no overflow. Pass log p(w) − log proposal(w)."
            )
        environment.weights, environment.sampling = ratios / len(ratios), ImportanceDraws()
        return environment

    @classmethod
    def from_tolerances(
        cls,
        tolerances: Mapping[int, Any],
        distributions: Sequence[Any] = (),
        n: int = 256,
        indices: Sequence[int] | None = None,
        seed: int | None = None,
    ) -> Self:
        """Let the built design differ from the nominal one. The model takes built values.

        Args:
            tolerances: For some of the model's columns, the distribution of δ in x + δ, or
                `Relative(distribution)` for x (1 + δ).
            distributions: Those of any other w. The rest is as for `from_distributions`.
        """
        if not isinstance(tolerances, Mapping) or not tolerances:
            raise InputError("tolerances must be a dict from column numbers to distributions.")
        k, relative = len(tolerances), [isinstance(t, Relative) for t in tolerances.values()]
        own = [t.distribution if isinstance(t, Relative) else t for t in tolerances.values()]
        sources, seed = (*distributions, *own), resolve_seed(seed)
        environment = cls.from_distributions(sources, n, seed=seed)
        quantiles = IndependentQuantiles(
            sources, seed, _read_indices(list(tolerances), k) or (), relative
        )
        exact = environment.quantile_map is not None
        environment.points, environment.tolerances = quantiles.split(environment.points)
        environment.indices = _read_indices(indices, environment.points.shape[-1])
        environment.quantile_map = quantiles if exact else None
        return environment

    @classmethod
    def from_model(cls, model: Any, *, exact: bool = False) -> Self:
        """Read a model's `AppendFeatures` or `InputPerturbation`. Measures then take that model.

        Args:
            exact: Whether the transform's points are all the conditions that there are. By
                default they are a sample, and intervals include its error.
        """
        points, tolerances, draws = read_expansion(model)
        environment = cls(points.new_zeros(len(points)))  # There may be no w besides tolerances.
        environment.points, environment.tolerances = points, tolerances
        environment.sampling = EXACT if exact else ObservedDraws(draws)
        environment.replaces_transform = True
        return environment

    def within(self, rho: float) -> Self:
        """A copy in which p(x) is the worst case over all p(w) within the L1 distance `rho`.

        That is max(p(x) − ρ/2, 0), or 1 if the points are the exact support and all of them pass
        (Inatsu, Iwazaki and Takeuchi, 2021).
        """
        environment = copy.copy(self)
        environment.rho = read_rho(rho)
        return environment

    def at_fidelity(self, targets: Mapping[int, float]) -> Self:
        """A copy for a multi-fidelity model, in which p(x) is that of the top fidelity.

        Args:
            targets: The top value of each of the model's fidelity columns, as BoTorch's
                `target_fidelities`. They are no part of a design. By default w is in the last
                of the other columns.
        """
        if not isinstance(targets, Mapping) or not targets or self.fidelities:
            raise InputError(
                "Call at_fidelity once, with a dict from all fidelity columns to their top values."
            )
        other, tops = copy.copy(self), [as_number("A fidelity", top) for top in targets.values()]
        other.points = with_constants(self.points, tops)
        other.fidelities = _read_indices(list(targets), len(targets)) or ()
        other.quantile_map = self.quantile_map and WithConstants(self.quantile_map, tops)
        return other

    def cpu(self) -> Self:
        """A copy whose points are on the CPU, which suits a model on any device."""
        other = copy.copy(self)
        vars(other).update(points=self.points.cpu(), weights=self.weights.cpu())
        return other

    def at_levels(self, levels: np.ndarray, weights: np.ndarray, sampling: Sampling) -> Self:
        """The same p(w) on other points: those of `n x dimension` levels, with `n` weights."""
        assert self.quantile_map is not None
        other = copy.copy(self)
        other.points, other.tolerances = self.quantile_map(levels)
        on_host = _read_weights(weights, torch.empty(len(other.points), device="cpu"))
        other.weights, other.levels = upload(on_host, other.points.device), levels
        other.sampling, other.quantile_map = self.sampling.summed_by(sampling), self.quantile_map
        return other

    def with_copies(self, points: Tensor) -> Self:
        """Add a copy of each point, at `n_w x d_w` other conditions and with negligible weight."""
        other = copy.copy(self)
        other.points = torch.cat([self.points, points])
        weights = torch.cat([self.weights, _NEGLIGIBLE * self.weights])
        other.weights = _read_weights(weights, other.points)
        if self.tolerances is not None:
            columns, shifts, stretches, bounds = self.tolerances
            other.tolerances = Tolerances(
                columns, shifts.repeat(2, 1), stretches.repeat(2, 1), bounds
            )
        return other

    def __repr__(self) -> str:
        n_w, d_w = self.points.shape
        return f"Environment({n_w} points of {d_w} variable(s), indices={self.indices})"


def read_rho(rho: Any) -> float:
    """Check an L1 distance between distributions."""
    if (distance := as_number("rho", rho, minimum=0)) >= 2:
        raise InputError(f"rho is an L1 distance, so it must be under 2, but it is {distance:g}.")
    return distance


def _sampling_of(sources: Sequence[Any], n: int, dimension: int) -> Sampling:
    random = any(as_copula(item) is None and draws_of(item, 1, 0) is not None for item in sources)
    return ObservedDraws(n) if random else SobolDraws(n, dimension)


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
        weights = points.new_ones(len(points))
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
