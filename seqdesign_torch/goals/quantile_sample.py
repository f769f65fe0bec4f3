"""Samples of the input law for a quantile: a large one, and its part that can cross the level."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..analysis.reference import interleaved
from ..models.moments import Moments, Projection
from ..models.paths import sample_errors
from ..numerics.normal import cdf
from ..numerics.quantile_level import quantile_rank
from .base import State

# A point further than this many standard deviations from the level stays on its side.
_REACH = 3.5


class Pool(NamedTuple):
    """A sample whose leading rows, however many, follow the law too."""

    X: Tensor
    replicates: int  # independent samples, interleaved; 1 for the whole of a table


class Band(NamedTuple):
    """The points of a pool that can cross the level. The others only shift the rank."""

    X: Tensor
    points: Projection
    intercepts: Tensor  # distances of the means from the level, as in a sample of `density`
    rank: int
    density: float  # times that of the pool

    def path_levels(self, state: State, count: int, rank: int) -> Any:
        """For conditional paths, their quantiles minus the mean's (`values`) and where they lie."""
        errors = sample_errors(state.moments, self.points, count, state.rng, rank=rank)
        return (self.intercepts + errors).kthvalue(self.rank + 1)

    def distance(self, points: Projection, level: Tensor, floor: Tensor) -> Tensor:
        """Of any points from the level in standard deviations, with those of the band moved in."""
        gap = points.mean - level
        moved = gap.abs() <= self.density * self.intercepts.abs().max()
        return torch.where(moved, gap / self.density, gap) * points.variance.maximum(floor).rsqrt()


def pool_size(alpha: float, size: int, beyond: int) -> int:
    """At least `size` points, and enough for `beyond` of them to lie past the quantile."""
    wanted = max(size, 2 ** math.ceil(math.log2(beyond / min(alpha, 1 - alpha))))
    return min(wanted, 64 * size, 2**22)


def draw_pool(state: State, size: int) -> Pool:
    X, replicates = interleaved(state.inputs, size, state.rng)
    return Pool(X.to(state.X), replicates)


def level_of(values: Tensor, alpha: float) -> Tensor:
    """The quantile along the last dimension."""
    return values.kthvalue(quantile_rank(values.shape[-1], alpha) + 1).values


def band_of(pool: Pool, points: Projection, alpha: float, size: int, moments: Moments) -> Band:
    """At most about `size` points that stand for the pool near its level.

    If more can cross the level, the pool is cut short. If fewer can, as once the model is good, a
    few points would decide everything; the nearest points then move in towards the level, and so
    stand for a denser sample.
    """
    sd, tail = points.variance.maximum(moments.floor).sqrt(), min(alpha, 1 - alpha)

    def distance(count: int) -> tuple[Tensor, Tensor]:
        gap = points.mean[:count] - level_of(points.mean[:count], alpha)
        return gap, gap.abs() / sd[:count]

    total = len(sd)
    crossing = int((distance(total)[1] < _REACH).sum())
    count = min(total, max(total * size // max(crossing, 1), math.ceil(20 / tail)))
    gap, far = distance(count)
    reach = min(_REACH, float(far.kthvalue(min(size + size // 8, count)).values))
    keep, density, size_of_gap = far <= reach, 1.0, gap.abs()
    if pool.replicates > 1 and crossing < size:
        # The law's density is nearly constant over as many points as lie past the quantile.
        window = size_of_gap.kthvalue(max(1, min(size, int(count * tail)))).values
        near = size_of_gap <= window
        # The denser sample must still reach all but half a point of the expected crossings.
        gaps, outer_first = size_of_gap.sort(descending=True)
        beyond = int((cdf(-far[outer_first]).cumsum(0) < 0.5).sum())
        needed = gaps[min(beyond, count - 1)].maximum(
            _REACH * sd[:count][near].square().mean().sqrt()
        )
        if needed < window:
            keep, density = near, float(window / needed)
    rank, order = quantile_rank(count, alpha), gap.argsort(stable=True)
    keep = keep[order]
    # As points cross it, the level moves on to others, however well known those are.
    # Errors are correlated, so all the doubtful points may go the same way together.
    ranks = 8 + min(int((far < _REACH).sum()), size // 2)
    keep[max(rank - ranks, 0) : rank + 1 + ranks] = True
    # Where many means tie with the level, only their number matters.
    position = keep.cumsum(0) - keep[:rank].sum()
    keep &= position.abs() <= 2 * size
    rows = order[keep]
    below = int(keep[:rank].sum())
    X = pool.X[rows]
    return Band(X, moments.project_sample(X), gap[rows] / density, below, density)
