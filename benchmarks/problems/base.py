"""What a benchmark needs from a problem."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np

from botorch_ptr import Study
from botorch_ptr.variables import Columns


class Problem(ABC):
    """A study's question, its simulator, and the truth.

    Attributes:
        arguments: For `Study`: the design, the environment, the specs and any others.
        best: The highest true probability.
        alpha: The level for finding a design space.
    """

    arguments: dict[str, Any]
    best: float
    alpha: float | None = None

    def __init__(self, seed: int) -> None:
        self.seed, self.rng = seed, np.random.default_rng([seed, 1])

    def study(self, **options: Any) -> Study:
        return Study(seed=self.seed, **self.arguments | options)

    @abstractmethod
    def simulate(self, parameters: dict[str, Any]) -> dict[str, float]:
        """One run."""

    @abstractmethod
    def probability(self, designs: Columns) -> np.ndarray:
        """The true p(x)."""

    def regret(self, design: Columns) -> float:
        return self.best - self.probability(design).item()
