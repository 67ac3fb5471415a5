"""The path under which models that were saved with `torch.save` name their classes."""

from botorch_ptr.models.members import Member, SinhWarp
from botorch_ptr.models.mixture import GPMixture

__all__ = ["GPMixture", "Member", "SinhWarp"]
