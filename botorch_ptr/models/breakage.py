"""Outcomes together with the classifiers of where runs break."""

from collections.abc import Mapping, Sequence

from botorch.models.model import Model
from torch.nn import ModuleList

from botorch_ptr.reading.interfaces import BreakableModel


class BreakableOutcomes(BreakableModel):
    """A model for each outcome. Measures count a broken run as a failure.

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
        self.classifiers = ModuleList(distinct)
        self.groups = {group: m and distinct.index(m) for group, m in given.items()}

    def intact(self, outputs: Sequence[int]) -> Model | None:
        position = self.groups[tuple(outputs)]
        return None if position is None else self.classifiers[position]
