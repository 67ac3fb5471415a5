"""Objects on which no assignment is ignored in silence."""

from typing import Any

from botorch_ptr.errors import InputError, warn_ignored


class Assignable:
    """Assigning a property takes effect or warns. So does assigning a name that nothing reads."""

    def __setattr__(self, name: str, value: Any) -> None:
        kind, subject = type(self), f"Assigning {type(self).__name__}.{name} has no effect"
        attribute = getattr(kind, name, None)
        if not isinstance(attribute, property):
            # A user's subclass may read names of its own.
            if kind.__module__.startswith("botorch_ptr.") and not _declares(kind, name):
                warn_ignored(f"{subject}, because it has no such setting.")
            super().__setattr__(name, value)
        elif attribute.fset is None:
            warn_ignored(f"{subject}, because it follows from the other settings.")
        else:
            try:
                attribute.fset(self, value)
            except AttributeError:
                # A subclass may assign before it calls the constructor, which then sets it.
                if "_arguments" in vars(self) or "_measure" in vars(self):
                    raise
            except InputError as error:
                warn_ignored(f"{subject}. {error}")


def _declares(kind: type, name: str) -> bool:
    annotated = any(name in getattr(base, "__annotations__", ()) for base in kind.__mro__)
    return name.startswith("_") or annotated or hasattr(kind, name)
