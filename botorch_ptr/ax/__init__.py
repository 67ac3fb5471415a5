"""Ax: a study as a generation node, and our acquisition functions in its modular generator.

Import this before saving or loading a client that holds either.
"""

from botorch_ptr.errors import missing_extra

try:
    import ax  # noqa: F401
except ImportError as error:
    raise missing_extra("ax", "Ax") from error

from botorch_ptr.ax import saving  # noqa: F401
from botorch_ptr.ax.node import BROKEN_METRIC, PTRGenerationNode, make_client, restore, study_of

__all__ = ["BROKEN_METRIC", "PTRGenerationNode", "make_client", "restore", "study_of"]
