"""A coarse level against the finest."""

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from ..study.result import Result
from .style import BLUE, GREY, INK, ORANGE, RED, axes_or_new, label_axes, legend_below, to_numpy

_MOST_VALUES = 400


def plot_levels(result: Result, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """At the place of each run at the dearest level, its output against each coarser level's.

    Points on any rising curve mean a useful level. A hollow one has a coarse output that was
    interpolated, not run.

    Args:
        output: one of the goal's; by default its first.
    """
    if not (levels := result.details.get("levels")):
        raise ValueError("result has no levels to compare; its study needs a Fidelity input.")
    name = next(iter(levels[0].agreement)) if output is None else output
    if name not in levels[0].agreement:
        raise ValueError(f"output must be one of {list(levels[0].agreement)}; got {output!r}.")
    ax, fidelity = axes_or_new(ax), result.details["fidelity"]
    for level, colour, marker in zip(levels[:-1], cycle([BLUE, ORANGE, INK, RED]), cycle("osD^")):
        own = level.agreement[name]
        fine, coarse = to_numpy(own.fine), to_numpy(own.coarse)
        was_run = np.broadcast_to(own.was_run.numpy(), fine.T.shape).T.ravel()
        shown = np.arange(fine.size) % (fine.size // _MOST_VALUES + 1) == 0
        label = f"{fidelity} = {level.value}" + ("" if own.is_used else ", dropped")
        for rows, face, text in ((was_run, colour, label), (~was_run, "white", None)):
            points = (x.ravel()[rows & shown] for x in (fine, coarse))
            ax.plot(*points, ls="none", marker=marker, mec=colour, mfc=face, label=text)
    ends = ax.get_xlim()
    ax.plot(ends, ends, color=GREY, lw=1, zorder=1, label="Equal")
    what = result._heading(name) if result.outputs else "Output"
    label_axes(ax, f"{what}, at {fidelity} = {levels[-1].value}", f"{what}, coarse")
    legend_below(ax)
    return ax
