"""How much a normal variable's side of a threshold is settled by explaining part of its variance.

For a threshold h standard deviations away and an explained share r, the variance of the indicator
falls on average by Δ = Φ₂(h, h; r) - Φ(h)². With t² = (1 - ρ)/(1 + ρ), Plackett's integral is

    Δ = (1/π) ∫ exp(-h²(1 + t²)/2) / (1 + t²) dt,   from t(r) to 1.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

_NODES, _WEIGHTS = (
    (x + shift) / 2 for x, shift in zip(np.polynomial.legendre.leggauss(8), (1, 0), strict=True)
)
# The integral ends where its exponent has fallen by this much, so far thresholds keep their digits.
_DEPTH = 13.0
_FARTHEST = 1e6
_LEAST_SHARE, _MOST_SHARE = 1e-100, 1 - 1e-13
_LOG2_E = math.log2(math.e)


def _start(share: Tensor) -> tuple[Tensor, Tensor]:
    """t(r), and 1 - t(r)² without cancellation."""
    share = share.clamp(_LEAST_SHARE, _MOST_SHARE)
    whole = 1 + share
    return ((1 - share) / whole).sqrt(), 2 * share / whole


class _LogFall(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, h: Tensor, share: Tensor) -> Tensor:
        rate = 0.5 * h.clamp(-_FARTHEST, _FARTHEST).square()
        start, room = _start(share)
        room = room.minimum(_DEPTH / rate.clamp_min(1e-3))
        base = start.square()
        length = room / (base + room).sqrt_().add_(start)
        slope, curve = (2 * start) * length, length.square()
        base += 1
        total, rise, below = torch.zeros_like(room), room, torch.empty_like(room)
        for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
            torch.add(slope, curve, alpha=node, out=rise)
            torch.add(base, rise, alpha=node, out=below)
            total.addcdiv_(rise.mul_(-node * _LOG2_E * rate).exp2_(), below, value=weight / math.pi)
        total *= length
        ctx.save_for_backward(total, start, base, share)
        return total.log().addcmul_(rate, base, value=-1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[None, Tensor]:
        # The integrand at its lower end, times how fast that end moves.
        total, start, base, share = ctx.saved_tensors
        slope = (outer * base).div_(total * start).div_(4 * math.pi)
        slope.masked_fill_((share < _LEAST_SHARE) | (share > _MOST_SHARE), 0)
        return None, slope.sum_to_size(share.shape)


def log_fall(h: Tensor, share: Tensor) -> Tensor:
    """log Δ, finite for any h and differentiable in `share`. The arguments broadcast."""
    return _LogFall.apply(h, share)


def log_fall_between(low: Tensor, high: Tensor, share: Tensor) -> Tensor:
    """The same for lying between two thresholds: Δ(a, a) + Δ(b, b) - 2Δ(a, b)."""
    apart = torch.logaddexp(log_fall(low, share), log_fall(high, share))
    low, high = (x.clamp(-_FARTHEST, _FARTHEST)[..., None] for x in (low, high))
    start, room = _start(share)
    length = room / (1 + start)
    square = (start[..., None] + length[..., None] * share.new_tensor(_NODES)).square()
    exponent = -(1 + square) / 8 * ((low + high).square() + (low - high).square() / square)
    terms = exponent - square.log1p() + share.new_tensor(np.log(_WEIGHTS / math.pi))
    cross = terms.logsumexp(-1) + length.log()
    return apart + (1 - 2 * (cross - apart).clamp_max(0).exp()).clamp_min(1e-6).log()
