"""What all plots share."""

from typing import Any

from matplotlib.axes import Axes

from botorch_ptr.variables import legible

# Okabe and Ito's colors, which stay apart under the common kinds of color blindness.
BLUE, ORANGE, RED, GRAY = "#0072B2", "#E69F00", "#D55E00", "#DDDDDD"
# A logarithmic axis shows smaller failure probabilities as this one.
LEAST_FAILURE = 1e-9
_INCHES_PER_ENTRY = 1.1


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(layout="constrained")
    return ax


def text(value: Any) -> str:
    """A label that is shown as it is. Dollar signs would start a formula."""
    return (legible(value, 4) if isinstance(value, float) else str(value)).replace("$", r"\$")


def legend_above(ax: Axes, **options: Any) -> float:
    """Return the pad, in points, that keeps a title clear of the legend."""
    place: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.1}
    # A legend that is wider than its axes would make the layout squeeze them.
    columns = max(2, int(ax.bbox.width / ax.figure.dpi / _INCHES_PER_ENTRY))
    legend = ax.legend(
        frameon=False, ncols=columns, fontsize="small", columnspacing=1.0, **place, **options
    )
    return legend.get_window_extent().height * 72 / ax.figure.dpi + 4
