"""The parts of a fitted mixture, and their form in a `state_dict`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.transformed import TransformedPosterior
from torch import Tensor

from botorch_ptr.kinds import KINDS, Kind
from botorch_ptr.reading.warps import MOST_EXPONENT


@dataclass(frozen=True)
class SinhWarp:
    """The increasing map asinh((y − center) / width), or the identity if `width` is None.

    It is a logarithm far from its center and a straight line near it.
    """

    center: float = 0.0
    width: float | None = None

    def __call__(self, value: Any) -> Any:
        return value if self.width is None else np.arcsinh((value - self.center) / self.width)

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        return warped if self.width is None else self.center + self.width * np.sinh(warped)

    def tensor_inverse(self, warped: Tensor) -> Tensor:
        if self.width is None:
            return warped
        return self.center + self.width * warped.clamp(-MOST_EXPONENT, MOST_EXPONENT).sinh()

    def scalar(self, value: float) -> float:
        return float(self(value))

    def observations(self, values: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Warp values, and their noise variances by the delta method."""
        if self.width is None:
            return values, noise
        scaled = (values - self.center) / self.width
        return scaled.asinh(), None if noise is None else noise / self.width**2 / (1 + scaled**2)

    def unwarped(self, posterior: GPyTorchPosterior) -> Any:
        """A posterior on the warped scale, in the outcome's units."""
        center, width = self.center, self.width
        if width is None:
            return posterior
        # Where a power law's input turns negative, the doubt is so great that sinh would overflow.
        most = min(math.log(torch.finfo(posterior.dtype).max) / 2 - math.log1p(width) - 4, 100.0)

        def moments(mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
            m = mean.clamp(1 - most, most - 1)
            v = variance.minimum(most - m.abs())
            spread = v.expm1() * (v.exp() * (2 * m).cosh() + 1) / 2
            return center + width * (v / 2).exp() * m.sinh(), width**2 * spread

        return TransformedPosterior(
            posterior,
            sample_transform=lambda z: center + width * z.clamp(-most, most).sinh(),
            mean_transform=lambda m, v: moments(m, v)[0],
            variance_transform=lambda m, v: moments(m, v)[1],
        )


@dataclass(frozen=True)
class Member:
    """One GP, on the warped scale.

    Attributes:
        variances: Those of its `t` kernel terms.
        inverse_lengthscales: `t x d`, in the units of the model's inputs.
        nu: The smoothness of its terms.
        mean: The constant prior mean.
        targets: The `n` observed values.
        noise: Their `n` noise variances.
        scatter: The variance of a random part of each run that counts toward the spec.
        one_hot: Whether all inputs are indicators of categories.
        scatter_field: How the scatter varies, as `ScatteredPosterior` takes it.
        run_noise: The noise variance of a new run, or NaN for that of the average one.
        center: Its `1 x d` value is taken off the features, if there is a trend.
        trend_variances: The three coefficients of each `Trend`, whose powers are 1 and then 2.
        trend_scales: Their `d` stretches.
        powers: A row for each input that has one: see `Features`.
    """

    variances: np.ndarray
    inverse_lengthscales: np.ndarray
    nu: float
    mean: float
    targets: np.ndarray
    noise: np.ndarray
    scatter: float = 0.0
    one_hot: bool = False
    scatter_field: Any = ()
    run_noise: float = math.nan
    center: Any = ()
    trend_variances: Any = ()
    trend_scales: Any = ()
    powers: Any = ()

    def __deepcopy__(self, memo: Any) -> "Member":
        return self  # It never changes, and copies of a model find its factor by its identity.

    def widened(self, factor: float) -> "Member":
        """The same posterior mean, with `factor` times the standard deviation."""
        names = "variances", "trend_variances", "noise", "run_noise"
        return replace(self, **{n: np.multiply(factor**2, getattr(self, n)) for n in names})

    def with_terms(self, count: int) -> "Member":
        """The same GP, with terms of zero variance added until it has `count`."""
        more = (0, count - len(self.variances))
        inverses = np.pad(self.inverse_lengthscales, [more, (0, 0)])
        return replace(self, variances=np.pad(self.variances, more), inverse_lengthscales=inverses)


STATE_KEYS = (*(field.name for field in fields(Member)), "weights", "warp")
# Members differ in the numbers of their rows, which NaN evens out.
_RAGGED = (
    "variances",
    "inverse_lengthscales",
    "center",
    "trend_variances",
    "trend_scales",
    "powers",
)


def to_state(members: Sequence[Member], weights: np.ndarray, warp: SinhWarp) -> dict[str, Tensor]:
    """Stack the members' fields. A width of zero stands for no warp."""
    columns = [[getattr(member, field.name) for member in members] for field in fields(Member)]
    values: list[Any] = [*columns, weights, [warp.center, warp.width or 0.0]]
    return {
        key: torch.from_numpy(_padded(value) if key in _RAGGED else np.array(value, np.float64))
        for key, value in zip(STATE_KEYS, values, strict=True)
    }


def from_state(state: Mapping[str, Tensor]) -> tuple[list[Member], np.ndarray, SinhWarp]:
    """The inverse of `to_state`."""
    *columns, weights, (center, width) = (
        state[key].detach().double().cpu().numpy().copy() for key in STATE_KEYS
    )
    rows: Any = ([v if v.ndim else v.item() for v in row] for row in zip(*columns, strict=True))
    members = [
        replace(m, one_hot=bool(m.one_hot), **{key: _trimmed(getattr(m, key)) for key in _RAGGED})
        for m in (Member(*row) for row in rows)
    ]
    return members, weights, SinhWarp(float(center), float(width) or None)


def _padded(tables: Sequence[Any]) -> np.ndarray:
    longest = max(tables, key=len)
    padded = np.full((len(tables), *np.shape(longest)), np.nan)
    for own, table in zip(padded, tables, strict=True):
        own[: len(table)] = np.reshape(table, (len(table), *own.shape[1:]))
    return padded


def _trimmed(table: np.ndarray) -> Any:
    return table[~np.isnan(table.reshape(len(table), -1)[:, 0])] if len(table) else ()


def kind_to_state(kind: Kind) -> Tensor:
    """Its position among the kinds, and its fields, with NaN for None."""
    numbers = [list(KINDS.values()).index(type(kind)), *vars(kind).values()]
    return torch.from_numpy(np.array(numbers, dtype=np.float64))


def kind_from_state(state: Tensor) -> Kind:
    """The inverse of `kind_to_state`."""
    position, *numbers = state.tolist()
    return list(KINDS.values())[int(position)](*(None if math.isnan(v) else v for v in numbers))
