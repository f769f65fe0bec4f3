"""How each criterion of `Quantile` chooses the next runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..acquisition.quantile import LogQuantileVariance, QuantileProbability
from ..acquisition.weighted_variance import LogWeightedIntegratedVariance
from ..models.moments import Moments, Projection
from ..models.paths import marginal_moments
from ..numerics.normal import log_pdf
from ..search.ascent import Region
from .base import State, greedy_batch
from .quantile_cliffs import CliffRegions
from .quantile_sample import Band, Pool, band_of, draw_pool, level_of

# A run within this many standard deviations of the level is on the contour, and its criterion
# counts this much more, on the log scale.
_CLOSE, _FAVOUR = 0.25, 1.0
# In standard deviations of the paths' quantiles.
_ONE_SIDED = 1.3


class Survey(NamedTuple):
    """A pool of inputs as the model sees it, on its own scale."""

    state: State
    cliffs: CliffRegions
    pool: Pool
    regular: Tensor  # the model's mean
    points: Projection  # with the cliffs
    band: Band
    shifts: Tensor  # the quantiles of conditional paths, minus the mean's
    edge_doubt: tuple[float, float, Tensor]

    @classmethod
    def of(
        cls, state: State, alpha: float, size: int, kept: int, paths: int, rank: int
    ) -> "Survey":
        pool, cliffs = draw_pool(state, size), CliffRegions(state)
        regular = marginal_moments(state.moments, pool.X)
        points, doubt = cliffs.on(pool.X, regular), cliffs.doubt(pool.X, regular.mean, alpha)
        band = band_of(pool, points, alpha, kept, state.moments)
        shifts = band.path_levels(state, paths, rank).values
        return cls(state, cliffs, pool, regular.mean, points, band, shifts, doubt)

    @property
    def region(self) -> Region:
        return self.state.region.reaching(self.pool.X)


class _LogProbability(QuantileProbability):
    """J^prob on the scale that the search and the failure penalty expect."""

    def _evaluate(self, X: Tensor) -> Tensor:
        return -(1e-12 - super()._evaluate(X)).log()


def _favouring_the_contour(region: Region, moments: Moments, band: Band, level: Tensor) -> Region:
    """A run off the contour informs it only as far as the kernel is right, so it must earn more."""
    before = region.log_weight

    def log_weight(X: Tensor) -> Tensor:
        distance = band.distance(moments.project(X), level, moments.floor)
        favour = _FAVOUR * (-0.5 * (distance / _CLOSE).square()).exp()
        return favour if before is None else favour + before(X)

    return replace(region, log_weight=log_weight)


def _candidates(state: State, pool: Pool, distance: Tensor, count: int) -> Tensor:
    """Points of the pool, drawn with weights φ(distance)."""
    # The largest of log weights plus Gumbel noise are a weighted draw without replacement.
    keys = distance.new_tensor(state.rng.gumbel(size=len(distance)))
    if state.region.contains is not None:
        keys = keys - 1e12 * ~state.region.contains(pool.X)
    rows = (keys + log_pdf(distance)).topk(min(count, len(keys))).indices
    return state.untried(state.region.allowed(pool.X[rows]))


def _by_sweep(kind: Callable[..., Any], goal: Any, survey: Survey, q: int) -> Tensor:
    state, _, pool, _, points, band, shifts, _ = survey
    if goal.focus:
        share = (min(max(band.rank, 1), len(band.X) - 2) + 0.5) / len(band.X)
        criterion = kind(state.model, band.X, share, density=band.density, X_pending=state.pending)
    else:
        sample = state.sample(goal.sample_size)
        criterion = kind(state.model, sample, goal.alpha, X_pending=state.pending)
    level, region = level_of(points.mean, goal.alpha), survey.region
    distance = band.distance(points, level, state.moments.floor)
    candidates = _candidates(state, pool, distance, max(goal.num_candidates, 2 * q))
    # If the paths put the quantile far to one side, the doubt lies off the contour.
    if goal.focus and shifts.mean().abs() < _ONE_SIDED * shifts.std():
        region = _favouring_the_contour(region, state.moments, band, level)
    search = {"num_starts": int(goal.polish), "maxiter": 4, "ftol": 1e-2}
    return greedy_batch(criterion, region, candidates, q, **search)


def _at_random(goal: Any, survey: Survey, q: int) -> Tensor:
    state = survey.state
    return state.random_rows(state.untried(state.region.allowed(survey.pool.X)), q)


def _in_two_stages(goal: Any, survey: Survey, q: int) -> Tensor:
    """Oakley's design: spread the runs where simulated paths put the quantile."""
    state, band = survey.state, survey.band
    cloud = band.X[band.path_levels(state, max(512, 8 * q), rank=128).indices]
    criterion = LogWeightedIntegratedVariance(
        state.model, cloud, weights=torch.ones_like(cloud[:, 0]), X_pending=state.pending
    )
    candidates = state.untried(state.region.allowed(cloud.unique(dim=0)))
    return greedy_batch(criterion, survey.region, candidates, q, num_starts=0)


PROPOSERS: dict[str, Callable[[Any, Survey, int], Tensor]] = {
    "variance": partial(_by_sweep, LogQuantileVariance),
    "probability": partial(_by_sweep, _LogProbability),
    "random": _at_random,
    "two_stage": _in_two_stages,
}
