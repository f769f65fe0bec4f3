"""The part of a plain sample that can cross the level, which is all that a criterion needs."""

import math
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...models.moments import Moments, Projection
from ...models.paths import sample_errors
from ...numerics.normal import cdf
from ...numerics.quantile_level import level_of, quantile_rank
from .level import Level

# A point further than this many standard deviations from the level stays on its side.
_REACH = 3.5


class Band(NamedTuple):
    """The other points only shift the rank."""

    moments: Moments
    level: float
    X: Tensor
    intercepts: Tensor  # distances of the means from the level, as in a sample of `density`
    rank: int
    density: float  # times that of the sample

    def path_levels(self, count: int, rng: np.random.Generator, rank: int) -> Any:
        """For conditional paths, their quantiles minus the mean's (`values`) and where they lie."""
        points = self.moments.project_sample(self.X)
        errors = sample_errors(self.moments, points, count, rng, rank=rank)
        return (self.intercepts + errors).kthvalue(self.rank + 1)

    def distance(self, points: Projection) -> Tensor:
        """Of any points from the level in standard deviations, with those of the band moved in."""
        gap, variance = points.mean - self.level, points.variance.maximum(self.moments.floor)
        moved = gap.abs() <= self.density * self.intercepts.abs().max()
        return (gap / self.density).where(moved, gap) * variance.rsqrt()


def band_of(level: Level, size: int) -> Band:
    """At most about `size` points that stand for the sample near its level.

    If more can cross the level, the sample is cut short. If fewer can, as once the model is good, a
    few points would decide everything; the nearest points then move in towards the level, and so
    stand for a denser sample.
    """
    points, alpha, moments = level.with_sentinels, level.alpha, level.surrogate.moments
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
    if not level.sample.is_whole and crossing < size:
        # The inputs' density is nearly constant over as many points as lie past the quantile.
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
    # Errors are correlated, so all the uncertain points may go the same way together.
    ranks = 8 + min(int((far < _REACH).sum()), size // 2)
    keep[max(rank - ranks, 0) : rank + 1 + ranks] = True
    # Where many means tie with the level, only their number matters.
    position = keep.cumsum(0) - keep[:rank].sum()
    keep &= position.abs() <= 2 * size
    rows = order[keep]
    below = int(keep[:rank].sum())
    return Band(moments, level.value, level.sample.X[rows], gap[rows] / density, below, density)
