"""The answer of a study as its runs came in."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ..inputs.naming import heading
from ..study.result import Result
from .style import BLUE, INK, axes_or_new, label_axes, legend_below, plain_log_ticks


def plot_convergence(result: Result, *, truth: float | None = None, ax: Axes | None = None) -> Axes:
    """The estimate and its 95% interval against the number of successful runs.

    The vertical range suits the second half of the study, so a wild start runs off the picture.
    An emulator's error and a probability are drawn on a log scale.

    Args:
        truth: a known answer, drawn as a line.
    """
    if truth is not None and not math.isfinite(truth := float(truth)):
        raise ValueError(f"truth must be a finite number, or None; got {truth}.")
    ax = axes_or_new(ax)
    steps = np.array([(step.successes, step.estimate, *step.interval) for step in result.history])
    runs, estimate, low, high = steps.T
    ax.plot(runs, estimate, color=BLUE, marker="o", ms=3.5, lw=1.6, zorder=3, label="Estimate")
    if len(runs) > 1:
        ax.fill_between(runs, low, high, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    else:
        ax.vlines(runs, low, high, color=BLUE, alpha=0.18, lw=10, label="95% interval")
        ax.set_xlim(runs[0] - 1, runs[0] + 1)
    known = [] if truth is None else [truth]
    if truth is not None:
        ax.axhline(truth, color=INK, ls="--", lw=1, label="Truth")
    is_probability = "reliability_index" in result.details
    is_size = result.rmse is not None or is_probability or "samples" in result.details
    if is_size and min([estimate.min(), low.max(), *known]) > 0:
        ax.set_yscale("log")
        seen = steps[:, 1:].clip(estimate.min() / 10, estimate.max() * 10)
        if not np.array_equal(seen, steps[:, 1:]):
            ax.set_ylim(seen.min(), seen.max())
        plain_log_ticks(ax.yaxis, seen)
    elif limits := _readable_range(steps[:, 1:], known):
        ax.set_ylim(*limits)
        # An arrowhead at the edge says on which side a hidden estimate lies.
        for hidden, marker in ((estimate < limits[0], "v"), (estimate > limits[1], "^")):
            if hidden.any():
                edge = estimate[hidden].clip(*limits)
                ax.plot(runs[hidden], edge, marker, color=BLUE, ms=5, clip_on=False)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", useOffset=False)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    ax.grid(axis="y", alpha=0.25)
    is_pure = is_probability or result.label.startswith("χ²")
    unit = None if is_pure else (result.units or {}).get(result.output or "")
    label_axes(ax, "Successful runs" if result.failed else "Runs", heading(result.label, unit))
    legend_below(ax)
    return ax


def _readable_range(values: np.ndarray, known: list[float]) -> tuple[float, float] | None:
    """All of the later steps, and as much of the earlier ones as leaves those legible."""
    late = np.append(values[(len(values) - 1) // 2 :], known)
    span = np.ptp(late)
    if span <= 1e-12 * np.abs(late).max():
        return None
    # An early estimate deserves more room than the ends of its interval.
    room = span * np.array([5, 2, 2])
    shown = np.append(values.clip(late.min() - room, late.max() + room), known)
    low, high = shown.min(), shown.max()
    margin = 0.05 * (high - low)
    return low - margin, high + margin
