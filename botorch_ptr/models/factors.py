"""The Cholesky factors of a mixture's members, which all copies of the mixture share."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.models.members import Member
from botorch_ptr.posterior.exact import Observations, Solved
from botorch_ptr.posterior.kernels import Term
from botorch_ptr.posterior.priors import CategoricalPrior, StationaryPrior
from botorch_ptr.posterior.tiles import lasting


class Factors:
    """For one set of runs on one device. Each member is factored when it is first needed."""

    def __init__(self, train_X: Tensor, categorical: Sequence[int]) -> None:
        self._categorical = tuple(categorical)
        with lasting():
            self._rows = train_X.detach().to(torch.float64, copy=True)
        # Holding a member keeps its id from being reused.
        self._solved: dict[int, tuple[Member, Solved]] = {}

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # A pickle holds the fit, and not what follows from it.

    def are_for(self, train_X: Tensor, categorical: Sequence[int]) -> bool:
        same = (self._rows.device, self._categorical) == (train_X.device, tuple(categorical))
        return same and self._rows.equal(train_X.double())

    def of(self, member: Member) -> Solved:
        if id(member) not in self._solved:
            with lasting():
                self._solved[id(member)] = member, self._solve(member)
        return self._solved[id(member)][1]

    def _solve(self, member: Member) -> Solved:
        total = float(member.variances.sum())
        deviation, (n, d) = math.sqrt(total), self._rows.shape
        parts = (member.targets - member.mean) / deviation, member.noise / total
        last = member.mean, deviation, member.run_noise / total
        packed = upload(np.r_[*parts, member.inverse_lengthscales.ravel(), last], self._rows.device)
        targets, noise, inverses, scalars = packed.split([n, n, len(member.variances) * d, 3])
        mean, spread, run_noise = scalars.unbind()
        terms = [
            Term(float(variance) / total, inverse, member.nu, member.one_hot)
            for variance, inverse in zip(member.variances, inverses.view(-1, d), strict=True)
        ]
        own_noise = None if math.isnan(member.run_noise) else run_noise
        data = Observations(self._rows, targets, noise, mean, spread, own_noise)
        if self._categorical:
            return Solved(CategoricalPrior(terms, self._categorical), data)
        return Solved(StationaryPrior(None, terms), data)
