"""The default model of several outcomes, with the classifiers of where runs break."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelList
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.errors import InputError
from botorch_ptr.posterior.lists import IndependentPosteriors
from botorch_ptr.reading.interfaces import BreakableModel

# The group whose classifier serves any outputs, because runs break as a whole.
WHOLE_RUN = ()


class OutcomeModels(BreakableModel):
    """A model for each outcome. Measures also count a run that breaks as a failure.

    Args:
        classifiers: For groups of outputs, a latent outcome that is above zero where none breaks.
            Multiplying those of single outputs would count a run that breaks in two twice.
    """

    def __init__(
        self, *models: Model, classifiers: Mapping[tuple[int, ...], Model | None] | None = None
    ) -> None:
        super().__init__(*models)
        given = classifiers or {}
        distinct = [model for model in dict.fromkeys(given.values()) if model is not None]
        self.classifiers = torch.nn.ModuleList(distinct)
        self._positions = {
            group: -1 if m is None else distinct.index(m) for group, m in given.items()
        }

    @property
    def groups(self) -> dict[tuple[int, ...], Model | None]:
        """The argument `classifiers`."""
        return {g: self.classifiers[i] if i >= 0 else None for g, i in self._positions.items()}

    def intact(self, outputs: Sequence[int]) -> Model | None:
        groups = self.groups
        if self.classifiers and not {tuple(outputs), WHOLE_RUN} & groups.keys():
            raise InputError(
                f"The model does not know where any of the outputs {list(outputs)} breaks. Pass "
                "these specs to fit_model as spec=, or mark whole runs as broken."
            )
        return groups.get(tuple(outputs), groups.get(WHOLE_RUN))

    def map(self, change: Callable[[Model], Model]) -> Self:
        changed: dict[Any, Model] = {model: change(model) for model in self.classifiers}
        groups = {group: changed.get(model) for group, model in self.groups.items()}
        return type(self)(*map(change, self.models), classifiers=groups)

    def subset_output(self, idcs: list[int]) -> Model:
        chosen = [i % self.num_outputs for i in idcs]
        if not self.classifiers:
            return super().subset_output(idcs)
        groups = {
            tuple(sorted(map(chosen.index, group))): model
            for group, model in self.groups.items()
            if set(group) <= set(chosen)
        }
        return type(self)(*(self.models[i] for i in chosen), classifiers=groups)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> Self:
        """Condition each outcome on its column of `Y`, in which NaN means not measured.

        What is known about broken runs stays as it is.
        """
        if Y.shape[-1] != self.num_outputs:
            raise InputError(
                f"Y needs {self.num_outputs} column(s), but has shape {tuple(Y.shape)}."
            )
        models = []
        for i, model in enumerate(self.models):
            known = ~Y[None, ..., i].isnan().flatten(end_dim=-2).all(dim=0)
            own = None if noise is None else noise.expand_as(Y)[..., known, i : i + 1]
            models.append(
                model.condition_on_observations(
                    X[..., known, :], Y[..., known, i : i + 1], own, **kwargs
                )
            )
        return type(self)(*models, classifiers=self.groups)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        parts = super().posterior(X, output_indices, observation_noise).posteriors
        if isinstance(posterior_transform, ScalarizedPosteriorTransform):
            raise InputError(
                "The default model warps each outcome, so a sum of them is not Gaussian. Fit it to "
                "that sum, or use a Monte Carlo objective."
            )
        posterior = IndependentPosteriors(*parts)
        return posterior if posterior_transform is None else posterior_transform(posterior)

    def fantasize(
        self,
        X: Tensor,
        sampler: Any,
        observation_noise: Tensor | None = None,
        evaluation_mask: Tensor | None = None,
        **kwargs: Any,
    ) -> Self:
        """A batch of models, one for each of the sampler's draws of the outcomes at `X`."""
        if evaluation_mask is not None or X.shape[-2] == 0:
            plain = ModelList(*self.models)
            fantasies = plain.fantasize(X, sampler, observation_noise, evaluation_mask, **kwargs)
            return type(self)(*fantasies.models, classifiers=self.groups)
        # `ModelList` would give every output the same base samples.
        kwargs.pop("propagate_grads", None)
        noise = True if observation_noise is None else observation_noise
        Y = sampler(self.posterior(X, observation_noise=noise))
        return self.condition_on_observations(X, Y, observation_noise, **kwargs)

    def load_state_dict(
        self,
        state_dict: Any,
        strict: bool = True,
        keep_transforms: bool = True,
        assign: bool = False,
    ) -> Any:
        # `ModelList` would load the outcomes alone.
        return torch.nn.Module.load_state_dict(self, state_dict, strict, assign)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        # Each row marks a group's outputs, and ends in the position of its classifier.
        rows = [
            [i in group for i in range(self.num_outputs)] + [at]
            for group, at in self._positions.items()
        ]
        destination[prefix + "groups"] = torch.tensor(rows, dtype=torch.long, device="cpu")

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *_: Any) -> None:
        rows = state_dict.get(prefix + "groups", torch.zeros(0)).long().tolist()
        self._positions = {tuple(i for i, on in enumerate(row[:-1]) if on): row[-1] for row in rows}
        blanks = range(max(self._positions.values(), default=-1) + 1)
        self.classifiers = torch.nn.ModuleList(copy.deepcopy(self.models[0]) for _ in blanks)
