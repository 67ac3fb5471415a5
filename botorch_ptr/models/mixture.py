"""A fitted mixture of exact GPs for one outcome, in the form that the tuned path reads."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import warn_ignored
from botorch_ptr.kinds import CONTINUOUS, Kind
from botorch_ptr.models.conditioning import ConditionableMixture, FantasyMixture, Runs
from botorch_ptr.models.factors import Factors
from botorch_ptr.models.members import (
    STATE_KEYS,
    Member,
    SinhWarp,
    from_state,
    kind_from_state,
    kind_to_state,
    to_state,
)
from botorch_ptr.posterior.base import Posterior
from botorch_ptr.posterior.ensemble import EnsemblePosterior
from botorch_ptr.posterior.exact import ExactPosterior
from botorch_ptr.posterior.linalg import inverse_diagonal
from botorch_ptr.posterior.scatter import ScatteredPosterior
from botorch_ptr.posterior.stack import StackedPosterior
from botorch_ptr.posterior.tiles import lasting
from botorch_ptr.posterior.tuned import exact_posterior
from botorch_ptr.reading.interfaces import SelfReadingModel
from botorch_ptr.reading.warps import SteppedWarp, Warp


class GPMixture(ConditionableMixture, SelfReadingModel):
    """A weighted mixture of exact GPs on a warped outcome. It follows `.to(device)`.

    A measure reads every member. Other BoTorch code sees one Gaussian, through `posterior`.

    Args:
        mode: The most probable GP, if the members are draws around it.
        categorical: The columns that hold the codes of categories.
        kind: The outcome's. The GPs and `posterior` are those of its latent outcome.

    Attributes:
        inflation: The largest factor by which an ensemble of this fit widens a GP's deviations.
    """

    train_X: Tensor
    mode: Member | None = None
    kind: Kind = CONTINUOUS
    inflation = 1.0
    _factors: Factors | None = None

    def __init__(
        self,
        train_X: Tensor,
        members: Sequence[Member],
        weights: Any,
        warp: SinhWarp,
        mode: Member | None = None,
        categorical: Sequence[int] = (),
        kind: Kind = CONTINUOUS,
    ) -> None:
        super().__init__()
        self.register_buffer("train_X", train_X.detach().clone())
        self.members, self.warp, self.mode = tuple(members), warp, mode
        self.weights = np.asarray(weights, dtype=np.float64) / np.sum(weights)
        self.categorical, self.kind = tuple(categorical), kind
        self._factors = Factors(self.train_X, self.categorical)

    @property
    def train_inputs(self) -> tuple[Tensor]:
        return (self.train_X,)

    @property
    def batch_shape(self) -> torch.Size:
        return torch.Size()

    def unread_columns(self) -> frozenset[int]:
        first = self.members[0]  # All members read the same.
        scales = np.vstack([first.inverse_lengthscales, *first.trend_scales])
        return frozenset(np.flatnonzero(~scales.any(axis=0)).tolist())

    def most_probable(self) -> "GPMixture":
        if self.mode is None:
            return self
        return self.with_members([self.mode], [1.0])

    def widest(self) -> "GPMixture":
        if self.inflation == 1:
            return self.most_probable()
        other = self.with_members([(self.mode or self.members[0]).widened(self.inflation)], [1.0])
        other.inflation = 1.0
        return other

    def with_members(
        self, members: Sequence[Member], weights: Any, mode: Member | None = None
    ) -> "GPMixture":
        """Another mixture on the same runs. A member of both is factored once."""
        other = GPMixture(
            self.train_X, members, weights, self.warp, mode, self.categorical, self.kind
        )
        # The other one compares the runs before it uses the factors.
        other._factors, other.inflation = self._factors_that(Factors.may_be_for), self.inflation
        return other

    def read(self, layout: Layout, tile_dtype: torch.dtype) -> tuple[Posterior, Warp, Tensor]:
        together = self._factors_that(Factors.are_for).together(self.members)
        apart = partial(self._apart, self.members, layout, tile_dtype)
        posterior = apart() if together is None else EnsemblePosterior(layout, together, apart)
        warp = SteppedWarp(self.kind, self.warp.scalar, self.warp.tensor_inverse)
        return posterior, warp, self._tensor(self.weights)

    def read_with(self, others: Sequence[Model], layout: Layout) -> Posterior | None:
        alike = [own for own in (self, *others) if type(own) is GPMixture and not own.categorical]
        if len(alike) <= len(others):
            return None
        members = [member for own in alike for member in own.members]
        if (together := self._factors_that(Factors.may_be_for).together(members)) is None:
            return None
        return EnsemblePosterior(
            layout, together, partial(self._apart, members, layout, torch.float64)
        )

    def leave_one_out(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and standard deviation of each run's warped value, given the other runs."""
        layout, factors, each = self._any_layout(), self._factors_that(Factors.are_for), []
        for member in self.members:
            process = ExactPosterior(layout, factors.of(member))
            precisions = inverse_diagonal(process.factor)
            data = process.data
            errors = data.spread * process.coefficients[:, 0] / precisions
            variance = 1 / precisions
            if data.run_noise is not None:  # A pseudo-observation's noise is not the run's.
                scatter = self._scattered(process, member).scatter(self.train_X.double())
                own = data.run_noise + scatter / data.spread**2
                variance = (variance - data.noise).clamp_min(0) + own
            each.append(torch.stack([errors, data.spread**2 * variance]))
        misses, variances = torch.stack(each, dim=1).cpu().numpy()
        means = np.array([member.targets for member in self.members]) - misses
        mean = self.weights @ means
        return mean, np.sqrt(self.weights @ (variances + (means - mean) ** 2))

    def _apart(
        self, members: Sequence[Member], layout: Layout, tile_dtype: torch.dtype
    ) -> Posterior:
        factors = self._factors_that(Factors.may_be_for)  # `read` has compared the runs.
        with lasting():
            exact = (exact_posterior(layout, factors.of(m), tile_dtype) for m in members)
            pairs = zip(exact, members, strict=True)
            return StackedPosterior([[self._scattered(*pair)] for pair in pairs])

    def _parts(self) -> tuple[Posterior, Tensor, None]:
        with lasting():
            stack, _, weights = self.read(self._any_layout(), torch.float64)
        return stack, weights, None

    def _factors_that(self, suit: Callable[[Factors, Tensor, Sequence[int]], bool]) -> Factors:
        if self._factors is None or not suit(self._factors, self.train_X, self.categorical):
            self._factors = Factors(self.train_X, self.categorical)
        return self._factors

    def _given(self, runs: Runs) -> ConditionableMixture:
        fantasy = FantasyMixture(self, runs)
        if fantasy.batch_shape or runs.noise.ndim > 2 or any(part.requires_grad for part in runs):
            return fantasy
        values, noise = runs.values.cpu().numpy(), runs.noise.cpu().numpy()

        def extended(member: Member, variances: np.ndarray) -> Member:
            return replace(
                member, targets=np.r_[member.targets, values], noise=np.r_[member.noise, variances]
            )

        members = [extended(*pair) for pair in zip(self.members, noise.T, strict=True)]
        mode = self.mode
        if mode is not None:  # The members share a noise only if it was given.
            given = (noise == noise[:, :1]).all()
            own = noise if given else self.most_probable()._usual_noise(runs.rows).cpu().numpy()
            mode = extended(mode, own[:, 0])
        weights = fantasy.member_normals(runs.rows[:1])[2].cpu().numpy()
        train_X = torch.cat([self.train_X, runs.rows.to(self.train_X)])
        other = GPMixture(
            train_X, members, weights.clip(min=1e-300), self.warp, mode, self.categorical, self.kind
        )
        other.inflation = self.inflation
        return other

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        # The mode is one more member, which has no weight.
        state = to_state([*self.members, *filter(None, [self.mode])], self.weights, self.warp)
        state["categorical"] = torch.tensor(self.categorical, dtype=torch.long, device="cpu")
        state["kind"] = kind_to_state(self.kind)
        state["inflation"] = torch.tensor(self.inflation, dtype=torch.float64, device="cpu")
        destination.update({prefix + key: value for key, value in state.items()})

    def _load_from_state_dict(
        self,
        state_dict: Any,
        prefix: str,
        metadata: Any,
        strict: bool,
        missing: list[str],
        unexpected: list[str],
        errors: list[str],
    ) -> None:
        """Take the saved fit whole, whatever its numbers of runs and members."""
        keys = {"train_X", "categorical", "kind", *STATE_KEYS}
        state = {
            key.removeprefix(prefix): v for key, v in state_dict.items() if key.startswith(prefix)
        }
        unexpected.extend(prefix + key for key in state.keys() - keys - {"inflation"})
        if state.keys() == {"train_X"}:
            warn_ignored(
                "This state_dict is from a release that saved no fit in it, so the model stays as "
                "it is. Fit the model again."
            )
        elif lacking := keys - state.keys():
            missing.extend(prefix + key for key in sorted(lacking))
            warn_ignored(f"The state_dict lacks {min(lacking)}, so the model stays as it is.")
        else:
            members, self.weights, self.warp = from_state(state)
            n = len(self.weights)
            self.members, self.mode = tuple(members[:n]), members[n] if members[n:] else None
            self.categorical = tuple(int(i) for i in state["categorical"].tolist())
            self._factors = None
            self.kind, self.inflation = (
                kind_from_state(state["kind"]),
                float(state.get("inflation", 1)),
            )
            self.train_X = state["train_X"].detach().to(self.train_X, copy=True)

    def _any_layout(self) -> Layout:
        return Layout(Environment([[0.0]]), self.train_X.shape[-1], self.train_X.device)

    def _scattered(self, process: Posterior, member: Member) -> Posterior:
        if not member.scatter:
            return process
        return ScatteredPosterior(process, member.scatter, self._tensor(member.scatter_field))

    def _tensor(self, values: Any) -> Tensor:
        return upload(np.array(values, dtype=np.float64), self.train_X.device)
