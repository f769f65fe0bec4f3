"""Weighted samples that crowd where a margin is positive, however rare that is.

Particles are led there in standard normal space, as in Bect, Li and Vazquez, "Bayesian subset
simulation". Unit normals centred on them then give an importance sample.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from ..inputs.distributions import Inputs
from ..numerics.chunks import chunk_slices
from ..numerics.normal import sobol_normal
from .reference import REPLICATES, interleaved

# From `n x d` normals to the margin and its standard deviation.
Margin = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

LEAST_PROBABILITY = 1e-13
# The 97.5% point for the mean of the replicates, in standard errors.
STUDENT = 3.18
_KEPT, _MOVES, _MOST_STAGES = 0.15, 3, 20
_CLUSTERS = 12
# The parts of an importance sample: around the particles, from the law itself, and far and wide.
_LOCAL, _PLAIN, _WIDE = 92, 12, 24


class Cloud(NamedTuple):
    U: np.ndarray
    level: float  # that the margin was led above
    mass: float  # a rough probability of that


def _next_level(
    log_weights: Callable[[float], np.ndarray], low: float, high: float, kept: float
) -> float:
    """The highest level whose weights leave that share of the particles effective."""

    def enough(level: float) -> bool:
        logs = log_weights(level)
        weights = np.exp(logs - logs.max())
        return bool(
            logs.max() > -8 and weights.sum() ** 2 >= kept * len(weights) * (weights @ weights)
        )

    if enough(high):
        return high
    for _ in range(24):
        middle = (low + high) / 2
        low, high = (middle, high) if enough(middle) else (low, middle)
    return high


def particles(
    margin: Margin, dim: int, size: int, rng: np.random.Generator, mass: float | None = None
) -> Cloud:
    """Of the density φ(u) Φ(margin / sd); or, given `mass`, above the level that leaves so much."""
    U = sobol_normal(size, dim, rng)
    value, sd = margin(U)
    level, logs, reached, step = float((value - 6 * sd).min()), np.zeros(size), 1.0, 0.7
    for _ in range(_MOST_STAGES):
        top = 0.0 if mass is None else float(np.quantile(value, 1 - min(mass / reached, 1)))

        def change(
            level: float, value: np.ndarray = value, sd: np.ndarray = sd, logs: np.ndarray = logs
        ) -> np.ndarray:
            return log_ndtr((value - level) / sd) - logs

        level = _next_level(change, min(level, top), top, _KEPT)
        gain = change(level)
        weights = np.exp(gain - gain.max())
        reached *= weights.mean() * math.exp(gain.max())
        rows = resampled(weights, size, rng)
        U, value, sd, logs = U[rows], value[rows], sd[rows], (logs + gain)[rows]
        # Crank-Nicolson steps, which keep φ. With more inputs, copies take longer to part.
        for _ in range(_MOVES + min(dim // 8, 5)):
            moved = math.sqrt(1 - step**2) * U + step * rng.standard_normal(U.shape)
            new_value, new_sd = margin(moved)
            new_logs = log_ndtr((new_value - level) / new_sd)
            taken = -rng.exponential(size=size) < new_logs - logs
            for old, new in ((U, moved), (value, new_value), (sd, new_sd), (logs, new_logs)):
                old[taken] = new[taken]
            step = min(step * math.exp(taken.mean() - 0.35), 0.95)
        if level >= top or reached < LEAST_PROBABILITY:
            break
    return Cloud(U, level, reached)


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in proportion to their weights, evenly."""
    sums = weights.cumsum()
    return sums.searchsorted((np.arange(count) + rng.uniform(1e-9, 1)) * (sums[-1] / count)).clip(
        0, len(sums) - 1
    )


