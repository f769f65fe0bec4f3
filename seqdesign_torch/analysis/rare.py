"""Weighted samples that crowd where a margin is positive, however rare that is.

Particles are led there in standard normal space, as in Bect, Li and Vazquez, "Bayesian subset
simulation". Unit normals centred on them then give an importance sample.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.special import log_ndtr
from torch import Tensor

from ..inputs.distributions import Inputs
from ..inputs.normal_space import NormalSpace
from ..inputs.sample import REPLICATES, Sample
from ..inputs.space import Space
from ..models.limits import LimitState
from ..numerics.chunks import by_rows
from ..numerics.normal import sobol_normal

# From `n x d` normals to the margin and its standard deviation.
Margin = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

LEAST_PROBABILITY = 1e-13
_PARTICLES = 512
_KEPT, _MOVES, _MOST_STAGES = 0.15, 3, 20
_CLUSTERS = 12
# The parts of an importance sample: around the particles, plain, and far and wide.
_LOCAL, _PLAIN, _WIDE = 92, 12, 24
# More is drawn to make up for what constraints reject, up to so many numbers.
_MOST_DRAWS = 2**22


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
    margin: Margin,
    dim: int,
    size: int,
    rng: np.random.Generator,
    mass: float | None = None,
    within: NormalSpace | None = None,
) -> Cloud:
    """Of the density φ(u) Φ(margin / sd); or, given `mass`, above the level that leaves so much."""
    U = sobol_normal(size, dim, rng) if within is None else within.allowed(size, rng)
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
            if within is not None:
                taken &= within.allows(moved)
            for old, new in ((U, moved), (value, new_value), (sd, new_sd), (logs, new_logs)):
                old[taken] = new[taken]
            step = min(step * math.exp(taken.mean() - 0.35), 0.95)
        if level >= top or reached < LEAST_PROBABILITY:
            break
    return Cloud(U, level, reached)


def resampled(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in proportion to their weights, evenly."""
    sums = weights.cumsum()
    marks = (np.arange(count) + rng.uniform(1e-9, 1)) * (sums[-1] / count)
    return sums.searchsorted(marks).clip(0, len(sums) - 1)


