"""How an output is spread, by its model."""

import numpy as np
from matplotlib.axes import Axes
from torch import Tensor

from ..analysis.prediction import band
from ..models.surrogate import Surrogate
from ..study.result import Result
from . import style
from .design import limits_of
from .style import axes_or_new, label_axes, legend_below, to_numpy

_CURVES = 400


def plot_distribution(result: Result, *, output: str | None = None, ax: Axes | None = None) -> Axes:
    """A histogram of the output over the inputs, with any quantile, optimum and limits.

    With an environment it is over that, at the best controls; after a calibration, over the
    posterior. For a curve, it is the range of each value, with a few cases.

    Args:
        output: any of the study's; by default the goal's.
    """
    behind = result._behind
    name, surrogate = behind.name_of(output), behind.surrogate(output)
    X, shares, _ = behind.goal.cases(behind.inputs, behind.answer, 2**15)
    X = X.to(surrogate.X)
    if name in behind.outputs.sizes:
        return _fan(axes_or_new(ax), surrogate, X, shares, result._heading(name))
    y, lost = surrogate.predict(X), surrogate.in_regions(X)
    if surrogate.scatter is not None:
        z, own = surrogate.scatter.runs(X, surrogate.moments.mean(X), max(2**18 // len(X), 9))
        y, shares = surrogate.outputs(z).flatten(), (shares.to(own)[:, None] * own).flatten()
        lost = lost.repeat_interleave(z.shape[1])
    values, apart = to_numpy(y), to_numpy(lost) > 0
    weights = to_numpy(100 * shares / shares.sum())
    ax = axes_or_new(ax)
    low, high = _bulk(values, weights * (~apart | apart.all()))
    marks = _marks(result, name)
    log = min([low, *(level for level, *_ in marks)]) > 0 and high > 300 * low
    edges = (np.geomspace if log else np.linspace)(low, high, 51)
    heights = np.histogram(values, edges, weights=weights * ~apart)[0]
    ax.stairs(heights, edges, fill=True, color=style.BLUE, alpha=0.55, label="Cases")
    ax.set_xscale("log" if log else "linear")
    for level, colour, label in marks:
        ax.axvline(level, color=colour, lw=1.8, label=label)
    label_axes(ax, result._heading(name if result.outputs else "Output"), "% of cases")
    hidden = f"Not drawn: {weights[apart].sum():.2g}% of cases, which fail or give a sentinel value"
    legend_below(ax, hidden if apart.any() else None)
    return ax


def _fan(ax: Axes, surrogate: Surrogate, X: Tensor, shares: Tensor, heading: str) -> Axes:
    weights = to_numpy(shares) * (to_numpy(surrogate.in_regions(X)) == 0) + 1e-300
    rows = np.random.default_rng(0).choice(len(X), _CURVES, p=weights / weights.sum())
    curves = to_numpy(band(surrogate, X[rows.tolist()])[0])
    low, median, high = np.quantile(curves, [0.025, 0.5, 0.975], 0)
    ax.fill_between(
        range(len(low)), low, high, color=style.BLUE, alpha=0.18, lw=0, label="95% of cases"
    )
    ax.plot(curves[:8].T, color=style.GREY, lw=0.6)
    ax.plot(median, color=style.BLUE, lw=1.8, label="Median")
    label_axes(ax, "Place in the curve", heading)
    legend_below(ax)
    return ax


def _bulk(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The range of all but a thousandth of the weight; never empty."""
    order = values.argsort()
    low, high = values[
        order[(weights[order].cumsum() / weights.sum()).searchsorted([5e-4, 1 - 5e-4])]
    ]
    margin = (0.05 * abs(high) or 1.0) * (high - low <= 1e-11 * abs(high))
    return low - margin, high + margin


def _marks(result: Result, name: str) -> list[tuple[float, str, str | None]]:
    """Each level, with its colour and label."""
    behind = result._behind
    marks: list[tuple[float, str, str | None]] = []
    is_sentinel = any(
        c.low <= result.estimate <= c.high for c, _ in behind.surrogate(None).sentinels
    )
    is_level = result.alpha is not None or result.best_x is not None
    is_level &= "samples" not in result.details  # where the estimate is χ²
    if is_level and name == behind.name_of(None) and not is_sentinel:
        label = behind.goal.label if result.best_x is None else "Best found"
        marks.append((result.estimate, style.ORANGE, label))
    for limit in (limit for own, limit in limits_of(result) if own == name):
        labels = [f"Limit {limit._words(name if result.outputs else 'output', '')}", None]
        marks += zip(limit._levels, [style.RED] * 2, labels, strict=False)
    return marks
