"""What is uncertain: the distribution of w, and its place among the model's inputs."""

from botorch_ptr.environment.layout import Layout
from botorch_ptr.environment.points import Environment

__all__ = ["Environment", "Layout"]
