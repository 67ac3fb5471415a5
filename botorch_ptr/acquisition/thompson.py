"""BPT-TS (Iwazaki, Inatsu and Takeuchi, 2020)."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.acquisition.base import PTRAcquisitionFunction, Scorer
from botorch_ptr.acquisition.constructors import with_input_constructor
from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LINEAR, LOG, Arithmetic, Chances, normal_chances
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.sampling import (
    cell_passes,
    draw_cells,
    drawn_operands,
    drawn_processes,
    formula_scores,
)
from botorch_ptr.posterior.base import Moments, Path, Posterior
from botorch_ptr.posterior.draws import draw_path
from botorch_ptr.posterior.tiles import map_tiles
from botorch_ptr.seeds import derive_seed, resolve_seed
from botorch_ptr.specs import SpecLike

# The smoothing's width, as a share of the drawn f's spread over w at that design. A wide one
# would bias the probability.
_SMOOTHING = 0.02
# Its floor, for an f that does not vary with w, as a share of the process's standard deviation.
_MIN_SMOOTHING = 1e-4


@with_input_constructor
class PTRThompsonSampling(PTRAcquisitionFunction):
    """BPT-TS: p(x) under one joint posterior draw of f.

    The draw is fixed, so calls agree. Each position in a batch has a draw of its own, and
    `set_X_pending` replaces them all, unless it returns to earlier pending runs. Pending runs steer
    the choice of w, not the draw.

    Args:
        choices: `n_x x d_x` designs. The draw is exact on them, and no others can be scored.
            Without them it is a path over continuous x, and calls return a sharp smoothing of
            the step function p(x).
        seed: Fixes the draws. By default they follow torch's global random state.
        X_pending: Runs under way, as whole rows or as designs alone.

    The other arguments are those of `PTRMeasure`.
    """

    def __init__(
        self,
        model: Model,
        environment: Environment,
        spec: SpecLike,
        choices: Tensor | None = None,
        seed: int | None = None,
        X_pending: Tensor | None = None,
        *,
        eta: float = 0.0,
        **options: Any,
    ) -> None:
        super().__init__(model, PTRMeasure(model, environment, spec, eta, **options), X_pending)
        self._choices, self._seed = self._read_choices(choices), resolve_seed(seed)
        self._latest_seed = self._seed
        self._seeds: dict[str, int] = {}

    @property
    def choices(self) -> Tensor | None:
        return (
            None if self._choices is None else self._choices.to(self.measure.belief.layout.device)
        )

    @choices.setter
    def choices(self, choices: Tensor | None) -> None:
        self._choices = self._read_choices(choices)

    @property
    def seed(self) -> int:
        return self._seed

    @seed.setter
    def seed(self, seed: int | None) -> None:
        self._seed = self._latest_seed = resolve_seed(seed)
        self._seeds = {}

    def _read_choices(self, choices: Tensor | None) -> Tensor | None:
        layout = self.measure.belief.layout
        return None if choices is None else layout.read_design_list("choices", choices)

    def _set_pending(self, X_pending: Tensor | None) -> None:
        before = str(self.pending_rows.tolist())
        super()._set_pending(X_pending)
        after = str(self.pending_rows.tolist())
        self._seeds = self._seeds | {before: self._seed}
        if after != before and len(self.pending_rows) and after in self._seeds:
            self._seed = self._seeds[after]
        else:
            self._seed = self._latest_seed = derive_seed(self._latest_seed)

    def scorer(self, pending: Tensor, pick: int) -> Scorer:
        if pick not in self._cache:
            generator = torch.Generator().manual_seed(derive_seed(self._seed, pick))
            with torch.inference_mode(False), torch.no_grad():
                self._cache[pick] = self._draw(generator)
        return self._cache[pick]

    def _draw(self, generator: torch.Generator) -> Scorer:
        belief, choices = self.measure.belief, self.choices
        if choices is None:
            typical = belief.snapshot.typical_designs
            return _Draw(belief, generator, lambda process: draw_path(process, typical, generator))
        return _DrawOnChoices(belief, generator, choices)

    def _score_batches(self, X: Tensor) -> Tensor:
        pending = self.pending_rows
        picks = enumerate(X.unbind(dim=1))
        return torch.stack([self.scorer(pending, j).smooth_value(x) for j, x in picks]).sum(dim=0)


class _Draw(Scorer):
    """Scores by one draw of every output. Given `choices`, it takes positions among them."""

    def __init__(
        self,
        belief: Belief,
        generator: torch.Generator,
        draw: Callable[[Posterior], Path],
        choices: Tensor | None = None,
    ) -> None:
        self._belief, self._weights = belief, belief.layout.weights
        self._designs = (lambda X: X) if choices is None else choices.__getitem__
        self._outputs = [
            (draw(process.latent), limits, process)
            for _, process, limits in drawn_processes(belief, 1, generator)
        ]
        self._operands = {
            place: (draw(process.latent), process)
            for _, process, place in drawn_operands(belief, 1, generator)
        }

    def value(self, X: Tensor) -> Tensor:
        def tile(some: Tensor) -> tuple[Tensor]:
            each = [
                cell_passes(process, path(some), limits, self._designs(some))
                for path, limits, process in self._outputs
            ]
            if self._operands:
                each.append(normal_chances(self._formula_scores(some, None), LINEAR).passing)
            return (self._belief.layout.probability(reduce(torch.mul, each)),)

        return self._belief.reduce(X, tile)[0]

    def smooth_value(self, X: Tensor) -> Tensor:
        return self._smoothed(X, LINEAR).passing

    def probability(self, X: Tensor) -> Tensor:
        return self.value(X)

    def tiebreak(self, X: Tensor) -> Tensor:
        passing, failing = self._smoothed(X, LOG)
        return passing - failing

    def _smoothed(self, X: Tensor, arithmetic: Arithmetic) -> Chances:
        def tile(some: Tensor) -> Sequence[Tensor]:
            z = []
            for path, limits, process in self._outputs:
                values, variance = self._blurred(path, process, some, arithmetic)
                z.append([limit.margin(values) * variance.rsqrt() for limit in limits])
            cells = normal_chances(z + self._formula_scores(some, arithmetic), arithmetic)
            sums = [arithmetic.average(part, self._weights) for part in cells]
            return (
                sums if arithmetic is LOG else [self._belief.layout.probability(cells[0]), sums[1]]
            )

        return Chances(*self._belief.reduce(X, tile))

    def _formula_scores(self, X: Tensor, arithmetic: Arithmetic | None) -> list[list[Tensor]]:
        drawn = {place: self._blurred(*own, X, arithmetic) for place, own in self._operands.items()}
        return formula_scores(self._belief, drawn)

    def _blurred(
        self, path: Path, process: Posterior, X: Tensor, arithmetic: Arithmetic | None
    ) -> Moments:
        """The drawn values, and the variance of any scatter and of any smoothing."""
        values, variance = path(X), (arithmetic is not None) * _MIN_SMOOTHING**2 * process.scale
        if process.has_scatter:
            variance = variance + process.surface_scatter(process.layout, self._designs(X))
        # Far from the limits, a width that varied would outweigh the distance to them.
        if arithmetic is LINEAR:
            variance = variance + _SMOOTHING**2 * values.var(dim=-1, keepdim=True, correction=0)
        return Moments(values, variance.expand_as(values))


class _DrawOnChoices(Scorer):
    """A draw that is looked up, so it needs no smoothing and has no gradient."""

    def __init__(self, belief: Belief, generator: torch.Generator, choices: Tensor) -> None:
        def by_position(process: Posterior) -> Path:
            return draw_cells(process, choices, 1, generator)[0].__getitem__

        self._draw = _Draw(belief, generator, by_position, choices)
        # Designs that we returned come back rounded to the model's precision.
        self._choices = choices.to(belief.snapshot.dtype)

    def value(self, X: Tensor) -> Tensor:
        return self._draw.value(self._positions(X))

    def probability(self, X: Tensor) -> Tensor:
        return self.value(X)

    def tiebreak(self, X: Tensor) -> Tensor:
        return self._draw.tiebreak(self._positions(X))

    def _positions(self, X: Tensor) -> Tensor:
        designs = X.detach().to(self._choices.dtype)

        def tile(some: slice) -> Sequence[Tensor]:
            return (designs[some, None] == self._choices).all(dim=-1).max(dim=-1)

        is_listed, positions = map_tiles(tile, len(X), self._choices.numel() / 4 + 1, designs)
        if not is_listed.all():
            raise InputError(
                "This draw exists only on its `choices`, and X holds another design. Optimize over "
                "the same choices, or leave `choices` out to draw a path over continuous x."
            )
        return positions
