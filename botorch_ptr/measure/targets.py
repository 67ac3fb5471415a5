"""The failures that a proposal must reach, as functions of the scores of w."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_ptr.environment.scores import at_scores
from botorch_ptr.measure.belief import require_numbers
from botorch_ptr.measure.chances import LOG, Chances
from botorch_ptr.measure.proposal import effective_size
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.posterior.base import Moments
from botorch_ptr.tuning import INTEGRATION

# Each measure's blocks' moments.
Cells = list[list[Moments]]

_LEAST_BLUR = 1e-7
_LOG_NEGLIGIBLE = math.log(INTEGRATION.negligible)


class Targets:
    """The events that each design fails under each measure."""

    def __init__(self, measures: Sequence[PTRMeasure], designs: Tensor) -> None:
        self.environment, self.designs = measures[0].environment, designs
        self.beliefs = [measure.belief for measure in measures]
        self._scales: list[list[Tensor]] = []
        # The targets' log probabilities at the latest stage, in a column.
        self._totals = designs.new_zeros(1, 1)
        self._sharp_totals: list[Tensor] = []

    @property
    def are_negligible(self) -> bool:
        return bool(self._totals.max() < _LOG_NEGLIGIBLE)

    @property
    def have_failed(self) -> bool:
        """Whether the draws of any stage met failures, with the limits sharp."""
        return bool(torch.stack(self._sharp_totals).max() >= _LOG_NEGLIGIBLE)

    def cells(self, scores: Tensor) -> Cells:
        environment = at_scores(self.environment, scores)
        return [belief.on(environment).moments(self.designs) for belief in self.beliefs]

    def set_scales(self, cells: Cells) -> float:
        """Take each outcome's variance over p(w) as the unit of blur, and return the first blur."""
        self._scales = [
            [
                mean.var(dim=-1, keepdim=True) + variance.mean(dim=-1, keepdim=True)
                for mean, variance in blocks
            ]
            for blocks in cells
        ]
        blur = 4.0
        while blur < 1 / _LEAST_BLUR and self.log_chances(cells, blur).mean(dim=-1).max() < -2:
            blur *= 4
        return blur

    def log_chances(self, cells: Cells, blur: float = 0.0) -> Tensor:
        """The `targets x n` log chances of failing, with `blur` units of noise on each outcome."""
        return self._chances(cells, blur).failing

    def log_odds(self, scores: Tensor) -> Tensor:
        """A smooth function of `n x D` scores that rises toward the nearest failure."""
        passing, failing = self._chances(self.cells(scores), blur=0.1)
        return (failing - passing).amax(dim=0)

    def _chances(self, cells: Cells, blur: float) -> Chances:
        if blur:
            cells = [
                [
                    Moments(mean, variance + blur**2 * scale)
                    for (mean, variance), scale in zip(blocks, scales, strict=True)
                ]
                for blocks, scales in zip(cells, self._scales, strict=True)
            ]
        pairs = zip(self.beliefs, cells, strict=True)
        each = [belief.rule.chances(own, LOG) for belief, own in pairs]
        chances = Chances(*map(torch.cat, zip(*each, strict=True)))
        require_numbers(chances.failing, self.designs)
        return chances

    def _own_blur(self, cells: Cells) -> float:
        """A blur that is lost in the model's own doubt, so that further stages would be alike."""
        ratios = [
            (variance / scale).median(dim=-1).values.min()
            for blocks, scales in zip(cells, self._scales, strict=True)
            for (_, variance), scale in zip(blocks, scales, strict=True)
        ]
        return float(torch.stack(ratios).min().nan_to_num().sqrt()) / 2

    def log_target(self, log_chances: Tensor) -> Tensor:
        """The optimal proposal over p(w), in which each target that can fail has the same mass."""
        floor = min(_LOG_NEGLIGIBLE, float(self._totals.max()))
        return (log_chances - self._totals.clamp_min(floor)).logsumexp(dim=0)

    def sharpen(self, cells: Cells, log_ratios: Tensor, blur: float) -> tuple[float, Tensor]:
        """Lower the blur as far as these draws can follow. Also returns their `n` log weights."""

        def weigh(blur: float) -> Tensor:
            log_chances = self.log_chances(cells, blur)
            sums = (log_chances + log_ratios).logsumexp(dim=-1, keepdim=True)
            self._totals = sums - math.log(len(log_ratios))
            if blur == 0:
                self._sharp_totals.append(self._totals)
            return self.log_target(log_chances) + log_ratios

        def size(blur: float) -> float:
            return effective_size(weigh(blur).softmax(dim=0))

        least = INTEGRATION.least_efficiency * len(log_ratios)
        if blur == 0 or blur <= self._own_blur(cells) or size(0.0) >= least:
            return 0.0, weigh(0.0)
        blur *= INTEGRATION.sharpening
        while blur > _LEAST_BLUR and size(blur * INTEGRATION.sharpening) >= least:
            blur *= INTEGRATION.sharpening
        blur = blur if blur > _LEAST_BLUR else 0.0
        return blur, weigh(blur)
