"""Whether a model predicts its own runs, and knows how well."""

import numpy as np
import torch
from botorch.models.model import Model
from matplotlib.axes import Axes

from ..analysis.prediction import spans_decades
from ..models.adapter import moments_of, on_own_scale
from ..models.curves import CurveModel
from ..models.kriging import Kriging
from ..models.leave_one_out import leave_one_out
from .style import BLUE, GREY, RED, Z_95, axes_or_new, label_axes, legend_below, to_numpy

_MOST_VALUES = 400


def _of_curves(model: CurveModel) -> list[np.ndarray]:
    """The same for some values of each run."""
    scale, y = model._scale, model.train_Y
    sd = (model._moments.leave_one_out()[1][:, None] * model._root.square().sum(0)).sqrt()
    ends = [scale.inverse(scale(y) - model._errors + k * Z_95 * sd) for k in (0, -1, 1)]
    shown = np.random.default_rng(0).permutation(y.numel())[:_MOST_VALUES]
    output, mean, low, high = (to_numpy(x).ravel()[shown] for x in (y, *ends))
    slack = 1e-12 * np.abs(output)  # a value that never changes has no interval
    return [output, mean, low, high, (low - slack <= output) & (output <= high + slack)]


def _predictions(model: Model) -> list[np.ndarray]:
    """The outputs, their predictions with the ends of the intervals, and whether those hold."""
    if isinstance(model, CurveModel):
        return _of_curves(model)
    own, scale = on_own_scale(model)
    mean, variance = (x.double() for x in leave_one_out(own))
    moments = moments_of(own)
    least = most = scale.inverse(moments.run_by_run()[0])
    if isinstance(model, Kriging) and model.train_bounds is not None:
        least, most = model.train_bounds.double().T
        # Such a run is a value with a noise of its own, which is no part of the prediction.
        variance = (variance - moments.train_noise + model.train_noise).clamp_min(0)
    mean, low, high = (scale.inverse(mean + k * Z_95 * variance.sqrt()) for k in (0, -1, 1))
    output = mean.clamp(least, most)
    return [
        *map(to_numpy, (output, mean, low, high)),
        to_numpy((low <= most) & (least <= high)) > 0,
    ]


def plot_leave_one_out(model: Model, *, ax: Axes | None = None) -> Axes:
    """Each run's output as predicted from the other runs, with its 95% interval.

    An accurate model has its points near the diagonal. In one whose uncertainty is right, about
    one interval in twenty misses it. A run that gave only bounds is drawn at the nearest value
    within them.

    Args:
        model: `Kriging`, an exact single-output BoTorch GP, or a result's model of a curve.
    """
    output, mean, low, high, held = _predictions(model)
    ax = axes_or_new(ax)
    for rows, colour, marker, verb in ((held, BLUE, "o", "holds"), (~held, RED, "D", "misses")):
        if rows.any():
            label = f"95% interval {verb} {rows.sum()} of {len(rows)}"
            bars = output[rows], mean[rows], np.stack([mean - low, high - mean])[:, rows]
            ax.errorbar(*bars, fmt=marker, color=colour, ms=4, elinewidth=0.9, label=label)
    if spans_decades(torch.from_numpy(output)) and min(output.min(), mean.min()) > 0:
        ax.set(xscale="log", yscale="log")
    ends = [output.min(), output.max()]
    ax.plot(ends, ends, color=GREY, lw=1, zorder=1)
    label_axes(ax, "Output of the run", "Predicted from the other runs")
    legend_below(ax)
    return ax
