"""How much better than an answer the true optimum may be, and how much worse the answer."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...analysis.interval import interval
from ...inputs.space import Space
from ...models.averaged import Averaged
from ...models.moments import Moments
from ...search.ascent import anywhere, best_point


class Spread(NamedTuple):
    interval: tuple[float, float]
    mean: float  # of the paths' optima


def optimum_spread(
    sign: float,
    estimate: float,
    values: Tensor,
    meets: Tensor | None = None,
    feasible: bool = True,
    error: float = 0.0,
) -> Spread:
    """The optimum is at least as good as the answer, and at most as good as any path's.

    Args:
        values: `paths x rivals`, of the objective in the user's units; the answer's come first.
        meets: flags of those that meet every limit on their path.
        feasible: whether the answer meets them. If not, the optimum may be worse than it.
        error: how much better the optimum may be than a search can find.
    """
    gains = sign * (values - estimate)
    own = gains[:, 0]
    optima = (gains if meets is None else gains.masked_fill(~meets, -math.inf)).amax(1)
    optima = optima.maximum(own) if feasible else optima.where(optima.isfinite(), own)
    worse = float(interval(0.0, own if feasible else optima)[0])
    better = float(interval(0.0, optima, error)[1])
    low, high = sorted([estimate + sign * worse, estimate + sign * better])
    return Spread((low, high), estimate + sign * float(optima.mean()))


@torch.no_grad()
def peak_of(
    process: Moments | Averaged, sign: float, space: Space, X: Tensor, starts: int, maxiter: int
) -> Tensor:
    """The optimum of the mean, `1 x d`, from the best rows of `X`."""
    mean = process.project_sample(X).mean
    unit, centre = mean.std().nan_to_num().clamp_min(1e-150), mean.median()
    return best_point(
        lambda X: sign * (process.project(X).mean[:, 0] - centre) / unit,
        anywhere(space),
        X[(sign * mean).topk(min(16, len(mean))).indices],
        num_starts=starts,
        maxiter=maxiter,
        ftol=1e-12,
    )[0]
