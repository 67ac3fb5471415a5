"""Goals in a study, whose file cannot hold a cost function."""

from typing import Any

from botorch_ptr.errors import InputError
from botorch_ptr.goals import FindDesignSpace, MaximizeProbability, MinimizeCost

__all__ = ["FindDesignSpace", "MaximizeProbability", "MinimizeCost", "cost_not_given"]


def cost_not_given(design: dict[str, Any]) -> float:
    """Stands in for a cost function after loading."""
    raise InputError(
        "This study's cost is a function, which its file cannot hold. Pass it again, as in "
        "Study.load(path, cost=...)."
    )
