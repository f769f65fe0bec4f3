"""The runs of a study over its model."""

from collections.abc import Iterable, Sequence
from itertools import cycle

import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

from ..analysis.prediction import spans_decades
from ..inputs.parsing import as_inputs
from ..models.limits import Limit, LimitState
from ..models.paths import marginal_moments
from ..models.surrogate import Surrogate
from ..simulators.outputs import UNNAMED, Outputs
from ..study.result import Result
from . import style
from .slices import barred_rows, caption, middle_of, on_the_equalities
from .style import axes_or_new, label_axes, legend_below, name_ticks, to_numpy
from .surface import as_image, fill_contours, grid, scale_axes


def plot_design(
    result: Result, *, columns: Sequence[int | str] | None = None, ax: Axes | None = None
) -> Axes:
    """The runs over the model's mean, with any quantile's level, limits, optimum and failures.

    Args:
        columns: one or two inputs, by name or index; needed if the study has more than two. The
            others are held at the optimum or the likeliest failure, or else at the runs' median.
            Every run is drawn, however far it lies from that slice. What breaks a constraint is
            left blank, and the others move as far as an equality needs.
    """
    others = [name for name in result.names if name != result.details.get("fidelity")]
    shown = column_indices(others if columns is None and len(others) < 3 else columns, result.names)
    _surrogate(result, result.output or UNNAMED)  # which refuses a curve before anything is drawn
    best = {}
    if result.best_x is not None:
        best = dict(zip(result.best_names, result.best_x.tolist(), strict=True))
    failed = result.X.new_tensor([failure.x for failure in result.failures])
    failed = failed.reshape(-1, len(result.names))
    likeliest = result.details.get("likeliest_failure")
    middle = (middle_of(result) if likeliest is None else likeliest).tolist()
    if levels := result._background and result._background.inputs.levels:
        middle[levels.column] = levels.values[-1]
    held = [best.get(name, x) for name, x in zip(result.names, middle, strict=True)]
    box, scale = _box(result, failed)[:, shown], result.scale and result.scale.columns(shown)
    ticks, plane = grid(box, 401 if len(shown) == 1 else 101, scale)
    rows = plane.new_tensor(held).repeat(len(plane), 1)
    rows[:, shown] = plane
    rows = on_the_equalities(result, rows, shown)

    ax = axes_or_new(ax)
    scale_axes(ax, box, scale)
    names = [result.names[i] for i in shown]
    runs, failures = to_numpy(result.X[:, shown]), to_numpy(failed[:, shown])
    optimum = [best.get(name) for name in names]
    if len(shown) == 1:
        _mark_runs(ax, result, np.hstack([runs, to_numpy(result._y[:, None])]))
        _curve(ax, result, ticks[0], rows)
        if len(failures):
            # They have no output, so they sit on the axis.
            on_axis = {"transform": ax.get_xaxis_transform(), **style.CROSS}
            ax.plot(failures[:, 0], np.zeros(len(failures)), label="Failed", **on_axis)
        whole = len(best) == len(result.names) and "samples" not in result.details
        _mark_optimum(ax, optimum[0], result.estimate if whole else None)
        label_axes(ax, *map(result._heading, (names[0], result.output or "Output")))
    else:
        _mark_runs(ax, result, runs)
        _map(ax, result, ticks, rows)
        if len(failures):
            ax.plot(*failures.T, label="Failed", **style.CROSS)
        _mark_optimum(ax, *optimum)
        label_axes(ax, *map(result._heading, names))
    for axis, name in zip((ax.xaxis, ax.yaxis), names, strict=False):
        if labels := (result.categories or {}).get(name):
            name_ticks(axis, labels)
    legend_below(ax, caption(result, held, shown))
    return ax


def limits_of(result: Result) -> list[tuple[str, Limit]]:
    """With the name of each one's output."""
    outputs = Outputs(tuple(result.outputs or [UNNAMED]))
    return [(outputs.name_of(limit.output), limit) for limit in result.details.get("limits", ())]


def column_indices(columns: Sequence[int | str] | None, names: list[str]) -> list[int]:
    if columns is None:
        if len(names) > 2:
            raise ValueError(
                f"result has {len(names)} inputs, and a picture shows two at most. Pick a slice, "
                f"as in columns={names[:2]!r}."
            )
        return list(range(len(names)))
    indices = []
    for column in [columns] if isinstance(columns, int | str) else columns:
        if isinstance(column, str) and column in names:
            indices.append(names.index(column))
        elif isinstance(column, int | np.integer) and -len(names) <= column < len(names):
            indices.append(int(column) % len(names))
        else:
            raise ValueError(
                f"columns has {column!r}, which is not an input. Use an index below {len(names)}, "
                f"or one of {', '.join(map(repr, names))}."
            )
    if not 1 <= len(indices) <= 2 or len(set(indices)) < len(indices):
        raise ValueError(f"columns must list one input, or two different ones; got {columns!r}.")
    return indices


def _box(result: Result, failed: Tensor) -> Tensor:
    """The study's box, widened for runs in the tails and for inputs that never vary."""
    low, high = torch.cat([result.bounds, result.X, failed]).aminmax(dim=0)
    margin = (low == high) * torch.where(low == 0, 1, 0.05 * low.abs())
    margin[[result.names.index(name) for name in result.categories or ()]] = 0.49
    return torch.stack([low - margin, high + margin])


