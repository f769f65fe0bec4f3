"""The bivariate normal distribution function.

The method is that of Genz, "Numerical computation of rectangular bivariate and trivariate normal
and t probabilities": Plackett's integral from correlation 0, or from ±1 when that is close.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from .chunks import chunk_slices, favours_few_calls
from .first_order import first_order
from .normal import cdf, pdf

# Gauss-Legendre nodes that give full precision up to each |correlation|.
_NODES_UP_TO = {0.3: 6, 0.75: 12, 0.925: 20}
_STRONG_CORRELATION = 0.925
_RULES = {n: (np.array(np.polynomial.legendre.leggauss(n)) + np.eye(2, 1)) / 2 for n in (6, 12, 20)}
# Sorting fewer values than this by correlation costs more than it saves.
_FEW_VALUES = 2**12
# Φ is 0 or 1 in float64 beyond this.
_LIMIT = 39.0
# exp is many times slower where it underflows.
_LEAST_EXPONENT = -600.0
_LOG2_E = math.log2(math.e)


def _from_independence(h: Tensor, k: Tensor, rho: Tensor, rule: Tensor) -> Tensor:
    angle = rho.asin()
    sine = (rule[0, :, None] * angle).sin_()
    squares, product = 0.5 * _LOG2_E * (h * h + k * k), h * k
    exponent = torch.addcmul(squares[:, None], sine, product[:, None], value=-_LOG2_E)
    integral = exponent.div_(sine.square_().sub_(1)).exp2_().mul_(rule[1, :, None]).sum(1)
    return cdf(h) * cdf(k) + integral * angle / (2 * math.pi)


def _from_dependence(h: Tensor, k: Tensor, rho: Tensor, rule: Tensor) -> Tensor:
    shape = k.shape
    h, k, rho = (x.flatten() for x in torch.broadcast_tensors(h, k, rho))
    negative = rho < 0
    k = torch.where(negative, -k, k)
    product, gap2 = h * k, (h - k).square()
    width2 = ((1 - rho) * (1 + rho)).clamp_min(1e-200)
    width, gap = width2.sqrt(), gap2.sqrt()
    # The integrand is singular at 0. Its series to x⁴ is integrated exactly, the rest by the rule.
    c = (4 - product) / 8
    d = c * (12 - product) / 16
    common = 1 - c * gap2 / 3 + d * gap2.square() / 15
    edge = (-0.5 * (gap2 / width2 + product)).clamp_min(_LEAST_EXPONENT).exp()
    tail = math.sqrt(math.pi / 2) * gap * torch.special.erfcx(gap / width * math.sqrt(0.5))
    powers = width2 * (c / 3 - d * gap2 / 15 + d * width2 / 5)
    series = edge * (width * (common + powers) - tail * common)
    x2 = rule[0, :, None].square() * width2
    root = (1 - x2).sqrt_()
    singular = (-0.5 * gap2) / x2
    exact = (singular - product / (1 + root)).clamp_min_(_LEAST_EXPONENT).exp_().div_(root)
    leading = singular.sub_(0.5 * product).clamp_min_(_LEAST_EXPONENT).exp_()
    exact -= leading.mul_(torch.addcmul(c, d, x2).mul_(x2).add_(1))
    deficit = (series + width * (rule[1] @ exact)) / (2 * math.pi)
    positive = cdf(torch.minimum(h, k)) - deficit
    # For rho < 0, k is negated: Φ(h) - Φ(min(h, k)), taken in the tail where it does not cancel.
    between = torch.where(k > 0, cdf(-k) - cdf(-h), cdf(h) - cdf(k)).clamp_min(0)
    return torch.where(negative, between + deficit, positive).view(shape)


def bivariate_values(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """The distribution function on float64 tensors of one shape, without gradients or checks.

    `k` may have one more leading dimension, along which the work on `h` and `rho` is shared.
    """
    shape = k.shape
    if not k.numel():
        return torch.empty_like(k)
    h, rho = h.flatten().clamp(-_LIMIT, _LIMIT), rho.flatten()
    k = k.reshape(-1, len(h)).clamp(-_LIMIT, _LIMIT)
    value, strength = torch.empty_like(k), rho.abs()
    few = favours_few_calls(h.device) or k.numel() < _FEW_VALUES
    bands = [(_STRONG_CORRELATION, 20)] if few else list(_NODES_UP_TO.items())
    band = torch.zeros_like(strength, dtype=torch.uint8)
    for limit, _ in bands:
        band += strength > limit
    methods = [(_from_independence, nodes) for _, nodes in bands] + [(_from_dependence, 20)]
    for number, (method, nodes) in enumerate(methods):
        where = (band == number).nonzero()[:, 0]
        if len(where):
            rule = h.new_tensor(_RULES[nodes])
            for rows in chunk_slices(len(where), nodes * len(k), h.device):
                part, each = where[rows], where[rows].expand(len(k), -1)
                found = method(h.gather(0, part), k.gather(1, each), rho.gather(0, part), rule)
                value.scatter_(1, each, found)
    return value.clamp_(0, 1).reshape(shape)


class _BivariateCdf(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
        ctx.save_for_backward(h, k, rho)
        return bivariate_values(h, k, rho)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        h, k, rho = (x.clamp(-_LIMIT, _LIMIT) for x in ctx.saved_tensors)
        width2 = (1 - rho) * (1 + rho)
        width = width2.clamp_min(1e-200).sqrt()
        k_given_h, h_given_k = (k - rho * h) / width, (h - rho * k) / width
        at_h = outer * pdf(h)
        # At |rho| = 1 the density is 0 except on a line, where it has no finite value.
        density = torch.where(width2 > 0, pdf(k_given_h) / width, 0)
        return at_h * cdf(k_given_h), outer * pdf(k) * cdf(h_given_k), at_h * density


def differentiable_bivariate(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """`bivariate_normal_cdf` for float64 tensors whose correlation is known to be valid."""
    if h.shape == rho.shape == k.shape[1:]:
        return _BivariateCdf.apply(h, k, rho)
    return _BivariateCdf.apply(*torch.broadcast_tensors(h, k, rho))


def bivariate_normal_cdf(h: Tensor | float, k: Tensor | float, rho: Tensor | float) -> Tensor:
    """P(X ≤ h, Y ≤ k) for standard normals of correlation `rho`, to 1e-14.

    The arguments broadcast, and the limits may be infinite. The gradients are closed forms,
    finite for every `rho` in [-1, 1].
    """
    tensors = [x for x in (h, k, rho) if isinstance(x, Tensor)]
    device = tensors[0].device if tensors else None
    single = bool(tensors) and all(x.dtype == torch.float32 for x in tensors)
    h, k, rho = (torch.as_tensor(x, dtype=torch.float64, device=device) for x in (h, k, rho))
    if (rho.abs() > 1).any():
        raise ValueError("rho is a correlation and must lie in [-1, 1]; clamp it first.")
    value = differentiable_bivariate(*map(first_order, (h, k, rho)))
    return value.float() if single else value
