"""How one run would move the estimate of a quantile."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from ..acquisition.quantile import QuantileProbability, QuantileVariance
from ..numerics.checks import as_double, require_finite
from .style import GREY, INK, ORANGE, axes_or_new, label_axes, legend_below, to_numpy

# All but 0.3% of the outcomes.
_REACH = 3.0
# A level that does not move is shown among this many of its neighbours.
_NEIGHBOURS = 8
# Beyond this many, markers at the breakpoints would hide the level.
_MOST_MARKERS = 40


def plot_sweep(
    criterion: QuantileVariance | QuantileProbability, x: Any, *, ax: Axes | None = None
) -> Axes:
    """The next mean at each point of `X_mc` against the outcome of a run, and their quantile.

    Each mean is a line in the standardised outcome Z. The next estimate is the level that keeps
    the quantile's rank among the lines, and J^Var is its variance.

    Args:
        criterion: a quantile criterion.
        x: the candidate run, `d` or `1 x d`.
    """
    if not isinstance(criterion, QuantileVariance | QuantileProbability):
        raise ValueError(
            "criterion must be a QuantileVariance, LogQuantileVariance or QuantileProbability; "
            f"got a {type(criterion).__name__}."
        )
    point = as_double(x, "x")
    if point.numel() != criterion._dim:
        raise ValueError(
            f"x must be one point of {criterion._dim} inputs; got shape {tuple(point.shape)}."
        )
    point = point.reshape(1, -1)
    require_finite(point, "x")
    intercepts, slopes = (to_numpy(part).ravel() for part in criterion.lines(point))
    segments = criterion.segments(point)
    index, breakpoints = segments.index[0].cpu().numpy(), to_numpy(segments.breakpoints[0])
    z = np.concatenate([[-_REACH], breakpoints[np.abs(breakpoints) < _REACH], [_REACH]])
    on_level = index[np.searchsorted(breakpoints, z, side="right") - 1]
    level = intercepts[on_level] + slopes[on_level] * z

    estimate = float(criterion._fixed.estimate)
    nearby = np.sort(np.abs(intercepts - estimate))[: _NEIGHBOURS + 1][-1]
    margin = max(0.3 * np.ptp(level), nearby) or 0.1 * abs(estimate) or 1.0
    low, high = level.min() - margin, level.max() + margin
    ends = intercepts[:, None] + slopes[:, None] * z[[0, -1]]
    ends = ends[(ends.max(1) >= low) & (ends.min(1) <= high)]
    lines = np.stack([np.broadcast_to(z[[0, -1]], ends.shape), ends], -1)

    ax = axes_or_new(ax)
    opacity = float(np.clip(40 / len(lines), 0.15, 0.8))
    ax.add_collection(
        LineCollection(list(lines), colors=GREY, lw=0.7, alpha=opacity, label="Sample points")
    )
    ax.axhline(estimate, color=INK, ls="--", lw=1, label="Estimate now")
    marker = "o" if len(z) <= _MOST_MARKERS else "none"
    corners: dict[str, Any] = {"marker": marker, "ms": 4, "markevery": slice(1, -1)}
    ax.plot(z, level, color=ORANGE, lw=2.2, label="Next estimate", **corners)
    ax.set(xlim=(-_REACH, _REACH), ylim=(low, high))
    label_axes(ax, "Outcome of the run, in standard deviations", "Model mean after the run")
    legend_below(ax)
    return ax
