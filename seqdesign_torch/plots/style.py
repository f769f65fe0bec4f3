"""What the pictures share: colours, markers, labels and legends. No global setting is changed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.ticker import LogLocator, NullFormatter
from torch import Tensor

INK, GREY, BLUE, ORANGE, RED = "#1c2733", "#8793a0", "#2468a8", "#e8710a", "#c2184b"
# It stops short of dark blue, so that dark markers show on every part of it.
SURFACE = LinearSegmentedColormap.from_list("surface", ["#fbfcf4", "#bfe3d9", "#6db3d3", "#4679bd"])

# Runs often lie on the boundary, where clipping would halve their markers.
_MARKER = {"linestyle": "none", "clip_on": False, "zorder": 4}
FILLED: dict[str, Any] = {**_MARKER, "marker": "o", "ms": 6, "mfc": INK, "mec": "white", "mew": 0.7}
HOLLOW: dict[str, Any] = {**FILLED, "ms": 5.5, "mfc": "white", "mec": INK, "mew": 1}
DOT: dict[str, Any] = {**FILLED, "ms": 3.5, "mew": 0}
CROSS: dict[str, Any] = {**FILLED, "marker": "X", "ms": 8, "mfc": RED}
STAR: dict[str, Any] = {**FILLED, "marker": "*", "ms": 15, "mfc": ORANGE, "zorder": 5}

Z_95 = 1.959964


def to_numpy(value: Tensor) -> np.ndarray:
    return value.detach().cpu().double().numpy()


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        # Importing pyplot picks a backend, which a caller with its own figure may not want.
        from matplotlib import pyplot

        return pyplot.subplots(figsize=(6.4, 4.4), layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, or None; got a {type(ax).__name__}.")
    return ax


def label_axes(ax: Axes, x: str, y: str) -> None:
    """Names are the user's text, in which a dollar sign does not open a formula."""
    ax.set_xlabel(x, parse_math=False)
    ax.set_ylabel(y, parse_math=False)
    ax.spines[["top", "right"]].set_visible(False)


def name_ticks(axis: Axis, labels: Sequence[Any], places: Sequence[float] = ()) -> None:
    """By default at their indices, which are the values of such an input."""
    texts = [str(label) for label in labels]
    is_crowded = axis.axis_name == "x" and sum(map(len, texts)) > 24  # type: ignore[attr-defined]
    slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
    axis.set_ticks(places or range(len(texts)), texts, parse_math=False, **slant)


def plain_log_ticks(axis: Axis, values: np.ndarray) -> None:
    """Label a short log axis 0.2, 0.5, 1, since it may hold only one power of ten."""
    ratio = values.max() / values.min()
    if 4 < ratio < 1000:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter("{x:g}")
        axis.set_minor_formatter(NullFormatter())


def legend_below(ax: Axes, title: str | None = None) -> None:
    """Under the axes it hides no data, and leaves room for the caller's title."""
    entries = len(ax.get_legend_handles_labels()[0])
    legend = ax.legend(
        loc="upper center",
        bbox_to_anchor=(0.5, 0),
        borderaxespad=4,
        ncols=2 if entries == 4 else 3,
        frameon=False,
        fontsize="small",
        title=title,
        title_fontsize="small",
        handlelength=1.6,
        handletextpad=0.5,
        columnspacing=1.4,
    )
    for text in (*legend.get_texts(), legend.get_title()):
        text.set_parse_math(False)
