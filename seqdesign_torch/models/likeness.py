"""How alike an input's categories are, as the distances between points that stand for them.

With an axis for each, a kernel can only learn which ones stand apart. Here they are placed by how
much their outputs are expected to differ, so that it can also learn families and grades.
"""

import numpy as np
import torch

from .in_step import Fitting
from .moments import Moments
from .selection import Fit, Trials

_POINTS = 32
# Added to -2 log likelihood, besides 2 for each category that is placed.
_HANDICAP = 4.0


def _places(moments: Moments, column: int, count: int) -> list[list[float]]:
    """`count x (count - 1)`, by classical scaling. A category that few runs have is near none."""
    rows = moments.X[:: max(len(moments.X) // _POINTS, 1), None].repeat(1, count, 1)
    rows[..., column] = torch.arange(count).to(rows)
    points = moments.project(rows)
    products = moments.covariance(points, points)
    gaps = points.mean - points.mean.mean(1, keepdim=True)
    centring = np.eye(count) - 1 / count
    gram = (products + gaps[..., None] * gaps[:, None]).mean(0).cpu().numpy()
    values, axes = np.linalg.eigh(centring @ gram @ centring)
    places = (axes * np.sqrt(values.clip(0) / max(values[-1], 1e-300)))[:, :0:-1]
    return (places * np.sign((places**3).sum(0) + 1e-300)).round(6).tolist()


@torch.no_grad()
def _placed(fit: Fit, trials: Trials) -> list[list[list[float]]]:
    return [_places(fit.model.own_moments, i, k) for i, k in trials.categories.items()]


def best_places(trials: Trials, fit: Fit) -> Fitting[Fit]:
    """`fit`, or a likelier one whose categories have been placed."""
    if not (count := sum(k for k in trials.categories.values() if k > 2)):
        return fit
    last = trials.last.choice.places if trials.last else None
    first = yield from trials.fit(fit.choice._replace(places=last or _placed(fit, trials)))
    second = yield from trials.fit(fit.choice._replace(places=_placed(first, trials)), near=first)
    best = min(first, second, key=lambda rival: rival.loss)
    return best if best.loss + _HANDICAP + 2 * count < fit.loss else fit
