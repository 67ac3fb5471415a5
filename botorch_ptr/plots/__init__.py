"""Plots in matplotlib. Each takes `ax=`, or makes axes, and returns them."""

from botorch_ptr.plots.slices import categories, design_space, pass_map, probability
from botorch_ptr.plots.studies import cost_curve, failure_drivers, leave_one_out, outcome, progress

__all__ = [
    "categories",
    "cost_curve",
    "design_space",
    "failure_drivers",
    "leave_one_out",
    "outcome",
    "pass_map",
    "probability",
    "progress",
]