def _centres(U: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Some particles, which follow any shape, and clusters' means, which serve many inputs."""
    means = U[rng.choice(len(U), _CLUSTERS, replace=False)]
    for _ in range(4):
        nearest = (np.square(means).sum(1) - 2 * U @ means.T).argmin(1)
        members = nearest[:, None] == np.arange(len(means))
        sizes = members.sum(0)
        means = (members.T @ U)[sizes > 0] / sizes[sizes > 0, None]
    # In many inputs, the mean of all has far less noise than that of a cluster.
    means = np.vstack([means, U.mean(0)])
    sizes = np.append(sizes[sizes > 0], len(U) * U.shape[1] / 4)
    own = U[rng.choice(len(U), count // 3, replace=False)]
    return np.concatenate([own, means[resampled(np.sqrt(sizes), count - len(own), rng)]])


def importance_sample(
    inputs: Inputs, clouds: Sequence[Cloud], size: int, rng: np.random.Generator, like: Tensor
) -> Sample:
    """About `size` points. A cloud's share grows with its mass, but none is left out."""
    normal = inputs.normal_space
    assert normal is not None
    roots = np.sqrt([cloud.mass + 1e-300 for cloud in clouds])
    least = min(12, _LOCAL // len(clouds) + 1)
    counts = np.maximum(np.rint(_LOCAL * roots / roots.sum()), least).astype(int)
    parts = [_centres(cloud.U, count, rng) for cloud, count in zip(clouds, counts, strict=True)]
    centres = np.concatenate([*parts, np.zeros((_PLAIN, inputs.dim))])
    # A wide normal reaches what the centres miss: a shell, or a region that lost its particles.
    spread = max(float(np.average([np.square(c.U).mean() for c in clouds], weights=roots)), 1.0)
    total = len(centres) + _WIDE
    # A power of two, so that each centre has an even set of Sobol points.
    size = int(min(size / normal.share, max(size, _MOST_DRAWS / inputs.dim)))
    each = 2 ** max(round(math.log2(size / REPLICATES / total)), 0)
    U = np.stack([sobol_normal(each * total, inputs.dim, rng) for _ in range(REPLICATES)], 1)
    # No slope leads to a rare value of a list, so those inputs are drawn by themselves.
    led = np.delete(np.arange(inputs.dim), list(normal.uneven))
    centres = centres[:, led]
    U[: each * len(centres), :, led] += centres.repeat(each, 0)[:, None]
    U[each * len(centres) :, :, led] *= spread**0.5
    normal.level(U)
    U, drawn = U.reshape(-1, inputs.dim), each * total * REPLICATES
    factors: Any = 1.0
    if normal.share < 1:
        U, factors = _allowed(normal, U, rng, like)
    if normal.uneven:
        factors = factors * like.new_tensor(normal.levelled_weights(U))
    distinct, times = (like.new_tensor(x) for x in np.unique(centres, axis=0, return_counts=True))
    offsets, points = times.log() - distinct.square().sum(1) / 2, like.new_tensor(U[:, led])
    # The mixture's density over the distribution's.
    ratio = (points.square().sum(1) * (1 - 1 / spread) - len(led) * math.log(spread)) / 2
    ratio = _WIDE * ratio.exp()
    ratio += by_rows(lambda x: offsets.addmm(x, distinct.T).exp_().sum(1), len(distinct), points)
    X = by_rows(lambda x: normal(x.numpy()), inputs.dim, torch.from_numpy(U))
    plain = max(int(_PLAIN * each * REPLICATES * normal.share), 1)
    return Sample(X.to(like), factors * total / drawn / ratio, REPLICATES, plain, U)


def _allowed(
    normal: NormalSpace, U: np.ndarray, rng: np.random.Generator, like: Tensor
) -> tuple[np.ndarray, Any]:
    """The rows of interleaved replicates that meet the constraints, and factors on their weights.

    Each replicate has its own estimate of the share that does, so their spread shows that error
    too. The shorter ones are filled up with a row of no weight.
    """
    flags = normal.allows(U).reshape(-1, REPLICATES)
    order = np.argsort(~flags, axis=0, kind="stable")[: flags.sum(0).max()]
    rows, real = order * REPLICATES + np.arange(REPLICATES), np.take_along_axis(flags, order, 0)
    size = max(len(flags), 2**14)
    shares = [normal.allows(sobol_normal(size, normal.dim, rng)).mean() for _ in range(REPLICATES)]
    factors = np.where(real, 1 / np.array(shares), 1e-100)
    return U[np.where(real, rows, flags.argmax()).ravel()], like.new_tensor(factors.ravel())


@torch.no_grad()
def cloud_of(
    mode: LimitState, space: Space, *, uncertain: bool, mass: float | None = None
) -> Cloud:
    """Particles where the margin is positive or, if `uncertain`, wherever it may be."""
    normal = space.inputs.normal_space
    assert normal is not None

    def margin(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        X = normal(U).to(space.bounds)
        if uncertain:
            value, sd = torch.stack(mode.margin_and_sd(X)).cpu().numpy()
            return value, sd
        value = mode.margin(X).cpu().numpy()
        return value, 1e-12 * np.abs(value) + 1e-100

    return particles(margin, normal.dim, _PARTICLES, space.rng, mass, normal)


class Sampler:
    """Draws where any mode fails; or plainly, from inputs that can only be sampled."""

    def __init__(
        self, modes: Sequence[LimitState], space: Space, clouds: Sequence[Cloud] = ()
    ) -> None:
        """`clouds` are those of the modes' means, if they are known already."""
        self.space, self.kinds = space, []
        if space.inputs.normal_space is not None:
            failing = clouds or [cloud_of(mode, space, uncertain=False) for mode in modes]
            self.kinds = [failing, [cloud_of(mode, space, uncertain=True) for mode in modes]]

    def draw(self, size: int, uncertain: bool = False) -> Sample:
        """If `uncertain`, also wherever they may fail."""
        space = self.space
        if not self.kinds:
            return Sample.of(space.inputs, 4 * size, space.rng).to(space.device)
        # Each kind of cloud gets the same share, however much heavier the other is.
        clouds = [
            cloud._replace(mass=(cloud.mass + 1e-300) / sum(x.mass + 1e-300 for x in kind))
            for kind in (self.kinds if uncertain else self.kinds[:1])
            for cloud in kind
        ]
        return importance_sample(space.inputs, clouds, size, space.rng, space.bounds)
