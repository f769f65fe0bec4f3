"""What a surrogate says of its output at any inputs, in the user's units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.naming import headings
from ..models.curves import CurveSurrogate
from ..models.inflation import OVERFIT, crowding, local_error_ratio, nearest_runs
from ..models.leave_one_out import standardised_squared_errors
from ..models.output_scale import has_one_sign
from ..models.paths import marginal_moments
from ..models.surrogate import Surrogate
from ..numerics.chunks import by_rows

# The runs cover this share of their range beyond it, wherever the model's standard deviation is
# below that share of the outputs'.
_MARGIN, _KNOWN = 0.1, 0.5
# The chance of lying on the other side of a region's edge.
_UNSURE = 0.1
_MOST_SHOWN = 20
_DECADES = 300


def _reach(surrogate: Surrogate, X: Tensor) -> tuple[Tensor, Tensor]:
    """z, and half of its 95% band. No row depends on the others."""
    moments, points = surrogate.moments, marginal_moments(surrogate.moments, X)
    width = OVERFIT * stats.t.ppf(0.975, moments.dof or np.inf)
    reach = width * points.variance.maximum(moments.floor).sqrt()
    if surrogate.is_checked_by_runs:
        # Three neighbours alone would say too little of how wrong the model has been.
        ratio = (local_error_ratio(moments, X) + standardised_squared_errors(moments).mean()) / 2
        reach = reach * crowding(moments, surrogate.inputs) * ratio.clamp_min(1).sqrt()
    if (beyond := surrogate.scale.uncertainty(points.mean)) is not None:
        reach = reach.hypot(2 * beyond)
    return points.mean, reach


def _run_band(surrogate: Surrogate, X: Tensor) -> tuple[Tensor, Tensor]:
    """The ends of the 95% band for one new run of a stochastic output."""
    scatter = surrogate.scatter
    assert scatter is not None
    (z, reach), (logs, error) = _reach(surrogate, X), _reach(scatter.size, X)
    # A log s that errs by e raises the mean square by exp(2e²).
    offsets = scatter.offsets(logs + (error / 2).square(), X.new_tensor([-1.96, 1.96]))
    low, high = offsets.abs().hypot(reach[:, None]).T
    return surrogate.outputs(z - low), surrogate.outputs(z + high)


def _number_band(surrogate: Surrogate, X: Tensor) -> list[Tensor]:
    z, reach = _reach(surrogate, X)
    if (scatter := surrogate.scatter) is not None and surrogate.fitted.output_scale == "log":
        # On a logarithmic scale, the mean gains s²/2.
        reach = reach.hypot(scatter.sd(X).square() * _reach(scatter.size, X)[1])
    return [surrogate.expected(X, z + k * reach) for k in (0, -1, 1)]


def _curve_band(surrogate: CurveSurrogate, X: Tensor) -> list[Tensor]:
    """As `_reach` does it, but each value has its own share of the variance, and its own errors."""
    model, moments = surrogate.fitted, surrogate.moments
    width = (
        OVERFIT * stats.t.ppf(0.975, moments.dof or np.inf) * crowding(moments, surrogate.inputs)
    )
    shares = model._root.square().sum(0)
    ratios = model._errors.square() / moments.leave_one_out()[1][:, None]
    overall = ratios.mean(0)

    def part(X: Tensor) -> list[Tensor]:
        points, local = moments.project(X), ratios[nearest_runs(moments, X)].mean(1)
        variance = points.variance.maximum(moments.floor)[:, None]
        z, reach = (
            model._mean(points),
            width * (variance * shares.maximum((local + overall) / 2)).sqrt(),
        )
        return [model._scale.inverse(z + k * reach) for k in (0, -1, 1)]

    return by_rows(part, len(shares) + len(ratios), X)


def band(surrogate: Surrogate, X: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The output, or the mean of a stochastic one, and the ends of its 95% band."""
    if isinstance(surrogate, CurveSurrogate):
        mean, low, high = _curve_band(surrogate, X)
    else:
        mean, low, high = _number_band(surrogate, X)
    for sentinel, region in surrogate.sentinels:
        flags = (x.view(-1, *[1] * (mean.ndim - 1)) for x in band(region, X))
        inside, sure, possible = (flag > 0 for flag in flags)
        mean = mean.masked_fill(inside, (sentinel.low + sentinel.high) / 2)
        low = low.clamp_max(sentinel.low).where(possible, low).masked_fill(sure, sentinel.low)
        high = high.clamp_min(sentinel.high).where(possible, high).masked_fill(sure, sentinel.high)
    return mean, low, high


