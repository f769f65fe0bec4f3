"""Whether a model predicts its own runs, and knows how well."""

import numpy as np
from botorch.models.model import Model
from matplotlib.axes import Axes

from ..models.adapter import moments_of
from ..models.leave_one_out import leave_one_out
from .style import BLUE, GREY, RED, Z_95, axes_or_new, label_axes, legend_below, to_numpy


def plot_leave_one_out(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each run's output as predicted from the other runs, with its 95% interval.

    An accurate model has its points near the diagonal. In one whose uncertainty is right, about
    one interval in twenty misses it.

    Args:
        model: `Kriging`, or an exact single-output BoTorch GP.
    """
    mean, variance = map(to_numpy, leave_one_out(model))
    output, reach = to_numpy(moments_of(model).y), Z_95 * np.sqrt(variance)
    held = np.abs(mean - output) <= reach
    ax = axes_or_new(ax)
    for rows, colour, marker, verb in ((held, BLUE, "o", "holds"), (~held, RED, "D", "misses")):
        if rows.any():
            label = f"95% interval {verb} {rows.sum()} of {len(rows)}"
            bars = output[rows], mean[rows], reach[rows]
            ax.errorbar(*bars, fmt=marker, color=colour, ms=4, elinewidth=0.9, label=label)
    ax.axline((output[0], output[0]), slope=1, color=GREY, lw=1, zorder=1)
    label_axes(ax, "Output of the run", "Predicted from the other runs")
    legend_below(ax)
    return ax
