"""The one error type for bad input."""


class InputError(ValueError):
    """Input that we cannot use. The message names the cause and the fix."""
