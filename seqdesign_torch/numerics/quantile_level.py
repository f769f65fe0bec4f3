"""The variance over Z of the level of a rank among the lines `intercept + slope * Z`."""

import math

import torch
from torch import Tensor

from .chunks import needs_gradient, with_gradient
from .normal import SQRT_HALF, pdf
from .sweep import Segments

# This stands for infinity: the tail beyond is 3e-89, and exp is slow where it underflows.
INFINITE_Z = 20.0


def quantile_rank(size: int, alpha: float) -> int:
    """⌊size × alpha⌋, allowing for 0.29 × 100 < 29 in floating point."""
    return min(math.floor(size * alpha * (1 + 1e-14)), size - 1)


def level_of(values: Tensor, alpha: float) -> Tensor:
    """The quantile along the last dimension."""
    return values.kthvalue(quantile_rank(values.shape[-1], alpha) + 1).values


def level_variance(intercepts: Tensor, slopes: Tensor, segments: Segments) -> Tensor:
    """The variance of the level, `b`, for `[b x] l` intercepts near zero and `b x l` slopes."""
    a = slopes.gather(1, segments.index)
    with torch.no_grad():
        b = intercepts.expand_as(slopes).gather(1, segments.index)
        z = segments.breakpoints.clamp(-INFINITE_Z, INFINITE_Z)
        # Each mass is taken in the tail where it does not cancel.
        density, side = pdf(z), torch.ones_like(z).copysign_(z)
        mass = side.diff().sub_(z.abs().mul_(SQRT_HALF).erfc_().mul_(side).diff()).div_(2)
        first, second = density.diff().neg_(), mass - z.mul_(density).diff()
        b -= (b * mass).addcmul_(a, first).sum(1, keepdim=True)
        by_b, by_a = (b * mass).addcmul_(a, first), (b * first).addcmul_(a, second)
        value = by_b.mul_(b).addcmul_(a, by_a).sum(1).clamp_min_(0)
    # The level is continuous, so moving its breakpoints changes nothing at first order.
    return with_gradient(value, [a], [2 * by_a]) if needs_gradient(a) else value