def outside(surrogate: Surrogate, X: Tensor) -> Tensor:
    """Flags of the rows beyond the runs' range, in a gap between them, or where runs crash."""
    moments, in_box = surrogate.moments, surrogate.inputs.in_box
    unit, (low, high) = in_box(X), in_box(surrogate.seen).aminmax(dim=0)
    margin = _MARGIN * (high - low) + 1e-6
    flags = ((unit < low - margin) | (unit > high + margin)).any(1)
    for i in surrogate.inputs.categories:
        flags |= (X[:, i, None] != surrogate.seen[:, i]).all(1)
    points = marginal_moments(moments, X)
    unknown = points.variance > (_KNOWN**2 * moments.y.var()).maximum(100 * moments.floor)
    if surrogate.kind.is_clipped:  # deep in a clip, the value before it does not matter
        unknown &= surrogate.steepness(points) > 0.1 * surrogate.scale.slope(points.mean)
    for _, region in surrogate.sentinels:
        unknown = (unknown & ~region.holds(X)) | ((region.chance(X) - 0.5).abs() < 0.5 - _UNSURE)
    if surrogate.crashes is not None:
        unknown |= surrogate.crashes.chance(X) > (_UNSURE if surrogate.crash_region else 0.5)
    return flags | unknown | surrogate.unseen(X)


def leave_one_out_outputs(surrogate: Surrogate) -> tuple[Tensor, Tensor]:
    """The output of each of the model's runs, and its prediction from the others."""
    if isinstance(surrogate, CurveSurrogate):
        return surrogate.fitted.train_Y, surrogate.fitted._left_out()
    (z, mean, _), bounds = surrogate.moments.run_by_run(), surrogate.bounds
    if surrogate.scatter is not None:
        return surrogate.y, surrogate.expected(surrogate.X, mean)
    if bounds is None:
        return surrogate.scale.inverse(z), surrogate.outputs(mean)
    y, value = surrogate.fitted.train_targets, surrogate.scale.inverse(mean)
    return y, y.where((bounds[:, 0] <= value) & (value <= bounds[:, 1]), surrogate.outputs(mean))


def spans_decades(y: Tensor) -> bool:
    """Whether an error in the outputs' units would say nothing of the small ones."""
    return has_one_sign(y) and bool(y.abs().max() > _DECADES * y.abs().min())


@dataclass(frozen=True, repr=False, eq=False)
class Prediction:
    """n values each: tensors for tensors, series for a frame, and otherwise arrays.

    For a curve, all but `outside` are `n x size`, and a frame gives frames.

    Attributes:
        mean: the output. On a logarithmic scale, the mean there, carried back.
        low, high: its 95% band. For a noisy simulator it is that of the mean output, not of a run.
        outside: flags of the rows that the runs do not cover, where even the band is a guess.
    """

    mean: Any
    low: Any
    high: Any
    outside: Any

    def __repr__(self) -> str:
        if self.mean.ndim > 1:
            rows, size = self.mean.shape
            return f"<Prediction of {rows:,} curves of {size:,} values: mean, low, high, outside>"
        rows = list(zip(*(x.tolist() for x in vars(self).values()), strict=True))
        layout = "{:>13.6g}" * 3 + "{!s:>13}" + "{:>13.6g}" * (len(vars(self)) - 4)
        lines = [layout.format(*row) for row in rows[:_MOST_SHOWN]]
        more = [f"... {len(rows):,} rows in all"] if len(rows) > _MOST_SHOWN else []
        return "\n".join(["".join(f"{name:>13}" for name in vars(self)), *lines, *more])


@dataclass(frozen=True, repr=False, eq=False)
class StochasticPrediction(Prediction):
    """`run_low` and `run_high` are the 95% band for one new run."""

    run_low: Any
    run_high: Any


@torch.no_grad()
def predict(surrogate: Surrogate, inputs: Inputs, X: Any, name: str) -> Prediction:
    rows = inputs.points(X, "X").to(surrogate.X)
    flags = outside(surrogate, rows)
    if (constraints := surrogate.inputs.constraints) is not None:
        flags |= ~torch.from_numpy(constraints.hold(rows.cpu().numpy(), told=True)).to(rows.device)
    columns = [*band(surrogate, rows), flags]
    columns += _run_band(surrogate, rows) if surrogate.scatter else ()
    kind = StochasticPrediction if surrogate.scatter else Prediction
    return kind(*(_like(X, column, name) for column in columns))


def _like(given: Any, column: Tensor, name: str) -> Any:
    if isinstance(given, Mapping):
        given = max(given.values(), key=lambda x: getattr(x, "ndim", 0))
    if isinstance(given, Tensor):
        floats = given.is_floating_point() and column.is_floating_point()
        return column.to(given.device, given.dtype if floats else column.dtype)
    if hasattr(given, "iloc"):
        import pandas as pd

        # A series of the inputs' names is one row.
        index = given.index if len(given) == len(column) else None
        if column.ndim > 1:
            return pd.DataFrame(column.cpu().numpy(), index, headings(name, column.shape[1]))
        return pd.Series(column.cpu().numpy(), index, name=name)
    return column.cpu().numpy()
