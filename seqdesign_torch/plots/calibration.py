"""A calibration: the fit, its residuals, and the parameters in pairs."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..goals.calibrate import Calibrate
from ..inputs.measurements import Measured
from ..inputs.naming import UNNAMED
from ..study.result import Result
from . import style
from .design import column_indices
from .style import axes_or_new, label_axes, legend_below, name_ticks, to_numpy

_MOST_PAIRED, _MOST_NAMED = 6, 12


def _measured(result: Result) -> dict[str, Measured]:
    if not isinstance(goal := result._behind.goal, Calibrate):
        raise ValueError("result must be that of a study whose goal is Calibrate.")
    return {own.name or UNNAMED: own for own in goal._measured}


def _errors(result: Result, name: str, own: Measured) -> np.ndarray:
    return (
        np.full(len(own.values), result.estimated_sd.get(name, np.nan))
        if own.sd is None
        else own.sd
    )


def plot_fit(result: Result, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """The measurements, each to two standard deviations, over the best fit and its 95% band.

    Args:
        output: any that was measured; by default the first.
    """
    measured = _measured(result)
    if (name := output or next(iter(measured))) not in measured:
        raise ValueError(f"output must be one of those measured: {', '.join(measured)}.")
    own, (low, high) = measured[name], to_numpy(result.fitted_intervals[name]).T
    ax, places, best = axes_or_new(ax), np.arange(len(low)), to_numpy(result.fitted[name])
    size = 3.5 if len(places) <= 200 else 1
    bars: dict[str, Any] = {
        "fmt": "o",
        "ms": size,
        "color": style.INK,
        "ecolor": style.GREY,
        "elinewidth": 0.7,
    }
    ax.errorbar(places, own.values, 2 * _errors(result, name, own), **bars, label="Measured")
    band: dict[str, Any] = {
        "color": style.ORANGE,
        "alpha": 0.35,
        "label": "95% interval",
        "zorder": 3,
    }
    if own.is_curve:
        ax.plot(places, best, color=style.ORANGE, lw=1.3, label="Best fit", zorder=4)
        ax.fill_between(places, low, high, lw=0, **band)
    else:
        ax.plot(places, best, label="Best fit", **style.STAR)
        ax.vlines(places, low, high, lw=14, **band)
        ax.set_xticks([])
    label_axes(ax, "Place in the curve" if own.is_curve else "", result._heading(name))
    legend_below(ax)
    return ax


def plot_residuals(result: Result, *, ax: Axes | None = None) -> Axes:
    """Every measurement minus the best fit, over its error. A sound fit shows no pattern."""
    measured, ax, start, middles = _measured(result), axes_or_new(ax), 0, []
    size = 3.5 if sum(own.count for own in measured.values()) <= 400 else 1
    gap = sum(len(own.values) for own in measured.values()) // 12
    for i, (name, own) in enumerate(measured.items()):
        r = (own.values - to_numpy(result.fitted[name])) / _errors(result, name, own)
        ax.plot(start + np.arange(len(r)), r, "o", ms=size, color=(style.BLUE, style.ORANGE)[i % 2])
        middles.append(start + (len(r) - 1) / 2)
        start += len(r) + gap
    ax.axhspan(-2, 2, color=style.GREY, alpha=0.2, lw=0, label="Where 95% should lie")
    ax.axhline(0, color=style.GREY, lw=0.8)
    if is_named := 1 < len(measured) <= _MOST_NAMED:
        name_ticks(ax.xaxis, list(measured), middles)
    label_axes(ax, "" if is_named else "Measurement", "Residual, in standard deviations")
    legend_below(ax)
    return ax


def plot_pairs(
    result: Result, *, columns: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draws of the posterior for each pair of parameters, and each one's histogram, within `ax`.

    Args:
        columns: up to six inputs, by name or index; by default the first that vary.
    """
    _measured(result)
    X, best = to_numpy(result.samples), result.best_x
    assert best is not None
    shown = (np.flatnonzero(np.ptp(X, axis=0)).tolist() or [0])[:_MOST_PAIRED]
    if columns is not None:
        shown = [column_indices([column], result.names)[0] for column in columns]
        if not 1 <= len(shown) <= _MOST_PAIRED:
            raise ValueError(f"columns must list 1 to {_MOST_PAIRED} inputs; got {len(shown)}.")
    ax, count = axes_or_new(ax), len(shown)
    ax.set_axis_off()
    for (row, i), (place, j) in product(enumerate(shown), repeat=2):
        if place > row:
            continue
        cell = ax.inset_axes((place / count, 1 - (row + 1) / count, 0.9 / count, 0.9 / count))
        if place == row:
            cell.hist(X[:, j], 40, color=style.BLUE, alpha=0.6)
        else:
            cell.plot(*X[:1000, [j, i]].T, ".", ms=1.5, color=style.BLUE, alpha=0.35)
            cell.plot(float(best[j]), float(best[i]), **{**style.STAR, "ms": 8})
        outer = row == count - 1, place == 0 < row
        names = [result.names[k] for k in (j, i)]
        label_axes(cell, *(name * flag for name, flag in zip(names, outer, strict=True)))
        for axis, name, is_outer in zip((cell.xaxis, cell.yaxis), names, outer, strict=True):
            axis.set_major_formatter("{x:.4g}")
            axis.get_major_locator().set_params(nbins=2)  # type: ignore[call-arg]
            if not is_outer:
                axis.set_ticks([])
            elif labels := (result.categories or {}).get(name):
                name_ticks(axis, labels)
        cell.tick_params(labelsize="x-small")
        cell.tick_params("x", labelrotation=45)
    return ax
