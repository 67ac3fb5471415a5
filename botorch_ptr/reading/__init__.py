"""Read a BoTorch model into posteriors, or refuse it by name. The model is never changed."""

from botorch_ptr.reading.model import Block, Snapshot, count_outputs, read_model

__all__ = ["Block", "Snapshot", "count_outputs", "read_model"]
