"""A surrogate of one output near one run, in the metric that the runs there have taught it.

One stationary process over the whole box cannot follow a narrow valley. This one knows only the
nearest runs, and each fit turns and stretches its metric a little further.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..inputs.neighbourhood import Neighbourhood
from ..inputs.space import Space
from ..numerics.transfer import together
from .adapter import Reading, Snapshot
from .kernels.quadratic import radial_matern
from .metric import START, MetricFit, Sizes, exponential, fit_metric
from .moments import Moments, Prior
from .output_scale import PLAIN, Logarithm, OutputScale
from .surrogate import Surrogate

_MOST_RUNS = 200
# A logarithm starts as far below the least output as this share of the runs lies above it.
_GAP = 0.3
# The share of the metric's logarithm that each fit forgets, and the most that is kept of it.
_FORGOTTEN, _MOST_STRETCH = 0.01, 9.0


class BowlPrior(Prior):
    """The covariance of `models.metric`. Its `kernel` only holds the numbers that were fitted."""

    def __init__(
        self, near: Neighbourhood, sizes: Sizes, amplitude: Tensor, offset: Tensor
    ) -> None:
        fitted = nn.ParameterList([near.from_ball[:, 0], near.origin.new_empty(len(sizes))])
        super().__init__(near, fitted, amplitude, offset)
        self.sizes = sizes

    def _kernel(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        first, second = Z1.square().sum(-1)[..., None], Z2.square().sum(-1)[..., None, :]
        sizes, G = self.sizes, Z1 @ Z2.mT
        ripple = radial_matern((first + second - 2 * G) * (5 / sizes.length**2))
        smooth = (sizes.slope + sizes.saddle * G) * G + (sizes.bowl * first) * second
        return smooth.add(ripple, alpha=sizes.ripple) + 1

    def variance(self, Z: Tensor) -> Tensor:
        sizes, G = self.sizes, Z.square().sum(-1)
        curved = (sizes.slope + (sizes.saddle + sizes.bowl) * G) * G
        return self.amplitude * (curved + (1 + sizes.ripple))

    def correlation(self, Z1: Tensor, Z2: Tensor) -> Tensor:
        return radial_matern(torch.cdist(Z1, Z2).square() * (5 / self.sizes.length**2))


class Local(NamedTuple):
    surrogate: Surrogate
    near: Neighbourhood
    memory: dict[str, Any]  # plain data, from which the next fit starts
    spread: float  # of its runs' outputs about the centre's
    roughness: float  # its typical miss of a good run that is left out, over those runs' range


class _Trial(NamedTuple):
    """A fit on one scale."""

    scale: OutputScale
    z: np.ndarray
    unit: float
    fit: MetricFit
    losses: np.ndarray


def _nearest(U: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """Enough rows for a quadratic and more, by their ranks in distance and in output."""
    dim = U.shape[1]
    count = min(round(1.2 * ((dim + 1) * (dim + 2) / 2 + 3 * dim)), _MOST_RUNS)
    ranks = sum(x.argsort(kind="stable").argsort() for x in (np.linalg.norm(U, axis=1), gaps))
    return np.argsort(ranks, kind="stable")[:count]


def _scales(y: np.ndarray, sign: float) -> dict[str, OutputScale]:
    """The logarithm draws in the worst runs, and goes on along its tangent beyond the best."""
    best = sign * (sign * y).max()
    gap = float(np.quantile(np.abs(y - best), _GAP))
    if gap <= 1e-12 * abs(best) or gap < 1e-300:
        return {"plain": PLAIN}
    return {"plain": PLAIN, "log": Logarithm(-sign, (math.log(gap), 700), 0.0, best + sign * gap)}


def _trial(Z: np.ndarray, y: np.ndarray, sign: float, scale: OutputScale, start: Any) -> _Trial:
    z = scale(torch.from_numpy(y))
    slope, z = scale.slope(z).numpy(), z.numpy()
    unit = float((z - z[0]).std())
    fit = fit_metric(Z, (z - sign * (sign * z).max()) / unit, np.array(start))
    return _Trial(scale, z, unit, fit, fit.losses + 2 * np.log(unit * slope))


def _remembered(axes: np.ndarray) -> list[float]:
    """The upper triangle of the logarithm of the symmetric matrix with that metric."""
    vectors, lengths, _ = np.linalg.svd(axes)
    logs = (1 - _FORGOTTEN) * (np.log(lengths) - np.log(lengths).mean())
    S = (vectors * logs.clip(-_MOST_STRETCH, _MOST_STRETCH)) @ vectors.T
    return S[np.triu_indices(len(S))].round(6).tolist()


def _recalled(memory: Mapping[str, Any], dim: int) -> np.ndarray:
    S = np.zeros((dim, dim))
    S[np.triu_indices(dim)] = memory.get("metric", 0.0)
    return exponential(S + np.triu(S, 1).T)


def _surrogate(
    whole: Surrogate, near: Neighbourhood, rows: np.ndarray, trial: _Trial, sign: float
) -> Surrogate:
    sizes, variance = Sizes(*np.exp(trial.fit.logs).tolist()), trial.unit**2
    parts = rows, trial.z, variance, sign * (sign * trial.z).max()
    index, z, amplitude, offset = _on(whole.X.device, *parts)
    prior, detail = BowlPrior(near, sizes, amplitude, offset), variance * sizes.detail
    moments = Moments(prior, whole.X[index], z, torch.full_like(z, detail), 0 * amplitude)
    model = Snapshot(Reading(moments, PLAIN), z[:0])
    return replace(whole, fitted=model, model=model, moments=moments, scale=trial.scale, rival=None)


def _on(device: torch.device, *arrays: Any) -> list[Tensor]:
    return together([torch.from_numpy(np.asarray(x)) for x in arrays], device)


def fit_local(
    whole: Surrogate, space: Space, sign: float, rows: np.ndarray, memory: Mapping[str, Any]
) -> Local | None:
    """Around the first of the surrogate's runs `rows`; None if those near it are all alike.

    `sign` is 1 if larger outputs are better, and else -1.
    """
    low, high = space.scale(space.bounds)
    host = together([space.scale(whole.X), whole.y, high - low, space.free], torch.device("cpu"))
    X, y, widths, free = (x.numpy() for x in host)
    directions = space.directions(free, widths)
    if not directions.size:
        return None
    to_unit = directions / np.where(free, widths, 1)[:, None]
    metric, origin = _recalled(memory, directions.shape[1]), X[rows[0]]
    U = (X[rows] - origin) @ to_unit @ metric
    nearest = _nearest(U, np.abs(y[rows] - y[rows[0]]))
    U, rows, y = U[nearest], rows[nearest], y[rows[nearest]]
    reach = float(np.median(np.linalg.norm(U, axis=1)))
    if not reach or not 1e-150 < np.ptp(y) < 1e150:
        return None

    trials = {
        name: _trial(U / reach, y, sign, scale, memory.get(name, START))
        for name, scale in _scales(y, sign).items()
    }
    better = sign * y >= np.median(sign * y)
    trial = min(trials.values(), key=lambda x: x.losses[better].sum())
    axes = metric @ trial.fit.turn / reach
    radius = float(np.median(np.linalg.norm(U @ trial.fit.turn, axis=1))) / reach
    from_ball = np.linalg.solve(axes, directions.T * widths)
    centre, forth, back = _on(space.device, origin, to_unit @ axes, from_ball)
    near = Neighbourhood(space.scale, centre, forth, back, radius)
    learnt = {name: each.fit.logs.round(6).tolist() for name, each in trials.items()}
    miss = trial.unit * np.median(np.abs(trial.fit.misses[better]))
    return Local(
        _surrogate(whole, near, rows, trial, sign),
        near,
        {**learnt, "metric": _remembered(axes)},
        float(np.median(np.abs(y - y[0]))),
        float(miss / np.ptp(trial.z[better])) if np.ptp(trial.z[better]) else math.inf,
    )