@torch.no_grad()
def _predicted(result: Result, rows: Tensor, sds: Iterable[float]) -> list[np.ndarray]:
    """The output, so many standard deviations from the mean; NaN where the model does not hold."""
    own = _surrogate(result, result.output or UNNAMED)
    points, lost = marginal_moments(own.moments, rows), own.in_regions(rows)
    lost = (lost & ~lost.all()) | barred_rows(result, rows)
    each = (own.expected(rows, points.mean + k * own.sd(points)) for k in sds)
    return [to_numpy(y.masked_fill(lost & ~lost.all(), torch.nan)) for y in each]


def _surrogate(result: Result, name: str) -> Surrogate:
    if result._background is not None:
        return result._background.of_a_number(name, "plot_design")
    model = (result.models or {}).get(name, result.model)
    return Surrogate.of(model, as_inputs(result.bounds.cpu()))


def _is_logarithmic(result: Result) -> bool:
    own = _surrogate(result, result.output or UNNAMED)
    return spans_decades(own.y) and bool(own.y.min() > 0) and not own.sentinels


def _curve(ax: Axes, result: Result, x: np.ndarray, rows: Tensor) -> None:
    mean, low, high = _predicted(result, rows, [0.0, -style.Z_95, style.Z_95])
    ax.plot(x, mean, color=style.BLUE, lw=1.6, label="Model mean")
    ax.fill_between(x, low, high, color=style.BLUE, alpha=0.18, lw=0, label="95% interval")
    if _is_logarithmic(result):
        ax.set_yscale("log")
    if result.alpha is not None:
        ax.axhline(result.estimate, color=style.ORANGE, lw=1.8, label=result.label)
    for name, limit in limits_of(result):
        if name == (result.output or UNNAMED):
            for level, label in zip(limit._levels, ["Limit", None], strict=False):
                ax.axhline(level, color=style.RED, lw=1.6, label=label)


@torch.no_grad()
def _map(ax: Axes, result: Result, ticks: list[np.ndarray], rows: Tensor) -> None:
    (mean,) = _predicted(result, rows, [0.0])
    if _is_logarithmic(result):
        least = float(result._y.min()) / 100
        fill_contours(ax, ticks, np.log10(mean.clip(least)), "Model mean, log₁₀")
    else:
        fill_contours(ax, ticks, mean, "Model mean")
    if result.alpha is not None and np.nanmin(mean) < result.estimate < np.nanmax(mean):
        image = as_image(mean, ticks)
        ax.contour(*ticks, image, levels=[result.estimate], colors=style.ORANGE, linestyles="-")
        # A contour has no legend entry of its own.
        ax.plot([], [], color=style.ORANGE, label=result.label)
    barred = to_numpy(barred_rows(result, rows)) > 0
    for (name, limit), dashes in zip(limits_of(result), cycle(["-", "--", ":", "-."])):
        modes = LimitState.of(_surrogate(result, name), limit._sides).modes
        margins = [np.where(barred, np.nan, to_numpy(mode.margin(rows))) for mode in modes]
        edges = [as_image(x, ticks) for x in margins if np.nanmin(x) < 0 < np.nanmax(x)]
        for image in edges:
            ax.contour(*ticks, image, levels=[0], colors=style.RED, linestyles=dashes)
        if edges:
            ax.plot([], [], color=style.RED, ls=dashes, label=f"Limit {limit._words(name, '')}")


def _mark_runs(ax: Axes, result: Result, points: np.ndarray) -> None:
    is_fine = np.ones(len(points), dtype=bool)
    if levels := result._background and result._background.inputs.levels:
        is_fine = to_numpy(levels.is_finest(result.X)) > 0
        ax.plot(*points[~is_fine].T, label="Coarse runs", **style.DOT)
        points = points[is_fine]
    if limits := limits_of(result):
        values = [to_numpy(result._column(name))[is_fine] for name, _ in limits]
        ends = [limit.ends for _, limit in limits]
        met = np.all(
            [(low <= y) & (y <= high) for y, (low, high) in zip(values, ends, strict=True)], 0
        )
        ax.plot(*points[met].T, label="Within limits", **style.HOLLOW)
        ax.plot(*points[~met].T, label="Beyond a limit", **{**style.FILLED, "marker": "^"})
        return
    # The history starts at the first proposal that a model made.
    first = result.history[0].successes
    if first < len(points) and is_fine.all():
        # A correction ends the history before it, and runs may have been told beforehand.
        only_design = result._background is None or first <= result._background.settings["n_init"]
        label = "Starting design" if only_design else "Earlier runs"
        ax.plot(*points[:first].T, label=label, **style.HOLLOW)
        ax.plot(*points[first:].T, label="Chosen runs", **style.FILLED)
    else:
        ax.plot(*points.T, label="Runs" if is_fine.all() else "Fine runs", **style.FILLED)


def _mark_optimum(ax: Axes, x: float | None, y: float | None) -> None:
    """An environmental input has no best value, so along it the optimum is a line."""
    if x is not None and y is not None:
        ax.plot(x, y, label="Optimum", **style.STAR)
    elif x is not None:
        ax.axvline(x, color=style.ORANGE, lw=1.8, label="Optimum")
    elif y is not None:
        ax.axhline(y, color=style.ORANGE, lw=1.8, label="Optimum")
