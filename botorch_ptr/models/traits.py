"""What is known about an outcome besides its values."""

import math
from dataclasses import dataclass

import numpy as np

from botorch_ptr.kinds import CONTINUOUS, Kind
from botorch_ptr.tuning import FITTING


@dataclass(frozen=True)
class Traits:
    """What a fit takes into account.

    Attributes:
        limits: Those of its spec.
        noise: The known variance of its measurement noise, or None.
        scatter: Whether repeats really differ.
    """

    limits: tuple[float, float] = (-math.inf, math.inf)
    noise: float | None = None
    kind: Kind = CONTINUOUS
    scatter: bool = False

    @property
    def is_latent(self) -> bool:
        return self.scatter or self.kind != CONTINUOUS

    def observations(self, values: np.ndarray) -> np.ndarray:
        """What the likelihood sees: `n` values, or `n x 2` intervals of a latent outcome."""
        if self.is_latent:
            return self.kind.intervals(values)
        # An exact value on a limit fails, so it is moved to the failing side.
        scale = 0.0 if self.noise else float(np.ptp(values) and values.std()) or 1.0
        sides = (values == self.limits[1]).astype(float) - (values == self.limits[0])
        return values + FITTING.nudge * scale * sides
