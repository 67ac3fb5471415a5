"""A model whose outputs are formulas of another model's outputs and inputs."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Self

import torch
from botorch.models.model import Model
from botorch.posteriors import PosteriorList
from botorch.posteriors.transformed import TransformedPosterior
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.get_sampler import GetSampler, get_sampler
from torch import Tensor

from botorch_ptr.environment.transforms import expands
from botorch_ptr.errors import InputError
from botorch_ptr.formulas.nodes import Node, evaluate_tensors
from botorch_ptr.formulas.parsing import parse_formula
from botorch_ptr.posterior.lists import IndependentPosteriors
from botorch_ptr.reading.inputs import training_rows
from botorch_ptr.reading.interfaces import WrappingModel
from botorch_ptr.reading.model import count_outputs


class Input(NamedTuple):
    """A variable that is `offset + scale × column`, or the exponential of that.

    Attributes:
        decimals: Those to round to, so that a listed value is exact again.
    """

    column: int
    offset: float = 0.0
    scale: float = 1.0
    log: bool = False
    decimals: int | None = None

    def decode(self, features: Tensor) -> Tensor:
        values = self.offset + self.scale * features
        values = values.exp() if self.log else values
        if self.decimals is None:
            return values
        return values.detach().round(decimals=self.decimals) + (values - values.detach())


class DerivedModel(WrappingModel):
    """Puts specs on formulas, such as `"strength - stress"`, while only the outcomes are modelled.

    It has an output for each formula, and goes wherever a model does. Specs that share an outcome
    are judged together. A formula fails its spec where it is not defined.

    Args:
        model: A model of the outcomes, which must be independent of each other.
        formulas: Texts with numbers, names, `+ - * / ^`, `abs sqrt exp log log10 sin cos tan`,
            `min` and `max`.
        inputs: A name for each of the model's input columns. By default `x0`, `x1` and so on.
        outputs: A name for each of its outputs. By default `y0`, `y1` and so on.
    """

    def __init__(
        self,
        model: Model,
        formulas: Sequence[str | Node] | str,
        *,
        inputs: Sequence[str] | Mapping[str, Input] | None = None,
        outputs: Sequence[str] | None = None,
    ) -> None:
        super().__init__()
        if isinstance(model, DerivedModel):
            raise InputError("A DerivedModel cannot hold another. Write the formulas out in one.")
        self.model, m = model, count_outputs(model)
        self.outputs = _names("outputs", outputs, "y", m)
        if not isinstance(inputs, Mapping):
            inputs = {
                n: Input(i) for i, n in enumerate(_names("inputs", inputs, "x", _width(model)))
            }
        self.inputs, known = dict(inputs), [*inputs, *self.outputs]
        for name in self.inputs.keys() & self.outputs:
            raise InputError(f"{name!r} names an input and an output. Rename one of them.")
        texts = [formulas] if isinstance(formulas, str) else formulas
        if not isinstance(texts, Sequence) or not all(isinstance(t, str | Node) for t in texts):
            raise InputError(f"formulas must be a list of texts such as 'y0 - x1', not {texts!r}.")
        self.formulas = [
            parse_formula(own, known, "an input or an output") if isinstance(own, str) else own
            for own in texts
        ]
        if not self.formulas or not all(formula.names for formula in self.formulas):
            raise InputError("Give at least one formula, and an input or an output in each.")

    @property
    def num_outputs(self) -> int:
        return len(self.formulas)

    @property
    def batch_shape(self) -> torch.Size:
        return self.model.batch_shape

    def map(self, change: Callable[[Model], Model]) -> Self:
        other = copy.copy(self)
        other._modules = {"model": change(self.model)}
        return other

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Any:
        """A posterior to draw from. It has no mean or variance."""
        known = {name: own.decode(X[..., own.column]) for name, own in self.inputs.items()}
        chosen = [self.formulas[i] for i in output_indices or range(self.num_outputs)]

        def derive(samples: Tensor) -> Tensor:
            values = dict(zip(self.outputs, samples.unbind(dim=-1), strict=True)) | known
            each = (evaluate_tensors(own, values).expand(samples.shape[:-1]) for own in chosen)
            return torch.stack(list(each), dim=-1)

        outcomes = self.model.posterior(X, observation_noise=observation_noise)
        if type(outcomes) is PosteriorList and len(outcomes.posteriors) == len(self.outputs):
            outcomes = IndependentPosteriors(*outcomes.posteriors)
        posterior = _DerivedPosterior(outcomes, derive, len(chosen))
        return posterior if posterior_transform is None else posterior_transform(posterior)


class _DerivedPosterior(TransformedPosterior):
    def __init__(self, outcomes: Any, derive: Callable[[Tensor], Tensor], width: int) -> None:
        super().__init__(outcomes, derive)
        self._width = width

    def _extended_shape(self, sample_shape: Any = ()) -> torch.Size:
        shape = self._posterior._extended_shape(torch.Size(sample_shape))
        return torch.Size([*shape[:-1], self._width])


@GetSampler.register(_DerivedPosterior)
def _sampler(posterior: _DerivedPosterior, sample_shape: torch.Size, *, seed: Any = None) -> Any:
    if isinstance(posterior._posterior, IndependentPosteriors):
        return SobolQMCNormalSampler(sample_shape, seed)
    return get_sampler(posterior._posterior, sample_shape, seed=seed)


def _width(model: Any) -> int | None:
    """The number of a model's inputs, if it shows that."""
    widths = [getattr(part, "num_inputs", None) for part in model.modules()]
    if any(map(expands, model.modules())):  # Its training rows may lack the columns of w.
        return next(filter(None, widths), None)
    tables = (training_rows(part) for part in getattr(model, "models", [model]))
    widths += [rows.shape[-1] for rows in tables if rows is not None]
    return next(filter(None, widths), None)


def _names(argument: str, given: Any, letter: str, count: int | None) -> list[str]:
    if given is None and count is None:
        raise InputError("The model does not say how many inputs it takes. Name them in inputs.")
    names = [f"{letter}{i}" for i in range(count or 0)] if given is None else given
    are_names = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not are_names or len(set(names)) != len(names) or count not in (None, len(names)):
        raise InputError(
            f"{argument} must be a list of different names, one for each of the model's "
            f"{count or ''} {argument}, not {given!r}."
        )
    return list(names)
