"""Variants of a study, compared over seeds."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from ..numerics.checks import as_double
from .style import BLUE, ORANGE, axes_or_new, label_axes, legend_below, plain_log_ticks, to_numpy

# Positive values that span more than this factor get a log scale.
_LOG_SPAN = 30


def plot_replications(
    values: Mapping[str, Sequence[float]], label: str, *, ax: Axes | None = None
) -> Axes:
    """A row for each variant: a point for each seed, the median and the middle half.

    Args:
        values: from each variant's name to its errors or estimates.
        label: what the values are.
    """
    if not isinstance(values, Mapping) or not values:
        raise ValueError("values must be a dict from one or more names to lists of numbers.")
    rows = [to_numpy(as_double(row, f"values[{name!r}]")).ravel() for name, row in values.items()]
    for name, row in zip(values, rows, strict=True):
        if not len(row) or not np.isfinite(row).all():
            raise ValueError(
                f"values[{name!r}] must hold one or more numbers, all finite; correct or remove it."
            )
    ax = axes_or_new(ax)
    places, every = np.arange(len(rows)), np.concatenate(rows)
    # Spread by position, not at random, so that equal values show and the picture repeats.
    heights = [i + np.linspace(-0.25, 0.25, len(row) + 2)[1:-1] for i, row in enumerate(rows)]
    low, median, high = np.array([np.quantile(row, [0.25, 0.5, 0.75]) for row in rows]).T
    ax.plot(every, np.concatenate(heights), "o", color=BLUE, ms=4.5, mew=0, label="One study")
    ax.vlines(median, places - 0.3, places + 0.3, color=ORANGE, lw=2.2, zorder=1.5, label="Median")
    boxes = ax.barh(places, high - low, 0.6, low, color=BLUE, alpha=0.15, label="Middle half")
    for box in boxes:
        # A bar would pin the axis to its left end, and halve a point that lies there.
        box.sticky_edges.x.clear()
    if every.min() > 0 and every.max() > _LOG_SPAN * every.min():
        ax.set_xscale("log")
        plain_log_ticks(ax.xaxis, every)
    ax.set_yticks(places, [str(name) for name in values], parse_math=False)
    ax.set_ylim(len(rows) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", alpha=0.25)
    ax.set_axisbelow(True)
    label_axes(ax, label, "")
    legend_below(ax)
    return ax
