"""Problems with a cheap model beside the true one, which costs twenty times as much."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from botorch_ptr import Above, Below, Fidelity
from botorch_ptr.specs import Spec

FIDELITY = {"model": Fidelity({"cheap": 1, "true": 20})}


class Pair(NamedTuple):
    """Both models take the variables by name. `runs` is the budget on the true one alone."""

    design: dict[str, Any]
    environment: dict[str, Any]
    spec: Spec
    true: Callable[..., Any]
    cheap: Callable[..., Any]
    runs: int

    def simulate(self, parameters: dict[str, Any]) -> float:
        values = dict(parameters)
        return float((self.cheap if values.pop("model", "") == "cheap" else self.true)(**values))


def _mount(stiffness: Any, damping: Any, mass: Any, speed: Any) -> Any:
    """A machine's motion and transmitted force on an elastic mount, with a stiffening spring."""
    ratio = speed / np.sqrt(stiffness / mass)
    gain = 1 / np.hypot(1 - ratio**2, 2 * damping * ratio)
    return gain * np.hypot(1, 2 * damping * ratio) * (1 + 0.1 * gain) + 0.25 * stiffness * damping


def _linear_mount(stiffness: Any, damping: Any, mass: Any, speed: Any) -> Any:
    ratio = 0.98 * speed / np.sqrt(stiffness / mass)
    gain = 1 / np.hypot(1 - ratio**2, 2 * damping * ratio)
    return gain * np.hypot(1, 2 * damping * ratio) + 0.2 * stiffness * damping


def _waves(a: Any, b: Any, u: Any, v: Any) -> Any:
    return np.sin(5 * a + u) * np.cos(4 * b - 0.7 * v) + 0.5 * np.sin(3 * a * b + u * v)


def _tilted_waves(a: Any, b: Any, u: Any, v: Any) -> Any:
    return 0.85 * _waves(a, b, u, v) + 0.3 * a - 0.2 * b**2 + 0.1 * u - 0.2


def _other_waves(a: Any, b: Any, u: Any, v: Any) -> Any:
    return np.cos(6 * b + v) * np.sin(3 * a - u + 1)


_MOUNT = {"stiffness": (0.5, 4.0), "damping": (0.15, 0.7)}
_MACHINE = {"mass": stats.lognorm(0.15), "speed": stats.norm(1.3, 0.25)}
_WAVES = {"a": (0.0, 1.0), "b": (0.0, 1.0)}, {"u": stats.norm(0, 0.5), "v": stats.norm(0, 0.5)}
PAIRS = {
    "Mount": Pair(_MOUNT, _MACHINE, Below(1.7), _mount, _linear_mount, 50),
    "Waves": Pair(*_WAVES, Above(0.0), _waves, _tilted_waves, 50),
    "Misleading": Pair(*_WAVES, Above(0.0), _waves, _other_waves, 50),
}
