"""Where runs are likely to succeed."""

from dataclasses import replace

import torch
from torch import Tensor

from ..models.kriging import Kriging
from ..search.ascent import Region

# Successes are labelled 1 and failures -1. A wall at 0 would bisect the edge of a failing region
# and lose every other run to it; nearer to the successes, it loses about one in four at worst.
_WALL = 0.5


def avoiding_failures(region: Region, succeeded: Tensor, failed: Tensor) -> Region:
    """The region without the parts where failures outweigh successes."""
    if not (len(succeeded) and len(failed)):
        return region
    X, group = torch.cat([succeeded, failed]).unique(dim=0, return_inverse=True)
    labels = X.new_full((len(X),), -1.0).index_fill_(0, group[: len(succeeded)], 1.0)
    if labels.min() > 0:
        return region
    low, high = region.scale(region.bounds)
    width = torch.where(high > low, high - low, 1)
    limits = (0.05 * width, 20 * width)
    moments = Kriging(
        X, labels, kernel="matern32", lengthscale_bounds=limits, input_transform=region.scale
    ).moments

    def contains(points: Tensor) -> Tensor:
        label = moments.mean(points.detach().reshape(-1, X.shape[1]))
        inside = label.view(points.shape[:-1]) > _WALL
        return inside if region.contains is None else inside & region.contains(points)

    def log_weight(points: Tensor) -> Tensor:
        label = moments.project(points.double())
        chance = torch.special.log_ndtr(label.mean * (label.variance + 0.01).rsqrt())
        # A ramp before the wall turns a gradient search back while it is still inside.
        return 2 * chance - 50 * (_WALL + 0.25 - label.mean).clamp_min(0).square()

    return replace(region, contains=contains, log_weight=log_weight)
