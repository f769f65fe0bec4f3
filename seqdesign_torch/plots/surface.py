"""Grids over one or two inputs, and filled contours on them."""

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ..inputs.scale import Scale
from .style import SURFACE, to_numpy


def grid(bounds: Tensor, count: int, scale: Scale | None) -> tuple[list[np.ndarray], Tensor]:
    """The `count` values of each input, and all their combinations as rows, the last fastest."""
    ticks = [
        (np.geomspace if log else np.linspace)(low, high, count)
        for (low, high), log in zip(to_numpy(bounds).T, _logarithmic(bounds, scale), strict=True)
    ]
    rows = np.stack(np.meshgrid(*ticks, indexing="ij"), -1).reshape(-1, len(ticks))
    return ticks, torch.from_numpy(rows).to(bounds)


def _logarithmic(bounds: Tensor, scale: Scale | None) -> list[bool]:
    return [False] * len(bounds.T) if scale is None else (scale.decades & (bounds[0] > 0)).tolist()


def scale_axes(ax: Axes, bounds: Tensor, scale: Scale | None) -> None:
    """Give a logarithmic axis to each input that spans decades."""
    setters = ax.set_xscale, ax.set_yscale
    for log, set_scale in zip(_logarithmic(bounds, scale), setters, strict=False):
        if log:
            set_scale("log")


def as_image(values: np.ndarray, ticks: list[np.ndarray]) -> np.ndarray:
    """Values at the rows of a grid, laid out as matplotlib's contours take them."""
    return values.reshape(len(ticks[0]), len(ticks[1])).T


def fill_contours(
    ax: Axes, ticks: list[np.ndarray], values: np.ndarray, label: str, floor: float = -np.inf
) -> None:
    """With a colour bar. Values below `floor` share the lowest colour."""
    low, high = max(float(np.nanmin(values)), floor), float(np.nanmax(values))
    # The bands of a constant would draw its rounding errors.
    if high - low <= 1e-11 * abs(high):
        margin = 0.1 * abs(high) or 1.0
        low, high, values = high - margin, high + margin, np.full_like(values, high)
    levels = np.asarray(MaxNLocator(15, steps=[1, 2, 2.5, 5, 10]).tick_values(low, high))
    clipped = np.nanmin(values) < levels[0]
    image = as_image(values.clip(2 * levels[0] - levels[1]), ticks)
    bands = ax.contourf(
        *ticks, image, levels=levels, cmap=SURFACE, extend="min" if clipped else "neither"
    )
    # Even multiples of the step are the rounder numbers.
    first = round(levels[0] / (levels[1] - levels[0])) % 2
    bar = ax.figure.colorbar(bands, ax=ax, pad=0.03, ticks=levels[first::2])
    bar.set_label(label, parse_math=False)
    bar.ax.spines[:].set_visible(False)
