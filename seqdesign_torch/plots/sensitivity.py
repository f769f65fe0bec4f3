"""Which inputs matter, and how each moves the output."""

import numpy as np
from matplotlib.axes import Axes

from ..analysis.prediction import spans_decades
from ..analysis.sensitivity import Sensitivity, main_effect
from ..inputs.distributions import Inputs
from ..study.result import Result
from .design import column_indices
from .style import BLUE, INK, ORANGE, axes_or_new, label_axes, legend_below, name_ticks, to_numpy
from .surface import scale_axes

_MOST_SHOWN = 12


def plot_sensitivity(sensitivity: Sensitivity, *, ax: Axes | None = None) -> Axes:
    """The inputs ranked by total Sobol index or Shapley effect, with 95% intervals; 12 at most."""
    if not isinstance(sensitivity, Sensitivity):
        raise ValueError(
            f"sensitivity must be result.sensitivity(); got a {type(sensitivity).__name__}."
        )
    ranking, reach = map(to_numpy, sensitivity._ranking)
    varied, kinds = np.flatnonzero(reach[:, 1]), sensitivity._kinds
    rows = varied[np.argsort(-ranking[varied], kind="stable")][:_MOST_SHOWN]
    ax, places = axes_or_new(ax), np.arange(len(rows))
    for i, (label, (shares, ends)) in enumerate(reversed(kinds.items())):
        lengths, colour = 100 * to_numpy(shares)[rows], (BLUE, ORANGE)[i]
        shift = 0.4 * i - 0.2 * (len(kinds) - 1)
        ax.barh(places + shift, lengths, 0.38, color=colour, alpha=0.75, label=label)
        ax.hlines(places + shift, *(100 * to_numpy(ends)[rows].T), color=INK, lw=1.2)
    names = [sensitivity.names[i] for i in rows]
    if sensitivity.scatter is not None and sensitivity.scatter_interval is not None:
        ax.barh(len(rows), 100 * sensitivity.scatter, 0.38, color=INK, alpha=0.3)
        low, high = sensitivity.scatter_interval
        ax.hlines(len(rows), 100 * low, 100 * high, color=INK, lw=1.2)
        names.append("(scatter)")
    ax.plot([], [], color=INK, lw=1.2, label="95% interval")
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.invert_yaxis()
    label_axes(ax, "% of the output's variance", "")
    legend_below(ax)
    return ax


def _gaps(inputs: Inputs, column: int, values: np.ndarray) -> np.ndarray:
    """The places among those values before which constraints leave a stretch with no case."""
    if inputs.constraints is None or inputs.stepped[column]:
        return np.zeros(0, int)
    cases = np.sort(to_numpy(inputs.typical[:, column]))
    places = values.searchsorted(cases[1:]).clip(1, len(values) - 1)
    return np.unique(places[np.diff(cases) > 0.5 * np.diff(values)[places - 1]])


def plot_main_effect(
    result: Result, column: int | str, *, output: str | None = None, ax: Axes | None = None
) -> Axes:
    """The output against one input, averaged over the others given that one, with its 95% band.

    Args:
        column: the input, by name or index.
        output: any of the study's; by default the goal's.
    """
    behind, (index,) = result._behind, column_indices([column], result.names)
    own = behind.of_a_number(output, "plot_main_effect")
    effect = main_effect(own, behind.nominal, index, behind.rng())
    ax, (x, mean, low, high) = axes_or_new(ax), map(to_numpy, effect)
    scale_axes(ax, effect[0][[0, -1], None], result.scale and result.scale.columns([index]))
    if spans_decades(own.y) and own.y.min() > 0 and not own.sentinels:
        ax.set_yscale("log")
    if labels := (result.categories or {}).get(result.names[index]):
        ax.plot(x, mean, "o", color=BLUE, label="Main effect")
        ax.vlines(x, low, high, color=BLUE, alpha=0.3, lw=6, label="95% interval")
        name_ticks(ax.xaxis, labels)
    else:
        ends = _gaps(behind.nominal, index, x)
        x, mean, low, high = (np.insert(part, ends, np.nan) for part in (x, mean, low, high))
        ax.plot(x, mean, color=BLUE, lw=1.8, marker="o" if len(x) < 12 else "", label="Main effect")
        ax.fill_between(x, low, high, color=BLUE, alpha=0.18, lw=0, label="95% interval")
    name = behind.name_of(output) if result.outputs else "Output"
    label_axes(ax, *map(result._heading, (result.names[index], name)))
    return ax
