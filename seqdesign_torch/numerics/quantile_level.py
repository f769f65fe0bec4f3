"""The variance over Z of the level of a rank among the lines `intercept + slope * Z`."""

import math

import torch
from torch import Tensor

from .normal import cdf, pdf
from .sweep import Segments
from .sweep_cells import pick

# This stands for infinity: the tail beyond is 3e-89, and exp is slow where it underflows.
INFINITE_Z = 20.0


def quantile_rank(size: int, alpha: float) -> int:
    """⌊size × alpha⌋, allowing for 0.29 × 100 < 29 in floating point."""
    return min(math.floor(size * alpha * (1 + 1e-14)), size - 1)


def level_variance(intercepts: Tensor, slopes: Tensor, segments: Segments) -> Tensor:
    """The variance of the level, `b`, for `l` intercepts near zero and `b x l` slopes."""
    b, a = pick(intercepts, segments.index), slopes.gather(1, segments.index)
    z = segments.breakpoints.clamp(-INFINITE_Z, INFINITE_Z)
    density = pdf(z)
    # Each mass is taken in the tail where it does not cancel.
    side = torch.copysign(z.new_ones(()), z)
    mass = side.diff() / 2 - (side * cdf(-z.abs())).diff()
    first, second = -density.diff(), mass - (z * density).diff()
    b = b - (b * mass + a * first).sum(1, keepdim=True)
    return (b * (b * mass + 2 * a * first) + a * a * second).sum(1).clamp_min(0)
