"""The next runs for a probability or a quantile of stochastic outputs."""

import numpy as np
import torch
from torch import Tensor

from ..analysis.chances import Chances
from ..analysis.rare import resampled
from ..inputs.space import Space
from ..inputs.space_filling import distances
from ..models.surrogate import Surrogate

_POINTS, _PATHS, _RIVALS = 384, 32, 2
# The share of the candidates drawn wherever a limit may be broken, lest the model be wrong.
_ANYWHERE = 0.15


class _Ahead:
    """One process at the candidates and at weighted points, as more and more runs are pending."""

    def __init__(self, own: Surrogate, candidates: Tensor, X: Tensor, weights: Tensor) -> None:
        moments, self.weights = own.moments, weights
        runs, points = (moments.project_sample(x) for x in (candidates, X))
        self.among, self.cross = (moments.covariance(runs, x) for x in (runs, points))
        self.noise = moments.noise_at(candidates).maximum(moments.floor).expand_as(runs.mean)
        self.share = own.told_share(runs._replace(variance=runs.variance + self.noise))

    @property
    def _observed(self) -> Tensor:
        return self.among.diagonal().clamp_min(0) + self.noise

    def told(self, rows: Tensor) -> Tensor:
        """The fall in the weighted sum of the points' variances, from a run at each of those."""
        return self.cross[rows].square() @ self.weights * (self.share / self._observed)[rows]

    def take(self, row: Tensor) -> None:
        gains = self.among[:, row] / self._observed[row]
        self.cross, self.among = (x - gains * x[row] for x in (self.cross, self.among))


def _sensitivities(chances: Chances) -> tuple[Tensor, dict[Surrogate, Tensor], Tensor]:
    """Points; how much the probability moves with each process there; and with its errors."""
    rows, weights = chances.deciding(_POINTS)
    paths = {own: z.requires_grad_() for own, z in chances.paths(rows, _PATHS).items()}
    with torch.enable_grad():
        total = (chances.breaking(paths, rows, smooth=True) @ weights).mean()
        slopes = torch.autograd.grad(total, list(paths.values()), materialize_grads=True)
    sizes = {own: x.abs().sum(0).nan_to_num(0.0) for own, x in zip(paths, slopes, strict=True)}
    errors = torch.stack([sizes[own] * z.var(0).mean().sqrt() for own, z in paths.items()]).sum(0)
    return chances.sample.X[rows], sizes, errors


@torch.no_grad()
def scattered_runs(chances: Chances, space: Space, q: int, pending: Tensor) -> Tensor:
    """`q x d` runs, which may repeat each other and earlier ones.

    Each is the most telling of a few that are drawn where the probability depends on the models.
    The best of all would lie at the extremes, and trust the scatter to be the same in between.
    """
    (X, sizes, errors), first = _sensitivities(chances), chances.limits[0].surrogate
    shares = (1 - _ANYWHERE) * errors / errors.sum().clamp_min(1e-300) + _ANYWHERE / len(X)
    if space.log_weight is not None:
        shares *= space.log_weight(X).exp() + 1e-100
    drawn = space.allowed(X[resampled(shares.cpu().numpy(), _RIVALS * q, space.rng)])
    drawn = drawn[np.resize(space.rng.permutation(len(drawn)), (q, _RIVALS))]
    tried = space.allowed(first.X)
    if len(tried := tried[first.inputs.offers(tried)]):
        nearest = distances(space.position(drawn[:, 0]), space.position(tried)).argmin(1)
        drawn = torch.cat([drawn, tried[nearest, None]], 1)
    candidates = drawn.flatten(0, 1)
    each = [_Ahead(own.given(pending), candidates, X, x * x.sum()) for own, x in sizes.items()]
    chosen = []
    for rivals in torch.arange(len(candidates), device=X.device).view(q, -1):
        told = torch.stack([process.told(rivals) for process in each]).sum(0)
        chosen.append(rivals[told.argmax()[None]])
        for process in each:
            process.take(chosen[-1])
    return candidates[torch.cat(chosen)]
