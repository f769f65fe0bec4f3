"""How each criterion of `Quantile` chooses the next runs, from the band about the level."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...acquisition.quantile import LogQuantileVariance, QuantileProbability
from ...acquisition.weighted_variance import LogWeightedIntegratedVariance
from ...inputs.space import Space
from ...models.moments import Moments, Projection
from ...models.paths import sample_errors
from ...numerics.normal import cdf, log_pdf
from ...numerics.quantile_level import level_of, quantile_rank
from ...search.greedy import greedy_batch
from .level import Level

# A point further than this many standard deviations from the level stays on its side.
_REACH = 3.5
# A run within this many standard deviations of the level is on the contour, and its criterion
# counts this much more, on the log scale.
_CLOSE, _FAVOUR = 0.25, 1.0
# In standard deviations of the paths' quantiles.
_ONE_SIDED = 1.3


class Band(NamedTuple):
    """The part of a plain sample that can cross the level. The rest only shift the rank."""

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


class _LogProbability(QuantileProbability):
    """J^prob on the scale that the search and the failure penalty expect."""

    def _evaluate(self, X: Tensor) -> Tensor:
        return -(1e-12 - super()._evaluate(X)).log()


def _favouring_the_contour(space: Space, band: Band) -> Space:
    """A run off the contour informs it only as far as the kernel is right, so it must earn more."""

    def log_weight(X: Tensor) -> Tensor:
        distance = band.distance(band.moments.project(X))
        return _FAVOUR * (-0.5 * (distance / _CLOSE).square()).exp()

    return space.favouring(log_weight)


def _candidates(space: Space, X: Tensor, distance: Tensor, count: int) -> Tensor:
    """Rows of `X`, drawn with weights φ(distance)."""
    # The largest of log weights plus Gumbel noise are a weighted draw without replacement.
    keys = distance.new_tensor(space.rng.gumbel(size=len(distance)))
    if space.contains is not None:
        keys = keys - 1e12 * ~space.contains(X)
    return space.allowed(X[(keys + log_pdf(distance)).topk(min(count, len(keys))).indices])


def _by_sweep(kind: Callable[..., Any], goal: Any, level: Level, space: Space, q: int) -> Tensor:
    model, pending = level.surrogate.model, level.surrogate.spent
    band = band_of(level, goal.sample_size)
    distance = band.distance(level.with_sentinels)
    candidates = _candidates(space, level.sample.X, distance, max(goal.num_candidates, 2 * q))
    if goal.focus:
        share = (min(max(band.rank, 1), len(band.X) - 2) + 0.5) / len(band.X)
        criterion = kind(model, band.X, share, density=band.density, X_pending=pending)
        # If the paths put the quantile far to one side, the uncertainty lies off the contour.
        shifts = band.path_levels(128, space.rng, rank=64).values
        if shifts.mean().abs() < _ONE_SIDED * shifts.std():
            space = _favouring_the_contour(space, band)
    else:
        criterion = kind(model, space.sample(goal.sample_size), goal.alpha, X_pending=pending)
    search = {"num_starts": int(goal.polish), "maxiter": 4, "ftol": 1e-2}
    return greedy_batch(criterion, space, candidates, q, **search)


def _in_two_stages(goal: Any, level: Level, space: Space, q: int) -> Tensor:
    """Oakley's design: spread the runs where simulated paths put the quantile."""
    surrogate, band = level.surrogate, band_of(level, goal.sample_size)
    cloud = band.X[band.path_levels(max(512, 8 * q), space.rng, rank=128).indices]
    criterion = LogWeightedIntegratedVariance(
        surrogate.model, cloud, weights=torch.ones_like(cloud[:, 0]), X_pending=surrogate.spent
    )
    return greedy_batch(criterion, space, space.allowed(cloud.unique(dim=0)), q, num_starts=0)


PROPOSERS: dict[str, Callable[[Any, Level, Space, int], Tensor]] = {
    "variance": partial(_by_sweep, LogQuantileVariance),
    "probability": partial(_by_sweep, _LogProbability),
    "two_stage": _in_two_stages,
}
