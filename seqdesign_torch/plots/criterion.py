"""The surface that the search for the next run climbs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from matplotlib.axes import Axes

from ..models.adapter import UnsupportedModelError, empty_like_model, input_scale_of, moments_of
from ..numerics.checks import as_bounds, as_count
from . import style
from .style import axes_or_new, label_axes, legend_below, to_numpy
from .surface import fill_contours, grid, scale_axes

# A run worth e⁻¹⁰ of the best is as good as worthless.
_LOG_DEPTH = 10.0
# BoTorch's own criteria do not split their work, so they get the grid in parts.
_ROWS_AT_ONCE = 1024


def plot_criterion(
    criterion: AcquisitionFunction,
    bounds: Any,
    *,
    names: Sequence[str] | None = None,
    resolution: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A criterion's value for one new run, with the runs so far and the best point of the grid.

    Log criteria have deep wells at the runs, so the low end of the scale is clipped.

    Args:
        criterion: one of this package's, or one of BoTorch's.
        bounds: `2 x 1` or `2 x 2`.
        names: of the inputs.
        resolution: grid points along each input; by default 401 for one input and 61 for two.
    """
    if not isinstance(criterion, AcquisitionFunction):
        raise ValueError(
            "criterion must be an acquisition function, such as LogQuantileVariance(model, X_mc, "
            f"alpha); got {criterion!r:.200}."
        )
    # BoTorch's wrappers, such as the one that holds inputs fixed, keep the criterion inside.
    inner = getattr(criterion, "acq_func", criterion)
    box = as_bounds(bounds, "bounds").to(empty_like_model(inner.model))
    dim = box.shape[1]
    if (expected := getattr(criterion, "_dim", None)) not in (None, dim):
        raise ValueError(f"bounds has {dim} columns; give one for each of {expected} inputs.")
    if dim > 2:
        raise ValueError(
            f"bounds has {dim} inputs, and a picture shows two at most. Hold the others with "
            "BoTorch's FixedFeatureAcquisitionFunction, and give the bounds of those left."
        )
    names = [f"x{i + 1}" for i in range(dim)] if names is None else list(names)
    if len(names) != dim:
        raise ValueError(f"names must name each of the {dim} columns of bounds; got {names}.")
    if resolution is None:
        resolution = 401 if dim == 1 else 61
    scale = input_scale_of(inner.model)
    scale = scale if scale is not None and len(scale.pole) == dim else None
    ticks, rows = grid(box, as_count(resolution, "resolution", least=2, most=2001), scale)
    with torch.no_grad():
        values = to_numpy(torch.cat([criterion(X) for X in rows[:, None].split(_ROWS_AT_ONCE)]))
    if not np.isfinite(values).any():
        raise ValueError("criterion is nowhere finite within bounds; check the model and bounds.")
    floor = _floor(values[np.isfinite(values)], log=getattr(inner, "_log", False))
    top, label = np.nanargmax(values), type(inner).__name__
    runs = _runs_within(inner, to_numpy(box))

    ax = axes_or_new(ax)
    scale_axes(ax, box, scale)
    if dim == 1:
        ax.plot(ticks[0], values, color=style.BLUE, lw=1.6)
        if np.nanmin(values) < floor < values[top]:
            ax.set_ylim(floor, values[top] + 0.07 * (values[top] - floor))
        if len(runs):
            on_axis = {"transform": ax.get_xaxis_transform(), **style.FILLED}
            ax.plot(runs[:, 0], np.zeros(len(runs)), label="Runs", **on_axis)
        ax.plot(ticks[0][top], values[top], label="Best on the grid", **style.STAR)
        label_axes(ax, names[0], label)
    else:
        fill_contours(ax, ticks, values, label, floor)
        if len(runs):
            ax.plot(*runs.T, label="Runs", **style.FILLED)
        ax.plot(*to_numpy(rows[top]), label="Best on the grid", **style.STAR)
        label_axes(ax, *names)
    legend_below(ax)
    return ax


def _floor(values: np.ndarray, log: bool) -> float:
    """Where the scale should end: above the wells, if they would take most of it."""
    least, low, top = np.quantile(values, [0, 0.05, 1])
    floor = low if low - least > top - low else least
    return float(max(floor, top - _LOG_DEPTH) if log else floor)


def _runs_within(criterion: AcquisitionFunction, box: np.ndarray) -> np.ndarray:
    """The model's runs; none if it cannot be read, or has other inputs than the criterion."""
    try:
        runs = to_numpy(moments_of(criterion.model).runs.X)
    except UnsupportedModelError:
        return box[:0]
    if runs.shape[1] != box.shape[1]:
        return box[:0]
    return runs[((box[0] <= runs) & (runs <= box[1])).all(1)]
