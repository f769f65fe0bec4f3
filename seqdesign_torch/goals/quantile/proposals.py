"""How each criterion of `Quantile` chooses the next runs from a plain sample."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...acquisition.quantile import LogQuantileVariance, QuantileProbability
from ...acquisition.weighted_variance import LogWeightedIntegratedVariance
from ...inputs.space import Space
from ...numerics.normal import log_pdf
from ...search.greedy import greedy_batch
from .band import Band, band_of
from .level import Level

# A run within this many standard deviations of the level is on the contour, and its criterion
# counts this much more, on the log scale.
_CLOSE, _FAVOUR = 0.25, 1.0
# In standard deviations of the paths' quantiles.
_ONE_SIDED = 1.3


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
