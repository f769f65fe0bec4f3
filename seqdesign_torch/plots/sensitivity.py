"""Which inputs matter, and how each moves the output."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.prediction import spans_decades
from ..analysis.sensitivity import Sensitivity, main_effect
from ..study.result import Result
from .design import column_indices
from .style import BLUE, INK, ORANGE, axes_or_new, label_axes, legend_below, to_numpy
from .surface import scale_axes

_MOST_SHOWN = 12


def plot_sensitivity(sensitivity: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """The inputs ranked by their total Sobol index, with 95% intervals; the first twelve only."""
    if not isinstance(sensitivity, Sensitivity):
        raise ValueError(
            f"sensitivity must be result.sensitivity(); got a {type(sensitivity).__name__}."
        )
    varied = np.flatnonzero(to_numpy(sensitivity.total_interval[:, 1]))
    rows = varied[np.argsort(-to_numpy(sensitivity.total)[varied], kind="stable")][:_MOST_SHOWN]
    ax, places = axes_or_new(ax), np.arange(len(rows))
    for shares, ends, shift, colour, label in (
        (sensitivity.total, sensitivity.total_interval, -0.2, BLUE, "With interactions"),
        (sensitivity.first, sensitivity.first_interval, 0.2, ORANGE, "Alone"),
    ):
        lengths = 100 * to_numpy(shares)[rows]
        ax.barh(places + shift, lengths, 0.38, color=colour, alpha=0.75, label=label)
        ax.hlines(places + shift, *(100 * to_numpy(ends)[rows].T), color=INK, lw=1.2)
    ax.plot([], [], color=INK, lw=1.2, label="95% interval")
    ax.set_yticks(places, [sensitivity.names[i] for i in rows], parse_math=False)
    ax.invert_yaxis()
    label_axes(ax, "% of the output's variance", "")
    legend_below(ax)
    return ax


def plot_main_effect(
    result: Result, column: int | str, *, output: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against one input, averaged over the others' distributions, with its 95% band.

    Args:
        column: the input, by name or index.
        output: any of the study's; by default the goal's.
    """
    behind, (index,) = result._behind, column_indices([column], result.names)
    own = behind.surrogate(output)
    effect = main_effect(own, behind.nominal, index, behind.rng())
    ax, (x, mean, low, high) = axes_or_new(ax), map(to_numpy, effect)
    scale_axes(ax, effect[0][[0, -1], None], result.scale and result.scale.columns([index]))
    if spans_decades(own.y) and own.y.min() > 0 and not own.sentinels:
        ax.set_yscale("log")
    ax.plot(x, mean, color=BLUE, lw=1.8, marker="o" if len(x) < 12 else "", label="Main effect")
    ax.fill_between(x, low, high, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    name = behind.name_of(output) if result.outputs else "Output"
    label_axes(ax, *map(result._heading, (result.names[index], name)))
    return ax
