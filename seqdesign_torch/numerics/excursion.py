"""How much a normal variable's side of a threshold is settled by explaining part of its variance.

For a threshold h standard deviations away and an explained share r, the variance of the indicator
falls on average by Δ = Φ₂(h, h; r) - Φ(h)². With t² = (1 - ρ)/(1 + ρ), Plackett's integral is

    Δ = (1/π) ∫ exp(-h²(1 + t²)/2) / (1 + t²) dt,   from t(r) to 1.
"""

import math

import numpy as np
import torch
from torch import Tensor

_NODES, _WEIGHTS = (
    (x + shift) / 2 for x, shift in zip(np.polynomial.legendre.leggauss(8), (1, 0), strict=True)
)
# The integral ends where its exponent has fallen by this much, so far thresholds keep their digits.
_DEPTH = 13.0
_FARTHEST = 1e6


def _start(share: Tensor) -> tuple[Tensor, Tensor]:
    """t(r), and 1 - t(r)² without cancellation."""
    share = share.clamp(1e-100, 1 - 1e-13)
    return ((1 - share) / (1 + share)).sqrt(), 2 * share / (1 + share)


def log_fall(h: Tensor, share: Tensor) -> Tensor:
    """log Δ, finite for any h. The arguments broadcast."""
    rate = 0.5 * h.clamp(-_FARTHEST, _FARTHEST).square()
    start, room = _start(share)
    room = room.minimum(_DEPTH / rate.clamp_min(1e-3))
    base = start.square()
    length = room / (start + (base + room).sqrt())
    total, slope, curve, base = 0, 2 * start * length, length.square(), 1 + base
    for node, weight in zip(_NODES.tolist(), _WEIGHTS.tolist(), strict=True):
        rise = slope.add(curve, alpha=node)
        total = total + (rise * (-node * rate)).exp() / base.add(rise, alpha=node) * weight
    return (total * length / math.pi).log() - rate * base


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
