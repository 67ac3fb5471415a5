"""The Cholesky factors of a mixture's members, which all copies of the mixture share."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.models.members import Member
from botorch_ptr.models.powers import BatchFeatures, Features
from botorch_ptr.posterior.ensemble import Kernels, SolvedTogether, TrendKernels
from botorch_ptr.posterior.exact import Observations, Solved
from botorch_ptr.posterior.kernels import PROFILES, Term, Trend
from botorch_ptr.posterior.priors import CategoricalPrior, SplitPrior
from botorch_ptr.posterior.tiles import lasting

# With more runs, one member's operations fill a device. More members than this need fewer runs,
# since their factors are made at once.
_MOST_RUNS_TO_BATCH, _MEMBERS_AT_MOST_RUNS = 512, 16


class Factors:
    """For one set of runs on one device. Each member is factored when it is first needed."""

    def __init__(self, train_X: Tensor, categorical: Sequence[int]) -> None:
        self._categorical = tuple(categorical)
        with lasting():
            self._rows = train_X.detach().to(torch.float64, copy=True)
        # Holding a member keeps its id from being reused.
        self._solved: dict[int, tuple[Member, Solved]] = {}
        self._together: dict[tuple[int, ...], tuple[Sequence[Member], SolvedTogether]] = {}

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # A pickle holds the fit, and not what follows from it.

    def may_be_for(self, train_X: Tensor, categorical: Sequence[int]) -> bool:
        """As much of `are_for` as is known without waiting for a device."""
        return (self._rows.device, self._categorical) == (train_X.device, tuple(categorical))

    def are_for(self, train_X: Tensor, categorical: Sequence[int]) -> bool:
        return self.may_be_for(train_X, categorical) and self._rows.equal(train_X.double())

    def of(self, member: Member) -> Solved:
        if id(member) not in self._solved:
            with lasting():
                self._solved[id(member)] = member, self._solve(member)
        return self._solved[id(member)][1]

    def together(self, members: Sequence[Member]) -> SolvedTogether | None:
        """Several members as one batch, if they are on a device and small enough to gain by it."""
        is_special = self._categorical or any(m.one_hot or m.scatter for m in members)
        most_runs = _MOST_RUNS_TO_BATCH * min(_MEMBERS_AT_MOST_RUNS / len(members), 1) ** 0.5
        is_small = len(members) > 1 and len(self._rows) <= most_runs
        if self._rows.device.type == "cpu" or is_special or not is_small:
            return None
        if (key := tuple(map(id, members))) not in self._together:
            with lasting():
                self._together[key] = members, solve_together(self._rows, members)
        return self._together[key][1]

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
        if not len(member.center):
            return Solved(SplitPrior(None, terms), data)
        features = Features(member.center[0], member.powers, self._rows.device)
        pairs = zip(
            member.trend_variances / total,
            upload(member.trend_scales, self._rows.device),
            strict=True,
        )
        trends = [
            Trend(tuple(own.tolist()), scales, i + 1) for i, (own, scales) in enumerate(pairs)
        ]
        data = replace(data, features=features(self._rows))
        return Solved(SplitPrior(features, terms, trends), data)


def solve_together(rows: Tensor, members: Sequence[Member]) -> SolvedTogether:
    """Factor members on `n x d` runs."""
    terms = max(len(member.variances) for member in members)
    members = [member.with_terms(terms) for member in members]

    def stacked(values: Any) -> Tensor:
        return upload(np.array(list(values)), rows.device)

    totals = [float(member.variances.sum()) for member in members]
    pairs, profiles = list(zip(members, totals, strict=True)), [PROFILES[m.nu] for m in members]
    polynomials = np.array(list(zip_longest(*(p.polynomial for p in profiles), fillvalue=0.0)))
    shares = np.array([member.variances / total for member, total in pairs])
    kernels = Kernels(
        stacked((m.inverse_lengthscales * PROFILES[m.nu].stretch) ** 2 for m in members),
        stacked((polynomials[..., None] * shares)[..., None]),
        stacked([[profile.is_rbf]] for profile in profiles),
    )
    run_noise = [m.noise.mean() if math.isnan(m.run_noise) else m.run_noise for m in members]
    has_trends = any(len(member.center) for member in members)
    return SolvedTogether(
        _with_trends(kernels, members, rows) if has_trends else kernels,
        rows,
        stacked((member.targets - member.mean) / math.sqrt(total) for member, total in pairs),
        stacked(member.noise / total for member, total in pairs),
        stacked([[m.mean for m in members], np.sqrt(totals), np.divide(run_noise, totals)]),
    )


def _with_trends(stationary: Kernels, members: Sequence[Member], rows: Tensor) -> TrendKernels:
    """A member that lacks a trend gets one of zero variance."""
    count, d = len(members), rows.shape[-1]
    weights, coefficients = np.zeros((2, count, 1, d)), np.zeros((3, count, 1))
    for i, member in enumerate(members):
        if len(variances := np.divide(member.trend_variances, member.variances.sum())):
            weights[0, i], coefficients[:, i, 0] = member.trend_scales[0] ** 2, variances[0]
        if len(variances) > 1:
            weights[1, i] = member.trend_scales[1] ** 4 * variances[1, 1]
    first = next(member.center for member in members if len(member.center))
    centers = np.concatenate([m.center if len(m.center) else first for m in members])
    features = BatchFeatures(centers, [m.powers for m in members], rows.device)
    on_device = (upload(part, rows.device) for part in (weights, coefficients))
    return TrendKernels(stationary, features, *on_device)
