"""Limit states of standard normal inputs, in any dimension, with probabilities in closed form."""

from collections.abc import Callable

import torch
from botorch.models.deterministic import GenericDeterministicModel
from scipy import stats
from torch import Tensor

import botorch_ptr as ptr

Case = tuple[Callable[[Tensor], Tensor], float]
_TAIL = stats.norm.sf


def _rotation(d: int) -> Tensor:
    generator = torch.Generator().manual_seed(1)
    return torch.linalg.qr(torch.randn(d, d, generator=generator, dtype=torch.float64))[0]


def _plane(d: int) -> Case:
    return lambda u: 6 - u.sum(dim=-1) / d**0.5, _TAIL(6)


def _four_regions(d: int) -> Case:
    axes = _rotation(d)[:, :2]
    return lambda u: 5.5 - (u @ axes.to(u)).abs().amax(dim=-1), 1 - (1 - 2 * _TAIL(5.5)) ** 2


def _narrow(d: int) -> Case:
    axes = _rotation(d)[:, :5]

    def g(u: Tensor) -> Tensor:
        v = u @ axes.to(u)
        return 4.5 - v[..., 0] + 1.5 * v[..., 1:].square().sum(dim=-1)

    squares = stats.chi2(axes.shape[-1] - 1)
    return g, squares.expect(lambda c: _TAIL(4.5 + 1.5 * c), ub=5, epsabs=0)


def _misleading(d: int) -> Case:
    """RP110: the slope at the origin leads to the minor one of two regions."""

    def g(u: Tensor) -> Tensor:
        a, b = u[..., 0], u[..., 1]
        return (0.85 - 0.1 * a).minimum(4 - a).minimum((2.3 - b).maximum(0.5 - 0.1 * b))

    return g, _TAIL(4) + _TAIL(5)


def _sphere(d: int) -> Case:
    radius = stats.chi2(d).isf(1e-9)
    return lambda u: radius - u.square().sum(dim=-1), 1e-9


SHAPES = {
    "Plane": _plane,
    "Four regions": _four_regions,
    "Narrow": _narrow,
    "Misleading": _misleading,
    "Sphere": _sphere,
}


def exact_measure(
    g: Callable[[Tensor], Tensor], environment: ptr.Environment, d: int
) -> ptr.PTRMeasure:
    """The measure of a known function of `d` inputs, which passes above zero."""
    model = GenericDeterministicModel(lambda rows: g(rows).unsqueeze(-1))
    model.num_inputs = d
    return ptr.PTRMeasure(model, environment, 0.0)
