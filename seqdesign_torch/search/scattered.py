"""The next runs for a probability or a quantile of stochastic outputs."""

import torch
from torch import Tensor

from ..analysis.chances import Chances
from ..inputs.space import Space
from ..models.surrogate import Surrogate

_POINTS, _PATHS, _CANDIDATES = 256, 32, 192


def _told(own: Surrogate, X: Tensor, weights: Tensor, candidates: Tensor) -> Tensor:
    """The fall in the weighted sum of the variances at `X`, from a run at each candidate."""
    moments = own.moments
    runs = moments.project_sample(candidates)
    left = (runs.variance + moments.noise_at(candidates)).maximum(moments.floor)
    cross = moments.covariance(runs, moments.project_sample(X))
    return cross.square() @ weights / left * own.told_share(runs._replace(variance=left))


@torch.no_grad()
def scattered_runs(chances: Chances, space: Space, q: int, pending: Tensor) -> Tensor:
    """`q x d` runs, which may repeat each other and earlier ones.

    The probability's error is about a sum of each process's errors, times slopes. Its variance is
    at most the sum of their variances, weighted by the slopes' sizes, and that bound is lowered.
    The variance itself would put all runs at one point, and trust the model for the rest.
    """
    rows, weights = chances.deciding(_POINTS)
    paths = {own: z.requires_grad_() for own, z in chances.paths(rows, _PATHS).items()}
    with torch.enable_grad():
        total = (chances.breaking(paths, rows, smooth=True) @ weights).mean()
        slopes = torch.autograd.grad(total, list(paths.values()), materialize_grads=True)
    sizes = {own: x.abs().sum(0).nan_to_num(0.0) for own, x in zip(paths, slopes, strict=True)}
    X, first = chances.sample.X[rows], chances.limits[0].surrogate
    tried = first.X[-_CANDIDATES // 3 :]
    candidates = torch.cat([tried[first.inputs.offers(tried)], chances.likely(_CANDIDATES), X[::4]])
    candidates = space.allowed(candidates)
    favour = 1.0 if space.log_weight is None else space.log_weight(candidates).exp()
    held = pending
    for _ in range(q):
        told = [_told(own.given(held), X, x * x.sum(), candidates) for own, x in sizes.items()]
        held = torch.cat([held, candidates[(torch.stack(told).sum(0) * favour).argmax()][None]])
    return held[len(pending) :]
