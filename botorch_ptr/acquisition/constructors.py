"""BoTorch input constructors, through which Ax's modular generator builds acquisition functions."""

import importlib
import inspect
import sys
from typing import Any, TypeVar

from botorch.acquisition.input_constructors import ACQF_INPUT_CONSTRUCTOR_REGISTRY

from botorch_ptr.errors import InputError

Kind = TypeVar("Kind", bound=type)

# What callers pass to every constructor, whether it needs them or not.
_CONTEXT = (
    "training_data",
    "bounds",
    "X_baseline",
    "constraints_tuple",
    "ref_point",
    "objective_thresholds",
)


def with_input_constructor(kind: Kind) -> Kind:
    """Register a constructor that takes the class's own arguments."""

    def construct(**arguments: Any) -> dict[str, Any]:
        if "ax" in sys.modules:  # Only then can Ax be the caller.
            modular = importlib.import_module("botorch_ptr.ax.modular")
            arguments = modular.in_the_models_units(kind, arguments)
        own = {name: value for name, value in arguments.items() if name not in _CONTEXT}
        require_arguments(kind, own)
        return own

    ACQF_INPUT_CONSTRUCTOR_REGISTRY[kind] = construct
    return kind


def require_arguments(kind: type, given: Any, supplied: tuple[str, ...] = ()) -> None:
    """Refuse a call that lacks some of the class's arguments, apart from the `supplied` ones."""
    parameters = inspect.signature(kind).parameters.values()
    needed = [p.name for p in parameters if p.default is p.empty and p.kind is not p.VAR_KEYWORD]
    if missing := [name for name in needed if name not in given and name not in supplied]:
        raise InputError(
            f"{kind.__name__} needs {' and '.join(missing)}. "
            "In Ax, pass them in botorch_acqf_options."
        )