def _centres(U: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Some particles, which follow any shape, and clusters' means, which serve many inputs."""
    means = U[rng.choice(len(U), _CLUSTERS, replace=False)]
    for _ in range(4):
        nearest = (np.square(means).sum(1) - 2 * U @ means.T).argmin(1)
        members = nearest[:, None] == np.arange(len(means))
        sizes = members.sum(0)
        means = (members.T @ U)[sizes > 0] / sizes[sizes > 0, None]
    # In many inputs, the mean of all has far less noise than that of a cluster.
    means, sizes = (
        np.vstack([means, U.mean(0)]),
        np.append(sizes[sizes > 0], len(U) * U.shape[1] / 4),
    )
    own = U[rng.choice(len(U), count // 3, replace=False)]
    return np.concatenate([own, means[resampled(np.sqrt(sizes), count - len(own), rng)]])


class Weighted(NamedTuple):
    """The probability of any set is about the sum of the weights in it."""

    X: Tensor
    weights: Tensor
    replicates: int  # independent samples, interleaved; 1 for the whole of a table
    U: np.ndarray | None = None  # in normal space
    plain: int = 0  # how many of the points follow the law itself

    @property
    def least(self) -> float:
        """The smallest probability that it can see."""
        return 3 / len(self.X) if self.U is None else LEAST_PROBABILITY

    def mass(self, inside: Tensor) -> tuple[float, float]:
        """Of a set, and the standard error of that."""
        if float(self.weights @ inside.double()) > 0.5 * float(self.weights.sum()):
            rest, error = self.mass(~inside)
            return 1 - rest, error
        each = (self.weights * inside).view(-1, self.replicates).sum(0) * self.replicates
        return float(each.mean()), float(each.std()) / len(each) ** 0.5 if len(each) > 1 else 0.0


def plain_sample(inputs: Inputs, size: int, rng: np.random.Generator, like: Tensor) -> Weighted:
    X, replicates = interleaved(inputs, size, rng)
    return Weighted(X.to(like), like.new_full((len(X),), 1 / len(X)), replicates, None, len(X))


def importance_sample(
    inputs: Inputs, clouds: Sequence[Cloud], size: int, rng: np.random.Generator, like: Tensor
) -> Weighted:
    """About `size` points. A cloud's share grows with its mass, but none is left out."""
    assert inputs.normal_space is not None
    roots = np.sqrt([cloud.mass + 1e-300 for cloud in clouds])
    least = min(12, _LOCAL // len(clouds) + 1)
    counts = np.maximum(np.rint(_LOCAL * roots / roots.sum()), least).astype(int)
    parts = [_centres(cloud.U, count, rng) for cloud, count in zip(clouds, counts, strict=True)]
    centres = np.concatenate([*parts, np.zeros((_PLAIN, inputs.dim))])
    # A wide normal reaches what the centres miss: a shell, or a region that lost its particles.
    spread = max(float(np.average([np.square(c.U).mean() for c in clouds], weights=roots)), 1.0)
    total = len(centres) + _WIDE
    # A power of two, so that each centre has an even set of Sobol points.
    each = 2 ** max(round(math.log2(size / REPLICATES / total)), 0)
    U = np.stack([sobol_normal(each * total, inputs.dim, rng) for _ in range(REPLICATES)], 1)
    U[: each * len(centres)] += centres.repeat(each, 0)[:, None]
    U[each * len(centres) :] *= spread**0.5
    U = U.reshape(-1, inputs.dim)
    distinct, times = (like.new_tensor(x) for x in np.unique(centres, axis=0, return_counts=True))
    offsets, points = times.log() - distinct.square().sum(1) / 2, like.new_tensor(U)
    # The mixture's density over the law's.
    ratio = (points.square().sum(1) * (1 - 1 / spread) - inputs.dim * math.log(spread)) / 2
    ratio = _WIDE * ratio.exp()
    for rows in chunk_slices(len(U), len(distinct), like.device):
        ratio[rows] += torch.addmm(offsets, points[rows], distinct.T).exp_().sum(1)
    X = torch.cat(
        [
            inputs.normal_space(U[rows])
            for rows in chunk_slices(len(U), inputs.dim, torch.device("cpu"))
        ]
    )
    return Weighted(X.to(like), total / len(U) / ratio, REPLICATES, U, _PLAIN * each * REPLICATES)
